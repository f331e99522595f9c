//! Small helpers that depend on nothing else in the crate.

pub mod calendar;
pub mod clock;
pub mod encoding;
pub mod files;
pub mod json;
pub mod occupancy;
pub mod secret;
pub mod short_rsa;
pub mod single_flight;
pub mod suffixes;
pub mod task;
#[cfg(test)]
pub mod testing;
pub mod text;

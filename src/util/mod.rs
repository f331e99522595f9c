//! Small helpers that depend on nothing else in the crate.

pub mod clock;
pub mod files;
pub mod secret;
#[cfg(test)]
pub mod testing;
pub mod text;

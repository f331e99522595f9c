//! What the store holds.

pub mod app;
pub mod subject;
pub mod token;

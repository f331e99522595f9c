//! A reverse proxy that puts authentication in front of legacy APIs.
//!
//! The product is the `tcx-gateway` binary. docs/architecture.md is the map of this crate.

mod admin;
mod admission;
mod auth;
mod cli;
mod clock;
mod config;
mod cors;
mod explain;
mod files;
mod forward_auth;
mod gateway;
mod headers;
mod import;
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals;
mod manage;
mod memory;
mod net;
mod params;
mod proxy;
mod rejection;
mod reply;
mod routing;
mod secret;
mod server;
mod session;
mod store;
mod telemetry;
#[cfg(test)]
mod testing;
mod text;
mod trust;
mod upstream;

pub use cli::main;

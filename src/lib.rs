//! A reverse proxy that puts authentication in front of legacy APIs.

mod auth;
mod clock;
mod config;
mod files;
mod headers;
mod memory;
mod params;
mod rejection;
mod routing;
mod secret;
mod store;
mod telemetry;
#[cfg(test)]
mod testing;
mod text;
mod trust;
mod upstream;

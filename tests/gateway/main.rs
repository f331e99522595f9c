//! The real binary, on real sockets, in front of a real origin. One test binary, since each takes
//! long to link.

mod support;

mod admin_api;
mod admission;
mod attributes;
mod bearer;
mod bodies;
mod client_habits;
mod commands;
mod configuration;
mod cors;
mod debug_log;
mod explain;
mod faults;
mod fleet;
mod forward_auth;
mod import;
mod import_routes;
mod jwt;
mod keys;
mod layers;
mod legacy_ids;
mod lifecycle;
mod limits;
mod login;
mod logout;
mod oidc;
mod protocol;
mod proxy_protocol;
mod relay;
mod released;
mod replay;
mod rewriting;
mod routing;
mod shadow;
mod sqlite;
mod store;
mod streams;
mod system;
mod telemetry;
mod tls;
mod upstreams;
mod user_import;

//! Old APIs and old clients, as they really speak HTTP.

mod clients;
mod framing;
mod isolation;
mod signed_in;
mod uploads;

use crate::support::*;

/// Admits everything. `settings` are further lines of TOML.
fn public(settings: &str) -> Gateway {
    Gateway::start(&format!("{settings}{}", route("/", "public", "")))
}

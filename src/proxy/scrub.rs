//! Takes out of a request what the upstream must not see: credentials, and whatever only the gateway may say.

use http::HeaderName;
use http::header::COOKIE;
use pingora::Result;
use pingora::http::RequestHeader;

use super::client::Client;
use crate::auth::Policy;
use crate::auth::guard::source::cookie_value;
use crate::config::{CredentialSource, Mode};
use crate::headers::{self, REQUEST_ID, is_disguised, misleads, spells, starts_like};

pub fn request(request: &mut RequestHeader, policy: &Policy, client: &Client, app_id_header: &str) -> Result<()> {
    let keeps_credentials = policy.route.forward_credentials || policy.route.mode == Mode::Shadow;
    let sources = || policy.guards().map(|guard| &guard.config.source);
    let is_unwanted = |name: &str| {
        if starts_like(name, "x-tcx-") || sources().any(|source| is_read_by(source, name)) {
            let is_as_configured =
                |source: &CredentialSource| matches!(source, CredentialSource::Header(own) if own.0 == name);
            return !keeps_credentials || (is_disguised(name) && !sources().any(is_as_configured));
        }
        if starts_like(name, "x-forwarded-") || name == "forwarded" || spells(name, "x-real-ip") {
            return !client.peer_is_trusted || is_disguised(name);
        }
        misleads(name, app_id_header) || spells(name, REQUEST_ID) || name == "proxy"
    };
    let unwanted: Vec<HeaderName> = request.headers.keys().filter(|name| is_unwanted(name.as_str())).cloned().collect();
    for name in &unwanted {
        request.remove_header(name);
    }

    let withheld = sources().filter(|_| !keeps_credentials).filter_map(|source| match source {
        CredentialSource::Cookie(name) => Some(name.as_str()),
        _ => None,
    });
    rewrite_cookies(request, &withheld.collect::<Vec<_>>())
}

fn is_read_by(source: &CredentialSource, header: &str) -> bool {
    match source {
        CredentialSource::Bearer => header == "authorization",
        CredentialSource::Header(own) => spells(header, own.0.as_str()),
        CredentialSource::Cookie(_) | CredentialSource::Json(_) => false,
    }
}

/// Leaves one `Cookie` line at most: HTTP/2 splits it over several, which an HTTP/1 server does not expect.
fn rewrite_cookies(request: &mut RequestHeader, withheld: &[&str]) -> Result<()> {
    if withheld.is_empty() && headers::single(&request.headers, COOKIE).is_ok() {
        return Ok(());
    }
    let is_kept = |pair: &&[u8]| withheld.iter().all(|name| cookie_value(pair, name).is_none());
    let cookies = headers::items(&request.headers, COOKIE, b';').filter(is_kept).collect::<Vec<_>>().join(&b"; "[..]);
    request.remove_header(&COOKIE);
    if cookies.is_empty() { Ok(()) } else { request.insert_header(COOKIE, cookies) }
}

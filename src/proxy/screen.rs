//! Refuses HTTP that two servers could read in two ways.

use http::header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName, Method, Version};

use crate::config::CredentialSource;
use crate::gateway::{Head, Snapshot};
use crate::headers::{self, spells, starts_like};
use crate::rejection::Refusal;
use crate::session::{Session, host_of};

const MAX_CONNECTION_OPTIONS: usize = 9;

pub fn head<'a>(session: &'a Session, snapshot: &Snapshot) -> Result<Head<'a>, Refusal> {
    let request = &session.request;
    if request.method == Method::CONNECT {
        return Err(Refusal::ConnectNotAllowed);
    }
    check_framing(session)?;
    check_connection_options(&request.headers, snapshot)?;
    let host = match host_of(request) {
        Some(host) => host,
        None if request.version == Version::HTTP_10 && session.target().starts_with(b"/") => b"",
        None => return Err(Refusal::BadHost),
    };
    Ok(Head { method: &request.method, target: session.target(), host, headers: &request.headers })
}

/// Pingora repairs these. A proxy in front may have read them another way, so they are refused.
fn check_framing(session: &Session) -> Result<(), Refusal> {
    let headers = &session.request.headers;
    let is_plain = match (headers::single(headers, TRANSFER_ENCODING), headers::single(headers, CONTENT_LENGTH)) {
        (Ok(None), Ok(length)) => length.unwrap_or_default().iter().all(u8::is_ascii_digit),
        (Ok(Some(coding)), Ok(None)) => coding.eq_ignore_ascii_case(b"chunked") && !session.has_two_framings,
        _ => false,
    };
    if is_plain { Ok(()) } else { Err(Refusal::AmbiguousFraming) }
}

/// A header that `Connection` names is not forwarded, so it must not be one that the decision relies on.
fn check_connection_options(headers: &HeaderMap, snapshot: &Snapshot) -> Result<(), Refusal> {
    for (index, option) in headers::items(headers, CONNECTION, b',').enumerate() {
        if index == MAX_CONNECTION_OPTIONS {
            return Err(Refusal::MalformedRequest);
        }
        if option.eq_ignore_ascii_case(b"keep-alive") || option.eq_ignore_ascii_case(b"close") {
            continue;
        }
        if is_relied_on(&String::from_utf8_lossy(option), snapshot) {
            return Err(Refusal::ProtectedHeader);
        }
        let name = HeaderName::from_bytes(option).or(Err(Refusal::MalformedRequest))?;
        if matches!(name.as_str(), "x-forwarded-for" | "x-forwarded-host" | "x-forwarded-proto") {
            return Err(Refusal::MalformedRequest);
        }
    }
    Ok(())
}

fn is_relied_on(name: &str, snapshot: &Snapshot) -> bool {
    let of_a_guard =
        |source: &CredentialSource| matches!(source, CredentialSource::Header(own) if spells(name, own.as_str()));
    ["content-", "x-tcx-"].iter().any(|prefix| starts_like(name, prefix))
        || ["host", "transfer-encoding", "authorization", "cookie"].iter().any(|known| spells(name, known))
        || snapshot.guards.values().any(|guard| of_a_guard(&guard.config.source))
}

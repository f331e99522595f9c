//! Refuses HTTP that two servers could read in two ways.

use http::Version;
use http::header::{CONNECTION, CONTENT_LENGTH, HOST, TRANSFER_ENCODING};
use pingora::protocols::http::ServerSession;

use crate::config::CredentialSource;
use crate::gateway::{Head, Snapshot};
use crate::headers::{self, spells, starts_like};
use crate::rejection::Refusal;

pub fn head<'a>(session: &'a ServerSession, snapshot: &Snapshot) -> Result<Head<'a>, Refusal> {
    let request = session.req_header();
    check_framing(session)?;
    // A named header would be dropped after the decision had relied on it.
    if headers::items(&request.headers, CONNECTION, b',')
        .any(|name| is_relied_on(&String::from_utf8_lossy(name), snapshot))
    {
        return Err(Refusal::ProtectedHeader);
    }
    // Pingora has refused a Host that differs from the target's own.
    let host = match (request.headers.get(HOST), request.uri.authority()) {
        (Some(host), _) => host.as_bytes(),
        (None, Some(authority)) if request.version == Version::HTTP_2 => authority.as_str().as_bytes(),
        (None, _) if request.version == Version::HTTP_10 && request.raw_path().starts_with(b"/") => b"",
        (None, _) => return Err(Refusal::BadHost),
    };
    Ok(Head { method: &request.method, target: request.raw_path(), host, headers: &request.headers })
}

/// Pingora repairs these. A proxy in front may have read them another way, so they are refused.
fn check_framing(session: &ServerSession) -> Result<(), Refusal> {
    let headers = &session.req_header().headers;
    let is_plain = match (headers::single(headers, TRANSFER_ENCODING), headers::single(headers, CONTENT_LENGTH)) {
        (Ok(None), Ok(length)) => length.unwrap_or_default().iter().all(u8::is_ascii_digit),
        (Ok(Some(coding)), Ok(None)) if coding.eq_ignore_ascii_case(b"chunked") => {
            // Pingora has removed any Content-Length from the parsed headers.
            let starts_length =
                |line: &[u8]| line.get(..15).is_some_and(|name| name.eq_ignore_ascii_case(b"content-length:"));
            !session.to_h1_raw().split(|&byte| byte == b'\n').any(starts_length)
        }
        _ => false,
    };
    if is_plain { Ok(()) } else { Err(Refusal::AmbiguousFraming) }
}

fn is_relied_on(name: &str, snapshot: &Snapshot) -> bool {
    let of_a_guard =
        |source: &CredentialSource| matches!(source, CredentialSource::Header(own) if spells(name, own.0.as_str()));
    ["content-", "x-tcx-"].iter().any(|prefix| starts_like(name, prefix))
        || ["host", "transfer-encoding", "authorization", "cookie"].iter().any(|known| spells(name, known))
        || snapshot.guards.values().any(|guard| of_a_guard(&guard.config.source))
}

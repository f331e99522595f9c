//! The headers that mean something to the gateway, and how upstreams spell them.

use std::time::Duration;

use bytes::Bytes;
use http::header::AsHeaderName;
use http::{HeaderMap, HeaderName, HeaderValue, Version};
use jiff::Timestamp;

// Read from requests.
pub const TCX_TYPE: HeaderName = HeaderName::from_static("x-tcx-type");
pub const TCX_APP_ID: HeaderName = HeaderName::from_static("x-tcx-app-id");
pub const TCX_APP_PASS: HeaderName = HeaderName::from_static("x-tcx-app-pass");
pub const TCX_TOKEN: HeaderName = HeaderName::from_static("x-tcx-token");

// Written by the gateway, in the case that old servers expect.
pub const APP_NAME: &str = "X-Authenticated-App-Name";
pub const PARENT_ID: &str = "X-Authenticated-Parent-Id";
pub const LEGACY_ID: &str = "X-Authenticated-Legacy-Id";
pub const LEGACY_PARENT_ID: &str = "X-Authenticated-Legacy-Parent-Id";
pub const METHOD: &str = "X-Authenticated-Method";
pub const SUBJECT: &str = "X-Authenticated-Subject";
pub const ABILITIES: &str = "X-Authenticated-Abilities";
pub const REFRESHED_TOKEN: &str = "X-Refreshed-Token";
pub const ACCESS_TOKEN: &str = "X-Access-Token";
pub const REFRESH_TOKEN: &str = "X-Refresh-Token";
pub const RATE_LIMIT: [&str; 3] = ["RateLimit-Limit", "RateLimit-Remaining", "RateLimit-Reset"];
pub const REQUEST_ID: &str = "X-Request-Id";
pub const FORWARDED: &str = "Forwarded";
pub const FORWARDED_FOR: &str = "X-Forwarded-For";
pub const FORWARDED_PROTO: &str = "X-Forwarded-Proto";
pub const FORWARDED_HOST: &str = "X-Forwarded-Host";
pub const FORWARDED_PREFIX: &str = "X-Forwarded-Prefix";

pub const IDENTITY_PREFIX: &str = "x-authenticated-";

/// These describe one connection or one message's framing, so a proxy never passes them on.
pub const HOP_BY_HOP: [&str; 11] = [
    "connection",
    "content-length",
    "http2-settings",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

/// Whether a CGI program would see both names as one variable. CGI turns `-` into `_`, and PHP does
/// so to `.`.
pub fn is_same_in_cgi(name: &str, canonical: &str) -> bool {
    name.len() == canonical.len() && (name == canonical || has_cgi_prefix(name, canonical))
}

pub fn has_cgi_prefix(name: &str, prefix: &str) -> bool {
    let merged = |byte: u8| {
        if byte.is_ascii_alphanumeric() {
            byte.to_ascii_lowercase()
        } else {
            b'-'
        }
    };
    name.len() >= prefix.len()
        && name
            .bytes()
            .zip(prefix.bytes())
            .all(|(a, b)| merged(a) == merged(b))
}

/// Whether CGI would merge `name` with a plainer spelling, which is the only one that the gateway
/// reads.
pub fn has_unusual_separator(name: &str) -> bool {
    name.bytes()
        .any(|byte| !byte.is_ascii_alphanumeric() && byte != b'-')
}

/// Whether this header could make an upstream see another caller, path or body than the gateway
/// checked.
pub fn can_mislead_upstream(name: &str, app_id_header: &str) -> bool {
    has_cgi_prefix(name, IDENTITY_PREFIX)
        || [app_id_header, "x-original-url", "x-rewrite-url"]
            .iter()
            .any(|known| is_same_in_cgi(name, known))
        || ((has_cgi_prefix(name, "content-") || is_same_in_cgi(name, "transfer-encoding"))
            && has_unusual_separator(name))
}

/// Whether HTTP or the gateway already uses `name`, so that it cannot carry the app id.
pub fn is_reserved(name: &str) -> bool {
    const TAKEN: [&str; 12] = [
        "host",
        "connection",
        "transfer-encoding",
        "upgrade",
        "expect",
        "cookie",
        "authorization",
        "forwarded",
        "te",
        "trailer",
        "keep-alive",
        "x-request-id",
    ];
    let identity = [APP_NAME, PARENT_ID, METHOD, SUBJECT, ABILITIES];
    TAKEN
        .into_iter()
        .chain(identity)
        .any(|taken| is_same_in_cgi(name, taken))
        || ["content-", "x-forwarded-"]
            .iter()
            .any(|prefix| has_cgi_prefix(name, prefix))
}

/// A header that may come once came more often.
#[derive(Debug)]
pub struct Repeated;

pub fn single(headers: &HeaderMap, name: impl AsHeaderName) -> Result<Option<&[u8]>, Repeated> {
    let mut values = headers.get_all(name).into_iter();
    match (values.next(), values.next()) {
        (first, None) => Ok(first.map(HeaderValue::as_bytes)),
        _ => Err(Repeated),
    }
}

/// Like [`single`] for each name, in one pass, which costs less than a hash of each.
pub fn singles<'a, const N: usize>(
    headers: &'a HeaderMap,
    names: &[HeaderName; N],
) -> [Result<Option<&'a [u8]>, Repeated>; N] {
    let mut found = [const { Ok(None) }; N];
    for (name, value) in headers {
        if let Some(index) = names.iter().position(|wanted| wanted == name) {
            found[index] = match found[index] {
                Ok(None) => Ok(Some(value.as_bytes())),
                _ => Err(Repeated),
            };
        }
    }
    found
}

/// For a header that is usually absent: among a message's few names, a scan costs less than a hash.
#[inline]
pub fn has(headers: &HeaderMap, name: &HeaderName) -> bool {
    headers.keys().any(|sent| sent == name)
}

/// The lines of a header that is usually absent.
#[inline]
pub fn lines<'a>(
    headers: &'a HeaderMap,
    name: &HeaderName,
) -> impl DoubleEndedIterator<Item = &'a HeaderValue> + use<'a> {
    let lines = has(headers, name).then(|| headers.get_all(name));
    lines.into_iter().flatten()
}

/// The items of a header that is a list, over all its lines.
#[inline]
pub fn items(
    headers: &HeaderMap,
    name: HeaderName,
    separator: u8,
) -> impl DoubleEndedIterator<Item = &[u8]> {
    items_in(lines(headers, &name), separator)
}

pub fn items_in<'a>(
    lines: impl IntoIterator<Item = &'a HeaderValue, IntoIter: DoubleEndedIterator>,
    separator: u8,
) -> impl DoubleEndedIterator<Item = &'a [u8]> {
    let lines = lines.into_iter();
    lines.flat_map(move |line| items_of(line.as_bytes(), separator))
}

pub fn items_of(line: &[u8], separator: u8) -> impl DoubleEndedIterator<Item = &[u8]> {
    line.split(move |&byte| byte == separator)
        .map(<[u8]>::trim_ascii)
        .filter(|item| !item.is_empty())
}

/// Whether an HTTP/1 message leaves its connection open, given the items of its `Connection` lines.
pub fn keeps_connection<'a>(version: Version, options: impl Iterator<Item = &'a [u8]>) -> bool {
    let mut is_kept = version == Version::HTTP_11;
    for option in options {
        if option.eq_ignore_ascii_case(b"close") {
            return false;
        }
        is_kept |= option.eq_ignore_ascii_case(b"keep-alive");
    }
    is_kept
}

/// The values of the Content-Length lines in an HTTP/1 head. Pingora drops them if
/// Transfer-Encoding is there too.
pub fn content_lengths_in(head: &[u8]) -> impl Iterator<Item = &[u8]> {
    head.split(|&byte| byte == b'\n').filter_map(|line| {
        let (name, value) = line.split_at(memchr::memchr(b':', line)?);
        name.trim_ascii_end()
            .eq_ignore_ascii_case(b"content-length")
            .then(|| value[1..].trim_ascii())
    })
}

pub fn is_hop_by_hop(name: &[u8]) -> bool {
    HOP_BY_HOP
        .iter()
        .any(|known| name.eq_ignore_ascii_case(known.as_bytes()))
}

/// `x-app-id` as `X-App-Id`.
pub fn title_case(name: &HeaderName) -> Bytes {
    let name = name.as_str().as_bytes();
    let starts_word = |index: usize| index == 0 || name[index - 1] == b'-';
    name.iter()
        .enumerate()
        .map(|(index, byte)| {
            if starts_word(index) {
                byte.to_ascii_uppercase()
            } else {
                *byte
            }
        })
        .collect()
}

/// How long a response's `Retry-After` asks to wait, in seconds or until a date.
pub fn retry_after(headers: &HeaderMap, now: Timestamp) -> Option<Duration> {
    let text = headers
        .get(http::header::RETRY_AFTER)?
        .to_str()
        .ok()?
        .trim();
    if let Ok(seconds) = text.parse() {
        return Some(Duration::from_secs(seconds));
    }
    let date = jiff::fmt::rfc2822::parse(text).ok()?.timestamp();
    Some(date.duration_since(now).try_into().unwrap_or_default())
}

/// What follows `Bearer` in an `Authorization` header.
pub fn bearer(value: &[u8]) -> Option<&[u8]> {
    after_prefix(value, "bearer ")
}

/// What follows `prefix`, which matches in any case.
pub fn after_prefix<'a>(value: &'a [u8], prefix: &str) -> Option<&'a [u8]> {
    let (start, rest) = value.split_at_checked(prefix.len())?;
    start
        .eq_ignore_ascii_case(prefix.as_bytes())
        .then(|| rest.trim_ascii())
}

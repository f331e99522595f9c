//! A request without its body.

use http::{HeaderMap, Method};

#[derive(Clone, Copy)]
pub struct Head<'a> {
    pub method: &'a Method,
    /// As it was sent.
    pub target: &'a [u8],
    pub host: Option<&'a [u8]>,
    pub headers: &'a HeaderMap,
    pub is_http_10: bool,
    /// Whether a Content-Length came beside Transfer-Encoding, and is no longer in `headers`.
    pub has_two_framings: bool,
}

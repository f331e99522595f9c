//! Reads one response from an upstream, and decides whether its connection is safe to use again.

use http::StatusCode;
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING, UPGRADE};
use pingora_core::protocols::http::v1::client::HttpSession;
use pingora_http::{RequestHeader, ResponseHeader};

use super::UpstreamError;
use crate::http::headers;
use crate::net::Socket;

/// What about a request changes how its response is read.
#[derive(Clone, Copy, PartialEq)]
pub enum RequestKind {
    Ordinary,
    Head,
    WebSocket,
}

/// Pingora parses the head and decodes the body. This refuses framing that could be read in two
/// ways. It sets no deadlines, and each read can be cancelled without losing bytes.
pub struct ResponseReader {
    parser: HttpSession,
    kind: RequestKind,
    length: Option<usize>,
    /// Bytes still to come, where Pingora has ignored the length and would read until the
    /// connection closes.
    remaining: Option<usize>,
    has_regular_framing: bool,
    announces_unsent_body: bool,
}

impl ResponseReader {
    pub async fn new(socket: &Socket, kind: RequestKind) -> Self {
        let mut parser = HttpSession::new(socket.as_read_only_stream());
        if kind != RequestKind::Ordinary {
            Box::pin(describe_request(&mut parser, kind)).await;
        }
        Self {
            parser,
            kind,
            length: None,
            remaining: None,
            has_regular_framing: true,
            announces_unsent_body: false,
        }
    }

    /// Reads the next head, and returns its status. After a 1xx other than 101, call it again.
    pub async fn read_head(&mut self) -> Result<StatusCode, UpstreamError> {
        self.parser
            .read_response()
            .await
            .map_err(|error| UpstreamError::reading(&error))?;
        let status = self.head()?.status;
        if status == StatusCode::SWITCHING_PROTOCOLS && self.kind != RequestKind::WebSocket {
            return Err(UpstreamError::Invalid(
                "it switches protocols without being asked to",
            ));
        }
        if !status.is_informational() {
            self.read_framing(status)?;
        }
        Ok(status)
    }

    /// The head that was read last.
    pub fn head(&self) -> Result<&ResponseHeader, UpstreamError> {
        self.parser.resp_header().ok_or(UpstreamError::Closed)
    }

    /// The declared length of the body.
    pub fn length(&self) -> Option<usize> {
        self.length
    }

    fn read_framing(&mut self, status: StatusCode) -> Result<(), UpstreamError> {
        let headers = &self.head()?.headers;
        let has_coding = headers.contains_key(TRANSFER_ENCODING);
        self.length = agreed_length(headers::items(headers, CONTENT_LENGTH, b','))?;
        if self.kind == RequestKind::Head {
            self.announces_unsent_body = self.length != Some(0);
        } else if matches!(status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED) {
            self.announces_unsent_body = has_coding || self.length > Some(0);
        } else if has_coding {
            self.read_transfer_coding()?;
        }
        Ok(())
    }

    fn read_transfer_coding(&mut self) -> Result<(), UpstreamError> {
        let headers = &self.head()?.headers;
        let is_only = |coding: &str| {
            let lines = headers.get_all(TRANSFER_ENCODING).into_iter();
            let mut codings = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
            codings.all(|sent| sent.trim_ascii().eq_ignore_ascii_case(coding.as_bytes()))
        };
        let raw_head = self.parser.get_headers_raw_bytes();
        if is_only("chunked") {
            self.has_regular_framing = headers::content_lengths_in(&raw_head).next().is_none();
        } else if is_only("identity") {
            self.has_regular_framing = false;
            self.length = agreed_length(headers::content_lengths_in(&raw_head))?;
            self.remaining = self.length;
        } else {
            return Err(UpstreamError::Invalid(
                "its Transfer-Encoding is neither chunked nor identity",
            ));
        }
        Ok(())
    }

    pub fn is_body_done(&mut self) -> bool {
        self.remaining == Some(0) || self.parser.is_body_done()
    }

    /// The next piece of the body, which may be empty, or `None` at its end.
    pub async fn read_body(&mut self) -> Result<Option<&[u8]>, UpstreamError> {
        if self.is_body_done() {
            return Ok(None);
        }
        let piece = self
            .parser
            .read_body_ref()
            .await
            .map_err(|error| UpstreamError::reading(&error))?;
        let Some(remaining) = &mut self.remaining else {
            return Ok(piece);
        };
        let piece = piece.ok_or(UpstreamError::Closed)?;
        let wanted = piece.len().min(*remaining);
        *remaining -= wanted;
        Ok(Some(&piece[..wanted]))
    }

    /// Whether a faulty server might still send a body that this response must not have, as for
    /// HEAD or a 204.
    pub fn announces_unsent_body(&self) -> bool {
        self.announces_unsent_body
    }

    /// Whether the response ended where its framing said, with nothing after it, and the server
    /// keeps the connection.
    pub async fn ended_cleanly(mut self) -> bool {
        self.parser.respect_keepalive();
        self.has_regular_framing
            && self.parser.will_keepalive()
            && self.parser.reuse().await.is_some()
    }
}

/// Pingora learns of HEAD and of upgrades only from a request that it writes. What it writes here
/// is discarded.
async fn describe_request(parser: &mut HttpSession, kind: RequestKind) {
    let (mut request, ()) = http::Request::new(()).into_parts();
    if kind == RequestKind::Head {
        request.method = http::Method::HEAD;
    } else {
        request
            .headers
            .insert(UPGRADE, http::HeaderValue::from_static("websocket"));
    }
    drop(
        parser
            .write_request_header(Box::new(RequestHeader::from(request)))
            .await,
    );
}

/// A length may be repeated, if it is the same each time.
fn agreed_length<'a>(
    values: impl Iterator<Item = &'a [u8]>,
) -> Result<Option<usize>, UpstreamError> {
    let mut agreed = None;
    for value in values {
        let is_digits = value.iter().all(u8::is_ascii_digit);
        let length = str::from_utf8(value)
            .ok()
            .filter(|_| is_digits)
            .and_then(|digits| digits.parse().ok());
        if length.is_none() || (agreed.is_some() && agreed != length) {
            return Err(UpstreamError::Invalid(
                "its Content-Length is malformed or contradictory",
            ));
        }
        agreed = length;
    }
    Ok(agreed)
}

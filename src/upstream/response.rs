//! Reads one response from an upstream, and decides whether its connection is safe to use again.

use std::time::Duration;

use bytes::BytesMut;
use http::{StatusCode, Version};

use super::{ReceivedHead, UpstreamError};
use crate::http::headers;
use crate::net::{BodyReader, Framing, Socket};

const MAX_HEAD: usize = 1 << 20;
/// A connection is given up this long before the server said that it would close it.
const KEEP_ALIVE_MARGIN: Duration = Duration::from_secs(1);

/// What about a request changes how its response is read.
#[derive(Clone, Copy, PartialEq)]
pub enum RequestKind {
    Ordinary,
    Head,
    WebSocket,
}

/// A response whose framing has one reading.
pub struct Response {
    pub head: ReceivedHead,
    pub body: BodyReader,
    /// The declared length of the body.
    pub length: Option<usize>,
    /// Whether a faulty server might still send a body that this response must not have, as for
    /// HEAD or a 204.
    pub announces_unsent_body: bool,
    /// How long the connection may idle after the body's end. `None` if it cannot be used again.
    pub idle_limit: Option<Duration>,
}

impl Response {
    /// Reads the next head. After a 1xx other than 101, call it again. It sets no deadline, and can
    /// be cancelled without losing bytes.
    pub async fn read(socket: &Socket, kind: RequestKind) -> Result<Self, UpstreamError> {
        let head = ReceivedHead::parse(&read_head(socket).await?)?.ok_or(UpstreamError::Closed)?;
        let status = head.status;
        let is_switch = status == StatusCode::SWITCHING_PROTOCOLS;
        if is_switch && kind != RequestKind::WebSocket {
            return Err(UpstreamError::Invalid(
                "it switches protocols without being asked to",
            ));
        }

        let has_coding = head.has("transfer-encoding");
        let mut length = if has_coding {
            None
        } else {
            agreed_length(&head)?
        };
        let mut announces_unsent_body = false;
        let mut is_regular = true;
        let framing = if is_switch {
            Framing::UntilClose
        } else if status.is_informational() {
            Framing::Length(0)
        } else if kind == RequestKind::Head {
            announces_unsent_body = length != Some(0);
            Framing::Length(0)
        } else if matches!(status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED) {
            announces_unsent_body = has_coding || length > Some(0);
            Framing::Length(0)
        } else if !has_coding {
            length.map_or(Framing::UntilClose, Framing::Length)
        } else if has_only_coding(&head, "chunked") {
            is_regular = head.version == Version::HTTP_11 && !head.has("content-length");
            Framing::Chunked
        } else if has_only_coding(&head, "identity") {
            is_regular = false;
            length = agreed_length(&head)?;
            length.map_or(Framing::UntilClose, Framing::Length)
        } else {
            return Err(UpstreamError::Invalid(
                "its Transfer-Encoding is neither chunked nor identity",
            ));
        };

        if !is_regular {
            tracing::debug!("the response's framing is irregular, so its connection is not kept");
        }
        let is_kept = is_regular
            && framing != Framing::UntilClose
            && headers::keeps_connection(head.version, head.items("connection"));
        Ok(Self {
            body: BodyReader::new(socket.clone(), framing),
            length,
            announces_unsent_body,
            idle_limit: is_kept.then(|| idle_limit(&head)),
            head,
        })
    }

    pub fn is_final(&self) -> bool {
        let status = self.head.status;
        !status.is_informational() || status == StatusCode::SWITCHING_PROTOCOLS
    }
}

/// Everything up to an empty line.
async fn read_head(socket: &Socket) -> Result<BytesMut, UpstreamError> {
    let mut scanned = 0;
    loop {
        let length = socket.skip_unread(|byte| matches!(byte, b'\r' | b'\n'));
        if let Some(end) = socket.inspect_unread(|unread| head_end(unread, scanned)) {
            return Ok(socket.take_unread(end));
        }
        if scanned == 0 && length > 0 {
            // A server that speaks no HTTP may never send an empty line.
            socket.inspect_unread(ReceivedHead::parse)?;
        }
        if length > MAX_HEAD {
            return Err(UpstreamError::Invalid("its head is over 1 MiB"));
        }
        scanned = length;
        if socket.read_ahead().await.map_err(UpstreamError::Read)? == 0 {
            return Err(UpstreamError::Closed);
        }
    }
}

fn head_end(received: &[u8], scanned: usize) -> Option<usize> {
    memchr::memchr_iter(b'\n', &received[scanned..])
        .map(|offset| scanned + offset + 1)
        .find(|&end| received[..end].ends_with(b"\n\r\n") || received[..end].ends_with(b"\n\n"))
}

fn has_only_coding(head: &ReceivedHead, coding: &str) -> bool {
    let lines = head.lines("transfer-encoding");
    let mut codings = lines.flat_map(|line| line.split(|&byte| byte == b','));
    codings.all(|sent| sent.trim_ascii().eq_ignore_ascii_case(coding.as_bytes()))
}

/// A length may be repeated, if it is the same each time.
fn agreed_length(head: &ReceivedHead) -> Result<Option<usize>, UpstreamError> {
    let lines = head.lines("content-length");
    let mut agreed = None;
    for value in lines.flat_map(|line| line.split(|&byte| byte == b',')) {
        let length = decimal(value.trim_ascii());
        if length.is_none() || (agreed.is_some() && agreed != length) {
            return Err(UpstreamError::Invalid(
                "its Content-Length is malformed or contradictory",
            ));
        }
        agreed = length;
    }
    Ok(agreed)
}

/// Safely under the server's own `Keep-Alive: timeout`, if it states one.
fn idle_limit(head: &ReceivedHead) -> Duration {
    let stated = head.items("keep-alive").filter_map(|item| {
        let seconds = headers::after_prefix(item, "timeout")?.strip_prefix(b"=")?;
        let seconds = match seconds.trim_ascii() {
            [b'"', seconds @ .., b'"'] | seconds => seconds,
        };
        Some(Duration::from_secs(decimal(seconds)? as u64))
    });
    stated.min().map_or(Duration::MAX, |stated| {
        stated.saturating_sub(KEEP_ALIVE_MARGIN).max(stated / 2)
    })
}

fn decimal(digits: &[u8]) -> Option<usize> {
    if !digits.iter().all(u8::is_ascii_digit) {
        return None;
    }
    str::from_utf8(digits).ok()?.parse().ok()
}

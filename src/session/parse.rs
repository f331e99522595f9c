//! Makes a [`Session`] from a request's head.

use std::io::Cursor;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use h2::RecvStream;
use h2::server::SendResponse;
use http::header::{CONNECTION, CONTENT_LENGTH, EXPECT, HOST, TRANSFER_ENCODING};
use http::{Method, StatusCode, Version};
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};
use pingora_core::protocols::http::v1;
use pingora_http::RequestHeader;

use super::{Connection, RequestBody, Responder, Session};
use crate::http::headers;
use crate::http::rejection::Refusal;

/// What old clients leave unescaped in a target and Pingora refuses. Bytes above 127 are escaped
/// too.
const REFUSED_IN_TARGET: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');

impl Session {
    /// `head` is a whole request head and nothing more. `timeout` bounds each pause in the body and
    /// in the response.
    pub async fn parse_http1(
        mut head: BytesMut,
        connection: Arc<Connection>,
        timeout: Duration,
    ) -> Result<Self, Refusal> {
        let unescaped_target = escape_target(&mut head);
        // The parser gets the head and no stream: it neither reads on nor responds.
        let mut parser = v1::server::HttpSession::new(Box::new(Cursor::new(Vec::new())));
        parser.set_read_timeout(None);
        parser.set_pipelined_prefix(head);
        match parser.read_request().await {
            Ok(Some(_)) => {}
            Ok(None) => return Err(Refusal::MalformedRequest),
            Err(error) => {
                // Only the parser's own cause: Pingora's text quotes the request, and so its
                // credentials.
                let cause = error
                    .cause
                    .as_deref()
                    .and_then(|cause| cause.downcast_ref::<httparse::Error>());
                tracing::debug!(
                    cause = cause.map(tracing::field::display),
                    "the request does not parse"
                );
                return Err(Refusal::MalformedRequest);
            }
        }

        let has_two_framings = parser.get_header(TRANSFER_ENCODING).is_some()
            && headers::content_lengths_in(&parser.get_headers_raw_bytes())
                .next()
                .is_some();
        let request = take_request(parser.req_header_mut());
        let options = headers::items(&request.headers, CONNECTION, b',');
        let wants_keep_alive =
            headers::keeps_connection(request.version, options) && !has_two_framings;
        let body = RequestBody::http1(&request, &connection.socket, timeout);
        Ok(Self {
            unescaped_target,
            has_two_framings,
            awaits_continue: !body.is_done() && expects_continue(&request),
            runs_beside_others: false,
            body,
            response: Responder::http1(&request, wants_keep_alive, &connection, timeout),
            request,
            connection,
        })
    }

    /// `None` for a malformed request, which has been refused.
    pub fn from_http2(
        request: http::Request<RecvStream>,
        mut respond: SendResponse<Bytes>,
        connection: Arc<Connection>,
        timeout: Duration,
    ) -> Option<Self> {
        let (parts, stream) = request.into_parts();
        let request = RequestHeader::from(parts);
        if !is_well_formed_http2(&request) {
            let mut response = http::Response::new(());
            *response.status_mut() = StatusCode::BAD_REQUEST;
            drop(respond.send_response(response, true));
            return None;
        }
        let body = RequestBody::http2(stream, &request, timeout);
        Some(Self {
            unescaped_target: None,
            has_two_framings: false,
            awaits_continue: !body.is_done() && expects_continue(&request),
            runs_beside_others: false,
            body,
            response: Responder::http2(respond, request.method == Method::HEAD, timeout),
            request,
            connection,
        })
    }
}

/// What RFC 9113 asks of a request, beyond what the library has checked: one host, one length, and
/// a target that can stand in an HTTP/1 request line.
fn is_well_formed_http2(request: &RequestHeader) -> bool {
    let authority = request.uri.authority().map(|own| own.as_str().as_bytes());
    let host = match (headers::single(&request.headers, HOST), authority) {
        (Ok(Some(host)), Some(authority)) if host != authority => None,
        (Ok(host), authority) => host.or(authority),
        (Err(_), _) => None,
    };
    let mut lengths = headers::items(&request.headers, CONTENT_LENGTH, b',');
    let first_length = lengths.next();
    let target = request.raw_path();
    host.is_some_and(|host| !host.contains(&b'@'))
        && lengths.all(|length| Some(length) == first_length)
        && (target.starts_with(b"/") || target == b"*" || request.method == Method::CONNECT)
        && !target.iter().any(|&byte| byte <= b' ')
}

fn expects_continue(request: &RequestHeader) -> bool {
    request.version != Version::HTTP_10
        && headers::items(&request.headers, EXPECT, b',')
            .any(|expectation| expectation.eq_ignore_ascii_case(b"100-continue"))
}

fn take_request(request: &mut RequestHeader) -> RequestHeader {
    let (empty, ()) = http::Request::new(()).into_parts();
    std::mem::replace(request, empty.into())
}

/// Escapes whatever Pingora would refuse in the target. If there was any, returns the target as it
/// was.
fn escape_target(head: &mut BytesMut) -> Option<Vec<u8>> {
    let place = find_target(head)?;
    let sent = &head[place.clone()];
    if sent
        .iter()
        .all(|&byte| byte.is_ascii_graphic() && !matches!(byte, b'"' | b'<' | b'>' | b'`'))
    {
        return None;
    }
    let mut escaped = BytesMut::from(&head[..place.start]);
    for piece in percent_encode(sent, REFUSED_IN_TARGET) {
        escaped.extend_from_slice(piece.as_bytes());
    }
    escaped.extend_from_slice(&head[place.end..]);
    let without_fragment = sent[..memchr::memchr(b'#', sent).unwrap_or(sent.len())].to_vec();
    *head = escaped;
    Some(without_fragment)
}

/// The target lies between the first and the last space of the first line.
fn find_target(head: &[u8]) -> Option<Range<usize>> {
    let line = &head[..memchr::memchr(b'\n', head)?];
    let start = memchr::memchr(b' ', line)? + 1;
    let end = memchr::memrchr(b' ', line)?;
    (start < end).then_some(start..end)
}

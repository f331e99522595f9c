//! Writes a response to the client, and frames it for the client's protocol.

mod http1;
mod http2;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use h2::server::SendResponse;
use http::{Method, StatusCode};
use pingora_http::RequestHeader;

use self::http1::Http1;
use self::http2::Http2;
use super::{Connection, ResponseHead};

/// A response is [`start`](Self::start), any number of [`write`](Self::write), and then
/// [`finish`](Self::finish) or [`abort`](Self::abort). A response to HEAD, a 204 and a 304 get no
/// body, whatever is written.
pub struct Responder {
    output: Output,
    is_head_request: bool,
    status: Option<StatusCode>,
    has_body: bool,
    body_bytes_sent: usize,
    is_complete: bool,
}

enum Output {
    Http1(Http1),
    Http2(Http2),
}

impl Responder {
    pub(super) fn http1(
        request: &RequestHeader,
        wants_keep_alive: bool,
        connection: &Arc<Connection>,
        timeout: Duration,
    ) -> Self {
        let output = Http1::new(
            connection.clone(),
            request.version,
            wants_keep_alive,
            timeout,
        );
        Self::new(Output::Http1(output), request.method == Method::HEAD)
    }

    pub(super) fn http2(
        respond: SendResponse<Bytes>,
        is_head_request: bool,
        timeout: Duration,
    ) -> Self {
        Self::new(Output::Http2(Http2::new(respond, timeout)), is_head_request)
    }

    /// For an HTTP/1 connection whose request could not be read.
    pub fn without_request(connection: &Arc<Connection>) -> Self {
        Self::new(
            Output::Http1(Http1::new(
                connection.clone(),
                http::Version::HTTP_11,
                false,
                super::LINGER,
            )),
            false,
        )
    }

    fn new(output: Output, is_head_request: bool) -> Self {
        Self {
            output,
            is_head_request,
            status: None,
            has_body: false,
            body_bytes_sent: 0,
            is_complete: false,
        }
    }

    /// `None` until the response has started.
    pub fn status(&self) -> Option<StatusCode> {
        self.status
    }

    pub fn body_bytes_sent(&self) -> usize {
        self.body_bytes_sent
    }

    pub fn is_complete(&self) -> bool {
        self.is_complete
    }

    pub fn is_http2(&self) -> bool {
        matches!(self.output, Output::Http2(_))
    }

    pub(super) fn keeps_connection(&self) -> bool {
        self.is_complete && matches!(&self.output, Output::Http1(output) if output.keeps_alive)
    }

    /// Makes this the last response on an HTTP/1 connection.
    pub fn close_after(&mut self) {
        if let Output::Http1(output) = &mut self.output {
            output.keeps_alive = false;
        }
    }

    /// Sends a 1xx response, unless the client speaks HTTP/1.0.
    pub async fn inform(&mut self, head: &ResponseHead<'_>) -> io::Result<()> {
        match &mut self.output {
            Output::Http1(output) => output.inform(head).await,
            Output::Http2(output) => output.inform(head),
        }
    }

    /// Starts a 101 response, whose body is the new protocol. HTTP/2 has no such thing.
    pub fn switch_protocols(&mut self, head: &ResponseHead<'_>) -> Option<()> {
        let Output::Http1(output) = &mut self.output else {
            return None;
        };
        self.status = Some(head.status);
        self.has_body = true;
        output.switch_protocols(head);
        Some(())
    }

    /// `length` is that of the body, or for HEAD and 304, of the body that is not sent.
    pub fn start(&mut self, head: &ResponseHead<'_>, length: Option<usize>) -> io::Result<()> {
        let length = length.filter(|_| head.status != StatusCode::NO_CONTENT);
        self.has_body = !self.is_head_request
            && !matches!(
                head.status,
                StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED
            );
        match &mut self.output {
            Output::Http1(output) => output.start(head, length, self.has_body),
            Output::Http2(output) => output.start(head, length, self.has_body)?,
        }
        self.status = Some(head.status);
        Ok(())
    }

    pub async fn write(&mut self, data: &[u8]) -> io::Result<()> {
        if !self.has_body || data.is_empty() {
            return Ok(());
        }
        match &mut self.output {
            Output::Http1(output) => output.writer.write_body(data).await?,
            Output::Http2(output) => output.write(data).await?,
        }
        self.body_bytes_sent += data.len();
        Ok(())
    }

    /// Can be cancelled and called again.
    pub async fn flush(&mut self) -> io::Result<()> {
        match &mut self.output {
            Output::Http1(output) => output.writer.flush().await,
            Output::Http2(_) => Ok(()),
        }
    }

    pub async fn finish(&mut self) -> io::Result<()> {
        if self.is_complete {
            return Ok(());
        }
        match &mut self.output {
            Output::Http1(output) => output.finish().await?,
            Output::Http2(output) => output.finish()?,
        }
        self.is_complete = true;
        Ok(())
    }

    /// Ends a response that has started, so that the client cannot take it for a whole one.
    pub async fn abort(&mut self) {
        match &mut self.output {
            Output::Http1(output) => output.abort().await,
            Output::Http2(output) => output.abort(),
        }
    }

    /// Sends a whole response. If the client has gone, the response stays incomplete.
    pub async fn send(&mut self, head: &ResponseHead<'_>, body: &[u8]) {
        if self.start(head, Some(body.len())).is_ok() && self.write(body).await.is_ok() {
            drop(self.finish().await);
        }
    }

    /// Returns when the client has given up. Nothing may read the request's body meanwhile, and behind
    /// much of an unread one it may never return.
    pub async fn client_gone(&mut self) {
        match &mut self.output {
            Output::Http1(output) => output.client_gone(self.status.is_some()).await,
            Output::Http2(output) => output.client_gone().await,
        }
    }
}

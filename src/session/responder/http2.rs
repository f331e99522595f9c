//! A response over HTTP/2.

use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use h2::SendStream;
use http::header::CONTENT_LENGTH;
use http::{HeaderName, HeaderValue};
use parking_lot::Mutex;
use pingora_core::protocols::http::v2;

use crate::net::within;
use crate::session::ResponseHead;

pub struct Http2 {
    /// Shared with the request's body.
    stream: Arc<Mutex<v2::server::HttpSession>>,
    /// Set once the response has started.
    output: Option<SendStream<Bytes>>,
    /// Bytes of the body that are still to come, if that is known. The last of them ends the
    /// stream.
    remaining: Option<usize>,
    timeout: Duration,
}

impl Http2 {
    pub fn new(stream: Arc<Mutex<v2::server::HttpSession>>, timeout: Duration) -> Self {
        Self {
            stream,
            output: None,
            remaining: None,
            timeout,
        }
    }

    pub fn start(
        &mut self,
        head: &ResponseHead<'_>,
        length: Option<usize>,
        has_body: bool,
    ) -> io::Result<()> {
        let (mut parts, ()) = http::Response::new(()).into_parts();
        parts.status = head.status;
        parts
            .headers
            .try_reserve(head.fields.len() + 2)
            .map_err(io::Error::other)?;
        for field in &head.fields {
            let name = HeaderName::from_bytes(&field.name).map_err(io::Error::other)?;
            let value = HeaderValue::from_bytes(&field.value).map_err(io::Error::other)?;
            parts.headers.append(name, value);
        }
        if let Some(length) = length {
            parts.headers.insert(CONTENT_LENGTH, length.into());
        }
        self.remaining = if has_body { length } else { Some(0) };
        let mut stream = self.stream.lock();
        stream
            .write_response_header(Box::new(parts.into()), self.remaining == Some(0))
            .map_err(io::Error::other)?;
        self.output = stream.take_response_body_writer();
        Ok(())
    }

    pub async fn write(&mut self, mut data: &[u8]) -> io::Result<()> {
        let output = self.output.as_mut().ok_or(io::ErrorKind::NotConnected)?;
        while !data.is_empty() {
            output.reserve_capacity(data.len());
            while output.capacity() == 0 {
                let granted = within(
                    self.timeout,
                    poll_fn(|context| output.poll_capacity(context)),
                )
                .await?;
                granted
                    .ok_or(io::ErrorKind::ConnectionReset)?
                    .map_err(io::Error::other)?;
            }
            let (piece, rest) = data.split_at(output.capacity().min(data.len()));
            self.remaining = self
                .remaining
                .map(|remaining| remaining.saturating_sub(piece.len()));
            output
                .send_data(Bytes::copy_from_slice(piece), self.remaining == Some(0))
                .map_err(io::Error::other)?;
            data = rest;
        }
        Ok(())
    }

    pub fn finish(&mut self) -> io::Result<()> {
        match &mut self.output {
            Some(output) if self.remaining != Some(0) => output
                .send_data(Bytes::new(), true)
                .map_err(io::Error::other),
            _ => Ok(()),
        }
    }

    pub fn abort(&mut self) {
        if let Some(output) = &mut self.output {
            output.send_reset(h2::Reason::INTERNAL_ERROR);
        }
    }

    pub async fn client_gone(&mut self) {
        poll_fn(|context| match &mut self.output {
            Some(output) => output.poll_reset(context).map(drop),
            None => pin!(self.stream.lock().idle()).poll(context).map(drop),
        })
        .await;
    }
}

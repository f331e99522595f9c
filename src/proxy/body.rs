//! Holds a body in memory for the decision, within a limit for each and one for all.

use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;
use http::HeaderMap;
use http::header::{CONTENT_LENGTH, EXPECT};
use pingora::ErrorType;
use pingora::protocols::http::ServerSession;
use pingora::protocols::http::v1::common::is_expect_continue_req;

use crate::auth::Request;
use crate::config::Limits;
use crate::rejection::{Fault, Refusal, Rejection};
use crate::routing::path;

static BUFFERED: AtomicUsize = AtomicUsize::new(0);

pub fn buffered_bytes() -> usize {
    BUFFERED.load(Ordering::Relaxed)
}

/// Bytes that count against `max_buffered` for as long as they live.
#[derive(Default)]
pub struct Buffer(Vec<u8>);

impl Buffer {
    /// Memory is taken as bytes arrive, so that announcing a large body costs nothing. The chunk is kept even when
    /// there is no room, since shadow mode must still forward it.
    pub fn push(&mut self, chunk: &[u8], expected: usize, budget: usize) -> Result<(), Fault> {
        let (needed, before) = (self.0.len() + chunk.len(), self.0.capacity());
        if needed > before {
            let roomy = (before * 2).min(expected).max(needed);
            let capacity = if buffered_bytes() + roomy - before <= budget { roomy } else { needed };
            self.0.reserve_exact(capacity - self.0.len());
        }
        self.0.extend_from_slice(chunk);
        let grown = self.0.capacity() - before;
        if grown > 0 && BUFFERED.fetch_add(grown, Ordering::Relaxed) + grown > budget {
            return Err(Fault::BuffersFull);
        }
        Ok(())
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if self.0.capacity() > 0 {
            BUFFERED.fetch_sub(self.0.capacity(), Ordering::Relaxed);
        }
    }
}

/// What has been read of a request's body.
pub enum Held {
    Start(Buffer),
    Whole(Bytes),
}

impl Default for Held {
    fn default() -> Self {
        Self::Start(Buffer::default())
    }
}

impl Held {
    pub fn take(&mut self) -> Bytes {
        match std::mem::take(self) {
            Self::Start(buffer) => Bytes::from_owner(buffer),
            Self::Whole(bytes) => bytes,
        }
    }
}

/// A live request, as the decision sees it.
pub struct Incoming<'a> {
    session: &'a mut ServerSession,
    held: &'a mut Held,
    limits: &'a Limits,
    max_body: usize,
}

impl<'a> Incoming<'a> {
    pub fn new(
        session: &'a mut ServerSession,
        held: &'a mut Held,
        limits: &'a Limits,
        max_body: Option<usize>,
    ) -> Self {
        Self { session, held, limits, max_body: max_body.unwrap_or(usize::MAX) }
    }

    pub fn check_declared_length(&self) -> Result<(), Refusal> {
        if self.max_body < usize::MAX && declared_length(self.headers()) > Some(self.max_body) {
            return Err(Refusal::BodyTooLarge);
        }
        Ok(())
    }

    /// Tells a waiting client to go on, once. The upstream is then not asked, and its own 100 is dropped.
    pub async fn send_continue(&mut self) -> Result<(), Refusal> {
        let session = &mut *self.session;
        if !session.req_header().headers.contains_key(EXPECT) {
            return Ok(());
        }
        if is_expect_continue_req(session.req_header()) && !session.is_body_done() {
            // Pingora takes any answer before the body's end for a reason to close.
            session.set_close_on_response_before_downstream_finish(false);
            Box::pin(session.write_continue_response()).await.map_err(|_| Refusal::BodyUnreadable)?;
            session.set_close_on_response_before_downstream_finish(true);
        }
        session.req_header_mut().remove_header(&EXPECT);
        session.set_ignore_info_resp(true);
        Ok(())
    }

    pub async fn hold_all(&mut self, limit: usize) -> Result<Bytes, Rejection> {
        let limit = limit.min(self.max_body);
        if let Held::Start(_) = self.held {
            let declared = declared_length(self.headers());
            if declared > Some(limit) {
                return Err(Refusal::BodyTooLarge.into());
            }
            self.send_continue().await?;
            let deadline = self.limits.body_timeout.0;
            tokio::time::timeout(deadline, self.read(limit, declared.unwrap_or(limit)))
                .await
                .map_err(|_| Refusal::BodyTimeout)??;
        }
        let body = self.held.take();
        *self.held = Held::Whole(body.clone());
        if body.len() > limit { Err(Refusal::BodyTooLarge.into()) } else { Ok(body) }
    }

    async fn read(&mut self, limit: usize, expected: usize) -> Result<(), Rejection> {
        let Held::Start(buffer) = self.held else { return Ok(()) };
        // Pingora forwards a small body that was read early from this buffer. `detour` carries a large one.
        self.session.enable_retry_buffering();
        while !self.session.is_body_done() {
            if buffer.0.len() > limit {
                return Err(Refusal::BodyTooLarge.into());
            }
            let chunk = self.session.read_request_body().await.map_err(|error| match error.etype() {
                ErrorType::ReadTimedout => Refusal::BodyTimeout,
                _ => Refusal::BodyUnreadable,
            })?;
            let Some(chunk) = chunk else { break };
            buffer.push(&chunk, expected, self.limits.max_buffered.0)?;
        }
        Ok(())
    }
}

impl Request for Incoming<'_> {
    fn headers(&self) -> &HeaderMap {
        &self.session.req_header().headers
    }

    fn query(&self) -> &[u8] {
        path::query_of(self.session.req_header().raw_path())
    }

    fn body(&mut self, limit: usize) -> impl Future<Output = Result<Bytes, Rejection>> + Send {
        self.hold_all(limit)
    }
}

pub fn declared_length(headers: &HeaderMap) -> Option<usize> {
    headers.get(CONTENT_LENGTH)?.to_str().ok()?.parse().ok()
}

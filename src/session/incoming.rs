//! A live request, as authentication sees it.

use bytes::Bytes;
use http::HeaderMap;

use super::Session;
use crate::auth::Request;
use crate::config::Limits;
use crate::rejection::{Refusal, Rejection};
use crate::routing::path;

pub struct Incoming<'a> {
    pub session: &'a mut Session,
    pub limits: &'a Limits,
}

impl Incoming<'_> {
    async fn read_body(&mut self, limit: usize) -> Result<Bytes, Rejection> {
        self.session.body.check_declared_length(limit)?;
        if self.session.send_continue().await.is_err() {
            return Err(Refusal::BodyUnreadable.into());
        }
        self.session.body.hold_all(limit, self.limits.max_buffered).await
    }
}

impl Request for Incoming<'_> {
    fn headers(&self) -> &HeaderMap {
        &self.session.request.headers
    }

    fn query(&self) -> &[u8] {
        path::query_of(self.session.target())
    }

    /// Boxed, since few requests need it, and every request's future would grow by its size.
    fn body(&mut self, limit: usize) -> impl Future<Output = Result<Bytes, Rejection>> + Send {
        Box::pin(self.read_body(limit))
    }
}

//! Serves what answers each request by itself: the admin listener, forward-auth and the demo's API.

use std::sync::Arc;

use async_trait::async_trait;
use pingora::apps::{HttpServerApp, ReusedHttpStream};
use pingora::protocols::http::ServerSession;
use pingora::server::ShutdownWatch;

use crate::proxy::respond;
use crate::reply::Reply;

pub trait Service: Send + Sync {
    /// Writes the answer.
    fn serve(&self, session: &mut ServerSession) -> impl Future<Output = pingora::Result<()>> + Send;
}

pub async fn send(session: &mut ServerSession, reply: Reply) -> pingora::Result<()> {
    respond::send(session, respond::header_of(&reply)?, reply.body).await
}

pub struct App<S>(pub S);

#[async_trait]
impl<S: Service> HttpServerApp for App<S> {
    async fn process_new_http(
        self: &Arc<Self>,
        mut session: ServerSession,
        shutdown: &ShutdownWatch,
    ) -> Option<ReusedHttpStream> {
        if !session.read_request().await.unwrap_or(false) {
            drop(session.respond_error(400).await);
            return None;
        }
        if *shutdown.borrow() {
            session.set_keepalive(None);
        }
        session.set_write_timeout(Some(std::time::Duration::from_mins(1)));
        self.0.serve(&mut session).await.ok()?;
        Some(ReusedHttpStream::new(session.finish().await.ok()??.into_parts().0, None))
    }
}

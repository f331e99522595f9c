//! The proxy. A request moves one way: route, decide, forward or reject, record.

mod admit;
mod context;
mod download;
mod login;
mod relay;
mod renewed;
mod request_head;
mod response_head;
mod screen;
mod spool;
mod tunnel;
mod upload;

use std::sync::Arc;

use self::admit::Decision;
pub use self::context::{Context, request_id};
use crate::gateway::Gateway;
use crate::rejection::Rejection;
use crate::session::client::Client;
use crate::session::{Connection, Responder, Service, Session};

pub struct Proxy {
    pub gateway: Arc<Gateway>,
}

impl Service for Proxy {
    async fn serve(&self, session: &mut Session) {
        let snapshot = self.gateway.snapshot.load_full();
        let client = Client::of(session, &snapshot.config.server.trusted_proxies);
        let mut context = Context::new(&snapshot, request_id(&session.request.headers), client.address);
        let judge = self.gateway.judge(&snapshot, client.address);

        match admit::decide(judge, client, session, &mut context).await {
            Ok(Decision::Forward(admitted)) => {
                relay::forward(&admitted, &self.gateway.services.store, session, &mut context).await;
            }
            Ok(Decision::Reply(reply)) => context.send(session, &reply).await,
            Err(rejection) => {
                judge.release_pass_after(&rejection, &mut context.evidence).await;
                let reply = context.reject(rejection);
                context.send(session, &reply).await;
            }
        }
        context.record(session.request.method.as_str(), session.target(), &session.response);
    }
}

/// Rejects and records what came on an HTTP/1 connection where no request could be read, and closes the connection.
pub async fn refuse(gateway: &Gateway, connection: &Arc<Connection>, rejection: Rejection) {
    let snapshot = gateway.snapshot.load_full();
    let mut context = Context::new(&snapshot, context::new_request_id(), connection.peer.address);
    let reply = context.refuse(rejection);
    let mut response = Responder::without_request(connection);
    response.send(&context.head_of(&reply), &reply.body).await;
    context.record("", b"", &response);
    connection.close(true).await;
}

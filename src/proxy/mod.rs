//! Pingora's phases. A request moves one way: route, decide, forward or reject, record.

mod admit;
pub mod body;
pub mod client;
mod context;
mod detour;
mod forward;
mod login;
mod renewed;
pub mod respond;
mod screen;
mod scrub;

use std::sync::Arc;
use std::time::Instant;

use async_trait::async_trait;
use bytes::Bytes;
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::modules::http::HttpModules;
use pingora::proxy::{FailToProxy, ProxyHttp, Session};
use pingora::upstreams::peer::HttpPeer;
use pingora::{Error, ErrorSource, ErrorType, Result};

pub use self::context::{Context, request_id};
use self::forward::Forwarding;
use crate::gateway::Gateway;
use crate::rejection::{Fault, Refusal, Rejection};
use crate::telemetry::Throttle;

pub struct Proxy {
    pub gateway: Arc<Gateway>,
}

#[async_trait]
impl ProxyHttp for Proxy {
    type CTX = Context;

    fn new_ctx(&self) -> Context {
        Context::new(self.gateway.snapshot.load_full())
    }

    /// The default boxes a compression module for every request.
    fn init_downstream_modules(&self, _: &mut HttpModules) {}

    fn allow_spawning_subrequest(&self, _: &Session, _: &Context) -> bool {
        true
    }

    async fn request_filter(&self, session: &mut Session, context: &mut Context) -> Result<bool> {
        if session.subrequest_ctx.is_some() {
            context.forwarding = detour::arrive(session);
            return Ok(false);
        }
        admit::handle(&self.gateway, session, context).await
    }

    async fn upstream_peer(&self, _: &mut Session, context: &mut Context) -> Result<Box<HttpPeer>> {
        forwarding(context)?.choose_peer()
    }

    fn fail_to_connect(
        &self,
        _: &mut Session,
        _: &HttpPeer,
        context: &mut Context,
        mut error: Box<Error>,
    ) -> Box<Error> {
        // Nothing was sent, so even a POST may go to the next server.
        error.set_retry(context.forwarding.as_mut().is_some_and(Forwarding::connect_failed));
        error
    }

    /// Runs after Pingora has removed what `Connection` names, so a client cannot have these headers dropped.
    async fn upstream_request_filter(
        &self,
        session: &mut Session,
        request: &mut RequestHeader,
        context: &mut Context,
    ) -> Result<()> {
        forwarding(context)?.add_headers(request, &session.req_header().headers)
    }

    async fn request_body_filter(
        &self,
        session: &mut Session,
        chunk: &mut Option<Bytes>,
        is_last: bool,
        context: &mut Context,
    ) -> Result<()> {
        forwarding(context)?.pass_body(chunk, is_last, session)
    }

    async fn response_filter(
        &self,
        session: &mut Session,
        response: &mut ResponseHeader,
        context: &mut Context,
    ) -> Result<()> {
        if response.status.is_informational() && response.status != 101 {
            return Ok(());
        }
        context.upstream_took = Some(forwarding(context)?.answered(response.status, Instant::now()));
        if session.subrequest_ctx.is_none() {
            context.decorate_forwarded(response)?;
        }
        Ok(())
    }

    async fn fail_to_proxy(&self, session: &mut Session, error: &Error, context: &mut Context) -> FailToProxy {
        // A detour's error goes back to the request that started it, and arrives here again.
        if session.subrequest_ctx.is_none()
            && let Some(rejection) = rejection_for(error)
        {
            log_failure(error, &rejection, context);
            session.set_keepalive(None);
            let reply = context.reject(rejection);
            if session.response_written().is_none_or(|sent| sent.status == 100) {
                drop(context.send(session, reply).await);
            }
        }
        FailToProxy { error_code: 0, can_reuse_downstream: false }
    }

    async fn logging(&self, session: &mut Session, _: Option<&Error>, context: &mut Context) {
        if session.subrequest_ctx.is_none() {
            context.record(session, None);
        }
    }
}

/// Nothing reaches an upstream without this value, and only an admitted request has one.
fn forwarding(context: &mut Context) -> Result<&mut Forwarding> {
    context.forwarding.as_mut().ok_or_else(|| Error::new_in(ErrorType::InternalError))
}

/// `None` when the client has simply gone.
fn rejection_for(error: &Error) -> Option<Rejection> {
    use ErrorType::{
        ConnectTimedout, Custom, HTTPStatus, InvalidHTTPHeader, ReadTimedout, TLSHandshakeTimedout, WriteError,
        WriteTimedout,
    };
    Some(match (error.esource(), error.etype()) {
        (_, HTTPStatus(413)) => Refusal::BodyTooLarge.into(),
        (ErrorSource::Upstream, ConnectTimedout | TLSHandshakeTimedout | ReadTimedout | WriteTimedout) => {
            Fault::UpstreamTimeout.into()
        }
        (ErrorSource::Upstream, _) => Fault::UpstreamUnavailable.into(),
        (ErrorSource::Downstream, InvalidHTTPHeader) => Refusal::MalformedRequest.into(),
        (ErrorSource::Downstream, ReadTimedout) => Refusal::BodyTimeout.into(),
        (ErrorSource::Downstream, Custom(_)) => Refusal::BodyUnreadable.into(),
        (ErrorSource::Downstream, _) | (_, WriteError | WriteTimedout) => return None,
        (ErrorSource::Internal | ErrorSource::Unset, _) => Fault::Internal.into(),
    })
}

/// Only the error's kind: Pingora's own text may quote the request or the answer.
fn log_failure(error: &Error, rejection: &Rejection, context: &Context) {
    static LOG: Throttle = Throttle::new();
    if matches!(rejection, Rejection::Fault(_)) && LOG.allows() {
        let route = context.snapshot.metrics(context.target).name();
        tracing::error!(route, cause = error.etype().as_str(), "{rejection}");
    }
}

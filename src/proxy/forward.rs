//! An admitted request on its way to the upstream: which server gets it, and what it is told.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::header::{HOST, UPGRADE};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use pingora::http::RequestHeader;
use pingora::protocols::http::ServerSession;
use pingora::upstreams::peer::{HttpPeer, HttpUpstreamRequestPolicy};
use pingora::{Error, ErrorType, Result};

use super::client::Client;
use super::{Context, scrub};
use crate::auth::Identity;
use crate::gateway::Route;
use crate::headers::REQUEST_ID;
use crate::upstream::{Server, Upstream};

pub struct Forwarding {
    upstream: Arc<Upstream>,
    identity: Identity,
    app_id_header: Bytes,
    client: Client,
    request_id: HeaderValue,
    timeout: Option<Duration>,
    has_hop_by_hop_headers: bool,
    /// Bytes that the body may still have.
    allowance: Option<usize>,
    /// The start of a body that outgrew the signed-body limit on a shadow route.
    read_early: Option<Bytes>,
    server: Option<Arc<Server>>,
    unreachable: Vec<Arc<Server>>,
    began: Instant,
}

impl Forwarding {
    /// Removes what the upstream must not see, and gathers what it must.
    pub fn prepare(
        session: &mut ServerSession,
        context: &mut Context,
        route: &Route,
        target: Option<Vec<u8>>,
        client: Client,
        identity: Identity,
        max_body: Option<usize>,
    ) -> Result<Self> {
        let config = &context.snapshot.config;
        let is_websocket =
            session.get_header(UPGRADE).is_some_and(|protocol| protocol.as_bytes().eq_ignore_ascii_case(b"websocket"));
        let websocket_timeout = is_websocket.then_some(config.limits.websocket_idle_timeout.0);
        if is_websocket {
            session.set_read_timeout(websocket_timeout);
        }
        let read_early = (session.retry_buffer_truncated() && !session.is_body_done()).then(|| context.held.take());

        let request = session.req_header_mut();
        if let Some(authority) = request.uri.authority().filter(|_| !request.headers.contains_key(HOST)) {
            request.insert_header(HOST, authority.to_string())?;
        }
        if let Some(target) = target {
            context.sent_target = Some(request.raw_path().to_vec());
            request.set_raw_path(&target)?;
        }
        scrub::request(request, &route.policy, &client, config.tcx.app_id_header.0.as_str())?;

        Ok(Self {
            upstream: route.upstream.clone(),
            identity,
            app_id_header: context.snapshot.app_id_header.clone(),
            client,
            request_id: context.id.clone(),
            timeout: websocket_timeout.or(route.policy.route.timeout.map(|timeout| timeout.0)),
            has_hop_by_hop_headers: request.headers.keys().any(is_hop_by_hop),
            allowance: max_body,
            read_early,
            server: None,
            unreachable: Vec::new(),
            began: context.decided(),
        })
    }

    pub fn choose_peer(&mut self) -> Result<Box<HttpPeer>> {
        self.server = self.server.take().or_else(|| self.upstream.pick(&[]));
        let server = self.server.as_ref().ok_or_else(|| Error::new_up(ErrorType::new("NoAddress")))?;
        let mut peer = Box::new(server.peer.clone());
        peer.options.read_timeout = self.timeout.or(peer.options.read_timeout);
        // Pingora would look for each of a dozen names in two maps.
        if !self.has_hop_by_hop_headers {
            peer.options.http_upstream_request_policy = HttpUpstreamRequestPolicy::preserve();
        }
        Ok(peer)
    }

    /// Moves on to another server, and returns whether there is one.
    pub fn connect_failed(&mut self) -> bool {
        self.upstream.metrics.connect_failures.inc();
        self.unreachable.extend(self.server.take().inspect(|server| server.set_reachable(false)));
        self.server = self.upstream.pick(&self.unreachable);
        self.server.is_some()
    }

    /// `sent` are the client's own headers, which still have those that its `Connection` names.
    pub fn add_headers(&self, request: &mut RequestHeader, sent: &HeaderMap) -> Result<()> {
        self.identity.headers(&self.app_id_header).try_for_each(|(name, value)| request.insert_header(name, value))?;
        self.client.provenance(sent).try_for_each(|(name, value)| request.insert_header(name, value))?;
        request.insert_header(REQUEST_ID, self.request_id.clone())?;
        match &self.server {
            Some(server) if let Some(host) = &server.host => request.insert_header(HOST, host.clone()),
            // HTTP/1.0 needs no Host, but the request goes on as HTTP/1.1.
            Some(server) if !request.headers.contains_key(HOST) => {
                request.insert_header(HOST, server.origin.authority.as_str())
            }
            _ => Ok(()),
        }
    }

    pub fn pass_body(&mut self, chunk: &mut Option<Bytes>, is_last: bool, session: &ServerSession) -> Result<()> {
        if let Some(start) = self.read_early.take() {
            *chunk = Some([start, chunk.take().unwrap_or_default()].concat().into());
        }
        // Pingora would write it as the end of a chunked body, and then end the body again.
        chunk.take_if(|chunk| is_last && chunk.is_empty());
        if let Some(allowance) = self.allowance.as_mut().filter(|_| !session.was_upgraded()) {
            let left = allowance.checked_sub(chunk.as_ref().map_or(0, Bytes::len));
            *allowance = left.ok_or_else(|| Error::new_down(ErrorType::HTTPStatus(413)))?;
        }
        Ok(())
    }

    /// Returns how long the upstream took.
    pub fn answered(&self, status: StatusCode, now: Instant) -> Duration {
        self.server.iter().for_each(|server| server.set_reachable(true));
        self.upstream.metrics.record(status.as_u16(), now - self.began);
        now - self.began
    }
}

/// All that Pingora removes, itself or by way of `Connection`.
fn is_hop_by_hop(name: &HeaderName) -> bool {
    let name = name.as_str();
    matches!(name, "connection" | "keep-alive" | "te" | "trailer" | "transfer-encoding" | "upgrade" | "http2-settings")
        || name.starts_with("proxy-")
}

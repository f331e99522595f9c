//! An admitted request on its way to the upstream: what is taken out of it, what is put in, and which server gets it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::header::{COOKIE, FORWARDED, HOST, UPGRADE};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use pingora::http::RequestHeader;
use pingora::protocols::http::ServerSession;
use pingora::upstreams::peer::{HttpPeer, HttpUpstreamRequestPolicy};
use pingora::{Error, ErrorType, Result};

use super::Context;
use super::client::Client;
use crate::auth::guard::source::cookie_value;
use crate::auth::{IdentityHeader, Policy};
use crate::config::{CredentialSource, Mode};
use crate::gateway::Route;
use crate::headers::{
    self, FORWARDED_FOR, FORWARDED_HOST, FORWARDED_PROTO, IDENTITY_PREFIX, REQUEST_ID, spells, starts_like,
};
use crate::upstream::{Server, Upstream};

pub struct Forwarding {
    upstream: Arc<Upstream>,
    headers: Vec<IdentityHeader>,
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
        client: &Client,
        mut headers: Vec<IdentityHeader>,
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
        remove_untrusted(request, &route.policy, client, config.tcx.app_id_header.0.as_str())?;
        add_provenance(&mut headers, &request.headers, client);
        headers.push((Bytes::from_static(REQUEST_ID.as_bytes()), context.id.clone()));

        Ok(Self {
            upstream: route.upstream.clone(),
            headers,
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

    pub fn add_headers(&self, request: &mut RequestHeader) -> Result<()> {
        for (name, value) in &self.headers {
            request.insert_header(name.clone(), value.clone())?;
        }
        match &self.server {
            Some(server) if let Some(host) = &server.host => request.insert_header(HOST, host.clone()),
            // HTTP/1.0 needs no Host, but the request goes on as HTTP/1.1.
            Some(server) if !request.headers.contains_key(HOST) => {
                request.insert_header(HOST, server.origin.authority.as_str())
            }
            _ => Ok(()),
        }
    }

    pub fn pass_body(&mut self, chunk: &mut Option<Bytes>, session: &ServerSession) -> Result<()> {
        if let Some(start) = self.read_early.take() {
            *chunk = Some([start, chunk.take().unwrap_or_default()].concat().into());
        }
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

fn remove_untrusted(request: &mut RequestHeader, policy: &Policy, client: &Client, app_id_header: &str) -> Result<()> {
    let keeps_credentials = policy.route.forward_credentials || policy.route.mode == Mode::Shadow;
    let sources = || policy.guards().map(|guard| &guard.config.source);
    let is_unwanted = |name: &str| {
        // The gateway reads one spelling of a name. The upstream must not find another that CGI merges with it.
        let is_disguised = || name.bytes().any(|byte| !byte.is_ascii_alphanumeric() && byte != b'-');
        let is_credential = |source: &CredentialSource| match source {
            CredentialSource::Bearer => name == "authorization",
            CredentialSource::Header(own) => spells(name, own.0.as_str()),
            CredentialSource::Cookie(_) | CredentialSource::Json(_) => false,
        };
        if starts_like(name, "x-tcx-") || sources().any(is_credential) {
            return !keeps_credentials
                || (is_disguised()
                    && !sources().any(|source| matches!(source, CredentialSource::Header(own) if own.0 == name)));
        }
        if starts_like(name, "x-forwarded-") || name == "forwarded" || spells(name, "x-real-ip") {
            return !client.peer_is_trusted || is_disguised();
        }
        starts_like(name, IDENTITY_PREFIX)
            || [app_id_header, "x-original-url", "x-rewrite-url", REQUEST_ID, "proxy"]
                .iter()
                .any(|known| spells(name, known))
            || ((starts_like(name, "content-") || spells(name, "transfer-encoding")) && is_disguised())
    };
    let unwanted: Vec<HeaderName> = request.headers.keys().filter(|name| is_unwanted(name.as_str())).cloned().collect();
    for name in &unwanted {
        request.remove_header(name);
    }

    // HTTP/2 splits cookies over several fields, which an HTTP/1 server does not expect.
    let withheld = || {
        sources()
            .filter(|_| !keeps_credentials)
            .filter_map(|source| if let CredentialSource::Cookie(name) = source { Some(name) } else { None })
    };
    if withheld().next().is_some() || headers::single(&request.headers, COOKIE).is_err() {
        let cookies = headers::items(&request.headers, COOKIE, b';');
        let cookies = cookies
            .filter(|pair| withheld().all(|name| cookie_value(pair, name).is_none()))
            .collect::<Vec<_>>()
            .join(&b"; "[..]);
        request.remove_header(&COOKIE);
        if !cookies.is_empty() {
            request.insert_header(COOKIE, cookies)?;
        }
    }
    Ok(())
}

/// `sent` holds forwarding headers only if they came from a trusted proxy.
fn add_provenance(headers: &mut Vec<IdentityHeader>, sent: &HeaderMap, client: &Client) {
    let mut add = |name: &'static str, value: Option<HeaderValue>| {
        headers.extend(value.map(|value| (Bytes::from_static(name.as_bytes()), value)))
    };
    let is_sent = |name: &str| client.peer_is_trusted && sent.contains_key(name);
    let appended = |name: &str, hop: String| {
        if !is_sent(name) {
            return HeaderValue::try_from(hop).ok();
        }
        HeaderValue::try_from(
            headers::items(sent, name, b',').chain([hop.as_bytes()]).collect::<Vec<_>>().join(&b", "[..]),
        )
        .ok()
    };
    add(FORWARDED_FOR, appended(FORWARDED_FOR, client.peer.to_string()));
    if is_sent(FORWARDED.as_str()) {
        let node =
            if client.peer.is_ipv6() { format!("for=\"[{}]\"", client.peer) } else { format!("for={}", client.peer) };
        add("Forwarded", appended(FORWARDED.as_str(), node));
    }
    if !is_sent(FORWARDED_PROTO) {
        add(FORWARDED_PROTO, Some(HeaderValue::from_static(if client.tls { "https" } else { "http" })));
    }
    if !is_sent(FORWARDED_HOST) {
        add(FORWARDED_HOST, sent.get(HOST).cloned());
    }
}

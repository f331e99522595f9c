//! Upstream connections that belong to one client's connection.
//!
//! NTLM and Negotiate sign in the connection and not the request. If such a connection went back to
//! the pool, its next client would be served as this one's user.

use std::net::IpAddr;
use std::sync::{Arc, Weak};
use std::time::Instant;

use http::header::AUTHORIZATION;
use http::{HeaderMap, StatusCode};
use parking_lot::Mutex;

use super::pool::Idle;
use super::{Connection, ReceivedHead, Server, Upstream};
use crate::http::headers;

const MAX_PINNED: usize = 16;

/// Whether the request's credentials may sign in the connection that carries them.
pub fn signs_in_connection(headers: &HeaderMap) -> bool {
    let mut values = headers::lines(headers, &AUTHORIZATION);
    values.any(|value| after_scheme(value.as_bytes()).is_some())
}

/// Whether the response is a step of such a sign-in, so that the server itself needs the
/// connection for the next one.
pub fn continues_sign_in(head: &ReceivedHead) -> bool {
    let has_token = |challenge| after_scheme(challenge).is_some_and(|token| !token.is_empty());
    head.status == StatusCode::UNAUTHORIZED && head.items("www-authenticate").any(has_token)
}

fn after_scheme(value: &[u8]) -> Option<&[u8]> {
    ["NTLM", "Negotiate", "Kerberos"]
        .into_iter()
        .find_map(|scheme| headers::after_prefix(value.trim_ascii_start(), scheme))
}

/// They close when this is dropped with the client's connection.
#[derive(Default)]
pub struct PinnedConnections(Mutex<Vec<Pinned>>);

pub struct Pinned {
    /// Weak, so that a client's connection does not keep what a reload has removed.
    pub upstream: Weak<Upstream>,
    /// A trusted proxy may bring several clients over one connection.
    pub client: IpAddr,
    pub server: Weak<Server>,
    pub idle: Idle,
}

impl PinnedConnections {
    pub fn take(&self, upstream: &Upstream, client: IpAddr) -> Option<(Arc<Server>, Connection)> {
        let mut all = self.0.lock();
        let is_wanted = |pinned: &Pinned| {
            std::ptr::eq(pinned.upstream.as_ptr(), upstream) && pinned.client == client
        };
        let wanted = all.iter().rposition(is_wanted).map(|at| all.remove(at));
        all.retain(|other| {
            other.server.strong_count() > 0 && other.idle.problem(Instant::now()).is_none()
        });
        let pinned = wanted?;
        let cause = match (pinned.idle.problem(Instant::now()), pinned.server.upgrade()) {
            (None, Some(server)) => {
                tracing::debug!(address = %server.address, "reusing the client's own connection");
                return Some((server, pinned.idle.connection));
            }
            (Some(problem), _) => problem,
            (None, None) => "its server is no longer listed",
        };
        tracing::debug!(
            upstream = upstream.name,
            cause,
            "closing a pinned connection"
        );
        None
    }

    pub fn put(&self, pinned: Pinned) {
        let mut all = self.0.lock();
        if all.len() == MAX_PINNED {
            tracing::debug!(
                cause = "its client has too many",
                "closing a pinned connection"
            );
            all.remove(0);
        }
        all.push(pinned);
    }
}

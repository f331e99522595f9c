//! Upstream connections that belong to one client's connection.
//!
//! NTLM and Negotiate sign in the connection and not the request. If such a connection went back to
//! the pool, its next client would be served as this one's user.

use std::net::IpAddr;
use std::sync::Arc;

use http::HeaderMap;
use http::header::AUTHORIZATION;
use parking_lot::Mutex;

use super::{Connection, Server, Upstream};

const MAX_PINNED: usize = 16;

/// Whether the request's credentials may sign in the connection that carries them.
pub fn signs_in_connection(headers: &HeaderMap) -> bool {
    headers.get_all(AUTHORIZATION).iter().any(|value| {
        let value = value.as_bytes().trim_ascii_start();
        let starts_with = |scheme: &str| {
            value
                .get(..scheme.len())
                .is_some_and(|start| start.eq_ignore_ascii_case(scheme.as_bytes()))
        };
        ["NTLM", "Negotiate", "Kerberos"]
            .into_iter()
            .any(starts_with)
    })
}

/// They close when this is dropped with the client's connection.
#[derive(Default)]
pub struct PinnedConnections(Mutex<Vec<Pinned>>);

pub struct Pinned {
    pub upstream: Arc<Upstream>,
    /// A trusted proxy may bring several clients over one connection.
    pub client: IpAddr,
    pub server: Arc<Server>,
    pub connection: Connection,
}

impl PinnedConnections {
    pub fn take(&self, upstream: &Arc<Upstream>, client: IpAddr) -> Option<Pinned> {
        let mut all = self.0.lock();
        let is_wanted =
            |pinned: &Pinned| Arc::ptr_eq(&pinned.upstream, upstream) && pinned.client == client;
        let index = all.iter().rposition(is_wanted)?;
        Some(all.remove(index)).filter(|pinned| pinned.connection.socket.is_silent())
    }

    pub fn put(&self, pinned: Pinned) {
        let mut all = self.0.lock();
        if all.len() == MAX_PINNED {
            all.remove(0);
        }
        all.push(pinned);
    }
}

//! Turns configured names into addresses, away from any request. A name that fails keeps its last good ones.

use std::collections::{BTreeSet, HashMap};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use anyhow::Context;
use async_trait::async_trait;
use http::HeaderValue;
use parking_lot::Mutex;
use pingora::lb::Backend;
use pingora::lb::discovery::ServiceDiscovery;

use super::Server;
use super::client::{self, Authorities};
use crate::config::{self, HostHeader, Origin};

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Discovery {
    upstream: String,
    config: config::Upstream,
    authorities: Option<Authorities>,
    /// For each configured server, in order.
    last_good: Vec<Mutex<Vec<SocketAddr>>>,
}

impl Discovery {
    /// `known` are the servers from before a reload.
    pub fn new(
        upstream: &str,
        config: &config::Upstream,
        authorities: Option<Authorities>,
        known: &[Arc<Server>],
    ) -> Self {
        let known_of = |origin: &Origin| {
            let servers = known.iter().filter(|server| server.origin == *origin);
            Mutex::new(servers.filter_map(|server| server.peer._address.as_inet().copied()).collect())
        };
        Self {
            upstream: upstream.to_owned(),
            config: config.clone(),
            authorities,
            last_good: config.servers.iter().map(known_of).collect(),
        }
    }

    async fn backends_of(&self, origin: &Origin, last_good: &Mutex<Vec<SocketAddr>>) -> Vec<Backend> {
        let lookup = tokio::time::timeout(LOOKUP_TIMEOUT, crate::dial::resolve(origin.host(), origin.port()));
        match lookup.await.context("no answer in time").and_then(|addresses| Ok(addresses?)) {
            Ok(addresses) => *last_good.lock() = addresses,
            Err(error) => tracing::warn!(upstream = self.upstream, server = %origin, %error, "cannot resolve a server"),
        }
        last_good.lock().iter().map(|&address| self.backend(origin, address)).collect()
    }

    fn backend(&self, origin: &Origin, address: SocketAddr) -> Backend {
        let config = &self.config;
        let tls_name = config.tls_name.as_deref().unwrap_or(origin.host());
        let mut peer = client::peer(
            address,
            self.authorities.as_ref().filter(|_| origin.tls).map(|authorities| (tls_name, authorities)),
        );
        peer.options.total_connection_timeout = Some(config.connect_timeout.0);
        peer.options.read_timeout = Some(config.timeout.0);
        peer.options.write_timeout = Some(config.timeout.0);
        peer.options.idle_timeout = Some(config.idle_timeout.0);
        let host = match &config.host {
            HostHeader::Keep => None,
            HostHeader::Rewrite => Some(&origin.authority),
            HostHeader::Fixed(name) => Some(name),
        };
        let host = host.and_then(|name| HeaderValue::from_str(name.as_str()).ok());
        let mut backend = Backend { addr: peer._address.clone(), weight: 1, ext: http::Extensions::new() };
        backend.ext.insert(Arc::new(Server { origin: origin.clone(), peer, host, reachable: AtomicBool::new(true) }));
        backend
    }
}

#[async_trait]
impl ServiceDiscovery for Discovery {
    async fn discover(&self) -> pingora::Result<(BTreeSet<Backend>, HashMap<u64, bool>)> {
        let lookups = self
            .config
            .servers
            .iter()
            .zip(&self.last_good)
            .map(|(origin, last_good)| self.backends_of(origin, last_good));
        Ok((futures_util::future::join_all(lookups).await.into_iter().flatten().collect(), HashMap::new()))
    }
}

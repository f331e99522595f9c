//! Turns configured names into addresses, away from any request. A name that fails keeps its last good ones.

use std::collections::{BTreeSet, HashMap};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use async_trait::async_trait;
use parking_lot::Mutex;
use pingora::lb::Backend;
use pingora::lb::discovery::ServiceDiscovery;
use tokio_rustls::TlsConnector;

use super::Server;
use crate::config::{self, Origin};
use crate::net::dial;

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Discovery {
    upstream: String,
    config: config::Upstream,
    tls: Option<TlsConnector>,
    /// For each configured server, in order.
    last_good: Vec<Mutex<Vec<SocketAddr>>>,
}

impl Discovery {
    /// `known` are the servers from before a reload.
    pub fn new(upstream: &str, config: &config::Upstream, tls: Option<TlsConnector>, known: &[Arc<Server>]) -> Self {
        let known_of = |origin: &Origin| {
            let servers = known.iter().filter(|server| server.origin == *origin);
            Mutex::new(servers.map(|server| server.address).collect())
        };
        Self {
            upstream: upstream.to_owned(),
            config: config.clone(),
            tls,
            last_good: config.servers.iter().map(known_of).collect(),
        }
    }

    async fn backends_of(&self, origin: &Origin, last_good: &Mutex<Vec<SocketAddr>>) -> Vec<Backend> {
        let lookup = tokio::time::timeout(LOOKUP_TIMEOUT, dial::resolve(origin.host(), origin.port()));
        match lookup.await.context("no answer in time").and_then(|addresses| Ok(addresses?)) {
            Ok(addresses) => *last_good.lock() = addresses,
            Err(error) => tracing::warn!(upstream = self.upstream, server = %origin, %error, "cannot resolve a server"),
        }
        last_good.lock().iter().map(|&address| self.backend(origin, address)).collect()
    }

    fn backend(&self, origin: &Origin, address: SocketAddr) -> Backend {
        let mut backend = Backend { addr: address.into(), weight: 1, ext: http::Extensions::new() };
        backend.ext.insert(Arc::new(Server::new(origin, address, &self.config, self.tls.as_ref())));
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

//! Turns configured names into addresses, away from any request. A name that fails keeps its last
//! good ones.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::os::unix;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use async_trait::async_trait;
use parking_lot::Mutex;
use pingora_core::protocols::l4::socket::SocketAddr;
use pingora_load_balancing::Backend;
use pingora_load_balancing::discovery::ServiceDiscovery;
use tokio_rustls::TlsConnector;

use super::Server;
use crate::config;
use crate::config::{Config, ServerEntry};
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
    pub fn new(
        upstream: &str,
        file: &Config,
        tls: Option<TlsConnector>,
        known: &[Arc<Server>],
    ) -> io::Result<Self> {
        let config = &file.upstreams[upstream];
        let mut last_good = Vec::new();
        for entry in &config.servers {
            last_good.push(Mutex::new(match entry {
                ServerEntry::Network(_) => known
                    .iter()
                    .filter(|server| server.entry == *entry)
                    .map(|server| server.address.clone())
                    .collect(),
                ServerEntry::Unix(path) => {
                    vec![unix::net::SocketAddr::from_pathname(file.source.resolve(path))?.into()]
                }
            }));
        }
        Ok(Self {
            upstream: upstream.to_owned(),
            config: config.clone(),
            tls,
            last_good,
        })
    }

    async fn backends_of(
        &self,
        entry: &ServerEntry,
        last_good: &Mutex<Vec<SocketAddr>>,
    ) -> Vec<Backend> {
        if let ServerEntry::Network(origin) = entry {
            let lookup =
                tokio::time::timeout(LOOKUP_TIMEOUT, dial::resolve(origin.host(), origin.port()));
            match lookup
                .await
                .context("no answer in time")
                .and_then(|addresses| Ok(addresses?))
            {
                Ok(addresses) => {
                    *last_good.lock() = addresses.into_iter().map(SocketAddr::Inet).collect()
                }
                Err(error) => {
                    tracing::warn!(
                        upstream = self.upstream,
                        server = %origin,
                        %error,
                        "cannot resolve a server"
                    )
                }
            }
        }
        last_good
            .lock()
            .iter()
            .map(|address| self.backend(entry, address))
            .collect()
    }

    fn backend(&self, entry: &ServerEntry, address: &SocketAddr) -> Backend {
        let mut backend = Backend {
            addr: address.clone(),
            weight: 1,
            ext: http::Extensions::new(),
        };
        backend.ext.insert(Arc::new(Server::new(
            entry,
            address.clone(),
            &self.config,
            self.tls.as_ref(),
        )));
        backend
    }
}

#[async_trait]
impl ServiceDiscovery for Discovery {
    async fn discover(&self) -> pingora_core::Result<(BTreeSet<Backend>, HashMap<u64, bool>)> {
        let lookups = self
            .config
            .servers
            .iter()
            .zip(&self.last_good)
            .map(|(entry, last_good)| self.backends_of(entry, last_good));
        Ok((
            futures_util::future::join_all(lookups)
                .await
                .into_iter()
                .flatten()
                .collect(),
            HashMap::new(),
        ))
    }
}

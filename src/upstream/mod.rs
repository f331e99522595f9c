//! An upstream's servers: their addresses, their health, and whose turn it is.

pub mod client;
mod discovery;
mod error;
mod forward_proxy;
mod get;
mod head;
mod health;
mod outbound;
mod own_headers;
mod pinned;
mod pool;
mod probe;
mod response;
mod results;
mod server;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::sleep;

use self::discovery::Discovery;
pub use self::discovery::KnownServer;
pub use self::error::UpstreamError;
pub use self::get::Get;
pub use self::head::ReceivedHead;
pub use self::outbound::Client;
pub use self::own_headers::OwnHeaders;
pub use self::pinned::{Pinned, PinnedConnections, continues_sign_in, signs_in_connection};
pub use self::pool::{Connection, register_proxy_thread};
pub use self::response::{RequestKind, Response};
pub use self::results::Streak;
pub use self::server::Server;
use crate::config;
use crate::config::{Config, ServerEntry};
use crate::net::tls::trust::Trust;
use crate::telemetry::{METRICS, Throttle, UpstreamMetrics};

const SWEEP_INTERVAL: Duration = Duration::from_millis(500);

pub struct Upstream {
    pub name: String,
    pub config: config::Upstream,
    pub headers: OwnHeaders,
    /// The fingerprint of the authorities that verify its servers.
    authorities: Option<u64>,
    discovery: Discovery,
    check: probe::Check,
    turn: AtomicUsize,
    /// Apart from `turn`, so that the requests of a dead server spread evenly over the others.
    retry_turn: AtomicUsize,
    pub metrics: UpstreamMetrics,
    pub failure_log: Throttle,
}

impl Upstream {
    /// Returns `previous` itself, with its addresses and their health, if nothing about it has
    /// changed.
    pub fn new(
        name: &str,
        file: &Config,
        previous: Option<&Arc<Self>>,
    ) -> anyhow::Result<Arc<Self>> {
        let config = &file.upstreams[name];
        let mut trust = None;
        if config.servers.iter().any(ServerEntry::is_tls) {
            trust = Some(Trust::load(
                &file.source,
                &format!("upstreams.{name}.ca_file"),
                config.ca_file.as_deref(),
            )?);
        }
        let authorities = trust.as_ref().map(|trust| trust.fingerprint);
        let headers = OwnHeaders::resolve(
            &file.upstreams[name].headers,
            &file.source,
            &format!("upstreams.{name}"),
        )?;
        if let Some(old) = previous
            && old.config == *config
            && old.authorities == authorities
            && old.headers == headers
        {
            tracing::debug!(
                upstream = name,
                "an unchanged upstream keeps its connections"
            );
            return Ok(old.clone());
        }
        let tls = trust.map(Trust::connector).transpose()?;
        let check = probe::Check::new(
            name,
            config.health_check.clone().unwrap_or_default(),
            headers.clone(),
        );
        Ok(Arc::new(Self {
            name: name.to_owned(),
            config: config.clone(),
            headers,
            authorities,
            discovery: Discovery::new(name, file, tls)?,
            check,
            turn: AtomicUsize::new(0),
            retry_turn: AtomicUsize::new(0),
            metrics: UpstreamMetrics::new(name),
            failure_log: Throttle::new(),
        }))
    }

    pub async fn resolve(&self) {
        self.discovery.resolve().await;
    }

    pub fn known_servers(&self) -> Vec<KnownServer> {
        self.discovery.known()
    }

    /// Continues from what an earlier configuration or process had learnt. Call it after `resolve`.
    pub fn inherit(&self, known: &[KnownServer]) {
        self.discovery.inherit(known);
    }

    /// Keeps the servers' addresses, health and pools current. It never returns.
    pub async fn maintain(self: Arc<Self>) {
        let resolving = async {
            loop {
                sleep(self.config.resolve_interval).await;
                self.resolve().await;
            }
        };
        let probing = async {
            loop {
                self.probe().await;
                sleep(self.check.config.interval).await;
            }
        };
        let sweeping = async {
            loop {
                sleep(SWEEP_INTERVAL).await;
                for server in self.discovery.servers.load().iter() {
                    server.pool.sweep();
                }
            }
        };
        tokio::join!(resolving, probing, sweeping);
    }

    pub async fn probe(&self) {
        if self.is_checked() {
            let servers = self.discovery.servers.load_full();
            join_all(servers.iter().map(|server| self.check.run(server))).await;
        }
    }

    pub fn close_idle_connections(&self) {
        for server in self.discovery.servers.load().iter() {
            server.pool.clear();
        }
    }

    /// The next healthy server that is not in `tried`. If none is healthy, the others take turns.
    pub fn pick(&self, tried: &[Arc<Server>]) -> Option<Arc<Server>> {
        let is_new =
            |server: &&Arc<Server>| !tried.iter().any(|other| other.address == server.address);
        let servers = self.discovery.servers.load();
        let mut untried = servers.iter().filter(is_new);
        let (picked, why) = if servers.len() == 1 {
            (untried.next(), "it is the only one")
        } else {
            let counter = if tried.is_empty() {
                &self.turn
            } else {
                &self.retry_turn
            };
            let turn = counter.fetch_add(1, Ordering::Relaxed);
            let healthy = untried.clone().filter(|server| server.health.is_healthy());
            match in_turn(healthy, turn) {
                Some(server) => (Some(server), "it is healthy, and next in turn"),
                None => (
                    in_turn(untried, turn),
                    "none is healthy, and it is next in turn",
                ),
            }
        };
        let Some(server) = picked else {
            tracing::debug!(
                upstream = self.name,
                tried = tried.len(),
                "no server is left to try"
            );
            return None;
        };
        tracing::debug!(
            upstream = self.name,
            address = %server.address,
            tried = tried.len(),
            why,
            "picked a server"
        );
        Some(server.clone())
    }

    pub fn report_health(&self) {
        for (server, healthy) in self.health() {
            METRICS
                .upstream_healthy
                .with_label_values(&[&self.name, &server])
                .set(healthy as i64);
        }
    }

    /// Each configured server, with the addresses that it has now.
    pub fn addresses(&self) -> Vec<(String, Vec<Arc<Server>>)> {
        let servers = self.discovery.servers.load();
        let with_addresses = |entry: &config::ServerEntry| {
            let own = servers.iter().filter(|server| server.entry == *entry);
            (entry.to_string(), own.cloned().collect())
        };
        self.config.servers.iter().map(with_addresses).collect()
    }

    /// Each configured server, and how many of its addresses are healthy.
    fn health(&self) -> Vec<(String, usize)> {
        let is_healthy = |server: &Server| {
            if self.is_checked() {
                server.health.is_healthy()
            } else {
                server.is_reachable()
            }
        };
        let servers = self.discovery.servers.load();
        let mut health = Vec::new();
        for entry in &self.config.servers {
            let healthy = servers
                .iter()
                .filter(|server| server.entry == *entry && is_healthy(server))
                .count();
            health.push((entry.to_string(), healthy));
        }
        health
    }

    /// A lone server gets every request whatever its health, so it is not probed unasked.
    fn is_checked(&self) -> bool {
        self.config.health_check.is_some() || self.discovery.servers.load().len() > 1
    }
}

fn in_turn<T>(candidates: impl Iterator<Item = T> + Clone, turn: usize) -> Option<T> {
    let place = turn.checked_rem(candidates.clone().count())?;
    // With `cycle`, since a probe may have made the list shorter since it was counted.
    candidates.cycle().nth(place)
}

//! The probe that Pingora's balancer runs. Its own probes know one TLS name for all servers, and no private CA.

use async_trait::async_trait;
use pingora::lb::Backend;
use pingora::lb::health_check::HealthCheck;
use pingora::{Error, ErrorType};

use super::{Server, client};
use crate::config;

pub struct Check {
    upstream: String,
    config: config::HealthCheck,
}

impl Check {
    pub fn new(upstream: &str, config: config::HealthCheck) -> Self {
        Self { upstream: upstream.to_owned(), config }
    }

    async fn probe(&self, server: &Server) -> pingora::Result<()> {
        let mut session = client::connect(&server.peer).await?;
        let Some(path) = &self.config.path else { return Ok(()) };
        let host = server.host.as_ref().and_then(|host| host.to_str().ok()).unwrap_or(server.origin.authority.as_str());
        match client::get(&mut session, host, path).await? {
            200..400 => Ok(()),
            status => Error::err(ErrorType::HTTPStatus(status)),
        }
    }
}

#[async_trait]
impl HealthCheck for Check {
    async fn check(&self, backend: &Backend) -> pingora::Result<()> {
        let probed = tokio::time::timeout(self.config.timeout.0, self.probe(Server::of(backend))).await;
        probed.unwrap_or_else(|_| Error::err(ErrorType::ReadTimedout))
    }

    async fn health_status_change(&self, backend: &Backend, healthy: bool) {
        tracing::warn!(upstream = self.upstream, address = %backend.addr, healthy, "a server's health changed");
    }

    fn health_threshold(&self, success: bool) -> usize {
        if success { 1 } else { self.config.failures.get().into() }
    }
}

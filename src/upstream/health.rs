//! The probe that Pingora's balancer runs. Its own probes know one TLS name for all servers, and no private CA.

use async_trait::async_trait;
use pingora::lb::Backend;
use pingora::lb::health_check::HealthCheck;
use pingora::{Error, ErrorType};

use super::{OwnHeaders, Server, UpstreamError, client};
use crate::config;
use crate::net::within;

pub struct Check {
    upstream: String,
    config: config::HealthCheck,
    headers: OwnHeaders,
}

impl Check {
    pub fn new(upstream: &str, config: config::HealthCheck, headers: OwnHeaders) -> Self {
        Self { upstream: upstream.to_owned(), config, headers }
    }

    async fn is_healthy(&self, server: &Server) -> Result<bool, UpstreamError> {
        let connection = server.connect().await?;
        let Some(path) = &self.config.path else { return Ok(true) };
        let response = client::get(&connection.socket, server.default_host(), path, &self.headers).await?;
        let status = response.head()?.status;
        Ok(status.is_success() || status.is_redirection())
    }
}

#[async_trait]
impl HealthCheck for Check {
    async fn check(&self, backend: &Backend) -> pingora::Result<()> {
        match within(self.config.timeout, self.is_healthy(Server::of(backend))).await {
            Ok(Ok(true)) => Ok(()),
            _ => Error::err(ErrorType::new("Unhealthy")),
        }
    }

    async fn health_status_change(&self, backend: &Backend, healthy: bool) {
        tracing::warn!(upstream = self.upstream, address = %backend.addr, healthy, "a server's health changed");
    }

    fn health_threshold(&self, success: bool) -> usize {
        if success { 1 } else { self.config.failures.get().into() }
    }
}

//! `health`.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, ensure};
use serde_json::json;

use super::output::{Output, line};
use crate::config::Config;
use crate::upstream::{OwnHeaders, client};

const TIMEOUT: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub struct Health {
    /// Ask only whether the process serves, and not whether it is ready
    #[arg(long)]
    live: bool,
}

impl Health {
    /// Reads no secret and opens no store.
    pub async fn run(self, config: &Config, output: Output) -> anyhow::Result<()> {
        let listen = config
            .admin
            .listen
            .context("admin.listen is off, so there is nothing to ask")?;
        let address = reachable(listen);
        let (path, state) = if self.live {
            ("/healthz", "live")
        } else {
            ("/readyz", "ready")
        };
        let headers = OwnHeaders::default();
        let status = tokio::time::timeout(TIMEOUT, client::status_at(address, path, &headers))
            .await
            .with_context(|| format!("the gateway at {address} does not respond"))?
            .with_context(|| format!("cannot reach the gateway at {address}"))?;
        ensure!(
            status.is_success(),
            "the gateway is not {state}: {path} responded with {}",
            status.as_u16()
        );
        if output.json {
            return output.record(&json!({ "state": state }));
        }
        line(state)
    }
}

/// A listener on every address is asked on loopback.
fn reachable(listen: SocketAddr) -> SocketAddr {
    match listen {
        _ if !listen.ip().is_unspecified() => listen,
        SocketAddr::V4(_) => (Ipv4Addr::LOCALHOST, listen.port()).into(),
        SocketAddr::V6(_) => (Ipv6Addr::LOCALHOST, listen.port()).into(),
    }
}

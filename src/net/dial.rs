//! Opens the gateway's own TCP connections: to the store, to Redis and to identity providers.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;

/// How long one address of a name is tried alone, as RFC 8305 suggests.
const ADDRESS_HEAD_START: Duration = Duration::from_millis(250);

/// TCP keepalive probes. They keep a NAT from forgetting an idle connection, and end one whose peer
/// is gone.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Keepalive {
    pub idle: Duration,
    pub interval: Duration,
    pub count: u32,
}

impl Default for Keepalive {
    fn default() -> Self {
        Self {
            idle: Duration::from_secs(15),
            interval: Duration::from_secs(5),
            count: 3,
        }
    }
}

pub async fn resolve(host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    let addresses: Vec<_> = tokio::net::lookup_host((host, port)).await?.collect();
    if addresses.is_empty() {
        return Err(io::Error::other("the name has no address"));
    }
    Ok(addresses)
}

/// Connects to whichever of the name's addresses accepts first. The caller sets the deadline.
pub async fn to_host(host: &str, port: u16) -> io::Result<TcpStream> {
    let addresses = resolve(host, port).await?;
    let attempts: Vec<_> = addresses
        .into_iter()
        .map(|address| to_address(address, Some(Keepalive::default())))
        .collect();
    let connected = first_success(attempts, ADDRESS_HEAD_START).await;
    connected.map_err(|mut errors| {
        errors
            .pop()
            .unwrap_or_else(|| io::ErrorKind::NotFound.into())
    })
}

pub async fn to_address(
    address: SocketAddr,
    keepalive: Option<Keepalive>,
) -> io::Result<TcpStream> {
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    if let Some(Keepalive {
        idle,
        interval,
        count,
    }) = keepalive
    {
        let probes = TcpKeepalive::new()
            .with_time(idle)
            .with_interval(interval)
            .with_retries(count);
        SockRef::from(&stream).set_tcp_keepalive(&probes)?;
    }
    Ok(stream)
}

/// Starts the attempts in order, each when one before it has failed or has had `head_start` to
/// itself. So a host that drops packets delays the next one, and does not block it.
pub async fn first_success<T, E>(
    attempts: Vec<impl Future<Output = Result<T, E>>>,
    head_start: Duration,
) -> Result<T, Vec<E>> {
    let mut running = FuturesUnordered::new();
    let mut errors = Vec::new();
    for attempt in attempts {
        running.push(attempt);
        match tokio::time::timeout(head_start, running.next()).await {
            Ok(Some(Ok(success))) => return Ok(success),
            Ok(Some(Err(error))) => errors.push(error),
            Ok(None) | Err(_) => {}
        }
    }
    while let Some(result) = running.next().await {
        match result {
            Ok(success) => return Ok(success),
            Err(error) => errors.push(error),
        }
    }
    Err(errors)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn connections_have_keepalive_probes() {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let stream = to_host("127.0.0.1", listener.local_addr().unwrap().port())
            .await
            .unwrap();
        assert!(SockRef::from(&stream).keepalive().unwrap());
        assert_eq!(
            SockRef::from(&stream).tcp_keepalive_time().unwrap(),
            Duration::from_secs(15)
        );
    }
}

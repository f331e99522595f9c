//! A client's TLS handshake.

use std::io;

use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio_rustls::LazyConfigAcceptor;
use tokio_rustls::server::TlsStream;

use super::acme::challenge;
use crate::net::tls::clients::ClientChain;
use crate::net::tls::handshakes::asking_for_certificate;
use crate::state::Gateway;

pub struct Accepted {
    pub stream: Box<TlsStream<TcpStream>>,
    pub client_chain: Option<Box<ClientChain>>,
}

/// Asks for a certificate only if the named host has a route that takes one, since a browser may
/// then show a dialog. Returns `None` for an ACME challenge, which ends with its handshake.
pub async fn accept(stream: TcpStream, gateway: &Gateway) -> io::Result<Option<Accepted>> {
    let start = LazyConfigAcceptor::new(Default::default(), stream).await?;
    if gateway.snapshot.load().config.tls.acme.is_some()
        && let Some(domain) = challenge::domain_in(&start.client_hello())
    {
        let config = challenge::server_config(&domain, &gateway.services.store)
            .await
            .map_err(io::Error::other)?;
        start.into_stream(config).await?.shutdown().await?;
        return Ok(None);
    }
    let (usual, authorities) = {
        let snapshot = gateway.snapshot.load();
        let handshakes = snapshot.tls.as_ref().ok_or(io::ErrorKind::Unsupported)?;
        let hello = start.client_hello();
        (
            handshakes.for_client(&hello),
            snapshot.client_authorities(hello.server_name()),
        )
    };
    let asks = !authorities.is_empty();
    let config = if asks {
        asking_for_certificate(&usual, authorities).map_err(io::Error::other)?
    } else {
        usual
    };
    let stream = Box::new(start.into_stream(config).await?);
    let (_, tls) = stream.get_ref();
    let client_chain = asks.then(|| {
        let certificates = tls.peer_certificates().unwrap_or_default().to_vec();
        Box::new(ClientChain::new(tls.server_name(), certificates))
    });
    Ok(Some(Accepted {
        stream,
        client_chain,
    }))
}

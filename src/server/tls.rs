//! A client's TLS handshake.

use std::io;

use tokio::net::TcpStream;
use tokio_rustls::LazyConfigAcceptor;
use tokio_rustls::server::TlsStream;

use crate::net::tls::certificates::asking_for_certificate;
use crate::net::tls::clients::ClientChain;
use crate::state::Gateway;

pub struct Accepted {
    pub stream: Box<TlsStream<TcpStream>>,
    pub client_chain: Option<Box<ClientChain>>,
}

/// Asks for a certificate only if the named host has a route that takes one, since a browser may
/// then show a dialog.
pub async fn accept(stream: TcpStream, gateway: &Gateway) -> io::Result<Accepted> {
    let start = LazyConfigAcceptor::new(Default::default(), stream).await?;
    let (usual, authorities) = {
        let snapshot = gateway.snapshot.load();
        let usual = snapshot.tls.clone().ok_or(io::ErrorKind::Unsupported)?;
        (
            usual,
            snapshot.client_authorities(start.client_hello().server_name()),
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
    Ok(Accepted {
        stream,
        client_chain,
    })
}

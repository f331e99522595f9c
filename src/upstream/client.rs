//! Outgoing connections: how a server is addressed and verified, and the gateway's own small requests.

use std::hash::BuildHasher;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::{Arc, LazyLock};

use anyhow::{Context, ensure};
use pingora::connectors::ConnectorOptions;
use pingora::connectors::http::Connector;
use pingora::http::RequestHeader;
use pingora::protocols::http::client::HttpSession;
use pingora::protocols::tls::CaType;
use pingora::upstreams::peer::HttpPeer;
use pingora::utils::tls::{WrappedX509, get_organization_serial_bytes, parse_x509};
use tokio_rustls::TlsConnector;

use crate::config::{Origin, ProviderUrl, Source};
use crate::{dial, trust};

/// Given to Pingora as its own authorities. It panics if it cannot load the system's, so each peer brings its own.
pub const NO_AUTHORITIES: &str = "/dev/null";

const MAX_DOWNLOAD: usize = 1 << 20;

static CONNECTOR: LazyLock<Connector> = LazyLock::new(|| {
    Connector::new(Some(ConnectorOptions { ca_file: Some(NO_AUTHORITIES.into()), ..ConnectorOptions::new(1) }))
});

/// Who may vouch for a server.
#[derive(Clone)]
pub struct Authorities {
    certificates: Arc<CaType>,
    /// Keeps a connection that other authorities verified out of these ones' pool.
    pub fingerprint: u64,
}

impl Authorities {
    /// Those in `ca_file` alone, or else the system's.
    pub fn load(source: &Source, key: &str, ca_file: Option<&Path>) -> anyhow::Result<Self> {
        let mut certificates = trust::authorities(source, key, ca_file)?;
        // `parse_x509` panics on what this refuses.
        certificates.retain(|der| get_organization_serial_bytes(der).is_ok());
        let fingerprint = foldhash::fast::FixedState::default().hash_one(&certificates);
        Ok(Self {
            certificates: certificates.iter().map(|der| WrappedX509::new(der.to_vec(), parse_x509)).collect(),
            fingerprint,
        })
    }
}

/// `tls` is the name that the server's certificate must have, and who must have signed it.
pub fn peer(address: SocketAddr, tls: Option<(&str, &Authorities)>) -> HttpPeer {
    let mut peer = HttpPeer::new(address, tls.is_some(), tls.map(|(name, _)| name.to_owned()).unwrap_or_default());
    if let Some((_, authorities)) = tls {
        peer.options.ca = Some(authorities.certificates.clone());
        peer.group_key = authorities.fingerprint;
    }
    peer
}

/// The caller sets the deadline, here and below.
pub async fn connect(peer: &HttpPeer) -> pingora::Result<HttpSession> {
    Ok(CONNECTOR.get_http_session(peer).await?.0)
}

/// Sends a GET and returns its status.
pub async fn get(session: &mut HttpSession, host: &str, target: &str) -> pingora::Result<u16> {
    let mut request = RequestHeader::build("GET", target.as_bytes(), None)?;
    for (name, value) in [("Host", host), ("User-Agent", "tcx-gateway"), ("Connection", "close")] {
        request.insert_header(name, value)?;
    }
    session.write_request_header(Box::new(request)).await?;
    session.finish_request_body().await?;
    session.read_response_header().await?;
    Ok(session.response_header().map_or(0, |header| header.status.as_u16()))
}

/// The body of a 200. Redirects are not followed.
pub async fn download(url: &ProviderUrl, tls: &TlsConnector) -> anyhow::Result<Vec<u8>> {
    let stream = open(&url.origin, tls).await.with_context(|| format!("cannot connect to {}", url.origin))?;
    let mut session = HttpSession::H1(pingora::protocols::http::v1::client::HttpSession::new(stream));
    let status = get(&mut session, url.origin.authority.as_str(), &url.target).await?;
    ensure!(status == 200, "{} answered {status}", url.origin);
    let mut body = Vec::new();
    while let Some(chunk) = session.read_response_body().await? {
        body.extend_from_slice(&chunk);
        ensure!(body.len() <= MAX_DOWNLOAD, "the answer of {} is over 1 MiB", url.origin);
    }
    Ok(body)
}

async fn open(origin: &Origin, tls: &TlsConnector) -> anyhow::Result<pingora::protocols::Stream> {
    let plain = pingora::protocols::l4::stream::Stream::from(dial::to_host(origin.host(), origin.port()).await?);
    if !origin.tls {
        return Ok(Box::new(plain));
    }
    Ok(Box::new(pingora::protocols::tls::client::handshake(tls, origin.host(), plain).await?))
}

//! A client that opens a TLS connection for each request. wrk cannot be told whether to resume,
//! and does not say whether it did.

use std::io::BufReader;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustls::client::Resumption;
use rustls::crypto::CryptoProvider;
use rustls::crypto::aws_lc_rs::kx_group;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, ClientConnection, HandshakeKind, RootCertStore, StreamOwned};

use crate::support::certificates::cryptography;
use crate::support::{Connection, at_once};

const CONNECTIONS: usize = 16;

/// `authority` is in PEM. Prints what load.lua does. A handshake of another kind is a failure.
pub fn run(resumes: bool, address: SocketAddr, authority: &str, seconds: u64, request: &str) {
    let expected = if resumes {
        HandshakeKind::Resumed
    } else {
        HandshakeKind::Full
    };
    let began = Instant::now();
    let counts = at_once(CONNECTIONS, |_| {
        let config = config(resumes, authority);
        let mut kinds = Vec::new();
        while began.elapsed() < Duration::from_secs(seconds) {
            kinds.push(connect_and_send(&config, address, request));
        }
        // The first has no session to resume.
        let failed = kinds.iter().skip(1).filter(|&&kind| kind != Some(expected));
        (kinds.len(), failed.count())
    });
    let sent: usize = counts.iter().map(|(sent, _)| sent).sum();
    let failed: usize = counts.iter().map(|(_, failed)| failed).sum();
    println!("RESULT {sent} {} NaN {failed}", began.elapsed().as_micros());
}

fn config(resumes: bool, authority: &str) -> Arc<ClientConfig> {
    let mut roots = RootCertStore::empty();
    let authority = CertificateDer::from_pem_slice(authority.as_bytes());
    roots.add(authority.unwrap()).unwrap();
    // Not every proxy has a post-quantum exchange.
    let provider = CryptoProvider {
        kx_groups: vec![kx_group::X25519, kx_group::SECP256R1, kx_group::SECP384R1],
        ..CryptoProvider::clone(&cryptography())
    };
    let mut config = ClientConfig::builder_with_provider(provider.into())
        .with_protocol_versions(&[&rustls::version::TLS13])
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
    if !resumes {
        config.resumption = Resumption::disabled();
    }
    Arc::new(config)
}

fn connect_and_send(
    config: &Arc<ClientConfig>,
    address: SocketAddr,
    request: &str,
) -> Option<HandshakeKind> {
    let tls = ClientConnection::new(config.clone(), "localhost".try_into().unwrap()).unwrap();
    let socket = Connection::open(address).0.into_inner();
    socket.set_nodelay(true).unwrap();
    let mut connection = Connection(BufReader::new(StreamOwned::new(tls, socket)));
    assert_eq!(connection.write(request).read_head().status(), 200);
    connection.0.get_ref().conn.handshake_kind()
}

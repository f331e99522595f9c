//! The listener's settings for a handshake, which depend on the client's hello.

use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::server::{ClientHello, NoServerSessionStorage};
use rustls::{DistinguishedName, NamedGroup, ServerConfig};

use super::certificates::Certificates;
use super::clients::KeyPossession;
use super::cryptography;

/// Given the choice, rustls takes P-384 before X25519 and P-256. Many clients list it and send no
/// share of it, so that would cost them a second round trip, and a slower exchange.
pub struct Handshakes {
    usual: Arc<ServerConfig>,
    with_p384: Arc<ServerConfig>,
}

impl Handshakes {
    /// `None` where the configuration has no TLS.
    pub fn new(certificates: &Arc<Certificates>) -> anyhow::Result<Option<Self>> {
        if certificates.is_empty() {
            return Ok(None);
        }
        let config = |cryptography: Arc<CryptoProvider>| {
            let mut tls = ServerConfig::builder_with_provider(cryptography)
                .with_safe_default_protocol_versions()?
                .with_no_client_auth()
                .with_cert_resolver(certificates.clone());
            tls.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
            tls.ticketer = certificates.ticketer.clone();
            anyhow::Ok(Arc::new(tls))
        };
        let mut without_p384 = CryptoProvider::clone(&cryptography());
        without_p384
            .kx_groups
            .retain(|group| group.name() != NamedGroup::secp384r1);
        Ok(Some(Self {
            usual: config(Arc::new(without_p384))?,
            with_p384: config(cryptography())?,
        }))
    }

    pub fn for_client(&self, hello: &ClientHello<'_>) -> Arc<ServerConfig> {
        use NamedGroup::{X25519, secp256r1, secp384r1};
        let mut listed = hello.named_groups().unwrap_or_default().iter();
        match listed.find(|&&group| matches!(group, X25519 | secp256r1 | secp384r1)) {
            Some(secp384r1) => self.with_p384.clone(),
            _ => self.usual.clone(),
        }
    }
}

/// Like `usual`, and asks the client for a certificate of one of `authorities`.
pub fn asking_for_certificate(
    usual: &ServerConfig,
    authorities: Vec<DistinguishedName>,
) -> Result<Arc<ServerConfig>, rustls::Error> {
    let cryptography = usual.crypto_provider().clone();
    let verifier = KeyPossession {
        authorities,
        algorithms: cryptography.signature_verification_algorithms,
    };
    let mut tls = ServerConfig::builder_with_provider(cryptography)
        .with_safe_default_protocol_versions()?
        .with_client_cert_verifier(Arc::new(verifier))
        .with_cert_resolver(usual.cert_resolver.clone());
    tls.alpn_protocols = usual.alpn_protocols.clone();
    // Each connection proves its key anew.
    tls.session_storage = Arc::new(NoServerSessionStorage {});
    tls.send_tls13_tickets = 0;
    Ok(Arc::new(tls))
}

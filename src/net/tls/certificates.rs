//! The listener's certificates, chosen by the name that the client asks for.

use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{PrivateKeyDer, ServerName};
use rustls::server::{ClientHello, NoServerSessionStorage, ParsedCertificate, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls::{DistinguishedName, ServerConfig};

use super::clients::KeyPossession;
use super::trust;
use crate::config::Config;

/// Reads and checks every pair, so that a bad one fails the reload and never a handshake.
pub fn server_config(config: &Config) -> anyhow::Result<Option<Arc<ServerConfig>>> {
    if config.tls.certificates.is_empty() {
        return Ok(None);
    }
    let source = &config.source;
    let cryptography = trust::cryptography();
    let mut pairs = Vec::new();
    for (index, files) in config.tls.certificates.iter().enumerate() {
        let key = |name: &str| format!("tls.certificates[{index}].{name}");
        let chain = trust::certificates(source, &key("cert_file"), &files.cert_file)?;
        let private =
            PrivateKeyDer::from_pem_slice(&source.read_file(&key("key_file"), &files.key_file)?);
        let private = private
            .map_err(|error| source.problem(&key("key_file"), trust::why_no_private_key(&error)))?;
        let pair = CertifiedKey::from_der(chain, private, &cryptography);
        pairs.push(Arc::new(pair.map_err(|error| {
            source.problem(
                &key("key_file"),
                format!("expected the key of cert_file ({error})"),
            )
        })?));
    }
    let builder =
        ServerConfig::builder_with_provider(cryptography).with_safe_default_protocol_versions()?;
    let mut tls = builder
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(ByName(pairs)));
    tls.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    Ok(Some(Arc::new(tls)))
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

/// The first certificate that is valid for the name, wildcards included, or else the first of all.
#[derive(Debug)]
struct ByName(Vec<Arc<CertifiedKey>>);

impl ResolvesServerCert for ByName {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let name = hello
            .server_name()
            .and_then(|name| ServerName::try_from(name).ok());
        let is_for = |pair: &CertifiedKey, name| {
            let leaf = pair.end_entity_cert().and_then(ParsedCertificate::try_from);
            leaf.is_ok_and(|leaf| rustls::client::verify_server_name(&leaf, name).is_ok())
        };
        name.as_ref()
            .and_then(|name| self.0.iter().find(|pair| is_for(pair, name)))
            .or(self.0.first())
            .cloned()
    }
}

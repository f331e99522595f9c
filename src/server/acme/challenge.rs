//! The response to a TLS-ALPN-01 challenge (RFC 8737).

use std::sync::Arc;

use anyhow::{Context, ensure};
use rcgen::{CertificateParams, CustomExtension, KeyPair};
use rustls::ServerConfig;
use rustls::pki_types::PrivateKeyDer;
use rustls::server::ClientHello;
use rustls::sign::{CertifiedKey, SingleCertAndKey};

use crate::net::tls::cryptography;
use crate::store::Store;

const PROTOCOL: &[u8] = b"acme-tls/1";
const DIGEST_LENGTH: usize = 32;

/// The name that an authority asks about, if this is such a connection.
pub fn domain_in(hello: &ClientHello<'_>) -> Option<String> {
    let is_challenge = hello.alpn()?.eq([PROTOCOL]);
    hello
        .server_name()
        .filter(|_| is_challenge)
        .map(str::to_ascii_lowercase)
}

/// Presents a certificate that carries the open challenge's digest.
pub async fn server_config(domain: &str, store: &Store) -> anyhow::Result<Arc<ServerConfig>> {
    let digest = store
        .acme_challenge(domain)
        .await?
        .context("no challenge is open for this name")?;
    ensure!(
        digest.len() == DIGEST_LENGTH,
        "the stored challenge is damaged"
    );
    let key = KeyPair::generate()?;
    let mut params = CertificateParams::new([domain.to_owned()])?;
    params.custom_extensions = vec![CustomExtension::new_acme_identifier(&digest)];
    let chain = vec![params.self_signed(&key)?.der().clone()];

    // The usual constructor would refuse the extension, which is critical.
    let cryptography = cryptography();
    let key = PrivateKeyDer::Pkcs8(key.serialize_der().into());
    let pair = CertifiedKey::new(chain, cryptography.key_provider.load_private_key(key)?);
    let mut tls = ServerConfig::builder_with_provider(cryptography)
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(SingleCertAndKey::from(pair)));
    tls.alpn_protocols = vec![PROTOCOL.to_vec()];
    Ok(Arc::new(tls))
}

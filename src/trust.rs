//! The certificate authorities that outgoing TLS believes.

use std::path::Path;
use std::sync::Arc;

use rustls::RootCertStore;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use crate::config::Source;

#[expect(deprecated, reason = "ring has no post-quantum key exchange, but it is what Pingora builds rustls with")]
pub fn cryptography() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// The certificates in the PEM file that `key` names. There is at least one.
pub fn certificates(source: &Source, key: &str, path: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let pem = source.read_file(key, path)?;
    let certificates = CertificateDer::pem_slice_iter(&pem).collect::<Result<Vec<_>, _>>().ok();
    let certificates = certificates.filter(|list| !list.is_empty() && list.iter().all(is_well_formed));
    certificates.ok_or_else(|| source.problem(key, format!("expected PEM certificates in {}", path.display())))
}

/// The authorities in `ca_file` alone, or else the system's.
pub fn authorities(source: &Source, key: &str, ca_file: Option<&Path>) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    match ca_file {
        Some(path) => certificates(source, key, path),
        None => Ok(rustls_native_certs::load_native_certs().certs.into_iter().filter(is_well_formed).collect()),
    }
}

fn is_well_formed(certificate: &CertificateDer<'_>) -> bool {
    RootCertStore::empty().add(certificate.clone()).is_ok()
}

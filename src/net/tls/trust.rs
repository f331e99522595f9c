//! Which certificates outgoing TLS accepts.

use std::hash::BuildHasher;
use std::path::Path;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WantsClientCert, verify_server_cert_signed_by_trust_anchor};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{
    CertificateError, ClientConfig, ConfigBuilder, DigitallySignedStruct, RootCertStore,
    SignatureScheme, SupportedProtocolVersion,
};
use webpki::RawPublicKeyEntity;
use x509_parser::prelude::X509Certificate;

use super::validity::Validity;
use super::{cryptography, pem};
use crate::config::Source;

/// The authorities in `ca_file` alone, or else the system's.
fn authorities(
    source: &Source,
    key: &str,
    ca_file: Option<&Path>,
) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    match ca_file {
        Some(path) => {
            let listed = pem::read_certificates(source, key, path)?;
            if !listed.iter().all(is_well_formed) {
                let message = format!("a certificate in {} is not valid X.509", path.display());
                return Err(source.problem(key, message));
            }
            Ok(listed)
        }
        None => Ok(rustls_native_certs::load_native_certs()
            .certs
            .into_iter()
            .filter(is_well_formed)
            .collect()),
    }
}

fn is_well_formed(certificate: &CertificateDer<'_>) -> bool {
    RootCertStore::empty().add(certificate.clone()).is_ok()
}

/// Verifies a server's certificate: either an authority signed it for the server's name, or it is
/// itself in `ca_file`.
///
/// The second case is for `openssl req -x509`, which marks a self-signed certificate as an
/// authority. The rules for public certificates forbid a server to present one of those.
#[derive(Clone, Debug)]
pub struct Trust {
    roots: RootCertStore,
    /// The contents of `ca_file`.
    listed: Vec<(CertificateDer<'static>, Validity)>,
    algorithms: WebPkiSupportedAlgorithms,
    checks_name: bool,
    /// Differs when the authorities do.
    pub fingerprint: u64,
}

impl Trust {
    /// Trusts those in `ca_file` alone, or else the system's authorities.
    pub fn load(source: &Source, key: &str, ca_file: Option<&Path>) -> anyhow::Result<Arc<Self>> {
        let authorities = authorities(source, key, ca_file)?;
        let fingerprint = foldhash::fast::FixedState::default().hash_one(&authorities);
        let mut listed = Vec::new();
        if ca_file.is_some() {
            for der in &authorities {
                listed.push((der.clone(), Validity::of(&parse(der)?)));
            }
        }
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(authorities);
        let algorithms = cryptography().signature_verification_algorithms;
        Ok(Arc::new(Self {
            roots,
            listed,
            algorithms,
            checks_name: true,
            fingerprint,
        }))
    }

    /// The same without the check of the name, if the authorities are the operator's own.
    pub fn for_any_name(&self) -> Arc<Self> {
        Arc::new(Self {
            checks_name: self.listed.is_empty(),
            ..self.clone()
        })
    }

    pub fn connector(self: Arc<Self>) -> anyhow::Result<tokio_rustls::TlsConnector> {
        let config = self
            .client_config(rustls::DEFAULT_VERSIONS)?
            .with_no_client_auth();
        Ok(Arc::new(config).into())
    }

    pub fn client_config(
        self: Arc<Self>,
        versions: &[&'static SupportedProtocolVersion],
    ) -> anyhow::Result<ConfigBuilder<ClientConfig, WantsClientCert>> {
        let builder =
            ClientConfig::builder_with_provider(cryptography()).with_protocol_versions(versions)?;
        Ok(builder.dangerous().with_custom_certificate_verifier(self))
    }

    /// An authority in `ca_file` counts only while it is in date.
    fn verify_issued(
        &self,
        leaf: &ParsedCertificate<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<(), rustls::Error> {
        let verify = |roots: &RootCertStore| {
            let algorithms = self.algorithms.all;
            verify_server_cert_signed_by_trust_anchor(leaf, roots, intermediates, now, algorithms)
        };
        verify(&self.roots)?;
        let Some(out_of_date) = self.listed.iter().find_map(|(_, own)| own.check(now).err()) else {
            return Ok(());
        };
        let in_date = self.listed.iter().filter(|(_, own)| own.check(now).is_ok());
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(in_date.map(|(der, _)| der.clone()));
        verify(&roots).map_err(|_| out_of_date.into())
    }
}

fn parse<'a>(der: &'a CertificateDer<'_>) -> Result<X509Certificate<'a>, rustls::Error> {
    match x509_parser::parse_x509_certificate(der) {
        Ok((_, certificate)) => Ok(certificate),
        Err(_) => Err(CertificateError::BadEncoding.into()),
    }
}

/// The library's own checks of a handshake read the key only from a certificate of version 3.
fn public_key(der: &CertificateDer<'_>) -> Result<SubjectPublicKeyInfoDer<'static>, rustls::Error> {
    Ok(parse(der)?.public_key().raw.to_vec().into())
}

/// A listed certificate must be in date, and have the server's name if it has any alternative names
/// at all.
fn verify_listed(
    der: &CertificateDer<'_>,
    name: Option<&ServerName<'_>>,
    now: UnixTime,
) -> Result<(), rustls::Error> {
    let certificate = parse(der)?;
    Validity::of(&certificate).check(now)?;
    let has_names = !matches!(certificate.subject_alternative_name(), Ok(None));
    let Some(name) = name.filter(|_| has_names) else {
        return Ok(());
    };
    rustls::client::verify_server_name(&ParsedCertificate::try_from(der)?, name)
}

impl ServerCertVerifier for Trust {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let name = Some(name).filter(|_| self.checks_name);
        if self.listed.iter().any(|(der, _)| der == presented) {
            verify_listed(presented, name, now)?;
        } else {
            let parsed = ParsedCertificate::try_from(presented)?;
            self.verify_issued(&parsed, intermediates, now)?;
            name.map_or(Ok(()), |name| {
                rustls::client::verify_server_name(&parsed, name)
            })?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        let key = public_key(certificate)?;
        let key = RawPublicKeyEntity::try_from(&key).map_err(|_| CertificateError::BadEncoding)?;
        // In TLS 1.2, one scheme stands for an algorithm on each curve.
        let mapping = self.algorithms.mapping.iter();
        let is_valid = mapping
            .filter(|(scheme, _)| *scheme == signature.scheme)
            .flat_map(|(_, algorithms)| *algorithms)
            .any(|&own| {
                key.verify_signature(own, message, signature.signature())
                    .is_ok()
            });
        if !is_valid {
            return Err(CertificateError::BadSignature.into());
        }
        Ok(HandshakeSignatureValid::assertion())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        let key = public_key(certificate)?;
        verify_tls13_signature_with_raw_key(message, &key, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

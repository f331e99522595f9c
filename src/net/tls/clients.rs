//! Asks clients for certificates. The handshake proves only that the client has the key: each
//! request's guard judges the chain, so that a reload applies to open connections.

use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::WebPkiSupportedAlgorithms;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{DigitallySignedStruct, DistinguishedName, SignatureScheme};
use sha2::{Digest, Sha256};

/// What a request's connection tells about its client.
pub enum ClientCertificate<'a> {
    /// Another proxy has the connection.
    Unseen,
    NoTls,
    /// The handshake was for a host that had no use for one.
    NotAsked,
    Asked(&'a ClientChain),
}

pub struct ClientChain {
    /// The host that the client named in the handshake.
    pub server_name: Option<String>,
    /// The client's own comes first. Empty if it sent none.
    pub certificates: Vec<CertificateDer<'static>>,
    pub fingerprint: [u8; 32],
}

impl ClientChain {
    pub fn new(server_name: Option<&str>, certificates: Vec<CertificateDer<'static>>) -> Self {
        let mut hash = Sha256::new();
        for certificate in &certificates {
            hash.update(Sha256::digest(certificate));
        }
        Self {
            server_name: server_name.map(str::to_owned),
            certificates,
            fingerprint: hash.finalize().into(),
        }
    }
}

#[derive(Debug)]
pub(super) struct KeyPossession {
    /// Tells a browser which of its certificates to offer.
    pub authorities: Vec<DistinguishedName>,
    pub algorithms: WebPkiSupportedAlgorithms,
}

impl ClientCertVerifier for KeyPossession {
    fn client_auth_mandatory(&self) -> bool {
        false
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &self.authorities
    }

    fn verify_client_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        Ok(ClientCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        rustls::crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        rustls::crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

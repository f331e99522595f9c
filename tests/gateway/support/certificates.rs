//! A private certificate authority, and TLS clients and servers that use it.

use std::io::BufReader;
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, ClientConnection, RootCertStore, ServerConfig, StreamOwned};

use super::Connection;

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

pub struct Pair {
    pub cert: String,
    pub key: String,
}

#[expect(deprecated, reason = "ring is what the gateway has")]
fn cryptography() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

impl Authority {
    pub fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params
            .distinguished_name
            .push(DnType::CommonName, "Test authority");
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    pub fn pem(&self) -> String {
        self.0.pem()
    }

    pub fn issue(&self, name: &str) -> Pair {
        let key = KeyPair::generate().unwrap();
        let cert = CertificateParams::new([name.to_owned()])
            .unwrap()
            .signed_by(&key, &self.0)
            .unwrap();
        Pair {
            cert: cert.pem(),
            key: key.serialize_pem(),
        }
    }

    pub fn client(&self, protocol: &str) -> Arc<ClientConfig> {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        let builder = ClientConfig::builder_with_provider(cryptography())
            .with_safe_default_protocol_versions()
            .unwrap();
        let mut config = builder.with_root_certificates(roots).with_no_client_auth();
        config.alpn_protocols = vec![protocol.into()];
        Arc::new(config)
    }

    /// The handshake happens with the first request.
    pub fn connect(
        &self,
        address: SocketAddr,
        name: &str,
    ) -> Connection<StreamOwned<ClientConnection, TcpStream>> {
        let tls =
            ClientConnection::new(self.client("http/1.1"), name.to_owned().try_into().unwrap())
                .unwrap();
        Connection(BufReader::new(StreamOwned::new(
            tls,
            Connection::open(address).0.into_inner(),
        )))
    }
}

impl Pair {
    /// As `openssl req -x509` makes it: marked as an authority, and with alternative names only if
    /// it is asked for them.
    pub fn self_signed(names: &[&str]) -> Self {
        Self::self_signed_until(names, 2999)
    }

    pub fn self_signed_until(names: &[&str], year: i32) -> Self {
        let mut params =
            CertificateParams::new(names.iter().map(ToString::to_string).collect::<Vec<_>>())
                .unwrap();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.not_after = rcgen::date_time_ymd(year, 1, 1);
        let key = KeyPair::generate().unwrap();
        Self {
            cert: params.self_signed(&key).unwrap().pem(),
            key: key.serialize_pem(),
        }
    }

    pub fn server(&self) -> Option<Arc<ServerConfig>> {
        let cert = CertificateDer::from_pem_slice(self.cert.as_bytes());
        let key = PrivateKeyDer::from_pem_slice(self.key.as_bytes());
        let builder = ServerConfig::builder_with_provider(cryptography())
            .with_safe_default_protocol_versions()
            .unwrap();
        Some(Arc::new(
            builder
                .with_no_client_auth()
                .with_single_cert(vec![cert.unwrap()], key.unwrap())
                .unwrap(),
        ))
    }
}

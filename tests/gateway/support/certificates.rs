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

pub type TlsConnection = Connection<StreamOwned<ClientConnection, TcpStream>>;

pub struct Pair {
    pub cert: String,
    pub key: String,
}

pub fn cryptography() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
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

    /// A server's, without an alternative name.
    pub fn issue_nameless(&self) -> Pair {
        let key = KeyPair::generate().unwrap();
        let cert = CertificateParams::default()
            .signed_by(&key, &self.0)
            .unwrap();
        Pair {
            cert: cert.pem(),
            key: key.serialize_pem(),
        }
    }

    pub fn issue(&self, name: &str) -> Pair {
        self.issue_for(&[name])
    }

    pub fn issue_for(&self, names: &[&str]) -> Pair {
        let key = KeyPair::generate().unwrap();
        let cert = CertificateParams::new(Vec::from_iter(names.iter().map(ToString::to_string)))
            .unwrap()
            .signed_by(&key, &self.0)
            .unwrap();
        Pair {
            cert: cert.pem(),
            key: key.serialize_pem(),
        }
    }

    /// With `change` made to a certificate that has the common name `name`.
    pub fn issue_client(
        &self,
        name: &str,
        serial: u64,
        change: impl FnOnce(&mut CertificateParams),
    ) -> Pair {
        let key = KeyPair::generate().unwrap();
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, name);
        params.serial_number = Some(serial.into());
        change(&mut params);
        Pair {
            cert: params.signed_by(&key, &self.0).unwrap().pem(),
            key: key.serialize_pem(),
        }
    }

    pub fn revocation_list(&self, serials: &[u64], until_year: i32) -> String {
        let long_ago = rcgen::date_time_ymd(2000, 1, 1);
        let revoked = |&serial: &u64| rcgen::RevokedCertParams {
            serial_number: serial.into(),
            revocation_time: long_ago,
            reason_code: None,
            invalidity_date: None,
        };
        let list = rcgen::CertificateRevocationListParams {
            this_update: long_ago,
            next_update: rcgen::date_time_ymd(until_year, 1, 1),
            crl_number: 1.into(),
            issuing_distribution_point: None,
            revoked_certs: serials.iter().map(revoked).collect(),
            key_identifier_method: rcgen::KeyIdMethod::Sha256,
        };
        list.signed_by(&self.0).unwrap().pem().unwrap()
    }

    pub fn client(&self, protocol: &str) -> Arc<ClientConfig> {
        self.client_of(cryptography(), protocol, None)
    }

    pub fn client_of(
        &self,
        provider: Arc<rustls::crypto::CryptoProvider>,
        protocol: &str,
        own: Option<&Pair>,
    ) -> Arc<ClientConfig> {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .unwrap();
        let builder = builder.with_root_certificates(roots);
        let mut config = match own {
            Some(pair) => builder
                .with_client_auth_cert(
                    vec![CertificateDer::from_pem_slice(pair.cert.as_bytes()).unwrap()],
                    PrivateKeyDer::from_pem_slice(pair.key.as_bytes()).unwrap(),
                )
                .unwrap(),
            None => builder.with_no_client_auth(),
        };
        config.alpn_protocols = vec![protocol.into()];
        Arc::new(config)
    }

    /// The handshake happens with the first request.
    pub fn connect(&self, address: SocketAddr, name: &str) -> TlsConnection {
        self.connect_as(None, address, name)
    }

    pub fn connect_as(&self, own: Option<&Pair>, address: SocketAddr, name: &str) -> TlsConnection {
        let tls = ClientConnection::new(
            self.client_of(cryptography(), "http/1.1", own),
            name.to_owned().try_into().unwrap(),
        )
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

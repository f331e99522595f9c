//! The listener's certificates and keys, as people save them.

use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;

use rcgen::{CertificateParams, KeyPair};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{CipherSuite, ClientConfig, ClientConnection, RootCertStore};

use crate::support::certificates::{Authority, Pair, cryptography};
use crate::support::keys::RSA_PEM;
use crate::support::*;

fn fixture(name: &str) -> String {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/test-only-keys");
    std::fs::read_to_string(format!("{folder}/{name}.pem")).unwrap()
}

/// Each file has a certificate and its key.
fn serving(files: &[&str]) -> (Gateway, SocketAddr) {
    let listen = address();
    let entries: String = (0..files.len())
        .map(|number| format!("{{ cert_file = '{number}.pem', key_file = '{number}.pem' }},"))
        .collect();
    let gateway = Gateway::new(&format!(
        "tls = {{ listen = ['{listen}'], certificates = [{entries}] }}{}",
        route("/", "public", "")
    ));
    for (number, file) in files.iter().enumerate() {
        gateway.write(&format!("{number}.pem"), file);
    }
    (gateway, listen)
}

#[test]
fn one_name_may_have_an_rsa_and_an_ecdsa_certificate() {
    let mut roots = RootCertStore::empty();
    let keys = [KeyPair::from_pem(RSA_PEM), KeyPair::generate()];
    let [rsa, ecdsa] = keys.map(Result::unwrap).map(|key| {
        let params = CertificateParams::new(["api.test".to_owned()]).unwrap();
        let certificate = params.self_signed(&key).unwrap();
        roots.add(certificate.der().clone()).unwrap();
        certificate.pem() + &key.serialize_pem()
    });
    for files in [[&*rsa, &*ecdsa], [&*ecdsa, &*rsa]] {
        let (mut gateway, listen) = serving(&files);
        gateway.launch();
        for suite in [
            CipherSuite::TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256,
            CipherSuite::TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256,
        ] {
            let mut provider = CryptoProvider::clone(&cryptography());
            provider.cipher_suites.retain(|own| own.suite() == suite);
            let config = ClientConfig::builder_with_provider(provider.into())
                .with_protocol_versions(&[&rustls::version::TLS12])
                .unwrap()
                .with_root_certificates(roots.clone())
                .with_no_client_auth();
            let name = "api.test".try_into().unwrap();
            let mut client = ClientConnection::new(Arc::new(config), name).unwrap();
            client
                .complete_io(&mut TcpStream::connect(listen).unwrap())
                .unwrap();
            assert!(!client.is_handshaking(), "{suite:?}");
        }
    }
}

#[test]
fn the_first_file_that_lists_a_name_or_its_wildcard_serves_it() {
    let lists: [&[&str]; 5] = [
        &["other.test"],
        &["one.test", "A.Shop.test"],
        &["*.shop.test"],
        &["b.shop.test", "*.b.shop.test"],
        &["shop.test"],
    ];
    let authority = Authority::new();
    let pairs = lists.map(|names| authority.issue_for(names));
    let files = pairs
        .each_ref()
        .map(|pair| format!("{}{}", pair.cert, pair.key));
    let (mut gateway, listen) = serving(&files.each_ref().map(String::as_str));
    gateway.launch();
    for (name, place) in [
        ("a.shop.test", 1),
        ("B.shop.test", 2),
        ("x.b.shop.test", 3),
        ("shop.test", 4),
    ] {
        let mut connection = authority.connect(listen, name);
        assert_eq!(connection.send(&get("/")).verdict(), "forwarded");
        let sent = &connection.0.get_ref().conn.peer_certificates().unwrap()[0];
        let expected = CertificateDer::from_pem_slice(pairs[place].cert.as_bytes());
        assert_eq!(*sent, expected.unwrap(), "{name}");
    }
}

#[test]
fn a_key_may_be_of_the_curve_p_521() {
    let key = KeyPair::from_pem(&fixture("p-521")).unwrap();
    let params = CertificateParams::new(["api.test".to_owned()]).unwrap();
    let file = params.self_signed(&key).unwrap().pem() + &fixture("p-521");
    let (mut server, listen) = serving(&[&file]);
    server.launch();
    let client = Gateway::start("");
    client.write("ca.pem", &file);
    client.configure(&format!(
        "[upstreams.legacy]\nservers = ['https://{listen}']\nca_file = 'ca.pem'
         tls_name = 'api.test'"
    ));
    assert!(client.reload());
    assert_eq!(client.verdict(get("/").owtc()), "forwarded");
}

/// The client is another gateway, which takes only the certificate in its `ca_file`.
#[test]
fn a_certificate_of_version_1_serves_its_common_name() {
    let (old, other) = (fixture("version-1"), Pair::self_signed(&["other.test"]));
    let (mut server, listen) = serving(&[&(other.cert + &other.key), &old]);
    server.launch();
    let client = Gateway::start("");
    client.write("ca.pem", &old);
    for (name, expected) in [
        ("old.test", "forwarded"),
        ("new.test", "502 upstream_unavailable"),
    ] {
        client.configure(&format!(
            "[upstreams.legacy]\nservers = ['https://{listen}']\nca_file = 'ca.pem'
             tls_name = '{name}'"
        ));
        assert!(client.reload());
        assert_eq!(client.verdict(get("/").owtc()), expected);
    }
}

#[test]
fn a_key_is_refused_for_its_real_cause() {
    let certificate = Pair::self_signed(&[]).cert;
    for (key, cause) in [
        (fixture("passphrase"), "encrypted with a passphrase"),
        (
            fixture("passphrase-traditional"),
            "encrypted with a passphrase",
        ),
        (fixture("secp256k1"), "the curve secp256k1 is not supported"),
        (fixture("ed448"), "the key type Ed448 is not supported"),
        (fixture("rsa-1024"), "RSA of 1024 bits is not supported"),
        (RSA_PEM.to_owned(), "does not match"),
        (String::new(), "no PEM private key"),
    ] {
        let error = serving(&[&format!("{certificate}{key}")]).0.error("check");
        assert_has(&error, &["key_file", "0.pem", cause]);
    }
    let error = serving(&[&fixture("compressed")]).0.error("check");
    assert_has(&error, &["public point is compressed"]);
}

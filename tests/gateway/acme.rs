//! ACME without an authority. system/acme.rs has one.

use crate::support::*;

#[test]
fn mistakes_name_their_key() {
    let secret = format!("store.secret = '{ADMIN}'");
    let listen = "tls.listen = ['127.0.0.1:8443']";
    let both = format!("{secret}\n{listen}");
    for (acme, beside, expected) in [
        (
            "domains = ['a.test']",
            secret.as_str(),
            "expected tls.listen too",
        ),
        ("domains = ['a.test']", listen, "expected store.secret too"),
        ("domains = []", &both, "tls.acme.domains"),
        ("domains = ['*.a.test']", &both, "wildcard"),
        ("domains = ['127.0.0.1']", &both, "expected a host name"),
        (
            "domains = ['https://a.test']",
            &both,
            "expected a host name",
        ),
        (
            "domains = ['a.test'], email = 'mailto:a@a.test'",
            &both,
            "tls.acme.email",
        ),
        (
            "domains = ['a.test'], directory = 'http://a.test'",
            &both,
            "tls.acme.directory",
        ),
        (
            "domains = ['a.test'], ca_file = 'absent.pem'",
            &both,
            "tls.acme.ca_file",
        ),
    ] {
        // `check` opens no socket, so the default directory is never called.
        let gateway = Gateway::new(&format!("tls.acme = {{ {acme} }}\n{beside}"));
        assert_has(&gateway.error("check"), &[expected]);
    }
}

#[test]
fn a_failing_authority_is_tried_again_and_the_files_still_serve() {
    let authority = Origin::start();
    authority.respond(|_| origin::response(503, "", ""));
    let certificates = certificates::Authority::new();
    let pair = certificates.issue("a.test");
    let secure = address();
    let mut gateway = Gateway::new(&format!(
        "store.secret = '{ADMIN}'
         tls.listen = ['{secure}']
         tls.certificates = [{{ cert_file = 'a.crt', key_file = 'a.key' }}]
         tls.acme = {{ domains = ['a.test'], directory = 'http://{}/dir' }}",
        authority.address
    ));
    gateway.write("a.crt", pair.cert);
    gateway.write("a.key", pair.key);
    gateway.launch();
    eventually("a second attempt", || {
        gateway.metric("acme_orders_total{result=\"failure\"}") >= 2.0
    });
    gateway.await_log("responded with 503");
    assert_eq!(
        certificates
            .connect(secure, "a.test")
            .send(&get("/"))
            .status(),
        401
    );

    let expiry = |name| {
        gateway.metric(&format!(
            "certificate_expiry_timestamp_seconds{{certificate=\"{name}\"}}"
        ))
    };
    assert_has(&gateway.metrics(), &["{certificate=\"acme\"} 0\n"]);
    assert!(expiry("a.crt") > jwt::now() as f64);
}

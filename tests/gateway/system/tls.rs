//! OpenSSL's keys and handshakes.

use super::shell;
use crate::support::certificates::Pair;
use crate::support::*;

#[test]
#[ignore = "needs openssl and curl"]
fn a_client_and_its_authority_may_have_short_rsa_keys_or_p_521() {
    for (key, hash) in [
        ("rsa:2047", "sha256"),
        ("rsa:2041", "sha384"),
        ("ec -pkeyopt ec_paramgen_curve:P-521", "sha512"),
    ] {
        let listen = address();
        let mut gateway = Gateway::new(&format!(
            "tls = {{ listen = ['{listen}'], certificates = [{{ cert_file = 'crt', key_file = 'key' }}] }}
             guards.devices = {{ kind = 'certificate', ca_file = 'ca.pem' }}{}",
            route("/", "devices", "")
        ));
        let server = Pair::self_signed(&["localhost"]);
        gateway.write("crt", server.cert);
        gateway.write("key", server.key);
        let request = format!("openssl req -x509 -nodes -{hash} -newkey {key}");
        let client = "-subj /CN=till -addext basicConstraints=CA:false";
        shell(
            gateway.path(""),
            &format!(
                "for ca in ca other; do
                     {request} -subj /CN=authority -keyout $ca.key -out $ca.pem
                     {request} {client} -CA $ca.pem -CAkey $ca.key -keyout of-$ca.key -out of-$ca.pem
                 done"
            ),
        );
        gateway.launch();
        for (client, expected) in [("of-ca", "200"), ("of-other", "401")] {
            let call = format!(
                "curl -sk -o /dev/null -w '%{{http_code}}' --cert {client}.pem --key {client}.key \
                 https://{listen}/"
            );
            assert_eq!(shell(gateway.path(""), &call), expected, "{key}");
        }
    }
}

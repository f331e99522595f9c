//! The load that `scripts/pgo` records a profile from. What is left out of it gets compiled for size.

use crate::contenders::{Stage, pinned};
use crate::measure::Case;
use crate::support::certificates::Authority;
use crate::support::*;
use crate::{USUAL, workload};

const SECONDS: usize = 3;

pub fn run(stage: &Stage) {
    let (tls, pair, folder) = (address(), Authority::new().issue("localhost"), tempfile::tempdir().unwrap());
    let [cert, key] = [("cert", pair.cert), ("key", pair.key)].map(|(name, pem)| {
        std::fs::write(folder.path().join(name), pem).unwrap();
        folder.path().join(name)
    });
    let settings = format!(
        "log.access = '/dev/null'\ntls = {{ listen = ['{tls}'], certificates = [{{ cert_file = {cert:?}, key_file = {key:?} }}] }}"
    );
    let (gateway, bare) = (stage.gateway(USUAL, &format!("{settings}\n{}", workload::config())), stage.bare());

    for requests in workload::every_credential(USUAL, gateway.gateway()) {
        Case::new("gateway", &gateway, &requests).sample(SECONDS);
        Case::new("bare Pingora", &bare, &requests).sample(SECONDS);
    }
    Case::new("issuing", &gateway, &USUAL.authorizations()).sample(SECONDS);
    for requests in [USUAL.wrong_passes(), USUAL.unknown_tokens()] {
        Case::new("rejections", &gateway, &requests).expecting(401).sample(1);
    }

    let pass = format!("X-TCX-APP-PASS: {}", pass("", &workload::key(0)));
    for protocol in ["h2", "http/1.1"] {
        let mut h2load = pinned(1, "h2load");
        h2load.args(["-n30000", "-c64", "--npn-list", protocol, &format!("https://{tls}/api")]);
        h2load.args(["-H", "X-TCX-TYPE: OWTC", "-H", "X-TCX-APP-ID: app0", "-H", &pass]);
        assert_has(&String::from_utf8_lossy(&h2load.output().unwrap().stdout), &["30000 2xx"]);
    }
}

//! The load that `scripts/pgo` records a profile from. What is left out of it gets compiled for
//! size. The figures that it prints mean nothing.

use crate::contenders::Stage;
use crate::measure::{Case, Plan};
use crate::{USUAL, credentials, partners, peers, schemes, sessions, whoami, workload};

pub fn run(stage: &Stage) {
    with_tcx(stage);
    let gateway = peers::gateway(stage);
    for traffic in peers::every_traffic() {
        traffic.to("API keys", &gateway).sample(3);
    }
    for group in [
        credentials::run,
        partners::run,
        schemes::run,
        sessions::run,
        whoami::run,
    ] {
        group(stage, &Plan::BRIEF);
    }
}

/// Also the access log, issuing and rejections.
fn with_tcx(stage: &Stage) {
    let gateway = stage.gateway(
        USUAL,
        &format!("log.access = '/dev/null'\n{}", workload::config()),
    );
    for requests in workload::every_credential(USUAL, gateway.gateway()) {
        Case::new("credentials", &gateway, &requests).sample(3);
    }
    Case::new("issuing", &gateway, &USUAL.authorizations()).sample(3);
    for requests in [USUAL.wrong_passes(), USUAL.unknown_tokens()] {
        Case::new("rejections", &gateway, &requests)
            .expecting(401)
            .sample(1);
    }
}

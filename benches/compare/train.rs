//! The load that `scripts/pgo` records a profile from. What is left out of it gets compiled for
//! size.

use crate::contenders::Stage;
use crate::measure::Case;
use crate::{USUAL, workload};

const SECONDS: usize = 3;

pub fn run(stage: &Stage) {
    let gateway = stage.gateway(
        USUAL,
        &format!("log.access = '/dev/null'\n{}", workload::config()),
    );
    for requests in workload::every_credential(USUAL, gateway.gateway()) {
        Case::new("credentials", &gateway, &requests).sample(SECONDS);
    }
    Case::new("issuing", &gateway, &USUAL.authorizations()).sample(SECONDS);
    for requests in [USUAL.wrong_passes(), USUAL.unknown_tokens()] {
        Case::new("rejections", &gateway, &requests)
            .expecting(401)
            .sample(1);
    }

    let owtc = USUAL.owtc(|_| "/api".into());
    Case::new("HTTP/2", &gateway, &owtc)
        .over_http2(&owtc[0])
        .sample(SECONDS);
    Case::new("new connections", &gateway, &workload::closing(&owtc)).sample(SECONDS);
    Case::new(
        "large responses",
        &gateway,
        &USUAL.owtc(|_| "/large".into()),
    )
    .sample(1);
}

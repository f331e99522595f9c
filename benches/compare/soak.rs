//! Ten minutes of everything at once. Memory and descriptors must end where they were once the caches had filled.

use crate::contenders::Stage;
use crate::measure::Case;
use crate::support::*;
use crate::{USUAL, workload};

const STEPS: usize = 60;
const STEP_SECONDS: usize = 10;
const WARM_STEPS: usize = 12;

pub fn run(stage: &Stage) {
    let settings = "log.access = '/dev/null'\nstore.prune_interval = '20s'\ntcx = { token_ttl = '30s', refresh_ttl = '30s', replay = 'report', replay_window = '5s' }";
    let contender = stage.gateway(USUAL, &format!("{settings}\n{}", workload::config()));
    let gateway = contender.gateway();
    let issuing = USUAL.authorizations()[..500].to_vec();
    let mut valid = [
        USUAL.owtc(|_| "/api".into()),
        USUAL.twtc(),
        USUAL.param(),
        workload::bearer(gateway),
        workload::jwts(),
        issuing,
    ]
    .concat();
    fastrand::shuffle(&mut valid);
    let rejected =
        Case::new("rejected", &contender, &[USUAL.wrong_passes(), USUAL.unknown_tokens()[..10_000].to_vec()].concat())
            .expecting(401);
    let load = Case::new("valid", &contender, &valid).beside(rejected);

    println!("| Minute | Requests/s | Memory MB | Descriptors |\n|---|---|---|---|");
    let mut readings = Vec::new();
    for step in 1..=STEPS {
        let sample = std::thread::scope(|scope| {
            scope.spawn(|| churn(gateway, step));
            load.sample(STEP_SECONDS)
        });
        // Pooled connections to the origin come and go with the load, so they are counted when it is there no more.
        if step % 6 == 0 {
            sleep(Duration::from_secs(5));
            let descriptors = std::fs::read_dir(format!("/proc/{}/fd", contender.pid)).unwrap().count();
            println!(
                "| {} | {:.0} | {:.0} | {descriptors} |",
                step / 6,
                sample.rate + sample.rate_beside,
                sample.megabytes
            );
            readings.extend((step >= WARM_STEPS).then_some((sample.megabytes, descriptors)));
        }
    }
    let ((first_memory, first_descriptors), (memory, descriptors)) = (readings[0], readings[readings.len() - 1]);
    assert!(memory <= first_memory * 1.15 && descriptors <= first_descriptors, "memory or descriptors grew");
}

/// Logins, refreshes, logouts, a large signed body, a command and a reload.
fn churn(gateway: &Gateway, step: usize) {
    for subject in 0..20 {
        let pair = gateway
            .send(post("/auth/users/refresh").bearer(&text(&workload::issue(gateway, subject), "refresh_token")))
            .json();
        assert_eq!(gateway.send(post("/auth/users/logout").bearer(&text(&pair, "access_token"))).status(), 204);
    }
    let form = format!("a={}", "x".repeat(2 << 20));
    assert_eq!(
        gateway.send(post("/param").tcx("OWTC", "app0", &pass(&form, &workload::key(0))).form(form)).status(),
        200
    );
    gateway.cli(&format!("app set app1 --name step{step}"));
    assert!(gateway.reload());
}

//! Ten minutes, or SOAK_MINUTES, of everything at once. Memory and descriptors must end where they
//! were once the caches had filled.

use crate::contenders::{Contender, Stage};
use crate::measure::{Case, Sample, setting};
use crate::support::*;
use crate::{USUAL, workload};

const STEPS_PER_MINUTE: usize = 6;

pub fn run(stage: &Stage) {
    let settings = "
        log.access = '/dev/null'
        store.prune_interval = '20s'
        upstreams.legacy.idle_timeout = '4s'
        tcx = { token_ttl = '30s', refresh_ttl = '30s', replay = 'report', replay_window = '5s' }";
    let contender = stage.gateway(USUAL, &format!("{settings}\n{}", workload::config()));
    let gateway = contender.gateway();
    let mut valid = workload::every_credential(USUAL, gateway).concat();
    valid.extend_from_slice(&USUAL.authorizations()[..500]);
    fastrand::shuffle(&mut valid);
    let rejected = Case::new(
        "rejected",
        &contender,
        &[
            USUAL.wrong_passes(),
            USUAL.unknown_tokens()[..10_000].to_vec(),
        ]
        .concat(),
    )
    .expecting(401);
    let load = Case::new("valid", &contender, &valid).beside(rejected);

    println!("| Minute | Requests/s | Memory MB | Descriptors |\n|---|---|---|---|");
    let mut readings = Vec::new();
    for minute in 1..=setting("SOAK_MINUTES", 10) {
        let step = |_| {
            std::thread::scope(|scope| {
                scope.spawn(|| churn(gateway));
                load.sample(60 / STEPS_PER_MINUTE)
            })
        };
        let samples: Vec<Sample> = (0..STEPS_PER_MINUTE).map(step).collect();
        let mean =
            |of: fn(&Sample) -> f64| samples.iter().map(of).sum::<f64>() / samples.len() as f64;
        let rate = mean(|sample| sample.rate + sample.rate_beside);
        let memory = mean(|sample| sample.megabytes);
        let descriptors = own_descriptors(&contender);
        println!("| {minute} | {rate:.0} | {memory:.1} | {descriptors} |");
        readings.push((memory, descriptors));
    }
    let [
        _,
        (first_memory, first_descriptors),
        ..,
        (memory, descriptors),
    ] = readings[..]
    else {
        panic!("a soak takes three minutes")
    };
    assert!(
        memory <= first_memory * 1.1 && descriptors <= first_descriptors,
        "memory or descriptors grew"
    );
}

/// Waits out the pooled connections to the origin, whose number depends on the load.
fn own_descriptors(contender: &Contender) -> usize {
    sleep(Duration::from_secs(5));
    std::fs::read_dir(format!("/proc/{}/fd", contender.pid))
        .unwrap()
        .count()
}

/// Logins, refreshes, logouts, a large signed body, a command and a reload.
fn churn(gateway: &Gateway) {
    for subject in 0..20 {
        let pair = gateway
            .send(
                post("/auth/users/refresh")
                    .bearer(&text(&workload::issue(gateway, subject), "refresh_token")),
            )
            .json();
        assert_eq!(
            gateway
                .send(post("/auth/users/logout").bearer(&text(&pair, "access_token")))
                .status(),
            204
        );
    }
    let form = format!("a={}", "x".repeat(2 << 20));
    assert_eq!(
        gateway
            .send(
                post("/param")
                    .tcx("OWTC", "app0", &pass(&form, &workload::key(0)))
                    .form(form)
            )
            .status(),
        200
    );
    gateway.cli(&format!("app set app1 --name name{}", fastrand::u32(..)));
    assert!(gateway.reload());
}

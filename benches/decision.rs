//! Routing and the decision alone, with a warm cache and no HTTP.

#[expect(dead_code, unused_imports, reason = "the tests use the rest")]
#[path = "../tests/gateway/support/mod.rs"]
mod support;
#[expect(dead_code, reason = "the comparison uses the rest")]
#[path = "compare/workload.rs"]
mod workload;

use std::time::Instant;

use criterion::Criterion;
use tcx_gateway::internals::{Decider, Request, count_for_app};

use crate::support::Gateway;
use crate::workload::Population;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() {
    let population = Population {
        apps: 1_000,
        tokens: 10_000,
        tokens_in_use: 10_000,
    };
    let mut gateway = Gateway::new(&workload::config());
    population.import_into(&gateway);
    gateway.launch();
    let [owtc, twtc, param, bearer, jwt] = workload::every_credential(population, &gateway);
    let cases = [
        ("owtc", owtc, true),
        ("twtc", twtc, true),
        ("param", param, true),
        ("bearer", bearer, true),
        ("jwt", jwt, true),
        ("wrong pass", population.wrong_passes(), false),
    ];
    gateway.kill();

    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap();
    let decider = runtime
        .block_on(Decider::open(&gateway.path("gateway.toml")))
        .unwrap();
    let mut criterion = Criterion::default().configure_from_args();
    for (name, requests, admitted) in cases {
        let mut requests: Vec<_> = requests
            .iter()
            .map(|request| Request::parse(&request.bytes()).unwrap())
            .collect();
        let count = requests.len();
        let mut decide = async |times: u64| {
            let began = Instant::now();
            for number in 0..times as usize {
                assert_eq!(
                    decider.admits(&mut requests[number % count]).await,
                    admitted
                );
            }
            began.elapsed()
        };
        runtime.block_on(decide(count as u64));
        criterion.bench_function(name, |bencher| {
            bencher.iter_custom(|times| runtime.block_on(decide(times)))
        });
    }

    for apps in [1_000, 100_000] {
        let mut ids: Vec<_> = (0..apps).map(|number| format!("app{number}")).collect();
        ids.iter().for_each(|id| count_for_app(id));
        fastrand::shuffle(&mut ids);
        let mut ids = ids.iter().cycle();
        criterion.bench_function(&format!("counting for {apps} apps"), |bencher| {
            bencher.iter(|| count_for_app(ids.next().unwrap()))
        });
    }
}

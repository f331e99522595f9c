//! `make bench` and `make soak`. docs/performance.md has the method and the results.
//!
//! BENCH_ROUNDS and BENCH_SECONDS set the length of a run. BENCH_ONLY picks among the groups in
//! `main`.

mod bounds;
mod clients;
mod contenders;
mod credentials;
mod growth;
mod handshakes;
mod lingering;
mod measure;
mod observing;
mod partners;
mod peers;
mod schemes;
mod sessions;
mod signatures;
mod soak;
#[expect(dead_code, unused_imports, reason = "the tests use the rest")]
#[path = "../../tests/gateway/support/mod.rs"]
mod support;
mod templates;
mod train;
mod whoami;
mod workload;

use crate::contenders::Stage;
use crate::measure::{Case, Plan, report_ratio, report_runs};
use crate::support::{Request, route};
use crate::workload::Population;

type Group = fn(&Stage, &Plan);

fn main() {
    let arguments: Vec<String> = std::env::args()
        .skip(1)
        .filter(|argument| argument != "--bench")
        .collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["train"] => train::run(&Stage::new()),
        ["soak"] => soak::run(&Stage::new()),
        ["handshakes", kind, address, authority, seconds, request] => {
            let (address, seconds) = (address.parse().unwrap(), seconds.parse().unwrap());
            handshakes::run(kind == "resumed", address, authority, seconds, request);
        }
        _ => {
            let stage = Stage::new();
            let plan = Plan::from_environment();
            let only = std::env::var("BENCH_ONLY").ok();
            let groups: [(_, Group); 17] = [
                ("peers", peers::run),
                ("idle", peers::idle),
                ("signatures", signatures::run),
                ("credentials", credentials::run),
                ("partners", partners::run),
                ("usage", partners::run_with_many),
                ("sessions", sessions::run),
                ("whoami", whoami::run),
                ("schemes", schemes::run),
                ("observing", observing::run),
                ("threads", threads),
                ("scale", scale),
                ("templates", templates::run),
                ("flood", flood),
                ("issuing", issuing),
                ("growth", growth::run),
                ("bounds", bounds::run),
            ];
            let names = groups.map(|(name, _)| name);
            let wanted = only
                .as_ref()
                .map_or(names.to_vec(), |only| only.split([',', ' ']).collect());
            for name in &wanted {
                assert!(
                    names.contains(name),
                    "BENCH_ONLY takes {names:?}, not {name:?}"
                );
            }
            for (name, group) in groups.into_iter().filter(|(name, _)| wanted.contains(name)) {
                println!("\n## {name}\n");
                group(&stage, &plan);
            }
        }
    }
}

const USUAL: Population = Population {
    apps: 1_000,
    tokens: 10_000,
    tokens_in_use: 10_000,
};

/// Here the gateway may use both cores, of which wrk and the origin take most of one.
fn threads(stage: &Stage, plan: &Plan) {
    let one = stage.gateway_on("0,1", 1, USUAL, "");
    let two = stage.gateway_on("0,1", 2, USUAL, "");
    let owtc = USUAL.owtc(|_| "/api".into());
    let forms = USUAL.large_forms();
    let signing = "tcx.signature = 'param'";
    let one_signing = stage.gateway_on("0,1", 1, USUAL, signing);
    let two_signing = stage.gateway_on("0,1", 2, USUAL, signing);
    let runs = plan.run(vec![
        Case::new("one thread, OWTC", &one, &owtc),
        Case::new("two threads, OWTC", &two, &owtc),
        Case::new("one thread, param on 32 KiB", &one_signing, &forms),
        Case::new("two threads, param on 32 KiB", &two_signing, &forms),
    ]);
    report_runs(&runs, &[(1, 0), (3, 2)]);
}

fn scale(stage: &Stage, plan: &Plan) {
    let with_routes = |routes: usize, apps| {
        let population = Population {
            apps,
            tokens: 0,
            tokens_in_use: 0,
        };
        let config: String = (0..routes)
            .map(|number| route(&format!("/api/r{number}"), "all", ""))
            .collect();
        (
            stage.gateway(population, &config),
            population.owtc(|number| format!("/api/r{}/orders", number % routes)),
        )
    };
    let with_tokens = |tokens, tokens_in_use| {
        let population = Population {
            tokens,
            tokens_in_use,
            ..USUAL
        };
        (stage.gateway(population, ""), population.twtc())
    };
    let setups = [
        ("10 routes and apps", with_routes(10, 10)),
        ("10,000 routes, 100,000 apps", with_routes(10_000, 100_000)),
        ("1,000 tokens", with_tokens(1_000, 1_000)),
        (
            "1,000,000 tokens, 100,000 in use",
            with_tokens(1_000_000, 100_000),
        ),
    ];
    let runs = plan.run(
        setups
            .iter()
            .map(|(name, (gateway, requests))| Case::new(name, gateway, requests))
            .collect(),
    );
    report_runs(&runs, &[(1, 0), (3, 2)]);
}

fn flood(stage: &Stage, plan: &Plan) {
    let gateway = stage.gateway(USUAL, "");
    let valid = USUAL.twtc();
    let unknown = Case::new("unknown tokens", &gateway, &USUAL.unknown_tokens()).expecting(401);
    let runs = plan.run(vec![
        Case::new("alone", &gateway, &valid),
        Case::new("beside the flood", &gateway, &valid).beside(unknown),
    ]);
    report_runs(&runs, &[(1, 0)]);
    report_ratio(
        "the flood's rate against the valid traffic's",
        runs[1]
            .samples
            .iter()
            .map(|sample| sample.rate_beside / sample.rate),
    );
    let memory = |sample: Option<&measure::Sample>| sample.map_or(0.0, |sample| sample.megabytes);
    println!(
        "Memory after the first flood and the last: {:.1} and {:.1} MB",
        memory(runs[1].samples.first()),
        memory(runs[1].samples.last())
    );
}

fn issuing(stage: &Stage, plan: &Plan) {
    let single = stage.gateway(USUAL, "store.commit_batch = 1");
    let grouped = stage.gateway(USUAL, "");
    let requests: Vec<Request> = USUAL.authorizations();
    let runs = plan.run(vec![
        Case::new("one commit per token", &single, &requests),
        Case::new("shared commits", &grouped, &requests),
    ]);
    report_runs(&runs, &[(1, 0)]);
}

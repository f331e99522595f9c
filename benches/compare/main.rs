//! `make bench` and `make soak`. docs/performance.md has the method and the results.
//!
//! BENCH_ROUNDS and BENCH_SECONDS set the length of a run. BENCH_ONLY picks groups: proxies, scale, flood, issuing, growth.

mod bare;
mod contenders;
mod growth;
mod measure;
mod soak;
#[expect(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/gateway/support/mod.rs"]
mod support;
mod train;
mod workload;

use crate::contenders::Stage;
use crate::measure::{Case, Plan, megabytes, report_ratio, report_runs};
use crate::support::{Request, route};
use crate::workload::Population;

/// The gateway's, for the bare proxy that this program also is.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

type Group = fn(&Stage, &Plan);

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["bare", listen, upstream] => bare::run(listen, upstream),
        ["train"] => train::run(&Stage::new()),
        ["soak"] => soak::run(&Stage::new()),
        _ => {
            let (stage, plan, only) = (Stage::new(), Plan::from_environment(), std::env::var("BENCH_ONLY").ok());
            let groups: [(_, Group); 5] = [
                ("proxies", proxies),
                ("scale", scale),
                ("flood", flood),
                ("issuing", issuing),
                ("growth", growth::run),
            ];
            for (name, group) in
                groups.into_iter().filter(|(name, _)| only.as_ref().is_none_or(|only| only.contains(name)))
            {
                println!("\n## {name}\n");
                group(&stage, &plan);
            }
        }
    }
}

const USUAL: Population = Population { apps: 1_000, tokens: 10_000, tokens_in_use: 10_000 };

fn proxies(stage: &Stage, plan: &Plan) {
    // Like the others, these keep their connections to the origin between their turns.
    let patient = |config: &str| stage.gateway(USUAL, &format!("upstreams.legacy.idle_timeout = '10m'\n{config}"));
    let (gateway, logging) = (patient(&workload::config()), patient("log.access = 'access.log'"));
    println!("Idle memory: {:.1} MB\n", megabytes(gateway.pid, "VmRSS"));
    let (bare, nginx, lua, haproxy) = (stage.bare(), stage.nginx(None), stage.nginx(Some(USUAL)), stage.haproxy());
    let [owtc, twtc, param, bearer, jwt] = workload::every_credential(USUAL, gateway.gateway());
    let runs = plan.run(vec![
        Case::new("nginx, no check", &nginx, &owtc),
        Case::new("nginx, OWTC in Lua", &lua, &owtc).refusing(&USUAL.wrong_passes()[0]),
        Case::new("bare Pingora, OWTC's requests", &bare, &owtc),
        Case::new("gateway, OWTC", &gateway, &owtc),
        Case::new("gateway, OWTC, access log on", &logging, &owtc),
        Case::new("bare Pingora, TWTC's requests", &bare, &twtc),
        Case::new("gateway, TWTC", &gateway, &twtc),
        Case::new("bare Pingora, 1 KiB forms", &bare, &param),
        Case::new("gateway, param on 1 KiB", &gateway, &param),
        Case::new("bare Pingora, bearer's requests", &bare, &bearer),
        Case::new("gateway, bearer", &gateway, &bearer),
        Case::new("bare Pingora, JWT's requests", &bare, &jwt),
        Case::new("gateway, JWT", &gateway, &jwt),
        Case::new("HAProxy, JWT", &haproxy, &jwt).refusing(&workload::forged_jwt()),
        Case::new("gateway, wrong passes", &gateway, &USUAL.wrong_passes()).expecting(401),
    ]);
    report_runs(&runs, &[(3, 2), (6, 5), (8, 7), (10, 9), (12, 11), (4, 3), (3, 1), (12, 13), (2, 1)]);
}

fn scale(stage: &Stage, plan: &Plan) {
    let with_routes = |routes: usize, apps| {
        let population = Population { apps, tokens: 0, tokens_in_use: 0 };
        let config: String = (0..routes).map(|number| route(&format!("/api/r{number}"), "all", "")).collect();
        (stage.gateway(population, &config), population.owtc(|number| format!("/api/r{}/orders", number % routes)))
    };
    let with_tokens = |tokens, tokens_in_use| {
        let population = Population { tokens, tokens_in_use, ..USUAL };
        (stage.gateway(population, ""), population.twtc())
    };
    let setups = [
        ("10 routes and apps", with_routes(10, 10)),
        ("10,000 routes, 100,000 apps", with_routes(10_000, 100_000)),
        ("1,000 tokens", with_tokens(1_000, 1_000)),
        ("1,000,000 tokens, 100,000 in use", with_tokens(1_000_000, 100_000)),
    ];
    let runs = plan.run(setups.iter().map(|(name, (gateway, requests))| Case::new(name, gateway, requests)).collect());
    report_runs(&runs, &[(1, 0), (3, 2)]);
}

fn flood(stage: &Stage, plan: &Plan) {
    let (gateway, valid) = (stage.gateway(USUAL, ""), USUAL.twtc());
    let unknown = Case::new("unknown tokens", &gateway, &USUAL.unknown_tokens()).expecting(401);
    let runs = plan.run(vec![
        Case::new("alone", &gateway, &valid),
        Case::new("beside the flood", &gateway, &valid).beside(unknown),
    ]);
    report_runs(&runs, &[(1, 0)]);
    report_ratio(
        "the flood's rate against the valid traffic's",
        runs[1].samples.iter().map(|sample| sample.rate_beside / sample.rate),
    );
    let memory = |sample: Option<&measure::Sample>| sample.map_or(0.0, |sample| sample.megabytes);
    println!(
        "Memory after the first flood and the last: {:.1} and {:.1} MB",
        memory(runs[1].samples.first()),
        memory(runs[1].samples.last())
    );
}

fn issuing(stage: &Stage, plan: &Plan) {
    let (single, grouped) = (stage.gateway(USUAL, "store.commit_batch = 1"), stage.gateway(USUAL, ""));
    let requests: Vec<Request> = USUAL.authorizations();
    let runs = plan.run(vec![
        Case::new("one commit per token", &single, &requests),
        Case::new("shared commits", &grouped, &requests),
    ]);
    report_runs(&runs, &[(1, 0)]);
}

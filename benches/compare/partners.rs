//! An API key with a plan and a quota, against a bearer token.

use crate::contenders::{Contender, Stage};
use crate::measure::{Case, Plan, report_runs};
use crate::support::*;
use crate::workload::{Population, shuffled};

const NO_APPS: Population = Population {
    apps: 1,
    tokens: 0,
    tokens_in_use: 0,
};

pub fn run(stage: &Stage, plan: &Plan) {
    compare(stage, plan, 1_000);
}

/// Nearly every request has a row of usage to itself.
pub fn run_with_many(stage: &Stage, plan: &Plan) {
    compare(stage, plan, 100_000);
}

fn compare(stage: &Stage, plan: &Plan, callers: usize) {
    let users = with_tokens(stage, callers);
    let apps = with_keys(stage, callers, Some("gold"));
    let limited = with_keys(stage, callers, Some("limited"));
    let planless = with_keys(stage, callers, None);
    let bearer = shuffled(callers, |number| {
        get("/bearer").bearer(&secret(number % callers))
    });
    let keys = shuffled(callers, |number| {
        get("/key").header("X-API-Key", secret(number % callers))
    });
    println!("With {callers} callers:\n");
    let runs = plan.run(vec![
        Case::new("key, with a plan and a quota", &apps, &keys),
        Case::new("bearer", &users, &bearer),
        Case::new("key, with no plan", &planless, &keys),
        Case::new("key, with a rate and max_concurrent too", &limited, &keys),
    ]);
    report_runs(&runs, &[(0, 1), (2, 1), (3, 1)]);
}

/// They differ all along, since wrk's Lua hashes only a few of a string's bytes, and would take half
/// a minute to load them.
pub fn secret(number: usize) -> String {
    format!("secret{}", format!("{number:07}").repeat(6))
}

fn with_secrets(stage: &Stage, count: usize, destination: &str) -> Contender {
    let config = format!(
        "limits.max_connections = 20000
         guards.users.kind = 'token'
         plans.gold.quota = '1000000000/month'
         plans.limited = {{ rate_limit = '1000000/s', quota = '1000000000/month', max_concurrent = 1000 }}{}{}",
        route("/bearer", "users", ""),
        route("/", "api_key", "")
    );
    let contender = stage.gateway(NO_APPS, &config);
    let rows: String = (0..count)
        .map(|number| format!("caller{number},{}\n", secret(number)))
        .collect();
    let gateway = contender.gateway();
    gateway.write("secrets.csv", format!("owner,secret\n{rows}"));
    gateway.cli(&format!(
        "import secrets.csv {destination} --plain --column subject=owner --column token=secret"
    ));
    contender
}

fn with_tokens(stage: &Stage, count: usize) -> Contender {
    with_secrets(stage, count, "--guard users")
}

pub fn with_keys(stage: &Stage, count: usize, plan: Option<&str>) -> Contender {
    let contender = with_secrets(stage, count, "--api-keys");
    // No app is cached yet, and a command for each would take minutes.
    if let Some(plan) = plan {
        contender.gateway().sql(&format!(
            "UPDATE apps SET policy = json_set(policy, '$.plan', '{plan}')"
        ));
    }
    contender
}

//! What the console's counting and tracing cost a request.

use std::time::Instant;

use crate::USUAL;
use crate::contenders::Stage;
use crate::measure::{Case, Plan, report_ratio, report_runs};
use crate::support::*;
use crate::workload::Population;

pub fn run(stage: &Stage, plan: &Plan) {
    let token = format!("admin.token = '{ADMIN}'\n");
    let plain = stage.gateway(USUAL, &format!("{token}admin.console = false"));
    let counting = stage.gateway(USUAL, &token);
    let collector = Origin::start();
    let endpoint = format!("tracing.endpoint = 'http://{}'", collector.address);
    let tracing = stage.gateway(USUAL, &endpoint);
    let owtc = USUAL.owtc(|_| "/api".into());
    let runs = plan.run(vec![
        Case::new("the console on", &counting, &owtc),
        Case::new("neither", &plain, &owtc),
        Case::new("every request traced", &tracing, &owtc),
    ]);
    report_runs(&runs, &[(0, 1), (2, 1)]);
    search(stage, plan, &token);
}

fn search(stage: &Stage, plan: &Plan, config: &str) {
    let many = Population {
        apps: 100_000,
        tokens: 0,
        tokens_in_use: 0,
    };
    let contender = stage.gateway(many, config);
    for (name, query) in [
        ("the last page", "after=app99950"),
        ("a search", "q=absent"),
    ] {
        let milliseconds = |_| {
            let request = get(&format!("/console/apps?{query}")).bearer(ADMIN);
            let began = Instant::now();
            assert_eq!(request.to(contender.gateway().admin).status(), 200);
            began.elapsed().as_secs_f64() * 1e3
        };
        report_ratio(
            &format!("ms for {name} of 100,000 apps"),
            (0..plan.rounds).map(milliseconds),
        );
    }
}

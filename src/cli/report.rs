//! `report`.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::output::{Output, line, rows};
use crate::auth::tcx::stamp::zone_that_fits;
use crate::manage::{Manager, time};
use crate::store::{Finding, Observation};

#[derive(clap::Args)]
pub struct Report {
    /// Forget what has been recorded, to judge a fix by fresh traffic
    #[arg(long)]
    reset: bool,
}

const SECTIONS: [(&str, &str, &[&str]); 4] = [
    (
        "traffic",
        "Requests on shadow routes",
        &["app", "route", "passed", "would_reject"],
    ),
    (
        "rejections",
        "What enforcing would reject",
        &["app", "route", "reason", "requests", "last_at"],
    ),
    (
        "clock_skew",
        "What max_clock_skew = \"5m\" rejects",
        &[
            "app",
            "route",
            "seconds_ahead",
            "timezone_that_fits",
            "requests",
            "last_at",
        ],
    ),
    (
        "reused_passes",
        "What replay = \"reject\" rejects",
        &["app", "route", "requests", "last_at"],
    ),
];

impl Report {
    pub async fn run(self, manager: &Manager<'_>, output: Output) -> anyhow::Result<()> {
        if self.reset {
            manager.store.forget_observations().await?;
        }
        let report = summarise(&manager.store.observations().await?, manager);
        if output.json {
            return output.record(&json!(report));
        }
        if report.values().all(Vec::is_empty) {
            return line(
                "Nothing is recorded. Set mode = \"shadow\" on a route, or replay = \"report\", \
                 and let traffic pass.",
            );
        }
        for (name, title, columns) in SECTIONS {
            line(title)?;
            if report[name].is_empty() {
                line("Nothing.")
            } else {
                rows(columns, &report[name])
            }?;
            line("")?;
        }
        Ok(())
    }
}

fn summarise(
    observations: &[Observation],
    manager: &Manager<'_>,
) -> BTreeMap<&'static str, Vec<Value>> {
    let [mut traffic, mut rejections, mut skews, mut reuses] = [const { Vec::new() }; 4];
    for group in observations
        .chunk_by(|a, b| (&a.event.app, &a.event.route) == (&b.event.app, &b.event.route))
    {
        let app = Some(&group[0].event.app).filter(|app| !app.is_empty());
        let route = &group[0].event.route;
        let total = |finding| {
            group
                .iter()
                .filter(|seen| seen.event.finding == finding)
                .map(|seen| seen.times)
                .sum::<i64>()
        };
        if total(Finding::Passed) + total(Finding::Failed) > 0 {
            traffic.push(json!({
                "app": app,
                "route": route,
                "passed": total(Finding::Passed),
                "would_reject": total(Finding::Failed),
            }));
        }
        for Observation {
            event,
            times,
            last_at,
        } in group
        {
            let mut row =
                json!({ "app": app, "route": route, "requests": times, "last_at": time(*last_at) });
            match event.finding {
                Finding::Passed => {}
                Finding::Failed => {
                    row["reason"] = json!(event.detail);
                    rejections.push(row);
                }
                Finding::ClockSkew => {
                    let ahead = event.detail.parse().unwrap_or(0);
                    row["seconds_ahead"] = json!(ahead);
                    row["timezone_that_fits"] = json!(zone_that_fits(
                        ahead,
                        &manager.config.tcx.timezone,
                        *last_at
                    ));
                    skews.push(row);
                }
                Finding::ReusedPass => reuses.push(row),
            }
        }
    }
    SECTIONS
        .map(|(name, ..)| name)
        .into_iter()
        .zip([traffic, rejections, skews, reuses])
        .collect()
}

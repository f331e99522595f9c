//! An HMAC scheme against TCX's own signature of the same size.

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use crate::USUAL;
use crate::contenders::Stage;
use crate::measure::{Case, Plan, report_runs};
use crate::support::*;
use crate::workload::{self, key, shuffled};

pub const TABLE: &str = "schemes.hook = { preset = 'github', app = 'hook' }\n";

/// Gives the scheme its app.
pub fn prepare(gateway: &Gateway) {
    gateway.cli(&format!(
        "app create --name Hook --app-id hook --schemes hook --key {}",
        key(0)
    ));
}

pub fn signed(body: String) -> Request {
    let mut mac = Hmac::<Sha256>::new_from_slice(key(0).as_bytes()).unwrap();
    mac.update(body.as_bytes());
    let signature = format!("sha256={}", hex::encode(mac.finalize().into_bytes()));
    post("/hook")
        .header("X-Hub-Signature-256", signature)
        .body("text/plain", body)
}

pub fn run(stage: &Stage, plan: &Plan) {
    let config = [TABLE.into(), workload::config(), route("/hook", "hook", "")];
    let gateway = stage.gateway(USUAL, &config.concat());
    prepare(gateway.gateway());
    let hooks = shuffled(0, |number| signed(format!("{number:01024}")));
    let runs = plan.run(vec![
        Case::new("TCX, param on 1 KiB", &gateway, &USUAL.param()),
        Case::new("HMAC-SHA256 on 1 KiB", &gateway, &hooks),
    ]);
    report_runs(&runs, &[(1, 0)]);
}

//! A verified pass is good once.

use crate::support::tcx::{authorize, digest};
use crate::support::*;

#[test]
fn no_respelling_makes_a_pass_new() {
    let gateway = Gateway::start("tcx.replay = 'reject'");
    let hex = digest("", KEY, "nonce");
    let with = |app, pass: &str| gateway.verdict(get("/").tcx("OWTC", app, pass));
    let plain = b64(&format!("{hex}:nonce"));
    assert_eq!(with("shop", &plain), "forwarded");
    let broken = format!("{} {}", &plain[..8], &plain[8..]);
    for pass in [
        &plain,
        plain.trim_end_matches('='),
        &broken,
        &b64(&format!("{}:nonce", hex.to_uppercase())),
        &b64(&format!("{hex}:NONCE")),
    ] {
        assert_eq!(with("SHOP", pass), "TCXPFX", "{pass}");
    }
    assert_eq!(gateway.metric("replayed_passes_total"), 5.0);
    assert_eq!(
        gateway
            .verdict(post("/tcx/authorize").json(json!({ "app_id": "shop", "app_pass": plain }))),
        "TCXAFX"
    );
    assert_eq!(
        [get("/").owtc(), authorize("shop", "")].map(|request| gateway.verdict(request)),
        ["forwarded", "TCXSSS"]
    );
}

#[test]
fn of_copies_that_race_one_is_admitted() {
    let gateway = Gateway::start("tcx.replay = 'reject'");
    for _ in 0..10 {
        let request = get("/").owtc();
        at_once(8, |_| gateway.send(request.clone()));
    }
    assert_eq!(gateway.origin.hits(), 10);
}

#[test]
fn an_app_overrides_its_route_which_overrides_the_file() {
    let gateway = Gateway::start(&format!(
        "tcx.replay = 'report'{}{}",
        route("/", "all", ""),
        route("/strict", "all", "replay = 'reject'")
    ));
    let again = |path: &str| {
        let request = get(path).owtc();
        gateway.forward(request.clone());
        gateway.verdict(request)
    };
    for (own, expected) in [
        ("default", ["forwarded", "TCXPFX"]),
        ("off", ["forwarded", "forwarded"]),
        ("reject", ["TCXPFX", "TCXPFX"]),
    ] {
        gateway.cli(&format!("app set shop --replay {own}"));
        gateway.await_app_change();
        assert_eq!(["/", "/strict"].map(again), expected, "{own}");
    }
    eventually("the report has it", || {
        gateway.json("report")["reused_passes"][0]["requests"] == 2
    });
}

#[test]
fn the_window_ends_but_under_time_it_covers_the_whole_skew() {
    let gateway = Gateway::start(&format!(
        "tcx = {{ replay = 'reject', replay_window = '50ms' }}{}{}",
        route("/", "all", ""),
        route("/time", "all", "signature = 'time'")
    ));
    let stamp = jiff::Timestamp::now().strftime("%Y%m%d%H%M%S").to_string();
    let requests = [
        get("/").owtc(),
        get(&format!("/time?tcx_datetime={stamp}")).signed(&stamp),
    ];
    for request in requests.iter() {
        gateway.forward(request.clone());
    }
    assert!(gateway.reload());
    outlast(millis(50));
    assert_eq!(
        requests.map(|request| gateway.verdict(request)),
        ["forwarded", "TCXPFX"]
    );
}

#[test]
fn a_full_memory_refuses_rather_than_forgets() {
    let gateway = Gateway::start("tcx = { replay = 'reject', replay_capacity = 2 }");
    let first = get("/").owtc();
    let verdicts = [
        get("/").signed("wrong"),
        first.clone(),
        get("/").owtc(),
        get("/").owtc(),
        first,
    ]
    .map(|request| gateway.verdict(request));
    assert_eq!(
        verdicts,
        [
            "TCXPFX",
            "forwarded",
            "forwarded",
            "503 replay_memory_full",
            "TCXPFX"
        ]
    );
}

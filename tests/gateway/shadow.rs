//! Shadow routes and their report.

use crate::bodies::signed_form;
use crate::support::tcx::authorize;
use crate::support::*;

#[test]
fn everything_is_forwarded_and_only_a_passed_check_gives_an_identity() {
    let gateway = Gateway::start(&format!(
        "guards.users.kind = 'token'{}",
        route("/", "all users", "mode = 'shadow'")
    ));
    for (request, app) in [
        (get("/").owtc(), Some("shop")),
        (get("/").signed("wrong"), None),
        (get("/").bearer("theirs"), None),
    ] {
        let seen = gateway.forward(request.clone().header("X-Authenticated-App-Id", "forged"));
        assert_eq!(seen.header("x-authenticated-app-id"), app);
        for (name, value) in request.headers.iter() {
            assert_eq!(seen.header(&name.to_lowercase()), Some(&**value));
        }
    }
    eventually("it is counted", || {
        gateway.metric("shadow_rejections_total{reason=\"pass_mismatch\"") == 1.0
    });
    assert_has(
        &gateway.json("check")["warnings"].to_string(),
        &["route / is in shadow mode"],
    );
}

#[test]
fn the_body_arrives_intact_even_past_the_limit() {
    let gateway = Gateway::start("");
    for limit in [1_000, 300_000] {
        gateway.configure(&format!(
            "limits.max_signed_body = {limit}{}",
            route("/", "all", "mode = 'shadow'\nsignature = 'param'")
        ));
        assert!(gateway.reload());
        for size in [limit, limit + 1, limit + 70_000, 2 << 20] {
            let request = signed_form(size);
            for framed in [request.clone(), request.clone().chunked()] {
                let seen = gateway.forward(framed);
                assert!(seen.body == request.body, "{limit} {size}");
                assert_eq!(
                    seen.header("x-authenticated-app-id").is_some(),
                    size == limit
                );
            }
        }
    }
}

#[test]
fn the_token_endpoints_can_be_left_to_the_upstream() {
    let gateway = Gateway::start(&format!(
        "tcx.endpoints = 'upstream'{}",
        route("/", "all", "mode = 'shadow'")
    ));
    let request = authorize("shop", "");
    assert_eq!(gateway.forward(request.clone()).body, request.body);
    gateway.configure("tcx.endpoints = 'upstream'");
    assert_has(
        &gateway.json("check")["warnings"].to_string(),
        &["no public or shadow route covers the token endpoints"],
    );
}

/// The manual's steps, with an API that keeps its own check for requests without an identity.
#[test]
fn a_token_from_either_side_works_at_every_step_of_a_migration() {
    let shadow = route("/", "all", "mode = 'shadow'");
    let gateway = Gateway::start(&format!("tcx.endpoints = 'upstream'{shadow}"));
    gateway.origin.respond(|seen| {
        let is_known = seen.header("x-authenticated-app-id").is_some()
            || seen.header("x-tcx-token") == Some(&b64("LiveToken"));
        origin::response(if is_known { 200 } else { 401 }, "", "")
    });
    let statuses =
        |tokens: [&str; 2]| tokens.map(|token| gateway.send(get("/").twtc(token)).status());
    assert_eq!(statuses(["LiveToken", "unknown"]), [200, 401]);

    gateway.configure(&shadow);
    assert!(gateway.reload());
    let issued_here = tcx::tokens(gateway.address, "shop").0;
    assert_eq!(statuses(["LiveToken", &issued_here]), [200; 2]);

    gateway.write("dump.sql", include_str!("../fixtures/dump.sql"));
    gateway.cli("import dump.sql");
    gateway.configure("");
    assert!(gateway.reload());
    assert_eq!(statuses(["LiveToken", &issued_here]), [200; 2]);
    assert_eq!(gateway.origin.last().header("x-tcx-token"), None);
}

#[test]
fn the_report_says_what_would_break() {
    let routes = [
        route("/", "all", "mode = 'shadow'\nname = 'api'"),
        route("/time", "all", "mode = 'shadow'\nsignature = 'time'"),
    ];
    let gateway = Gateway::start(&format!("tcx.max_clock_skew = 'off'{}", routes.concat()));
    assert_has(&gateway.cli("report"), &["Nothing is recorded"]);
    let constant = get("/").owtc();
    let stamp = jiff::Timestamp::from_second(jwt::now() + 7 * 3600)
        .unwrap()
        .strftime("%Y%m%d%H%M%S")
        .to_string();
    for request in [
        constant.clone(),
        constant.clone(),
        constant,
        get("/").signed("wrong"),
        get("/").by("CLIENT", KEY),
        get(&format!("/time?tcx_datetime={stamp}")).signed(&stamp),
    ] {
        gateway.forward(request);
    }
    eventually("all is recorded", || {
        gateway.json("report")["traffic"].as_array().unwrap().len() == 3
    });

    let report = gateway.json("report");
    let rows = |section: &str, columns: &[&str]| {
        json!(
            report[section]
                .as_array()
                .unwrap()
                .iter()
                .map(|row| columns.iter().map(|&name| row[name].clone()).collect())
                .collect::<Vec<Value>>()
        )
    };
    assert_eq!(
        rows("traffic", &["app", "route", "passed", "would_reject"]),
        json!([
            [null, "api", 0, 1],
            ["shop", "/time", 1, 0],
            ["shop", "api", 3, 1]
        ])
    );
    assert_eq!(
        rows("rejections", &["app", "reason", "requests"]),
        json!([[null, "app_unknown", 1], ["shop", "pass_mismatch", 1]])
    );
    assert_eq!(
        rows(
            "clock_skew",
            &["app", "seconds_ahead", "timezone_that_fits"]
        ),
        json!([["shop", 25_200, "+07:00"]])
    );
    assert_eq!(
        rows("reused_passes", &["app", "route", "requests"]),
        json!([["shop", "api", 2]])
    );
    assert_has(
        &gateway.cli("report"),
        &["pass_mismatch", "+07:00", "replay = \"reject\""],
    );
    assert_has(&gateway.cli("report --reset"), &["Nothing is recorded"]);
}

fn preflight(target: &str, origin: &str) -> Request {
    Request::new("OPTIONS", target)
        .header("Origin", origin)
        .header("Access-Control-Request-Method", "POST")
        .header("Access-Control-Request-Headers", "x-tcx-type, x-locale")
}

fn local_time(hours: i64) -> Request {
    let instant = jiff::Timestamp::from_second(jwt::now() + hours * 3600).unwrap();
    let stamp = instant.strftime("%Y%m%d%H%M%S").to_string();
    get(&format!("/?tcx_datetime={stamp}")).signed(&stamp)
}

/// Runs a command that the report advises.
fn follow(gateway: &Gateway, advice: &Value) {
    gateway.cli(
        text(advice, "command")
            .strip_prefix("tcx-gateway ")
            .unwrap(),
    );
}

#[test]
fn browsers_get_tokens_while_cors_is_left_to_the_api() {
    let gateway = Gateway::start(&route("/", "all", "mode = 'shadow'"));
    let site = "https://shop.example";
    let allowed = gateway.send(preflight("/tcx/authorize", site));
    assert_eq!(allowed.status(), 204);
    assert_eq!(
        allowed.header("access-control-allow-headers"),
        Some("x-tcx-type, x-locale")
    );
    let granted = gateway.send(authorize("shop", "").header("Origin", site));
    assert_eq!(granted.verdict(), "TCXSSS");
    assert_eq!(granted.header("access-control-allow-origin"), Some(site));
}

#[test]
fn shadow_mode_opens_no_endpoint_to_sites_where_a_cookie_is_the_credential() {
    let gateway = Gateway::start(&format!(
        "guards.web = {{ kind = 'token', source.cookie = 'id' }}{}",
        route("/", "web", "mode = 'shadow'")
    ));
    let response = gateway.send(preflight("/auth/web/refresh", "https://other.example"));
    assert_eq!(response.header("access-control-allow-origin"), None);
}

#[test]
fn the_advised_cors_line_admits_the_sites_that_authenticated() {
    let gateway = Gateway::start(&route("/", "all", "mode = 'shadow'"));
    for origin in [
        "https://shop.example",
        "https://stranger.example",
        "null",
        "https://a\"b",
        "http://api.test",
    ] {
        gateway.forward(preflight("/", origin));
    }
    gateway.forward(get("/").owtc().header("Origin", "https://shop.example"));
    let line = r#"cors = { origins = ["https://shop.example"], headers = ["x-locale"] }"#;
    assert_eventually(|| gateway.json("report")["cors"][0]["line"].clone(), line);
    let report = gateway.json("report");
    assert_eq!(report["origins"].as_array().unwrap().len(), 2);
    assert_eq!(report["rejections"], json!([]));

    gateway.configure(&route("/", "all", line));
    assert!(gateway.reload());
    assert_eq!(
        gateway.verdict(preflight("/", "https://shop.example")),
        "204"
    );
}

#[test]
fn invented_origins_cannot_fill_the_report() {
    let gateway = Gateway::start(&route("/", "all", "mode = 'shadow'"));
    let mut connection = Connection::open(gateway.address);
    for number in 0..600 {
        connection.send(&preflight("/", &format!("https://{number}.example")));
    }
    connection.send(&get("/").owtc().header("Origin", "https://shop.example"));
    assert_eventually(
        || gateway.json("report")["origins"].as_array().unwrap().len(),
        501,
    );
}

#[test]
fn calls_to_the_apis_own_token_endpoint_are_judged_as_such() {
    let gateway = Gateway::start(&format!(
        "tcx.endpoints = 'upstream'{}",
        route("/", "all", "mode = 'shadow'")
    ));
    for (request, reason) in [
        (authorize("shop", ""), Value::Null),
        (tcx::reauthorize("shop", "IssuedByTheApi"), Value::Null),
        (preflight("/orders", "https://shop.example"), Value::Null),
        (authorize("shop", "wrong"), json!("pass_mismatch")),
    ] {
        gateway.forward(request.clone());
        let explained = gateway.cli_with(&["explain", "--json"], &request.bytes());
        assert_eq!(
            serde_json::from_str::<Value>(&explained).unwrap()["reason"],
            reason
        );
    }
    assert_eventually(
        || gateway.json("report")["traffic"].clone(),
        json!([{ "app": "shop", "route": "/", "passed": 1, "would_reject": 1 }]),
    );
}

#[test]
fn the_advised_zones_lock_nobody_out() {
    let gateway = Gateway::start(&format!(
        "tcx = {{ signature = 'time', timezone = '+07:00' }}{}",
        route("/", "all", "mode = 'shadow'")
    ));
    let is_identified = |hours| {
        gateway
            .forward(local_time(hours))
            .header("x-authenticated-app-id")
            .is_some()
    };
    assert_eq!([7, 8, -5].map(is_identified), [true, false, false]);
    assert_eventually(
        || gateway.json("report")["timezones"][0]["timezones"].clone(),
        json!(["+07:00", "+08:00", "-05:00"]),
    );
    follow(&gateway, &gateway.json("report")["timezones"][0]);
    assert_eventually(
        || [7, 8, -5, 9].map(is_identified),
        [true, true, true, false],
    );

    gateway.cli("app set shop --timezones default");
    assert_eventually(|| [7, 8].map(is_identified), [true, false]);
}

#[test]
fn the_report_tells_which_signature_each_app_already_meets() {
    let gateway = Gateway::start(&route("/", "all", "mode = 'shadow'"));
    gateway.add_app("old");
    gateway.forward(get("/?a=1").by("old", KEY));
    gateway.forward(get("/").by("old", KEY));
    gateway.forward(get("/").owtc());
    assert_eq!(
        gateway
            .forward(post("/?a=1").form("b=2").signed("a=1&b=2"))
            .text(),
        "b=2"
    );
    let counts = |row: &Value| ["requests", "none", "param"].map(|name| row[name].as_i64());
    assert_eventually(
        || [0, 1].map(|index| counts(&gateway.json("report")["signatures"][index])),
        [[2, 2, 1].map(Some), [2, 1, 2].map(Some)],
    );
    follow(&gateway, &gateway.json("report")["signatures"][1]);
    assert_eq!(gateway.json("app show shop")["signature"], "param");
}

//! TCX: the recorded cases, the token endpoints, and where the gateway is stricter than the
//! original.

use crate::support::tcx::{authorize, reauthorize, tokens};
use crate::support::*;

const MASTER: &str = "c0ffee00c0ffee00c0ffee00c0ffee00c0ffee0";

/// The records that the cases were recorded against.
pub fn seed(gateway: &Gateway) {
    gateway.add_app("shop-web");
    gateway
        .cli("app create --name Kiosk --app-id Kiosk-7F3A --key Zk93LmQpXv27RtYb5HsNc8WdEj41UaGo");
    for (app, key, change) in [
        (
            "inactive-app",
            "aaaabbbbccccddddeeeeffff00001111",
            "deactivate",
        ),
        (
            "suspended-app",
            "22223333444455556666777788889999",
            "suspend",
        ),
        ("deleted-app", "9999888877776666555544443333aaaa", "delete"),
    ] {
        gateway.cli(&format!(
            "app create --name {app} --app-id {app} --key {key}"
        ));
        gateway.cli(&format!("app {change} {app}"));
    }
    for (number, app, year) in [
        (1, "shop-web", 2099),
        (2, "shop-web", 2019),
        (3, "shop-web", 2099),
        (4, "Kiosk-7F3A", 2099),
    ] {
        let made = gateway.json(&format!(
            "master-token create --app {app} --value {MASTER}{number} --expires-at \
             {year}-01-01T00:00:00Z"
        ));
        if number == 3 {
            gateway.cli(&format!("master-token revoke {}", made["id"]));
        }
    }
}

fn status_body(code: &str) -> Value {
    let (number, message) = match code {
        "TCXREQ" => ("70FF000", "TCX Authentication Required"),
        "TCXRJC" => ("20FF001", "TCX Authentication Rejected"),
        "TCXAFX" => ("40FF002", "TCX Authentication Failed"),
        "TCXPFX" => ("50FF003", "TCX Pass did not match"),
        "TCXMKF" => ("50FF004", "TCX Master Key did not valid"),
        _ => ("50FF005", "TCX Token did not valid"),
    };
    json!({ "status": 0, "status_number": number, "status_code": code, "status_message": message })
}

pub fn recorded_cases() -> Vec<Value> {
    include_str!("../fixtures/cases.jsonl")
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

pub fn recorded_routes() -> String {
    let routes = [
        ("/all", "all"),
        ("/owtc", "owtc"),
        ("/twtc", "twtc"),
        ("/open", "public"),
    ];
    routes.map(|(path, auth)| route(path, auth, "")).concat()
}

pub fn request_of(case: &Value) -> Request {
    let body = case["body"].as_str().unwrap_or_default();
    let mut request = Request {
        body: body.into(),
        ..Request::new(&text(case, "method"), &text(case, "target"))
    }
    .header("Content-Length", body.len());
    request
        .headers
        .extend(serde_json::from_value::<Vec<_>>(case["headers"].clone()).unwrap());
    request
}

fn check_case(gateway: &Gateway, case: &Value, rejection_status: u16) {
    let name = text(case, "name");
    let target = text(case, "target");
    let body = case["body"].as_str().unwrap_or_default();
    let request = request_of(case);
    let sent = request
        .headers
        .iter()
        .find(|(name, _)| name == "X-TCX-APP-ID")
        .map(|(_, id)| id.clone())
        .unwrap_or_default();
    let hits = gateway.origin.hits();
    let response = gateway.send(request);
    assert_eq!(response.verdict(), case["expect"], "{name}");
    if case["expect"] == "forwarded" {
        let seen = gateway.origin.last();
        let stored = ["shop-web", "Kiosk-7F3A"]
            .into_iter()
            .find(|id| id.eq_ignore_ascii_case(&sent));
        assert_eq!(
            (
                seen.second_word(),
                seen.text().as_str(),
                seen.header("x-authenticated-app-id")
            ),
            (&*target, body, stored),
            "{name}"
        );
    } else {
        assert_eq!(
            (response.status(), response.json()),
            (rejection_status, status_body(&response.verdict())),
            "{name}"
        );
        assert_eq!(
            (response.header("cache-control"), gateway.origin.hits()),
            (Some("no-store"), hits),
            "{name}"
        );
    }
}

#[test]
fn answers_the_recorded_cases_in_both_dialects() {
    let cases = recorded_cases();
    let routes = recorded_routes();
    let gateway = Gateway::start("");
    let mut checked = 0;
    seed(&gateway);
    for (dialect, status) in [("documented", 401), ("laravel", 200)] {
        for signature in ["none", "time", "param"] {
            gateway.configure(&format!(
                "tcx = {{ signature = '{signature}', dialect = '{dialect}', max_clock_skew = \
                 'off' }}{routes}"
            ));
            assert!(gateway.reload());
            checked += cases
                .iter()
                .filter(|case| case["signature"] == signature)
                .map(|case| check_case(&gateway, case, status))
                .count();
        }
    }
    assert_eq!(checked, 2 * cases.len());
}

#[test]
fn the_endpoints_answer_in_both_dialects() {
    let gateway = Gateway::start("");
    for (dialect, expected) in [
        (
            "documented",
            [
                (200, "701"),
                (401, "002"),
                (400, "405000"),
                (200, "701"),
                (401, "002"),
                (400, "405100"),
            ],
        ),
        (
            "laravel",
            [
                (200, "F05003"),
                (200, "505001"),
                (200, "405000"),
                (200, "F05103"),
                (200, "505101"),
                (200, "405100"),
            ],
        ),
    ] {
        gateway.configure(&format!("tcx.dialect = '{dialect}'"));
        assert!(gateway.reload());
        let refresh = tokens(gateway.address, "shop").1;
        let requests = [
            (authorize("SHOP", ""), "TCXSSS", "Authentication Success"),
            (
                authorize("shop", "wrong"),
                "TCXAFX",
                "Authentication Failed",
            ),
            (
                post("/tcx/authorize").form("app_id=shop&app_pass="),
                "TCXCRQ",
                "Credentials Required",
            ),
            (
                reauthorize("shop", &b64(&refresh.to_uppercase())),
                "TCXSSS",
                "Token refreshed",
            ),
            (
                reauthorize("shop", &refresh),
                "TCXAFX",
                "Authentication Failed",
            ),
            (post("/tcx/reauthorize"), "TCXCRQ", "Credentials Required"),
        ];
        for ((request, code, message), (status, number)) in requests.into_iter().zip(expected) {
            let response = gateway.send(request);
            let body = response.json();
            assert_eq!(
                (response.status(), response.header("cache-control")),
                (status, Some("no-store")),
                "{body}"
            );
            assert_eq!(
                [
                    &body["status_number"],
                    &body["status_code"],
                    &body["status_message"]
                ],
                [number, code, message]
            );
            assert_eq!(body["status"], u8::from(code == "TCXSSS"));
        }
    }
    assert_eq!(
        gateway.verdict(get("/tcx/authorize")),
        "405 method_not_allowed"
    );
    assert_eq!(gateway.origin.hits(), 0);
}

#[test]
fn authorize_reads_any_source_and_signs_the_other_parameters() {
    let gateway = Gateway::start("tcx = { signature = 'param', timezone = '+07:00' }");
    let encoded = |text| pass(text, KEY).replace('=', "%3D");
    let part = |name: &str, value: &str| {
        format!("--B\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\r\n{value}\r\n")
    };
    let multipart = part("app_id", "shop") + &part("app_pass", &pass("", KEY)) + "--B--\r\n";
    for request in [
        post(&format!(
            "/tcx/authorize?app_id=shop&x=1&callback=f&app_pass={}",
            encoded("app_id=shop&callback=f&x=1&")
        )),
        post("/tcx/authorize/").form(format!("app_id=shop&x=1&app_pass={}", encoded("x=1"))),
        post("/tcx/authorize").body("multipart/form-data; boundary=B", multipart),
    ] {
        let expiry: jiff::Timestamp = format!(
            "{}+07:00",
            text(&gateway.send(request).json()["data"], "expired_at")
        )
        .parse()
        .unwrap();
        assert!((7100..=7200).contains(&(expiry.as_second() - jwt::now())));
    }
    assert_eq!(
        gateway.verdict(
            post("/tcx/authorize").form(format!("app_id=shop&x=2&app_pass={}", encoded("x=1")))
        ),
        "TCXAFX"
    );
}

#[test]
fn a_token_belongs_to_its_app_and_its_use() {
    let gateway = Gateway::start("");
    gateway.add_app("other");
    let (access, refresh) = tokens(gateway.address, "shop");
    let (theirs, their_refresh) = tokens(gateway.address, "other");
    assert_eq!(
        gateway
            .forward(get("/").twtc(&access.to_uppercase()))
            .header("x-authenticated-method"),
        Some("twtc")
    );
    assert_eq!(gateway.verdict(get("/").twtc(&theirs)), "TCXTFX");
    assert_eq!(gateway.verdict(get("/").twtc(&refresh)), "TCXTFX");
    assert_eq!(gateway.verdict(get("/").ftc(&access)), "TCXMKF");
    assert_eq!(
        gateway.verdict(reauthorize("shop", &their_refresh)),
        "TCXAFX"
    );
    assert_eq!(gateway.verdict(reauthorize("shop", &access)), "TCXAFX");
    assert_eq!(
        gateway.verdict(reauthorize("other", &their_refresh)),
        "TCXSSS"
    );
}

#[test]
fn reauthorize_revives_an_expired_token_but_not_a_revoked_one() {
    let gateway = Gateway::start("tcx.token_ttl = '1ms'");
    let (access, refresh) = tokens(gateway.address, "shop");
    gateway.configure("");
    assert!(gateway.reload());
    gateway.cli("prune");
    assert_eq!(gateway.verdict(get("/").twtc(&access)), "TCXTFX");
    let data = gateway.send(reauthorize("shop", &refresh)).json()["data"].clone();
    assert_eq!(
        data.as_object().unwrap().keys().collect::<Vec<_>>(),
        ["token", "refresh", "expired_at"]
    );
    assert_eq!(gateway.verdict(get("/").twtc(&access)), "forwarded");

    gateway.cli(&format!(
        "access-token revoke {}",
        gateway.json("access-token list --app shop")[0]["id"]
    ));
    assert_eq!(
        gateway.verdict(reauthorize("shop", &text(&data, "refresh"))),
        "TCXAFX"
    );
    assert_eventually(|| gateway.verdict(get("/").twtc(&access)), "TCXTFX");
}

#[test]
fn a_refresh_token_expires() {
    let gateway = Gateway::start("tcx.refresh_ttl = '1ms'");
    let (_, refresh) = tokens(gateway.address, "shop");
    outlast(millis(1));
    assert_eq!(gateway.verdict(reauthorize("shop", &refresh)), "TCXAFX");
    gateway.await_rejection("refresh_token_expired");
}

#[test]
fn a_spent_refresh_token_revokes_only_after_the_leeway() {
    for (leeway, afterwards) in [("10s", "forwarded"), ("0s", "TCXTFX")] {
        let gateway = Gateway::start(&format!("tcx.refresh_leeway = '{leeway}'"));
        let (access, refresh) = tokens(gateway.address, "shop");
        let verdicts = at_once(4, |_| gateway.verdict(reauthorize("shop", &refresh)));
        assert_eq!(
            verdicts
                .iter()
                .filter(|verdict| *verdict == "TCXSSS")
                .count(),
            1,
            "{verdicts:?}"
        );
        assert_eq!(gateway.verdict(get("/").twtc(&access)), afterwards);
    }
}

#[test]
fn a_timestamp_must_be_near_the_clock_in_the_configured_zone() {
    let gateway = Gateway::start(&format!(
        "tcx.timezone = '+07:00'{}",
        route("/", "all", "signature = 'time'")
    ));
    for (ahead, expected) in [
        (0, "forwarded"),
        (-280, "forwarded"),
        (280, "forwarded"),
        (-320, "TCXPFX"),
        (320, "TCXPFX"),
        (-25_200, "TCXPFX"),
    ] {
        let stamp = jiff::Timestamp::from_second(jwt::now() + 25_200 + ahead)
            .unwrap()
            .strftime("%Y%m%d%H%M%S")
            .to_string();
        assert_eq!(
            gateway.verdict(get(&format!("/?tcx_datetime={stamp}")).signed(&stamp)),
            expected,
            "{ahead}"
        );
    }
    gateway.await_rejection("clock_skew");
}

#[test]
fn a_header_sent_twice_is_rejected() {
    let gateway = Gateway::start("");
    let request = get("/").twtc(&tokens(gateway.address, "shop").0);
    for (name, value) in &request.headers {
        assert_eq!(
            gateway.verdict(request.clone().header(name, value)),
            "TCXRJC",
            "{name}"
        );
    }
    assert_eq!(gateway.origin.connections(), 0);
}

#[test]
fn a_bare_refresh_token_also_gets_an_access_token() {
    let gateway = Gateway::start("");
    let (first, refresh) = tcx::tokens(gateway.address, "shop");
    let data = gateway.send(tcx::reauthorize("shop", &refresh)).json()["data"].clone();
    for token in [&first, &text(&data, "token")] {
        assert_eq!(gateway.verdict(get("/").twtc(token)), "forwarded");
    }
    gateway.cli("access-token revoke 1");
    assert_eventually(
        || gateway.verdict(get("/").twtc(&text(&data, "token"))),
        "TCXTFX",
    );
}

#[test]
fn access_tokens_that_a_browser_has_replaced_run_out() {
    let gateway = Gateway::start("");
    let (first, mut refresh) = tcx::tokens(gateway.address, "shop");
    let mut tokens = vec![first];
    for is_bare in [true, true, false] {
        gateway.sql("UPDATE tokens SET expires_at = 1 WHERE kind = 'access'");
        let sent = if is_bare { refresh } else { b64(&refresh) };
        let request = post("/tcx/reauthorize").json(json!({ "app_id": "shop", "token": sent }));
        let data = gateway.send(request).json()["data"].clone();
        assert_eq!(data["token"].is_string(), is_bare);
        tokens.extend(data["token"].as_str().map(str::to_owned));
        refresh = text(&data, "refresh");
    }
    let verdicts: Vec<_> = tokens
        .iter()
        .map(|token| gateway.verdict(get("/").twtc(token)))
        .collect();
    assert_eq!(verdicts, ["forwarded", "TCXTFX", "forwarded"]);
}

//! Who gets in.

use super::{Operator, encoded, start};
use crate::support::*;

#[test]
fn it_is_off_without_a_token_or_when_turned_off() {
    let turned_off = format!("admin = {{ token = '{ADMIN}', console = false }}");
    for config in ["", &turned_off] {
        let gateway = Gateway::start(config);
        for path in ["/console", "/console/style.css"] {
            assert_eq!(get(path).bearer(ADMIN).to(gateway.admin).status(), 404);
        }
    }
}

#[test]
fn pages_and_actions_need_the_token_and_have_a_strict_policy() {
    let gateway = start("");
    for request in [
        get("/console/apps"),
        get("/console/apps").bearer("wrong"),
        get("/console/apps").header("Cookie", "tcx_console=wrong"),
        get("/console/apps").header("Cookie", format!("tcx_console={ADMIN}")),
        post("/console/app-delete").form("id=shop&confirmed=yes"),
        post("/console/sign-in").form("token=wrong"),
    ] {
        let response = request.to(gateway.admin);
        assert_eq!(
            (response.status(), response.header("set-cookie")),
            (401, None)
        );
        assert!(!response.text().contains("shop"));
    }
    let page = get("/console/apps").bearer(ADMIN).to(gateway.admin);
    assert_has(&page.text(), &["shop", "state-active"]);
    assert_has(
        page.header("content-security-policy").unwrap(),
        &["default-src 'none'"],
    );
    assert_eq!(page.header("cache-control"), Some("no-store"));
    assert_eq!(gateway.send(get("/console").bearer(ADMIN)).status(), 401);
}

#[test]
fn sign_in_sets_a_guarded_cookie_and_leads_only_into_the_console() {
    let gateway = start("");
    for (next, location) in [
        ("/console/apps?q=a.b", "/console/apps?q=a.b"),
        ("//other.test/console", "/console"),
        ("/console/../metrics", "/console"),
        ("/console/\r\nX: y", "/console"),
    ] {
        let form = format!("token={ADMIN}&next={}", encoded(next));
        let response = post("/console/sign-in").form(form).to(gateway.admin);
        assert_eq!(response.header("location"), Some(location));
        let cookie = response.header("set-cookie").unwrap();
        assert_has(
            cookie,
            &[
                "HttpOnly",
                "SameSite=Strict",
                "Max-Age=28800",
                "Path=/console",
            ],
        );
        assert!(!cookie.contains(ADMIN) && !cookie.contains("Secure"));
    }
    let behind_tls = post("/console/sign-in")
        .header("Host", "ops.test")
        .header("Origin", "https://ops.test");
    let response = behind_tls.form(format!("token={ADMIN}")).to(gateway.admin);
    assert_has(response.header("set-cookie").unwrap(), &["Secure"]);
}

#[test]
fn a_session_outlives_a_reload_but_not_a_new_token_or_a_sign_out() {
    let gateway = start("");
    let [leaving, staying] = [(); 2].map(|()| Operator::sign_in(&gateway));
    assert!(gateway.reload());
    assert_eq!(leaving.submit("sign-out", "").status(), 303);
    assert_eq!(leaving.send(get("/console")).status(), 401);
    assert_eq!(staying.send(get("/console")).status(), 200);
    for token in [&ADMIN.to_uppercase(), ADMIN] {
        gateway.configure(&format!("admin.token = '{token}'"));
        assert!(gateway.reload());
        assert_eq!(staying.send(get("/console")).status(), 401);
    }
}

#[test]
fn another_site_cannot_send_a_form() {
    let gateway = start("");
    let operator = Operator::sign_in(&gateway);
    let other = Operator::sign_in(&gateway);
    let delete =
        |csrf: &str| post("/console/app-delete").form(format!("id=shop&confirmed=yes&csrf={csrf}"));
    for request in [
        delete(""),
        delete(&other.csrf),
        delete(&operator.csrf).header("Origin", "http://other.test"),
        delete(&operator.csrf).header("Origin", "null"),
        delete(&operator.csrf).header("Sec-Fetch-Site", "same-site"),
        post("/console/sign-in")
            .form(format!("token={ADMIN}"))
            .header("Origin", "http://other.test"),
    ] {
        assert_eq!(operator.send(request).status(), 403);
    }
    let as_link = format!(
        "/console/app-delete?id=shop&confirmed=yes&csrf={}",
        operator.csrf
    );
    assert_eq!(operator.send(get(&as_link)).status(), 404);
    assert_eq!(gateway.json("app show shop")["state"], "active");
}

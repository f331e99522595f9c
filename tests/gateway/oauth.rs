//! The standard token and revocation endpoints.

use crate::support::*;

fn start() -> Gateway {
    Gateway::start(&format!(
        "guards.users = {{ kind = 'token', oauth = true, refresh_leeway = '0s', \
         fields.access_token = 'token' }}{}",
        route("/", "users", "")
    ))
}

fn refresh(gateway: &Gateway, token: &str, more: &str) -> Response {
    gateway.send(post("/auth/users/token").form(format!(
        "grant_type=refresh_token&refresh_token={token}{more}"
    )))
}

#[test]
fn a_scope_narrows_only_the_access_token() {
    let gateway = start();
    let (_, token) = gateway.pair("users", "1 --ability read,write");
    assert_eq!(
        refresh(&gateway, &token, "&scope=read+admin").verdict(),
        "400 invalid_scope"
    );
    let narrowed = refresh(&gateway, &token, "&scope=read").json();
    let names: Vec<_> = narrowed.as_object().unwrap().keys().collect();
    assert_eq!(
        names,
        [
            "access_token",
            "refresh_token",
            "token_type",
            "expires_in",
            "scope"
        ]
    );
    let seen = gateway.forward(get("/").bearer(&text(&narrowed, "access_token")));
    assert_eq!(seen.header("x-authenticated-abilities"), Some("read"));
    assert_eq!(
        refresh(&gateway, &text(&narrowed, "refresh_token"), "").json()["scope"],
        "read write"
    );
}

#[test]
fn errors_have_the_standards_names() {
    let gateway = start();
    let (access, _) = gateway.pair("users", "1");
    for (form, error) in [
        ("", "invalid_request"),
        ("grant_type=refresh_token", "invalid_request"),
        (
            "grant_type=refresh_token&refresh_token=a&refresh_token=b",
            "invalid_request",
        ),
        ("grant_type=password", "unsupported_grant_type"),
        (
            &format!("grant_type=refresh_token&refresh_token={access}"),
            "invalid_grant",
        ),
    ] {
        assert_eq!(
            gateway.verdict(post("/auth/users/token").form(form)),
            format!("400 {error}"),
            "{form}"
        );
    }
}

#[test]
fn reuse_ends_the_family_whatever_scope_it_asks_for() {
    let gateway = start();
    let (_, spent) = gateway.pair("users", "1");
    let access = text(&refresh(&gateway, &spent, "").json(), "access_token");
    assert_eq!(
        refresh(&gateway, &spent, "&scope=admin").verdict(),
        "400 invalid_grant"
    );
    assert_eq!(
        gateway.verdict(get("/").bearer(&access)),
        "401 invalid_token"
    );
}

#[test]
fn revocation_succeeds_for_any_token() {
    let gateway = start();
    let (access, token) = gateway.pair("users", "1");
    for token in [&token, &token, "unknown"] {
        assert_eq!(
            gateway.verdict(post("/auth/users/revoke").form(format!("token={token}"))),
            "200"
        );
    }
    assert_eq!(
        gateway.verdict(get("/").bearer(&access)),
        "401 invalid_token"
    );
    assert_eq!(
        gateway.verdict(post("/auth/users/revoke").form("")),
        "400 invalid_request"
    );
}

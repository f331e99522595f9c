//! The stores that a release wrote, in tests/fixtures/released. They open whole, and every
//! credential in them works.
//!
//! Those files are never written again. Each has its tokens beside it, and what that release's
//! commands listed.

use crate::support::jwt::minted;
use crate::support::tcx::reauthorize;
use crate::support::*;

/// `store` is further lines of the `[store]` table.
pub fn gateway(store: &str) -> Gateway {
    Gateway::new(&format!(
        "{}{store}",
        include_str!("../fixtures/released/gateway.toml")
    ))
}

pub fn check(mut gateway: Gateway, manifest: &str) {
    let manifest: Value = serde_json::from_str(manifest).unwrap();
    for (command, listed) in manifest["listings"].as_object().unwrap() {
        assert_contains(&gateway.json(command), listed, command);
    }
    gateway.launch();
    let token = |name: &str| text(&manifest["tokens"], name);
    let refresh = |guard: &str, name: &str| {
        post(&format!("/auth/{guard}/refresh")).bearer(&token(&format!("{guard}_{name}")))
    };

    let seen = gateway.forward(get("/").bearer(&token("users_access")));
    let told = ["subject", "abilities", "email"]
        .map(|name| seen.header(&format!("x-authenticated-{name}")));
    assert_eq!(
        told,
        [Some("1"), Some("read,write"), Some("zo%C3%AB@shop.example")]
    );
    for (request, verdict) in [
        (get("/").owtc(), "forwarded"),
        (get("/").by("kiosk", "kiosk-key"), "forwarded"),
        (
            get("/").by("rotated", "the-key-before-the-rotation"),
            "forwarded",
        ),
        (
            get("/").by("rotated", "the-key-after-the-rotation"),
            "forwarded",
        ),
        (get("/").by("idle", "idle-key"), "TCXAFX"),
        (get("/").by("barred", "barred-key"), "TCXAFX"),
        (get("/").by("gone", "gone-key"), "TCXAFX"),
        (get("/").by("stopped", KEY), "TCXAFX"),
        (get("/").ftc(&token("tcx_master")), "forwarded"),
        (get("/").twtc(&token("tcx_access")), "forwarded"),
        (get("/").bearer(&token("jwts_access")), "forwarded"),
        (get("/reset").bearer(&token("reset")), "forwarded"),
        (get("/").header("X-Card", "9f3a61c2"), "forwarded"),
        (
            get("/").bearer(&token("users_ended_access")),
            "401 invalid_token",
        ),
        (
            get("/").bearer(&token("jwts_ended_access")),
            "401 invalid_token",
        ),
        (
            get("/").bearer(&token("disabled_access")),
            "401 invalid_token",
        ),
        (
            get("/").bearer(&minted(json!({ "jti": "revoked-by-id" }))),
            "401 invalid_token",
        ),
        (get("/").ftc("Master"), "forwarded"),
        (get("/").twtc("LiveToken"), "forwarded"),
        (reauthorize("shop", "LiveRefresh"), "TCXSSS"),
        (reauthorize("shop", &token("tcx_refresh")), "TCXSSS"),
        (refresh("users", "refresh"), "200"),
        (refresh("jwts", "refresh"), "200"),
    ] {
        assert_eq!(gateway.verdict(request.clone()), verdict, "{request:?}");
    }

    // A token that was spent then is still known for what it is.
    for request in [
        reauthorize("shop", &token("tcx_spent_refresh")),
        refresh("users", "spent_refresh"),
        refresh("jwts", "spent_refresh"),
    ] {
        assert_eq!(gateway.send(request).status(), 401);
    }
    assert_eq!(gateway.metric("token_reuse_total"), 3.0);
    // And one that was revoked and pruned does not come back with an import.
    gateway.write("dump.sql", include_str!("../fixtures/dump.sql"));
    gateway.cli("import dump.sql");
    assert_eq!(
        gateway.verdict(reauthorize("shop", "ExpiredRefresh")),
        "TCXAFX"
    );
}

/// A later release may list more members, and nothing else may differ.
#[track_caller]
fn assert_contains(now: &Value, then: &Value, place: &str) {
    match (now, then) {
        (Value::Object(_), Value::Object(members)) => {
            for (name, value) in members.iter() {
                assert_contains(&now[name], value, &format!("{place}.{name}"));
            }
        }
        (Value::Array(now), Value::Array(then)) if now.len() == then.len() => {
            for (now, then) in now.iter().zip(then) {
                assert_contains(now, then, place);
            }
        }
        _ => assert_eq!(now, then, "{place}"),
    }
}

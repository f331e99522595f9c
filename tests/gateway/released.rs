//! The stores that each release wrote, in tests/fixtures/released. They open whole, and every
//! credential in them works.
//!
//! Those files are never written again. Each has its tokens beside it, and what that release's
//! commands listed.

use aws_lc_rs::hmac;

use crate::support::jwt::{minted, now};
use crate::support::servers::Postgres;
use crate::support::tcx::reauthorize;
use crate::support::*;

pub struct Release {
    config: &'static str,
    pub sqlite: &'static [u8],
    sqlite_manifest: &'static str,
    /// The output of `pg_dump --inserts --no-owner`.
    pub postgres: &'static str,
    postgres_manifest: &'static str,
    /// Each takes a running gateway and the manifest's tokens.
    checks: &'static [fn(&Gateway, &Value)],
}

macro_rules! release {
    ($commit:literal, $checks:expr) => {
        Release {
            config: include_str!(concat!("../fixtures/released/", $commit, "/gateway.toml")),
            sqlite: include_bytes!(concat!("../fixtures/released/", $commit, "/sqlite.db")),
            sqlite_manifest: include_str!(concat!(
                "../fixtures/released/",
                $commit,
                "/sqlite.json"
            )),
            postgres: include_str!(concat!("../fixtures/released/", $commit, "/postgres.sql")),
            postgres_manifest: include_str!(concat!(
                "../fixtures/released/",
                $commit,
                "/postgres.json"
            )),
            checks: $checks,
        }
    };
}

/// SQLite schema 3, PostgreSQL schema 1.
pub const C1CA8FD: Release = release!("c1ca8fd", &[check_credentials]);
/// SQLite schema 4, PostgreSQL schema 2. Every column of every table holds data.
pub const B9CDD0C: Release = release!(
    "b9cdd0c",
    &[check_app_settings, check_imported_users, check_credentials]
);

impl Release {
    /// `store` is further lines of the `[store]` table.
    pub fn gateway(&self, store: &str) -> Gateway {
        Gateway::new(&format!("{}{store}", self.config))
    }

    pub fn check_sqlite(&self) {
        let gateway = self.gateway("");
        gateway.write("gateway.db", self.sqlite);
        self.check(gateway, self.sqlite_manifest);
    }

    pub fn check_postgres(&self) {
        let postgres = Postgres::start(None);
        postgres.sql(self.postgres);
        let gateway = self.gateway(&format!("url = '{}/postgres'", postgres.url()));
        self.check(gateway, self.postgres_manifest);
    }

    fn check(&self, mut gateway: Gateway, manifest: &str) {
        let manifest: Value = serde_json::from_str(manifest).unwrap();
        let check_listings = |gateway: &Gateway| {
            for (command, listed) in manifest["listings"].as_object().unwrap() {
                assert_contains(&gateway.json(command), listed, command);
            }
        };
        // As it is, and then migrated.
        check_listings(&gateway);
        // Any other command that migrates would add to the audit log.
        gateway.launch();
        check_listings(&gateway);
        for check in self.checks {
            check(&gateway, &manifest["tokens"]);
        }
    }
}

/// Legacy ids, schemes and time zones.
fn check_app_settings(gateway: &Gateway, tokens: &Value) {
    let seen = gateway.forward(get("/").by("kiosk", "kiosk-key"));
    let numbers = ["legacy-id", "legacy-parent-id"]
        .map(|name| seen.header(&format!("x-authenticated-{name}")));
    assert_eq!(numbers, [Some("2"), Some("1")]);
    assert_eq!(
        gateway.json("app create --name Next")["legacy_id"],
        1_000_000_010
    );

    let key = hmac::Key::new(hmac::HMAC_SHA256, b"acme-key");
    let signed = get("/partner")
        .header("X-Partner", "acme")
        .header("X-Sign", hex::encode(hmac::sign(&key, b"GET /partner")));
    for request in [signed, get("/").bearer(&text(tokens, "client_access"))] {
        let seen = gateway.forward(request);
        assert_eq!(seen.header("x-authenticated-app-id"), Some("acme"));
    }
    assert_eq!(gateway.send(get("/").by("acme", "acme-key")).status(), 401);

    for (hours, status) in [(7, 200), (8, 200), (3, 401)] {
        let local = jiff::Timestamp::from_second(now() + hours * 3600).unwrap();
        let stamp = local.strftime("%Y%m%d%H%M%S").to_string();
        let request = get(&format!("/?tcx_datetime={stamp}"));
        let request = request.tcx("OWTC", "abroad", &pass(&stamp, "abroad-key"));
        assert_eq!(gateway.send(request).status(), status, "{hours}");
    }
}

/// Sanctum's tokens, of which the last is from an import that was killed.
fn check_imported_users(gateway: &Gateway, tokens: &Value) {
    let request = |name: &str| get("/").bearer(&text(tokens, name));
    let seen = gateway.forward(request("imported_access"));
    assert_eq!(seen.header("x-authenticated-subject"), Some("3"));
    for name in ["imported_revoked_access", "half_imported_access"] {
        assert_eq!(gateway.verdict(request(name)), "401 invalid_token");
    }
}

fn check_credentials(gateway: &Gateway, tokens: &Value) {
    let token = |name: &str| text(tokens, name);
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

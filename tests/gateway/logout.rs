//! A user who comes back late can still end the session.

use crate::bearer::refresh;
use crate::support::jwt::{SECRET, minted, now};
use crate::support::*;

/// Prunes as if two hours had passed, and returns how many tokens went.
fn prune_late(gateway: &Gateway) -> Value {
    gateway
        .sql("UPDATE tokens SET prune_at = prune_at - 7200000, expires_at = expires_at - 7200000");
    gateway.json("prune")["pruned"].clone()
}

fn logout(gateway: &Gateway, token: &str) -> u16 {
    gateway
        .send(post("/auth/users/logout").bearer(token))
        .status()
}

fn kinds() -> [String; 2] {
    [
        "guards.users.kind = 'token'".into(),
        format!("guards.users = {{ kind = 'jwt', secret = '{SECRET}' }}"),
    ]
}

#[test]
fn an_expired_access_token_ends_its_family_after_pruning() {
    for guard in kinds() {
        let gateway = Gateway::start(&guard);
        let pair = gateway.send(refresh(&gateway.pair("users", "1").1)).json();
        assert_eq!([prune_late(&gateway), prune_late(&gateway)], [1, 0]);
        assert_eq!(logout(&gateway, &text(&pair, "access_token")), 204);
        assert_eq!(
            gateway
                .send(refresh(&text(&pair, "refresh_token")))
                .status(),
            401
        );
    }
}

#[test]
fn a_family_keeps_its_first_and_newest_access_tokens_until_it_ends() {
    let gateway = Gateway::start("guards.users = { kind = 'token', refresh_ttl = '3h' }");
    let token = gateway.pair("users", "1").1;
    for _ in 0..5 {
        assert_eq!(
            gateway
                .send(post("/auth/users/tokens").bearer(&token))
                .status(),
            200
        );
    }
    assert_eq!(prune_late(&gateway), 4);
    let ids: Vec<_> = gateway
        .json("token list")
        .as_array()
        .unwrap()
        .iter()
        .map(|token| token["id"].clone())
        .collect();
    assert_eq!(ids, [1, 2, 7]);
    assert_eq!(prune_late(&gateway), 3);
}

#[test]
fn a_renewed_jwt_and_its_renewal_both_end_the_family_after_pruning() {
    let guard =
        format!("guards.users = {{ kind = 'jwt', secret = '{SECRET}', auto_refresh = {{}} }}");
    let gateway = Gateway::start(&format!("{guard}{}", route("/", "users", "")));
    for uses_renewal in [false, true] {
        let (old, token) = gateway.pair("users", "1 --ttl 1m");
        let renewal = gateway
            .send(get("/").bearer(&old))
            .header("x-refreshed-token")
            .unwrap()
            .to_owned();
        prune_late(&gateway);
        assert_eq!(
            logout(&gateway, if uses_renewal { &renewal } else { &old }),
            204
        );
        assert_eq!(gateway.send(refresh(&token)).status(), 401);
    }
}

#[test]
fn a_jwt_whose_family_cannot_be_found_is_not_told_that_it_ended() {
    let gateway = Gateway::start(&kinds()[1]);
    let ours = minted(json!({ "jti": "0123456789abcdef0123456789abcdef", "exp": now() - 7_200 }));
    let the_apis = minted(json!({ "exp": now() - 7_200 }));
    assert_eq!(
        [logout(&gateway, &ours), logout(&gateway, &the_apis)],
        [401, 204]
    );
}

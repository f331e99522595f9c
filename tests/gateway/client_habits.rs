//! Guards that keep the paths, names and places that an API's clients already use.

use std::io::Write;

use crate::support::*;

fn start(guard: &str, route_keys: &str) -> Gateway {
    Gateway::start(&format!(
        "[guards.users]\nkind = 'token'\n{guard}{}",
        route("/", "users", route_keys)
    ))
}

#[test]
fn endpoints_have_the_clients_paths_and_names() {
    let gateway = start(
        "endpoints = { refresh = '/api/refresh', logout = '/api/logout' }
        fields = { access_token = 'token', refresh_token = 'refresh' }",
        "",
    );
    let (_, refresh) = gateway.pair("users", "1");
    let renewed = gateway
        .send(post("/api/refresh").json(json!({ "refresh": refresh })))
        .json();
    let names: Vec<_> = renewed.as_object().unwrap().keys().collect();
    assert_eq!(
        names,
        ["token", "refresh", "token_type", "expires_in", "expires_at"]
    );
    let token = text(&renewed, "token");
    gateway.forward(get("/").bearer(&token));
    assert_eq!(
        gateway.verdict(post("/api/logout").form(format!("token={token}"))),
        "204"
    );
    assert_eq!(
        gateway.verdict(get("/").bearer(&token)),
        "401 invalid_token"
    );
}

#[test]
fn mistakes_in_these_keys_are_named() {
    for (keys, message) in [
        (
            "endpoints.refresh = '/tcx/authorize'",
            "no other endpoint has",
        ),
        (
            "endpoints = { refresh = '/a', logout = '/a/' }",
            "no other endpoint has",
        ),
        ("endpoints.reissue = '/a'", "has no reissue endpoint"),
        ("fields.access_token = 'refresh_token'", "a name of its own"),
        (
            "fields.acces_token = 'token'",
            "did you mean `access_token`",
        ),
        (
            "source = { cookie = 'a', prefix = 'b' }",
            "prefix only beside header",
        ),
        ("source = { qery = 'a' }", "did you mean `query`"),
        ("source = { query = 'a', cookie = 'a' }", "one of"),
    ] {
        let gateway = Gateway::new(&format!("[guards.users]\nkind = 'token'\n{keys}"));
        assert_has(&gateway.error("check"), &[message]);
    }
}

#[test]
fn a_key_in_the_query_reaches_neither_the_api_nor_a_log() {
    let gateway = start("source.query = 'api_key'\n[log]\nlevel = 'debug'", "");
    let (token, _) = gateway.pair("users", "1");
    for (query, rest) in [
        ("api_key=T", ""),
        ("a=%41+b&api_key=T&c", "?a=%41+b&c"),
        (
            "api%5Fkey=T&api.key=T&api_key[]=T&api_keys=1",
            "?api_keys=1",
        ),
    ] {
        let seen = gateway.forward(get(&format!("/a?{}", query.replace('T', &token))));
        assert_eq!(seen.second_word(), format!("/a{rest}"));
    }
    assert_eq!(
        gateway.verdict(get(&format!("/?api_key={token}&api.key=x"))),
        "401 invalid_token"
    );
    let access_log = || std::fs::read_to_string(gateway.path("access.log")).unwrap();
    assert_eventually(|| access_log().lines().count(), 4);
    assert!(!(access_log() + &gateway.log()).contains(&token));
}

#[test]
fn a_header_may_need_a_prefix() {
    let gateway = start(
        "source = { header = 'Authorization', prefix = 'Token ' }",
        "",
    );
    let (token, _) = gateway.pair("users", "1");
    let seen = gateway.forward(get("/").header("Authorization", format!("token {token}")));
    assert_eq!(seen.header("authorization"), None);
    assert_eq!(
        gateway.verdict(get("/").bearer(&token)),
        "401 unauthenticated"
    );
}

#[test]
fn a_browsers_websocket_carries_its_token_as_a_subprotocol() {
    let gateway = start("source.websocket_protocol = 'bearer.'", "");
    gateway.origin.handle(|seen, wire| {
        let chosen = seen
            .header("sec-websocket-protocol")
            .map(|name| format!("Sec-WebSocket-Protocol: {name}\r\n"));
        let head = "HTTP/1.1 101 X\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n";
        write!(wire.get_mut(), "{head}{}\r\n", chosen.unwrap_or_default())
    });
    let credential = format!("bearer.{}", gateway.pair("users", "1").0);
    for (offered, upstream_gets, chosen) in [
        (format!("{credential}, chat"), Some("chat"), "chat"),
        (credential.clone(), None, &credential),
    ] {
        let request = get("/")
            .header("Upgrade", "websocket")
            .header("Connection", "Upgrade")
            .header("Sec-WebSocket-Protocol", offered);
        let response = Connection::open(gateway.address)
            .write(request.bytes())
            .read_head();
        assert_eq!(response.header("sec-websocket-protocol"), Some(chosen));
        assert_eq!(
            gateway.origin.last().header("sec-websocket-protocol"),
            upstream_gets
        );
    }
}

#[test]
fn access_tokens_need_not_expire() {
    let gateway = start("access_ttl = 'off'", "");
    let (_, refresh) = gateway.pair("users", "1");
    let renewed = gateway
        .send(post("/auth/users/refresh").bearer(&refresh))
        .json();
    assert_eq!(renewed["expires_at"], Value::Null);
    gateway.forward(get("/").bearer(&text(&renewed, "access_token")));
}

#[test]
fn a_spent_refresh_token_on_a_route_counts_as_reuse() {
    let gateway = start("refresh_leeway = '0s'", "token_type = 'refresh'");
    let (_, spent) = gateway.pair("users", "1");
    let live = text(
        &gateway
            .send(post("/auth/users/refresh").bearer(&spent))
            .json(),
        "refresh_token",
    );
    gateway.forward(get("/").bearer(&live));
    for token in [spent, live] {
        assert_eq!(
            gateway.verdict(get("/").bearer(&token)),
            "401 invalid_token"
        );
    }
    assert_eq!(gateway.metric("token_reuse_total"), 1.0);
}

#[test]
fn abilities_may_be_any_text() {
    let gateway = Gateway::start(&format!(
        "admin.token = '{ADMIN}'\nguards.users.kind = 'token'{}{}",
        route("/", "users", "abilities.all = ['Order Manager', 'a,b']"),
        route("/a", "users", "abilities.all = ['a', 'x \"y']")
    ));
    let abilities = ["Order Manager", "a,b", "a%2Cb", "100%", "\"é\""];
    let wanted = json!({ "guard": "users", "subject": "1", "abilities": abilities });
    let token = text(
        &post("/api/v1/tokens")
            .bearer(ADMIN)
            .json(wanted)
            .to(gateway.admin)
            .json(),
        "access_token",
    );
    assert_eq!(gateway.json("token list")[0]["abilities"], json!(abilities));
    assert_eq!(
        gateway
            .forward(get("/").bearer(&token))
            .header("x-authenticated-abilities"),
        Some("Order Manager,a%2Cb,a%252Cb,100%,%22%C3%A9%22")
    );
    assert_has(
        gateway
            .send(get("/a").bearer(&token))
            .header("www-authenticate")
            .unwrap(),
        &[r#"scope="a x%20%22y""#],
    );
}

#[test]
fn a_renewed_jwt_can_keep_its_lifetime() {
    let gateway = Gateway::start(&format!(
        "[guards.users]\nkind = 'jwt'\nsecret = '{}'\nauto_refresh.same_lifetime = true{}",
        jwt::SECRET,
        route("/", "users", "")
    ));
    let old = jwt::minted(json!({ "iat": jwt::now() - 7140, "exp": jwt::now() + 60 }));
    let response = gateway.send(get("/").bearer(&old));
    let claims = jwt::payload(response.header("x-refreshed-token").unwrap());
    let lifetime = claims["exp"].as_i64().unwrap() - claims["iat"].as_i64().unwrap();
    assert!((7200..=7201).contains(&lifetime), "{lifetime}");
}

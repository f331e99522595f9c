//! Guards of kind `token`, and what all guards share: sources, subjects, abilities and rejections.

use crate::support::*;

const USERS: &str = "guards.users.kind = 'token'\n";

fn start(more: &str) -> Gateway {
    Gateway::start(&format!("{USERS}{more}{}", route("/", "users", "")))
}

pub fn refresh(token: &str) -> Request {
    post("/auth/users/refresh").json(json!({ "refresh_token": token }))
}

#[test]
fn the_upstream_learns_the_subject_and_its_props_as_text() {
    let gateway = start(
        "guards.users.forward = { Name = 'name', X-Authenticated-City = '/address/city', Roles = \
         'roles', Absent = 'no' }",
    );
    gateway.cli_with(
        &[
            "subject",
            "create",
            "Zoë",
            "--prop",
            "name=Zoë\r\nX-Admin: 1",
            "--props",
            r#"{"address":{"city":"Bern"},"roles":["a",1]}"#,
        ],
        b"",
    );
    let issued =
        gateway.json("token create --guard users --subject Zoë --ability read --ability write");
    let seen = gateway.forward(get("/").header(
        "Authorization",
        format!("bearer {}|{}", issued["id"], text(&issued, "access_token")),
    ));
    let told = [
        "subject",
        "method",
        "abilities",
        "name",
        "city",
        "roles",
        "absent",
        "app-id",
    ]
    .map(|name| seen.header(&format!("x-authenticated-{name}")));
    assert_eq!(
        told,
        [
            Some("Zo%C3%AB"),
            Some("users"),
            Some("read,write"),
            Some("Zo%C3%AB%0D%0AX-Admin: 1"),
            Some("Bern"),
            Some(r#"["a",1]"#),
            None,
            None
        ]
    );
    assert_eq!(
        (seen.header("authorization"), seen.header("x-admin")),
        (None, None)
    );
}

#[test]
fn rejections_follow_rfc_6750() {
    let gateway = start(&route(
        "/orders",
        "users",
        "abilities = { all = ['a', 'b'] }",
    ));
    let (access, refresh) = gateway.pair("users", "1");
    let expired = text(
        &gateway.json("token create --guard users --subject 1 --ttl 1ms"),
        "access_token",
    );
    for (request, verdict, challenge) in [
        (get("/"), "401 unauthenticated", ""),
        (
            get("/").header("Authorization", "Basic eDp5"),
            "401 unauthenticated",
            "",
        ),
        (
            get("/").bearer("wrong"),
            "401 invalid_token",
            r#", error="invalid_token""#,
        ),
        (
            get("/").bearer(&expired),
            "401 invalid_token",
            r#", error="invalid_token""#,
        ),
        (
            get("/").bearer(&refresh),
            "401 invalid_token",
            r#", error="invalid_token""#,
        ),
        (
            get("/").bearer(&access.to_lowercase()),
            "401 invalid_token",
            r#", error="invalid_token""#,
        ),
        (
            get("/").bearer(&access).bearer(&access),
            "401 invalid_token",
            r#", error="invalid_token""#,
        ),
        (
            get("/orders").bearer(&access),
            "403 insufficient_scope",
            r#", error="insufficient_scope", scope="a b""#,
        ),
    ] {
        let response = gateway.send(request);
        assert_eq!(
            (
                response.verdict().as_str(),
                response.header("www-authenticate")
            ),
            (verdict, Some(&*format!("Bearer realm=\"api\"{challenge}")))
        );
    }
    assert_eq!(gateway.origin.connections(), 0);
}

#[test]
fn a_route_can_reject_in_its_own_format() {
    let own = concat!(
        r#"rejection = { status = 200, body = '{"code":{status},"why":"{error}"}', "#,
        "content_type = 'text/json' }"
    );
    let gateway = start(&route("/old", "users", own));
    let response = gateway.send(get("/old").bearer("wrong"));
    assert_eq!(
        (
            response.status(),
            response.header("content-type"),
            response.json()
        ),
        (
            200,
            Some("text/json"),
            json!({ "code": 401, "why": "invalid_token" })
        )
    );
    assert_eq!(gateway.origin.connections(), 0);
}

#[test]
fn abilities_and_types_are_checked_on_every_request() {
    let routes = [
        route(
            "/all",
            "all users",
            "abilities = { all = ['read', 'write'] }",
        ),
        route("/any", "users", "abilities = { any = ['read', 'write'] }"),
        route("/reset", "users", "token_type = 'reset'"),
    ];
    let gateway = start(&routes.concat());
    for (flags, expected) in [
        ("--name none", [200, 403, 403, 401]),
        ("--ability read", [200, 403, 200, 401]),
        ("--ability read,write", [200, 200, 200, 401]),
        ("--ability *", [200, 200, 200, 401]),
        ("--ability * --type reset --ttl off", [401, 401, 401, 200]),
    ] {
        let token = text(
            &gateway.json(&format!("token create --guard users --subject 1 {flags}")),
            "access_token",
        );
        assert_eq!(
            ["/", "/all", "/any", "/reset"]
                .map(|path| gateway.send(get(path).bearer(&token)).status()),
            expected,
            "{flags}"
        );
    }
    assert_eq!(
        gateway.verdict(get("/all").owtc()),
        "403 insufficient_scope"
    );
}

#[test]
fn the_first_that_admits_wins_and_the_response_is_for_what_was_presented() {
    let routes = [
        route("/either", "twtc users staff", ""),
        route("/both", "owtc+staff owtc+users", "replay = 'reject'"),
    ];
    let gateway = start(&format!("guards.staff.kind = 'token'{}", routes.concat()));
    let user = gateway.pair("users", "1").0;
    let staff = gateway.pair("staff", "2").0;
    let app = tcx::tokens(gateway.address, "shop").0;
    for (request, method) in [
        (get("/either").twtc(&app).bearer(&user), "twtc"),
        (get("/either").twtc("wrong").bearer(&user), "users"),
        (get("/either").bearer(&staff), "staff"),
        (get("/both").owtc().bearer(&user), "owtc+users"),
    ] {
        assert_eq!(
            gateway.forward(request).header("x-authenticated-method"),
            Some(method)
        );
    }
    let seen = gateway.origin.last();
    assert_eq!(
        (
            seen.header("x-authenticated-app-id"),
            seen.header("x-authenticated-subject")
        ),
        (Some("shop"), Some("1"))
    );
    for (request, verdict) in [
        (get("/either"), "TCXREQ"),
        (get("/either").bearer("wrong"), "401 invalid_token"),
        (get("/either").twtc("wrong"), "TCXTFX"),
        (get("/either").owtc(), "TCXRJC"),
        (get("/both").owtc(), "401 unauthenticated"),
        (get("/both").bearer(&user), "TCXREQ"),
        (get("/").bearer(&staff), "401 invalid_token"),
        (get("/either").twtc(&user), "TCXTFX"),
    ] {
        assert_eq!(gateway.verdict(request.clone()), verdict, "{request:?}");
    }
}

#[test]
fn a_token_may_come_in_a_header_a_cookie_or_json() {
    let sources = "guards.h = { kind = 'token', source = { header = 'X-Api-Key' } }
                   guards.c = { kind = 'token', source = { cookie = 'session' } }
                   guards.j = { kind = 'token', source = { json = 'auth.0.token' } }";
    let gateway = start(&format!("{sources}{}", route("/any", "h c j", "")));
    let [header, cookie, member] = ["h", "c", "j"].map(|guard| gateway.pair(guard, "1").0);
    let seen = gateway.forward(
        get("/any")
            .header("X-Api-Key", &header)
            .header("X_Api_Key", "other")
            .header("Authorization", "Basic eDp5"),
    );
    assert_eq!(
        ["x-api-key", "x_api_key", "authorization"].map(|name| seen.header(name)),
        [None, None, Some("Basic eDp5")]
    );
    let seen = gateway
        .forward(get("/any").header("Cookie", format!("a=1; session=9%7C{cookie}; session2=x")));
    assert_eq!(seen.header("cookie"), Some("a=1; session2=x"));
    let request =
        post("/any").json(json!({ "auth": [{ "token": member }], "padding": "x".repeat(100_000) }));
    assert!(gateway.forward(request.clone()).body == request.body);

    assert_eq!(
        gateway.verdict(get("/any").bearer(&header)),
        "401 unauthenticated"
    );
    assert_eq!(
        gateway.verdict(get("/any").header("Cookie", format!("session={cookie}; session=other"))),
        "401 invalid_token"
    );
    assert_eq!(
        gateway
            .send(post("/auth/c/logout").header("Cookie", format!("session={cookie}")))
            .status(),
        204
    );
}

#[test]
fn a_refresh_rotates_and_ends_the_earlier_access_tokens() {
    let gateway = start("");
    let (mut access, mut token) = gateway.pair("users", "1 --ability read");
    let spellings: [fn(&str) -> Request; 3] = [
        refresh,
        |token| post("/auth/users/refresh").form(format!("refresh_token={token}")),
        |token| post("/auth/users/refresh").bearer(token),
    ];
    for spelling in spellings {
        gateway.forward(get("/").bearer(&access));
        let response = gateway.send(spelling(&token));
        let pair = response.json();
        assert_eq!(
            pair.as_object().unwrap().keys().collect::<Vec<_>>(),
            [
                "access_token",
                "refresh_token",
                "token_type",
                "expires_in",
                "expires_at"
            ]
        );
        assert_eq!(
            (
                &pair["token_type"],
                &pair["expires_in"],
                response.header("cache-control")
            ),
            (&json!("Bearer"), &json!(600), Some("no-store"))
        );
        assert_eq!(
            gateway.verdict(get("/").bearer(&access)),
            "401 invalid_token"
        );
        access = text(&pair, "access_token");
        token = text(&pair, "refresh_token");
    }
    assert_eq!(
        gateway
            .forward(get("/").bearer(&access))
            .header("x-authenticated-abilities"),
        Some("read")
    );
    let in_query = post(&format!("/auth/users/refresh?refresh_token={token}"));
    assert_eq!(
        [refresh(&access), in_query, get("/auth/users/refresh")]
            .map(|request| gateway.send(request).status()),
        [401, 401, 405]
    );
}

#[test]
fn within_the_leeway_every_call_gets_the_same_pair_even_across_a_crash() {
    let mut gateway = start("guards.users.refresh_leeway = '1m'");
    let (_, token) = gateway.pair("users", "1");
    let pairs = at_once(12, |_| gateway.send(refresh(&token)).json());
    gateway.kill();
    gateway.launch();
    let retried = gateway.send(refresh(&format!("2|{token}"))).json();
    assert!(pairs.iter().all(|pair| *pair == retried), "{pairs:?}");
    gateway.forward(get("/").bearer(&text(&retried, "access_token")));
    assert_eq!(gateway.json("token list").as_array().unwrap().len(), 4);
}

#[test]
fn reuse_after_the_leeway_revokes_the_family_even_after_pruning() {
    let gateway = start("guards.users.refresh_leeway = '50ms'");
    let (_, stolen) = gateway.pair("users", "1");
    let (other_login, _) = gateway.pair("users", "1");
    let pair = gateway.send(refresh(&stolen)).json();
    gateway.forward(get("/").bearer(&text(&pair, "access_token")));
    outlast(millis(50));
    assert_eq!(gateway.json("prune")["pruned"], 1);
    for request in [
        refresh(&stolen),
        get("/").bearer(&text(&pair, "access_token")),
        refresh(&text(&pair, "refresh_token")),
    ] {
        assert_eq!(gateway.verdict(request), "401 invalid_token");
    }
    gateway.forward(get("/").bearer(&other_login));
    gateway.await_log("refresh token reuse");
    assert_eq!(gateway.metric("token_reuse_total{guard=\"users\"}"), 1.0);
    assert_eq!(gateway.json("prune")["pruned"], 3);
}

#[test]
fn one_more_access_token_has_no_more_abilities() {
    let gateway = start("");
    let (_, token) = gateway.pair("users", "1 --ability read,write");
    let more = || post("/auth/users/tokens").bearer(&token);
    for wider in [json!(["read", "admin"]), json!(["*"])] {
        assert_eq!(
            gateway.verdict(more().json(json!({ "abilities": wider }))),
            "403 insufficient_scope"
        );
    }

    for (request, abilities) in [
        (more(), Some("read,write")),
        (more().form("abilities[]=read&name=cron"), Some("read")),
        (more().json(json!({ "abilities": [] })), None),
    ] {
        let made = gateway.send(request).json();
        assert_eq!(
            (
                gateway
                    .forward(get("/").bearer(&text(&made, "access_token")))
                    .header("x-authenticated-abilities"),
                made.get("refresh_token")
            ),
            (abilities, None)
        );
    }
}

#[test]
fn logout_with_a_further_access_token_ends_the_whole_family() {
    let gateway = start("");
    let (access, token) = gateway.pair("users", "1");
    let more = || post("/auth/users/tokens").bearer(&token);
    let further = || text(&gateway.send(more()).json(), "access_token");
    let all = [access, further(), further(), further()];
    for token in &all {
        gateway.forward(get("/").bearer(token));
    }
    assert_eq!(
        gateway
            .send(post("/auth/users/logout").bearer(&all[1]))
            .status(),
        204
    );
    for request in all
        .iter()
        .map(|token| get("/").bearer(token))
        .chain([refresh(&token), more()])
    {
        assert_eq!(gateway.verdict(request), "401 invalid_token");
    }
}

#[test]
fn commands_revoke_by_id_family_or_subject() {
    let gateway = start("");
    let issued = ["1", "1", "1", "2"].map(|subject| {
        gateway.json(&format!(
            "token create --guard users --pair --subject {subject}"
        ))
    });
    let statuses = || {
        issued.each_ref().map(|one| {
            gateway
                .send(get("/").bearer(&text(one, "access_token")))
                .status()
        })
    };

    assert_eq!(statuses(), [200; 4]);

    for (which, count, expected) in [
        (issued[0]["id"].to_string(), 1, [401, 200, 200, 200]),
        (
            format!("--family {}", text(&issued[1], "family")),
            2,
            [401, 401, 200, 200],
        ),
        ("--subject 1".into(), 3, [401, 401, 401, 200]),
    ] {
        assert_eq!(
            gateway.json(&format!("token revoke {which}"))["revoked"],
            count
        );
        assert_eventually(statuses, expected);
    }
}

#[test]
fn the_list_shows_a_tokens_last_use() {
    let gateway = start("");
    let (access, _) = gateway.pair("users", "1");
    let last_use = || gateway.json("token list --subject 1")[0]["last_used_at"].clone();
    assert_eq!(last_use(), Value::Null);
    gateway.forward(get("/").bearer(&access));
    eventually("the use is recorded", || last_use().is_string());
}

#[test]
fn disabling_a_subject_stops_its_tokens_within_100_ms() {
    let gateway = start("");
    let (access, token) = gateway.pair("users", "1");
    for (change, status) in [
        ("show", 200),
        ("disable", 401),
        ("enable", 200),
        ("delete", 401),
        ("create", 401),
    ] {
        gateway.cli(&format!("subject {change} 1"));
        assert_eventually(
            || {
                [
                    get("/").bearer(&access),
                    post("/auth/users/tokens").bearer(&token),
                ]
                .map(|r| gateway.send(r).status())
            },
            [status; 2],
        );
    }
    gateway.cli("subject disable 1");
    assert_has(
        &gateway.error("token create --guard users --subject 1"),
        &["disabled"],
    );
}

//! Guards of kind `jwt`.

use crate::bearer::refresh;
use crate::support::jwt::{SECRET, assemble, claims, minted, now, payload, url64, with_hmac};
use crate::support::*;

const AUTO: &str = "auto_refresh = { threshold = '2m', grace_period = '5m', cache_ttl = '1m' }";

fn config(more: &str) -> String {
    let secret = if more.contains("secret =") {
        String::new()
    } else {
        format!("secret = '{SECRET}'")
    };
    format!(
        "[guards.users]\nkind = 'jwt'\nforward = {{ Plan = 'plan' }}\n{secret}\n{more}{}",
        route("/", "users", "cors.origins = ['*']")
    )
}

fn status(gateway: &Gateway, token: &str) -> u16 {
    gateway.send(get("/").bearer(token)).status()
}

/// The status, and the token that came with it.
fn renewal(gateway: &Gateway, token: &str) -> (u16, Option<String>) {
    let response = gateway.send(get("/").bearer(token));
    (
        response.status(),
        response.header("x-refreshed-token").map(str::to_owned),
    )
}

#[test]
fn the_apis_own_tokens_verify_with_no_stored_subject() {
    let gateway = Gateway::start(&config(""));
    let seen = gateway.forward(get("/").bearer(&minted(json!({
        "sub": 42,
        "jti": null,
        "props": { "plan": "gold" },
        "abilities": ["read", "a b"],
    }))));
    let told = ["subject", "plan", "abilities"]
        .map(|name| seen.header(&format!("x-authenticated-{name}")));
    assert_eq!(told, [Some("42"), Some("gold"), Some("read,a b")]);
    for bad in [
        json!({ "exp": now() - 1 }),
        json!({ "exp": null }),
        json!({ "exp": "tomorrow" }),
        json!({ "exp": (now() - 1).to_string() }),
        json!({ "nbf": now() + 60 }),
        json!({ "sub": null }),
        json!({ "sub": "a\nb" }),
    ] {
        assert_eq!(status(&gateway, &minted(bad.clone())), 401, "{bad}");
    }
    assert_eq!(
        status(&gateway, &minted(json!({ "exp": 1e300, "nbf": -1e300 }))),
        200
    );
}

#[test]
fn the_configuration_fixes_the_algorithm() {
    let gateway = Gateway::start("");
    let long = SECRET.repeat(2);
    for own in ["HS256", "HS384", "HS512"] {
        gateway.configure(&config(&format!("algorithm = '{own}'\nsecret = '{long}'")));
        assert!(gateway.reload());
        for used in ["HS256", "HS384", "HS512", "none", "RS256"] {
            assert_eq!(
                status(&gateway, &with_hmac(used, &long, &claims(json!({})))),
                if used == own { 200 } else { 401 },
                "{own} {used}"
            );
        }
        assert_eq!(
            status(
                &gateway,
                &assemble(&json!({ "alg": "none" }), &claims(json!({})), |_| Vec::new(
                ))
            ),
            401
        );
        assert_eq!(status(&gateway, &gateway.pair("users", "1").0), 200);
    }
}

#[test]
fn secrets_rotate_on_reload() {
    let gateway = Gateway::start(&config(""));
    let old = minted(json!({}));
    let next = "n".repeat(32);
    assert_eq!(status(&gateway, &old), 200);
    gateway.write("next", format!("{next}\n"));
    for (secrets, old_status) in [
        (format!("[{{ file = 'next' }}, '{SECRET}']"), 200),
        ("{ file = 'next' }".into(), 401),
    ] {
        gateway.configure(&config(&format!("secret = {secrets}")));
        assert!(gateway.reload());
        assert_eq!(
            (
                status(&gateway, &old),
                status(&gateway, &with_hmac("HS256", &next, &claims(json!({}))))
            ),
            (old_status, 200)
        );
    }
}

#[test]
fn issuer_and_audience_are_checked() {
    let gateway = Gateway::start(&config("issuer = 'shop'\naudience = 'api'"));

    let tokens = [
        json!({ "iss": "shop", "aud": ["x", "api"] }),
        json!({ "iss": "shop", "aud": "x" }),
        json!({ "iss": "shop" }),
        json!({ "aud": "api" }),
    ];
    assert_eq!(
        tokens.map(|claims| status(&gateway, &minted(claims))),
        [200, 401, 401, 401]
    );
    assert_eq!(status(&gateway, &gateway.pair("users", "1").0), 200);
}

#[test]
fn a_reload_forgets_what_other_secrets_or_rules_verified() {
    let mut gateway = Gateway::new(&config("secret = { file = 'key' }"));
    let token = minted(json!({}));
    gateway.write("key", SECRET);
    gateway.launch();
    assert_eq!(status(&gateway, &token), 200);
    for (secret, rule, expected) in [
        (SECRET, "", 200),
        (&SECRET.repeat(2), "", 401),
        (SECRET, "", 200),
        (SECRET, "issuer = 'shop'", 401),
    ] {
        gateway.write("key", secret);
        gateway.configure(&config(&format!("secret = {{ file = 'key' }}\n{rule}")));
        assert!(gateway.reload());
        assert_eq!(status(&gateway, &token), expected, "{rule}");
    }
}

/// RFC 7515, appendix A.1. It has no `sub`, so that is all that is wrong with it.
#[test]
fn the_rfc_7515_example_verifies() {
    let key =
        "AyM1SysPpbyDfgZld3umj1qzKObwVMkoqQ-EstJQLr_T-1qS0gZH75aKtMN3Yj0iPS4hcgUuTwjAzZr1Z9CAow";
    let signed = "eyJ0eXAiOiJKV1QiLA0KICJhbGciOiJIUzI1NiJ9.\
        eyJpc3MiOiJqb2UiLA0KICJleHAiOjEzMDA4MTkzODAs\
        DQogImh0dHA6Ly9leGFtcGxlLmNvbS9pc19yb290Ijp0cnVlfQ";
    let gateway = Gateway::new(&config(&format!(
        "secret = '{key}'\nsecret_encoding = 'base64'"
    )));
    let inspect = |signature: &str| {
        gateway.json(&format!(
            "jwt inspect --guard users --at 2011-03-22T18:00:00Z {signed}.{signature}"
        ))
    };
    let good = inspect("dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk");
    let bad = inspect("eBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk");
    assert_eq!(
        [&good["signature_verifies"], &bad["signature_verifies"]],
        [true, false]
    );
    assert_eq!(
        [&good["claims"]["iss"], &good["reason"]],
        ["joe", "the JWT's `sub` claim is absent or wrong"]
    );
}

#[test]
fn an_issued_jwt_has_its_claims() {
    let gateway = Gateway::start(&config(""));
    let issued = gateway.json(
        r#"jwt issue --guard users --subject 7 --ttl 3h --ability read --props {"plan":"gold"}"#,
    );
    let first = text(&issued, "access_token");
    let own = payload(&text(&issued, "access_token"));
    assert_eq!(
        json!([
            own["sub"],
            own["props"],
            own["abilities"],
            own["exp"].as_i64().unwrap() - own["iat"].as_i64().unwrap()
        ]),
        json!(["7", { "plan": "gold" }, ["read"], 10_800])
    );
    assert_eq!(
        gateway.json(&format!("jwt inspect --guard users {first}"))["valid"],
        true
    );
    assert_eq!(status(&gateway, &first), 200);
}

#[test]
fn a_jwts_refresh_token_rotates_like_any_other() {
    let gateway = Gateway::start(&config("refresh_leeway = '0s'"));
    let issued = gateway.json("jwt issue --guard users --subject 7");
    let first = text(&issued, "access_token");
    assert_eq!(status(&gateway, &first), 200);
    let second = text(
        &gateway
            .send(refresh(&text(&issued, "refresh_token")))
            .json(),
        "access_token",
    );
    gateway.cli("prune");
    assert_eq!(
        [&first, &second].map(|token| status(&gateway, token)),
        [401, 200]
    );
    assert_eq!(
        gateway
            .send(refresh(&text(&issued, "refresh_token")))
            .status(),
        401
    );
    assert_eq!(status(&gateway, &second), 401);
}

#[test]
fn one_jwt_can_be_revoked() {
    let gateway = Gateway::start(&config(""));
    let tokens = [
        json!({ "jti": "a" }),
        json!({}),
        json!({}),
        json!({ "jti": null }),
        json!({}),
    ]
    .map(minted);
    assert_eq!(
        tokens.each_ref().map(|token| status(&gateway, token)),
        [200; 5]
    );
    gateway.cli("jwt revoke --guard users --jti a");
    gateway.cli(&format!("jwt revoke --guard users {}", tokens[1]));
    tokens[2..4].iter().for_each(|token| {
        assert_eq!(
            gateway
                .send(post("/auth/users/logout").bearer(token))
                .status(),
            204
        )
    });
    gateway.cli("prune");
    assert_eventually(
        || tokens.each_ref().map(|token| status(&gateway, token)),
        [401, 401, 401, 401, 200],
    );

    gateway.cli("subject create 7");
    gateway.cli("subject disable 7");
    assert_eventually(|| status(&gateway, &tokens[4]), 401);
}

#[test]
fn auto_refresh_is_off_by_default() {
    assert_eq!(
        renewal(
            &Gateway::start(&config("")),
            &minted(json!({ "exp": now() + 30 }))
        ),
        (200, None)
    );
}

#[test]
fn a_jwt_near_its_end_is_renewed_with_current_props() {
    let gateway = Gateway::start(&config(AUTO));
    gateway.cli("subject create 7 --prop plan=gold");
    assert_eq!(renewal(&gateway, &minted(json!({}))), (200, None));
    assert_eq!(
        renewal(&gateway, &minted(json!({ "exp": now() - 400 }))),
        (401, None)
    );
    for left in [60, -60] {
        let token =
            minted(json!({ "exp": now() + left, "props": { "plan": "free" }, "tenant": "t" }));
        assert_eq!(
            gateway.json(&format!("jwt test-refresh --guard users {token}"))["would_refresh"],
            true
        );
        let responses = at_once(6, |_| {
            gateway.send(get("/").bearer(&token).header("Origin", "https://a.test"))
        });
        let next = responses[0].header("x-refreshed-token").unwrap();
        for response in &responses {
            assert_eq!(
                (
                    response.verdict().as_str(),
                    response.header("x-refreshed-token"),
                    response.header("cache-control")
                ),
                ("forwarded", Some(next), Some("no-store"))
            );
            assert_has(
                response.header("access-control-expose-headers").unwrap(),
                &["X-Refreshed-Token"],
            );
        }
        assert_eq!(
            [&payload(next)["props"]["plan"], &payload(next)["tenant"]],
            ["gold", "t"]
        );
        assert_eq!(renewal(&gateway, next), (200, None));
        assert_eq!(
            gateway
                .send(post("/auth/users/logout").bearer(next))
                .status(),
            204
        );
        assert_eq!(
            [next, &token].map(|token| renewal(&gateway, token)),
            [(401, None), (401, None)]
        );
    }
}

#[test]
fn a_jwt_is_renewed_only_once() {
    let gateway = Gateway::start(&config(&format!(
        "session_ttl = '1h'\n{}",
        AUTO.replace("'1m'", "'50ms'")
    )));
    for (left, afterwards) in [(60, 200), (-60, 401)] {
        let token = minted(json!({ "exp": now() + left }));
        assert!(renewal(&gateway, &token).1.is_some());
        assert_eventually(|| renewal(&gateway, &token), (afterwards, None));
    }
}

#[test]
fn a_renewal_does_not_outlast_the_session() {
    let gateway = Gateway::start(&config(&format!("session_ttl = '1h'\n{AUTO}")));
    let began = now() - 3_510;
    let last = renewal(
        &gateway,
        &minted(json!({ "iat": began, "exp": now() + 30 })),
    )
    .1
    .unwrap();
    assert_eq!(payload(&last)["exp"], began + 3_600);
    assert_eq!(renewal(&gateway, &last), (200, None));
    assert_eq!(
        renewal(
            &gateway,
            &minted(json!({ "iat": now() - 3_700, "exp": now() - 60 }))
        ),
        (401, None)
    );
}

#[test]
fn a_client_can_ask_for_its_new_props() {
    let gateway = Gateway::start(&config(""));
    let (old, _) = gateway.pair("users", r#"7 --props {"plan":"free"}"#);
    gateway.cli("subject set 7 --prop plan=gold");
    assert_eq!(
        gateway
            .forward(get("/").bearer(&old))
            .header("x-authenticated-plan"),
        Some("free")
    );
    let new = text(
        &gateway
            .send(post("/auth/users/reissue").bearer(&old))
            .json(),
        "access_token",
    );
    assert_eq!(
        gateway
            .forward(get("/").bearer(&new))
            .header("x-authenticated-plan"),
        Some("gold")
    );
    assert_eq!(
        (status(&gateway, &old), &payload(&new)["exp"]),
        (401, &payload(&old)["exp"])
    );
}

#[test]
fn a_jwt_for_another_purpose_or_bound_to_a_key_is_refused() {
    let gateway = Gateway::start(&config(""));
    let key = aws_lc_rs::hmac::Key::new(aws_lc_rs::hmac::HMAC_SHA256, SECRET.as_bytes());
    let typed = |typ: &str| {
        let header = json!({ "alg": "HS256", "typ": typ });
        assemble(&header, &claims(json!({})), |signed| {
            aws_lc_rs::hmac::sign(&key, signed).as_ref().into()
        })
    };
    let tokens = [
        typed("access"),
        typed("logout+jwt"),
        minted(json!({ "cnf": { "jkt": "x" } })),
    ];
    assert_eq!(
        tokens.map(|token| status(&gateway, &token)),
        [200, 401, 401]
    );
}

#[test]
fn a_jwt_with_a_repeated_claim_or_an_unencoded_payload_is_refused() {
    let gateway = Gateway::start(&config(""));
    let key = aws_lc_rs::hmac::Key::new(aws_lc_rs::hmac::HMAC_SHA256, SECRET.as_bytes());
    let status_with = |(header, claims): (&str, &str)| {
        let header = url64(format!(r#"{{"alg":"HS256"{header}}}"#));
        let claims = url64(format!(r#"{{"sub":"7","exp":32000000000{claims}}}"#));
        let signed = format!("{header}.{claims}");
        let signature = url64(aws_lc_rs::hmac::sign(&key, signed.as_bytes()));
        status(&gateway, &format!("{signed}.{signature}"))
    };
    for admitted in [
        ("", ""),
        (r#","b64":true,"crit":["b64"]"#, ""),
        ("", r#","b64":"text""#),
    ] {
        assert_eq!(status_with(admitted), 200, "{admitted:?}");
    }
    for refused in [
        ("", r#","sub":"1""#),
        ("", r#","exp":33000000000"#),
        ("", r#","aud":"a","aud":"b""#),
        (r#","alg":"HS256""#, ""),
        (r#","b64":false"#, ""),
        (r#","crit":["other"]"#, ""),
    ] {
        assert_eq!(status_with(refused), 401, "{refused:?}");
    }
}

#[test]
fn the_apis_own_401_carries_no_renewed_jwt() {
    let gateway = Gateway::start(&config(AUTO));
    for (status, is_renewed) in [(401, false), (403, true)] {
        gateway
            .origin
            .respond(move |_| origin::response(status, "", ""));
        let (seen, renewed) = renewal(
            &gateway,
            &minted(json!({ "exp": now() + 30, "jti": status.to_string() })),
        );
        assert_eq!((seen, renewed.is_some()), (status, is_renewed));
    }
}

#[test]
fn an_expired_jwt_is_forwarded_as_its_renewal() {
    type Carry = fn(&str) -> Request;
    let sources: [(&str, Carry); 5] = [
        ("'bearer'", |token| get("/").bearer(token)),
        ("{ header = 'X-Token' }", |token| {
            get("/").header("X-Token", token)
        }),
        ("{ header = 'X-Token' }", |token| {
            get("/").header("X-Token", format!("Bearer {token}"))
        }),
        ("{ cookie = 'jwt' }", |token| {
            get("/").header("Cookie", format!("a=1; jwt={token}; b=2"))
        }),
        ("{ json = 'auth.jwt' }", |token| {
            post("/").json(json!({ "a": 1, "auth": { "jwt": token }, "b": 2 }))
        }),
    ];
    for (source, carry) in sources {
        let gateway = Gateway::start(&format!(
            "{}forward_credentials = true",
            config(&format!("{AUTO}\nsource = {source}"))
        ));
        for (expires_in, is_replaced) in [(-30, true), (30, false)] {
            let old = minted(json!({ "exp": now() + expires_in }));
            let response = gateway.send(carry(&old));
            let renewed = response.header("x-refreshed-token").unwrap();
            let expected = carry(if is_replaced { renewed } else { &old });
            let seen = gateway.origin.last();
            assert_eq!(seen.body, expected.body, "{source}");
            for (name, value) in &expected.headers {
                assert_eq!(
                    seen.header(&name.to_lowercase()),
                    Some(value.as_str()),
                    "{source}"
                );
            }
        }
    }
}

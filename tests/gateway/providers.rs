//! The recipes of docs/providers.md, rules on claims, and the forms in which keys are published.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use sha1::{Digest, Sha1};

use crate::support::jwt::{SECRET, claims, url64, with_hmac};
use crate::support::keys::{Key, RSA_PEM};
use crate::support::*;

const GUARD: &str =
    "[guards.sso]\nkind = 'oidc'\nissuer = 'i'\naudience = 'a'\njwks_file = 'keys'\n";

fn start(config: &str, keys: impl ToString) -> Gateway {
    let routes = if config.contains("[[routes]]") {
        String::new()
    } else {
        route("/", "sso", "")
    };
    let mut gateway = Gateway::new(&format!("{config}{routes}"));
    gateway.write("keys", keys.to_string());
    gateway.launch();
    gateway
}

fn rsa_set() -> Value {
    json!({ "keys": [Key::rsa().jwk("k")] })
}

fn bearing(path: &str, key: &Key, more: Value) -> Request {
    let mut all = claims(json!({ "iss": "i", "aud": "a" }));
    all.as_object_mut()
        .unwrap()
        .extend(more.as_object().unwrap().clone());
    all.as_object_mut()
        .unwrap()
        .retain(|_, value| !value.is_null());
    get(path).bearer(&key.sign("k", &all))
}

/// For each recipe: its own user's claims, what a stranger's differ in, and the abilities.
fn shapes() -> Value {
    let model = |name: &str| hex::encode(Sha1::digest(format!("App\\Models\\{name}")));
    json!({
        "Keycloak": [{
            "iss": "https://id.example/realms/shop", "aud": ["account"], "azp": "web",
            "typ": "Bearer", "realm_access": { "roles": ["Order Manager"] },
            "resource_access": { "orders-api": { "roles": ["read"] } },
        }, { "azp": "other" }, "Order Manager,read"],
        "Entra": [{
            "iss": "https://sts.windows.net/TENANT-ID/", "aud": "api://CLIENT-ID",
            "tid": "TENANT-ID", "oid": "7", "sub": "pairwise", "scp": "a b", "roles": ["b", "c"],
        }, { "iss": "https://sts.windows.net/other/" }, "a,b,c"],
        "Cognito": [{
            "iss": "https://cognito-idp.eu-west-1.amazonaws.com/POOL-ID", "aud": null,
            "client_id": "CLIENT-ID", "token_use": "access", "cognito:groups": ["staff"],
        }, { "client_id": "other" }, "staff"],
        "Auth0": [{
            "iss": "https://shop.eu.auth0.com/", "aud": ["https://api.shop.example", "userinfo"],
            "https://shop.example/roles": ["admin"],
        }, { "aud": "userinfo" }, "admin"],
        "Okta": [{
            "iss": "https://shop.okta.com/oauth2/default", "aud": "api://default",
            "cid": "CLIENT-ID", "scp": ["read"],
        }, { "cid": "other" }, "read"],
        "Google": [{
            "iss": "accounts.google.com", "aud": "CLIENT-ID.apps.googleusercontent.com",
            "hd": "shop.example", "email_verified": true,
        }, { "hd": null }, null],
        "Firebase": [{
            "iss": "https://securetoken.google.com/PROJECT-ID", "aud": "PROJECT-ID",
            "firebase": { "sign_in_provider": "password" },
        }, { "firebase": { "sign_in_provider": "anonymous" } }, null],
        "Supabase": [{
            "iss": "https://PROJECT.supabase.co/auth/v1", "aud": "authenticated",
            "role": "authenticated", "is_anonymous": false,
        }, { "is_anonymous": true }, null],
        "GitHub Actions": [{
            "iss": "https://token.actions.githubusercontent.com", "aud": "https://api.shop.example",
            "repository_owner_id": "1234567", "ref": "refs/heads/main",
        }, { "repository_owner_id": "1" }, null],
        "Kubernetes": [{
            "iss": "https://kubernetes.default.svc.cluster.local", "aud": ["orders-api"],
            "kubernetes.io": { "namespace": "shop" },
        }, { "kubernetes.io": { "namespace": "other" } }, null],
        "Passport": [{ "iss": null, "aud": "3", "scopes": ["read"] }, { "aud": "5" }, "read"],
        "tymon/jwt-auth": [{ "sub": 7, "prv": model("User") }, { "prv": model("Admin") }, null],
    })
}

#[test]
fn each_recipe_admits_its_users_and_no_stranger() {
    let recipes: Vec<_> = include_str!("../../docs/providers.md")
        .split("\n## ")
        .skip(1)
        .collect();
    assert_eq!(recipes.len(), shapes().as_object().unwrap().len());
    for recipe in recipes {
        let name = recipe.lines().next().unwrap();
        let written = recipe
            .split("```")
            .nth(1)
            .unwrap()
            .strip_prefix("toml")
            .unwrap();
        let written = written
            .replace("/var/run/secrets/kubernetes.io/serviceaccount/", "")
            .replace("{ env = \"JWT_SECRET\" }", &format!("'{SECRET}'"));
        let mut gateway = Gateway::new(&format!("{written}{}", route("/", "sso", "")));
        gateway.write("ca.crt", certificates::Authority::new().pem());
        for file in ["token", "keys", "oauth-public.key"] {
            gateway.write(file, rsa_set().to_string());
        }
        assert!(
            !gateway.json("check")["warnings"]
                .to_string()
                .contains("guard sso"),
            "{name}"
        );

        // `check` fetches nothing, but a running gateway must not leave loopback.
        let is_oidc = written.contains("oidc");
        let kept: Vec<_> = written
            .lines()
            .filter(|line| !line.starts_with("jwks_"))
            .collect();
        let keys = if is_oidc { "jwks_file = 'keys'" } else { "" };
        gateway.configure(&format!(
            "{}\n{keys}{}",
            kept.join("\n"),
            route("/", "sso", "")
        ));
        gateway.launch();
        let request = |changes: &[&Value]| {
            let all: serde_json::Map<_, _> = changes
                .iter()
                .flat_map(|part| part.as_object().unwrap().clone())
                .collect();
            if is_oidc {
                bearing("/", &Key::rsa(), all.into())
            } else {
                get("/").bearer(&with_hmac("HS256", SECRET, &claims(all.into())))
            }
        };
        let shape = &shapes()[name];
        assert_eq!(
            gateway.verdict(request(&[&shape[0], &shape[1]])),
            "401 invalid_token",
            "{name}"
        );
        let seen = gateway.forward(request(&[&shape[0]]));
        assert_eq!(seen.header("x-authenticated-subject"), Some("7"), "{name}");
        assert_eq!(
            seen.header("x-authenticated-abilities"),
            shape[2].as_str(),
            "{name}"
        );
    }
}

#[test]
fn a_routes_rule_holds_for_a_cached_token_and_compares_types() {
    let routes =
        route("/", "sso", "") + &route("/staff", "sso all", "claims = { org.level = [2, 3] }");
    let gateway = start(&format!("{GUARD}{routes}"), rsa_set());
    for (more, verdict) in [
        (json!({ "org": { "level": 2 } }), "forwarded"),
        (
            json!({ "org.level": 1, "org": { "level": 2 } }),
            "403 insufficient_scope",
        ),
        (json!({ "org": { "level": "2" } }), "403 insufficient_scope"),
        (json!({ "org": { "level": [2] } }), "403 insufficient_scope"),
        (json!({}), "403 insufficient_scope"),
    ] {
        let request = bearing("/", &Key::rsa(), more);
        gateway.forward(request.clone());
        assert_eq!(
            gateway.verdict(Request {
                target: "/staff".into(),
                ..request
            }),
            verdict
        );
    }
    gateway.add_app("shop");
    assert_eq!(
        gateway.verdict(get("/staff").owtc()),
        "403 insufficient_scope"
    );
}

#[test]
fn a_rule_that_a_reload_adds_applies_to_a_cached_token() {
    let gateway = start(GUARD, rsa_set());
    let request = bearing("/", &Key::rsa(), json!({}));
    gateway.forward(request.clone());
    gateway.configure(&format!(
        "{GUARD}claims.hd = 'shop.example'{}",
        route("/", "sso", "")
    ));
    assert!(gateway.reload());
    assert_eq!(gateway.verdict(request), "401 invalid_token");
}

#[test]
fn roles_may_be_an_objects_keys() {
    let gateway = start(&format!("{GUARD}abilities_claim = 'roles'"), rsa_set());
    let seen = gateway.forward(bearing(
        "/",
        &Key::rsa(),
        json!({ "roles": { "a": { "1": "x" }, "b": false } }),
    ));
    assert_eq!(seen.header("x-authenticated-abilities"), Some("a"));
}

#[test]
fn a_jwt_guard_meets_its_own_rules() {
    let rules =
        "claims.prv = 'user'\nsubject_claim = 'user.id'\nabilities_claim = 'https://a.example/can'";
    let gateway = start(
        &format!("[guards.sso]\nkind = 'jwt'\nsecret = '{SECRET}'\n{rules}"),
        "",
    );
    let seen = gateway.forward(get("/").bearer(&gateway.pair("sso", "9 --ability read").0));
    assert_eq!(
        ["subject", "abilities"].map(|name| seen.header(&format!("x-authenticated-{name}"))),
        [Some("9"), Some("read")]
    );
}

#[test]
fn each_key_verifies_only_its_own_algorithm() {
    let all = [
        "RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA",
    ];
    let keys = all.map(Key::new);
    let gateway = start(GUARD, rsa_set());
    for (own, name) in keys.iter().zip(all) {
        let mut jwk = own.jwk("k");
        jwk["alg"] = json!(name);
        gateway.write("keys", json!({ "keys": [jwk] }).to_string());
        assert!(gateway.reload());
        let is_admitted = |key| gateway.verdict(bearing("/", key, json!({}))) == "forwarded";
        assert_eq!(
            keys.each_ref().map(is_admitted),
            all.map(|other| other == name),
            "{name}"
        );
    }
}

#[test]
fn an_rsa_key_may_be_a_few_bits_short_of_2048() {
    let fixture: Value = serde_json::from_str(include_str!("../fixtures/short-rsa.json")).unwrap();
    let tokens = fixture["tokens"].as_array().unwrap();
    assert_eq!(tokens.len(), 12);
    let gateway = start(GUARD, &fixture);
    for token in tokens.iter().map(|token| token.as_str().unwrap()) {
        let (signed, signature) = token.rsplit_once('.').unwrap();
        let (header, _) = signed.split_once('.').unwrap();
        let named: Value =
            serde_json::from_slice(&URL_SAFE_NO_PAD.decode(header).unwrap()).unwrap();
        let algorithm = text(&named, "alg");
        gateway.configure(&format!(
            "{GUARD}algorithm = '{algorithm}'{}",
            route("/", "sso", "")
        ));
        assert!(gateway.reload());

        let other_claims = url64(claims(json!({ "iss": "i", "aud": "a" })).to_string());
        let mut other_signature = URL_SAFE_NO_PAD.decode(signature).unwrap();
        other_signature[255] ^= 1;
        let sent = [
            token.to_owned(),
            format!("{header}.{other_claims}.{signature}"),
            format!("{signed}.{}", url64(other_signature)),
            format!("{signed}.{}", url64([0; 256])),
        ];
        let is_admitted = |token: String| gateway.verdict(get("/").bearer(&token)) == "forwarded";
        assert_eq!(
            sent.map(is_admitted),
            [true, false, false, false],
            "{named}"
        );
    }
}

#[test]
fn the_guard_names_the_algorithm_of_an_rsa_key_that_has_none() {
    let gateway = start(&format!("{GUARD}algorithm = 'PS256'"), rsa_set());
    let verdicts =
        ["PS256", "RS256"].map(|name| gateway.verdict(bearing("/", &Key::new(name), json!({}))));
    assert_eq!(verdicts, ["forwarded", "401 invalid_token"]);
}

#[test]
fn keys_are_read_in_every_published_form() {
    let pair = rcgen::KeyPair::from_pem(RSA_PEM).unwrap();
    let certificate = rcgen::CertificateParams::default()
        .self_signed(&pair)
        .unwrap();
    let standard = base64::engine::general_purpose::STANDARD;
    let modulus = URL_SAFE_NO_PAD
        .decode(text(&Key::rsa().jwk("k"), "n"))
        .unwrap();
    let pkcs1 = standard.encode(rcgen::PublicKeyData::der_bytes(&pair));
    for keys in [
        json!({ "keys": [{
            "kty": "RSA",
            "kid": "k",
            "x5c": [standard.encode(certificate.der())],
        }] })
        .to_string(),
        json!({ "keys": [{
            "kty": "RSA",
            "n": standard.encode([&[0], &modulus[..]].concat()),
            "e": "AAEAAQ==",
        }] })
        .to_string(),
        json!({ "kty": "RSA", "n": url64(&modulus), "e": "AQAB" }).to_string(),
        json!({ "k": certificate.pem() }).to_string(),
        certificate.pem(),
        pair.public_key_pem().replace('\n', "\r\n"),
        format!("-----BEGIN RSA PUBLIC KEY-----\n{pkcs1}\n-----END RSA PUBLIC KEY-----"),
    ] {
        assert_eq!(
            start(GUARD, &keys).verdict(bearing("/", &Key::rsa(), json!({}))),
            "forwarded",
            "{keys}"
        );
    }
}

#[test]
fn a_fetch_carries_headers_and_the_token_of_the_moment() {
    let provider = Origin::start();
    provider.respond(|_| origin::response(200, "", rsa_set().to_string()));
    let source = format!(
        "jwks_url = 'http://{}/'\njwks_ttl = '50ms'\ntoken_file = 'keys'\nheaders.apikey = 'key'",
        provider.address
    );
    let gateway = start(&GUARD.replace("jwks_file = 'keys'", &source), "first\n");
    gateway.forward(bearing("/", &Key::rsa(), json!({})));
    assert_eq!(provider.last().header("apikey"), Some("key"));
    gateway.write("keys", "second");
    eventually("the new token is sent", || {
        provider.last().header("authorization") == Some("Bearer second")
    });
}

#[test]
fn a_guard_that_would_admit_strangers_is_refused() {
    for (keys, message) in [
        (
            "issuer = 'https://id.example'\naudience = false",
            "expected a `claims` rule",
        ),
        ("issuer = false\naudience = 'a'", "needs fixed keys"),
        (
            "issuer = 'https://id.example/{tenantid}'\naudience = 'a'\nclaims.azp = 'a'",
            "every tenant",
        ),
        ("issuer = []\naudience = 'a'", "a list of strings, or false"),
        (
            "issuer = 'https://id.example'\naudience = 'a'\nclaims.azp = []",
            "expected azp to be",
        ),
        (
            "issuer = 'https://id.example'\naudience = 'a'\nalgorithm = 'HS256'",
            "RS… and PS…",
        ),
    ] {
        assert_has(
            &Gateway::new(&format!("[guards.sso]\nkind = 'oidc'\n{keys}")).error("check"),
            &[message],
        );
    }
}

#[test]
fn check_warns_of_an_issuer_that_the_world_shares() {
    let guard = "[guards.sso]\nkind = 'oidc'\nissuer = 'https://accounts.google.com'
        audience = 'a'\nclaims.email_verified = true";
    for (rule, warns) in [("", true), ("claims.hd = 'shop.example'", false)] {
        let gateway = Gateway::new(&format!("{guard}{}", route("/", "sso", rule)));
        assert_eq!(
            gateway.json("check")["warnings"]
                .to_string()
                .contains("whole world"),
            warns
        );
    }
}

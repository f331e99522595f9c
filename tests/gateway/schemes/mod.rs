//! Signing schemes. Requests are signed with aws-lc-rs, which the gateway does not verify them with.

mod client_credentials;
mod explain;
mod oauth1;
mod rfc9421;
mod several_signatures;
mod shadowing;
mod webhooks;

use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use sha2::{Digest, Sha256};

use crate::support::*;

const REJECTED: &str = "401 invalid_signature";
/// Signs the parameters, and has the signature among them.
const BY_PARAMS: &str = "app = 'partner'\nalgorithm = 'hmac-sha256'\ntext = '{params}'
    read = [{ param = 'sign', pattern = '{signature}' }]\n";

fn start(scheme: &str, key: &str) -> Gateway {
    let routes = if scheme.contains("[[routes]]") {
        String::new()
    } else {
        route("/", "theirs", "")
    };
    let mut gateway = Gateway::new(&format!("[schemes.theirs]\n{scheme}{routes}"));
    gateway.cli(&format!(
        "app create --name P --app-id partner --key {key} --schemes theirs"
    ));
    gateway.launch();
    gateway
}

fn mac(key: impl AsRef<[u8]>, text: &str) -> Vec<u8> {
    hmac::sign(
        &hmac::Key::new(hmac::HMAC_SHA256, key.as_ref()),
        text.as_bytes(),
    )
    .as_ref()
    .into()
}

fn hex_mac(text: &str) -> String {
    hex::encode(mac(KEY, text))
}

fn stripe(timestamp: i64, signatures: &[String]) -> Request {
    let header = format!("t={timestamp},v1={}", signatures.join(", v1="));
    post("/").json(json!({})).header("Stripe-Signature", header)
}

#[test]
fn the_manual_leads_to_an_admitted_request() {
    let mut blocks = include_str!("../../../docs/schemes.md")
        .split("```")
        .skip(1)
        .step_by(2);
    let mut gateway = Gateway::new(blocks.next().unwrap().strip_prefix("toml").unwrap());
    gateway.launch();
    let mut printed = String::new();
    for line in blocks.next().unwrap().lines().skip(1) {
        let command = line
            .strip_prefix("tcx-gateway ")
            .unwrap()
            .split(['#', '|'])
            .next()
            .unwrap();
        printed += &gateway.cli(&command.trim().replace('\'', ""));
    }
    assert_has(
        &printed,
        &["scheme partner leaves unsigned: the host, the other headers"],
    );
    let explained = gateway.cli_with(&["explain"], printed.lines().last().unwrap().as_bytes());
    assert_has(
        &explained,
        &[
            "X-Authenticated-App-Id: acme",
            "X-Authenticated-Method: partner",
        ],
    );
}

#[test]
fn each_preset_takes_its_vendors_secret_and_signature() {
    let body = r#"{"a":"é"}"#;
    let now = jwt::now();
    let secret = format!("whsec_{}", b64(KEY));
    let hex = |text: String| hex::encode(mac(&secret, &text));
    let twilio_target = format!("/?bodySHA256={}", hex::encode(Sha256::digest(body)));
    let twilio_key = hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, secret.as_bytes());
    let twilio = STANDARD.encode(hmac::sign(
        &twilio_key,
        format!("https://api.test{twilio_target}").as_bytes(),
    ));
    let standard = STANDARD.encode(mac(KEY, &format!("id.{now}.{body}")));
    for (preset, request) in [
        (
            "github",
            post("/").header(
                "X-Hub-Signature-256",
                format!("sha256={}", hex(body.into())),
            ),
        ),
        (
            "stripe",
            post("/").header(
                "Stripe-Signature",
                format!("t={now},v0=00,v1={}", hex(format!("{now}.{body}"))),
            ),
        ),
        (
            "slack",
            post("/").header("X-Slack-Request-Timestamp", now).header(
                "X-Slack-Signature",
                format!("v0={}", hex(format!("v0:{now}:{body}"))),
            ),
        ),
        (
            "shopify",
            post("/").header("X-Shopify-Hmac-Sha256", STANDARD.encode(mac(&secret, body))),
        ),
        (
            "twilio",
            post(&twilio_target).header("X-Twilio-Signature", twilio),
        ),
        (
            "standard-webhooks",
            post("/")
                .header("webhook-id", "id")
                .header("webhook-timestamp", now)
                .header("webhook-signature", format!("v1a,AA== v1,{standard}")),
        ),
    ] {
        let gateway = start(&format!("preset = '{preset}'\napp = 'partner'"), &secret);
        let seen = gateway.forward(request.clone().body("application/json", body).chunked());
        assert_eq!(seen.text(), body, "{preset}");
        assert_eq!(
            seen.header(&request.headers.last().unwrap().0.to_lowercase()),
            None,
            "{preset}"
        );
        assert_eq!(
            gateway.verdict(request.body("application/json", format!("{body} "))),
            REJECTED,
            "{preset}"
        );
    }
}

#[test]
fn a_key_opens_only_its_apps_schemes() {
    let routes = route("/", "all theirs", "");
    let scheme = "read = [{ header = 'S', pattern = '{key_id}:{signature}' }]
        text = '{path}'
        algorithm = 'hmac-sha256'";
    let gateway = start(&format!("{scheme}{routes}"), KEY);
    gateway.add_app("shop");
    let signed =
        |app: &str| gateway.verdict(get("/").header("S", format!("{app}:{}", hex_mac("/"))));
    assert_eq!(["partner", "shop"].map(signed), ["forwarded", REJECTED]);
    for request in [get("/").by("partner", KEY), tcx::authorize("partner", "")] {
        assert_eq!(gateway.verdict(request), "TCXAFX");
    }
    assert_has(
        &gateway.error("app set shop --schemes thiers"),
        &["did you mean `theirs`"],
    );
    gateway.cli("app set shop --schemes tcx,theirs");
    assert_eventually(|| signed("shop"), "forwarded");
    gateway.forward(get("/").owtc());
    assert_eventually(
        || [0, 1, 2].map(|row| gateway.json("report")["methods"][row]["method"].is_string()),
        [true; 3],
    );
    gateway.cli("app suspend shop");
    assert_eventually(|| signed("shop"), REJECTED);
}

#[test]
fn no_value_reaches_the_api_in_place_of_a_signed_one() {
    let gateway = start(
        &format!("{BY_PARAMS}params = {{ from = ['query'], skip_empty = true }}"),
        KEY,
    );
    let signed = |more: &str| post(&format!("/?a_b=1&sign={}{more}", hex_mac("a_b=1")));
    gateway.forward(signed("&other=").form("c=1"));
    for request in [
        signed("&a_b=1"),
        signed("&a_b="),
        signed("&a.b="),
        signed("&a_b[]="),
        signed("&sign=00"),
        signed("").form("a_b=2"),
        signed("").json(json!({ "a_b": 2 })),
    ] {
        assert_eq!(gateway.verdict(request.clone()), REJECTED, "{request:?}");
    }
}

#[test]
fn a_body_that_params_cannot_hold_is_refused() {
    let gateway = start(BY_PARAMS, KEY);
    let signed = |text: &str| post(&format!("/?sign={}", hex_mac(text)));
    gateway.forward(
        signed("a= 1&b=1.50&c=true").body("application/json", r#"{"c":true,"a":" 1","b":1.50}"#),
    );
    for request in [
        signed("").body("text/xml", "<a/>"),
        signed("").json(json!([1])),
        signed("a=[1]").json(json!({ "a": [1] })),
    ] {
        assert_eq!(gateway.verdict(request), REJECTED);
    }
}

#[test]
fn a_scheme_can_say_how_repeats_are_joined() {
    for (repeats, text) in [("sort", "a=1&a=2&b=3"), ("comma", "a=2,1&b=3")] {
        let gateway = start(&format!("{BY_PARAMS}params.repeats = '{repeats}'"), KEY);
        gateway.forward(get(&format!("/?a=2&b=3&a=1&sign={}", hex_mac(text))));
    }
}

#[test]
fn a_signed_header_has_one_value_that_reaches_the_api() {
    let gateway = start(&BY_PARAMS.replace("{params}", "{header:X-Tenant}"), KEY);
    let signed = || get(&format!("/?sign={}", hex_mac("a"))).header("X-Tenant", "a");
    gateway.forward(signed());
    for (name, value) in [
        ("X-Tenant", "b"),
        ("X_Tenant", "b"),
        ("Connection", "x-tenant"),
    ] {
        assert_eq!(
            gateway.verdict(signed().header(name, value)),
            REJECTED,
            "{name}"
        );
    }
}

#[test]
fn a_timestamp_counts_only_where_it_is_signed() {
    let scheme = "app = 'partner'\nalgorithm = 'hmac-sha256'\ntext = '{body}'
        read = [{ header = 'S', pattern = '{signature}' },
                { param = 'ts', pattern = '{timestamp}' }]";
    let gateway = start(scheme, KEY);
    let fresh = format!("ts={}", jwt::now());
    gateway.forward(post("/").header("S", hex_mac(&fresh)).form(fresh.clone()));
    let old = post(&format!("/?{fresh}")).header("S", hex_mac("ts=1"));
    for request in [old.clone().form("ts=1"), old.body("text/plain", "ts=1")] {
        assert_eq!(gateway.verdict(request), REJECTED);
    }
}

#[test]
fn a_replay_is_known_in_any_spelling_and_under_either_key() {
    let gateway = start("preset = 'stripe'\napp = 'partner'\nreplay = 'reject'", KEY);
    gateway.cli("app rotate-key partner --key the-new-key-of-the-partner");
    let now = jwt::now();
    let [old, new] = [KEY, "the-new-key-of-the-partner"]
        .map(|key| hex::encode(mac(key, &format!("{now}.{{}}"))));
    gateway.forward(stripe(now, &[old.clone(), new.clone()]));
    for signatures in [vec![old], vec![new.to_uppercase()], vec!["00".into(), new]] {
        assert_eq!(gateway.verdict(stripe(now, &signatures)), REJECTED);
    }
    assert_eventually(
        || gateway.metric("rejections_total{reason=\"signature_replayed\""),
        3.0,
    );
}

#[test]
fn it_joins_a_guard_and_takes_the_routes_format() {
    let routes = route(
        "/",
        "theirs+users",
        "rejection = { status = 403, body = '{error}' }",
    );
    let gateway = start(
        &format!("{BY_PARAMS}[tcx]\ndialect = 'laravel'\n[guards.users]\nkind = 'token'{routes}"),
        KEY,
    );
    let token = gateway.pair("users", "1").0;
    let seen = gateway.forward(get(&format!("/?sign={}", hex_mac(""))).bearer(&token));
    assert_eq!(seen.header("x-authenticated-method"), Some("theirs+users"));
    let response = gateway.send(get("/?sign=00").bearer(&token));
    assert_eq!(
        (response.status(), response.text().as_str()),
        (403, "invalid_signature")
    );
}

#[test]
fn the_limits_on_bodies_and_parameters_apply() {
    let gateway = start(
        &format!("{BY_PARAMS}[limits]\nmax_signed_body = 100\nmax_parameters = 3"),
        KEY,
    );
    assert_eq!(
        gateway.verdict(post("/?sign=00").form("a".repeat(101))),
        "413 body_too_large"
    );
    assert_eq!(
        gateway.verdict(post("/?sign=00&a").form("b&c")),
        "413 too_many_parameters"
    );
}

#[test]
fn a_mistake_or_an_unsafe_scheme_is_refused_with_its_line() {
    let stamped = "read = [{ header = 'S', pattern = '{timestamp}.{signature}' }]";
    for (line, message) in [
        ("text = '{boddy}'", "did you mean `body`"),
        ("text = '{sha265({body})}'", "did you mean `sha256`"),
        ("text = '{hex({body}'", "expected )}"),
        ("text = '{nonce}'", "{nonce} is in no pattern"),
        ("text = '{signature}'", "cannot be part of what it signs"),
        ("key = 'fixed'", "anyone could make the signature"),
        ("time = 'unix'", "no clock would be checked"),
        ("time = '%Y'", "the whole date"),
        (
            "read = [{ header = 'S', pattern = '{nonce}{signature}' }]",
            "between two captures",
        ),
        ("algorithm = 'md5'", "without {secret}"),
        (stamped, "read but not signed"),
    ] {
        let gateway = Gateway::new("");
        let file = std::fs::read_to_string(gateway.path("gateway.toml")).unwrap();
        gateway.write(
            "gateway.toml",
            format!("[schemes.s]\npreset = 'github'\napp = 'a'\n{line}\n{file}"),
        );
        let place = if line == stamped || line.starts_with("algorithm") {
            "gateway.toml:1:"
        } else {
            "gateway.toml:4:"
        };
        assert_has(&gateway.error("check"), &[place, message]);
    }
}

#[test]
fn check_warns_of_a_secret_prefix_hash() {
    for (text, warns) in [
        ("{secret}{body}", true),
        ("{secret}{body}{secret}", false),
        ("{body}{secret}.", false),
    ] {
        let gateway = Gateway::new(&format!(
            "schemes.s = {{ preset = 'github', app = 'a', algorithm = 'md5', text = '{text}' }}"
        ));
        assert_eq!(
            gateway.json("check")["warnings"]
                .to_string()
                .contains("length extension"),
            warns,
            "{text}"
        );
    }
}

#[test]
fn a_value_and_a_capture_have_limits() {
    let scheme = "app = 'partner'\nalgorithm = 'hmac-sha256'\ntext = '{nonce}'
        read = [{ param = 's', split = ',', pattern = 'v1={signature}' },
                { param = 's', split = ',', pattern = 'n={nonce}' }]";
    let gateway = start(scheme, KEY);
    let sending = |(nonce, other): (usize, usize)| {
        let (nonce, other) = ("n".repeat(nonce), "x".repeat(other));
        let value = format!("v1={},n={nonce},{other}", hex_mac(&nonce));
        gateway.verdict(post("/").form(format!("s={value}")))
    };
    assert_eq!(
        [(4096, 0), (4097, 0), (1, 63 << 10), (1, 64 << 10)].map(sending),
        ["forwarded", REJECTED, "forwarded", REJECTED]
    );
}

#[test]
fn a_text_of_many_times_the_bodys_size_is_not_held_whole() {
    let gateway = start(
        &BY_PARAMS.replace("{params}", "{hex({percent({percent({body})})})}"),
        KEY,
    );
    let signed = |signature: &str, length| {
        post(&format!("/?sign={signature}")).body("text/plain", "!".repeat(length))
    };
    let text = hex::encode("%2521".repeat(40_000));
    gateway.forward(signed(&hex_mac(&text), 40_000));
    let before = gateway.peak_memory();
    assert_eq!(gateway.verdict(signed("00", 4 << 20)), REJECTED);
    let grown = gateway.peak_memory() - before;
    assert!(grown < 30, "{grown} MiB");
}

//! Guards of kind `attribute`.

use crate::support::*;

fn start() -> Gateway {
    let gateway = Gateway::start(&format!(
        "guards.devices = {{ kind = 'attribute', attribute = 'custom_id', source = {{ json = \
         '/custom_id' }} }}{}",
        route("/", "devices", "")
    ));
    gateway.cli("subject create alpha --attribute custom_id=1001 --attribute other=2002");
    gateway
}

#[test]
fn the_value_finds_its_subject() {
    let gateway = start();
    for value in [json!("1001"), json!(1001)] {
        let seen = gateway.forward(post("/").json(json!({ "custom_id": value })));
        assert_eq!(
            (
                seen.header("x-authenticated-subject"),
                &seen.json()["custom_id"]
            ),
            (Some("alpha"), &value)
        );
    }
    for (body, verdict) in [
        (r#"{"custom_id":"2002"}"#, "401 invalid_token"),
        (r#"{"custom_id":"1001\u0000"}"#, "401 invalid_token"),
        (r#"{"custom_id":["1001"]}"#, "401 invalid_token"),
        (
            r#"{"custom_id":"1001","custom_id":"3"}"#,
            "401 invalid_token",
        ),
        (
            r#"{"custom_id":"1001","Custom_ID":"3"}"#,
            "401 invalid_token",
        ),
        (r#"{"custom_id":"1001""#, "401 invalid_token"),
        (r#"{"custom_id":null}"#, "401 unauthenticated"),
    ] {
        assert_eq!(
            gateway.verdict(post("/").body("application/json", body)),
            verdict,
            "{body}"
        );
    }
}

#[test]
fn a_value_belongs_to_one_subject() {
    let gateway = start();
    assert_has(
        &gateway.error("subject create beta --attribute custom_id=1001"),
        &["another subject"],
    );
    assert_has(
        &gateway.error("subject show beta"),
        &["there is no subject"],
    );
}

#[test]
fn changes_to_a_value_take_effect() {
    let gateway = start();
    let caller = || {
        let is_admitted =
            gateway.verdict(post("/").json(json!({ "custom_id": "1001" }))) == "forwarded";
        is_admitted.then(|| {
            gateway
                .origin
                .last()
                .header("x-authenticated-subject")
                .unwrap()
                .to_owned()
        })
    };

    for (change, expected) in [
        ("show alpha", Some("alpha")),
        ("set alpha --attribute custom_id=", None),
        ("create beta --attribute custom_id=1001", Some("beta")),
        ("disable beta", None),
        ("delete beta", None),
        ("create beta", None),
    ] {
        gateway.cli(&format!("subject {change}"));
        assert_eventually(caller, expected.map(String::from));
    }
}

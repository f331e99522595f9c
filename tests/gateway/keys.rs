//! App keys: rotation, restrictions and encryption at rest.

use crate::support::tcx::authorize;
use crate::support::*;

#[test]
fn both_keys_work_during_the_overlap() {
    let gateway = Gateway::start("");
    let verdicts = |keys: [&str; 3]| keys.map(|key| gateway.verdict(get("/").by("shop", key)));
    let second = text(&gateway.json("app rotate-key shop --overlap 7d"), "key");
    assert_eq!(
        gateway.json("app show shop")["old_key_last_used_at"],
        Value::Null
    );
    assert_eq!(
        verdicts([KEY, &second, "other"]),
        ["forwarded", "forwarded", "TCXPFX"]
    );
    eventually("the old key's use is shown", || {
        gateway.json("app show shop")["old_key_last_used_at"].is_string()
    });
    assert_has(
        &gateway.cli("app show shop"),
        &["old key valid until", "old key last used at"],
    );

    let third = text(&gateway.json("app rotate-key shop --overlap 0s"), "key");
    assert_eventually(
        || verdicts([KEY, &second, &third]),
        ["TCXPFX", "TCXPFX", "forwarded"],
    );
}

#[test]
fn an_app_can_be_held_to_routes_and_addresses() {
    let gateway = Gateway::start(&format!(
        "server.trusted_proxies = ['127.0.0.1']{}{}",
        route("/", "all", ""),
        route("/orders", "all", "name = 'orders'")
    ));
    let from =
        |request: Request, address| gateway.verdict(request.header("X-Forwarded-For", address));
    gateway.cli("app set shop --routes orders --addresses 192.0.2.0/24 2001:db8::/32");
    assert_eventually(
        || {
            [
                "192.0.2.9",
                "2001:db8::1",
                "198.51.100.1",
                "192.0.2.9, 198.51.100.1",
            ]
            .map(|address| from(get("/orders").owtc(), address))
        },
        ["forwarded", "forwarded", "TCXAFX", "TCXAFX"],
    );
    assert_eq!(
        [
            from(get("/").owtc(), "192.0.2.9"),
            from(authorize("shop", ""), "198.51.100.1")
        ],
        ["TCXAFX"; 2]
    );
    gateway.cli("app set shop --routes --addresses");
    assert_eventually(|| gateway.verdict(get("/").owtc()), "forwarded");
}

#[test]
fn clients_move_to_a_stronger_signature_one_at_a_time() {
    let gateway = Gateway::start("");
    gateway.add_app("old");
    gateway.cli("app set shop --signature param");
    assert_eventually(
        || {
            [
                get("/?a=1").signed("a=1"),
                get("/?a=1").owtc(),
                get("/?a=1").by("old", KEY),
            ]
            .map(|r| gateway.verdict(r))
        },
        ["forwarded", "TCXPFX", "forwarded"],
    );
}

#[test]
fn a_store_is_encrypted_and_rekeyed_while_it_serves() {
    let [first, second] = ["1", "2"].map(|digit| digit.repeat(32));
    let mut gateway = Gateway::new("");
    gateway.add_app("shop");
    for (number, settings) in [
        format!("secret = '{first}'"),
        format!("secret = '{second}'\nold_secret = '{first}'"),
    ]
    .iter()
    .enumerate()
    {
        gateway.configure(&format!("[store]\n{settings}"));
        gateway.kill();
        gateway.launch();
        eventually("the warning is logged", || {
            gateway
                .log()
                .matches("run `tcx-gateway store encrypt`")
                .count()
                > number
        });
        gateway.add_app(&format!("app{number}"));
        assert_eq!(gateway.json("store encrypt")["encrypted_apps"], number + 2);
        assert_eq!(
            ["shop", "app0"].map(|app| gateway.verdict(get("/").by(app, KEY))),
            ["forwarded"; 2]
        );
    }
    gateway.kill();
    for (settings, error) in [
        (String::new(), "store.secret is not set"),
        (format!("secret = '{first}'"), "not the one"),
        ("secret.file = 'lost'".into(), "cannot read"),
    ] {
        gateway.configure(&format!("[store]\n{settings}"));
        assert_has(&gateway.error("run"), &[error]);
    }
    gateway.configure(&format!("store.secret = '{second}'"));
    gateway.launch();
    assert_eq!(gateway.verdict(get("/").by("app1", KEY)), "forwarded");
}

//! The store and its cache, on either database.

use crate::support::tcx::{reauthorize, tokens};
use crate::support::*;

#[test]
fn a_commands_change_takes_effect_within_100_ms_and_spares_the_rest_of_the_cache() {
    let gateway = Gateway::start("");
    gateway.add_app("other");
    let access = tokens(gateway.address, "shop").0;
    let master = gateway.json("master-token create --app shop");
    let verdicts = || {
        [
            get("/").owtc(),
            get("/").twtc(&access),
            get("/").ftc(&text(&master, "token")),
        ]
        .map(|request| gateway.verdict(request))
    };
    assert_eq!(verdicts(), ["forwarded"; 3]);
    gateway.forward(get("/").by("other", KEY));
    for (change, expected) in [
        ("app suspend shop".to_owned(), ["TCXAFX"; 3]),
        ("app resume shop".into(), ["forwarded"; 3]),
        ("app deactivate shop".into(), ["TCXAFX"; 3]),
        ("app activate shop".into(), ["forwarded"; 3]),
        (
            "access-token revoke --app shop".into(),
            ["forwarded", "TCXTFX", "forwarded"],
        ),
        (
            format!("master-token revoke {}", master["id"]),
            ["forwarded", "TCXTFX", "TCXMKF"],
        ),
        ("app delete shop".into(), ["TCXAFX"; 3]),
    ] {
        gateway.cli(&change);
        // The manual promises this time.
        sleep(millis(100));
        assert_eq!(verdicts(), expected, "{change}");
    }
    let misses = gateway.metric("cache_misses_total");
    gateway.forward(get("/").by("other", KEY));
    assert_eq!(gateway.metric("cache_misses_total"), misses);
}

#[test]
fn a_new_app_works_at_once() {
    let gateway = Gateway::start("");
    assert_eq!(gateway.verdict(get("/").by("new", KEY)), "TCXAFX");
    gateway.add_app("new");
    assert_eq!(gateway.verdict(get("/").by("new", KEY)), "forwarded");
}

#[test]
fn a_new_app_inherits_nothing_from_a_deleted_one() {
    let gateway = Gateway::start("");
    let (access, refresh) = tokens(gateway.address, "shop");
    gateway.cli("app delete shop");
    assert_has(
        &gateway.error("app activate shop"),
        &["there is no app shop"],
    );
    gateway.add_app("shop");
    assert_eventually(
        || {
            [
                get("/").owtc(),
                get("/").twtc(&access),
                reauthorize("shop", &refresh),
            ]
            .map(|r| gateway.verdict(r))
        },
        ["forwarded", "TCXTFX", "TCXAFX"],
    );
}

#[test]
fn unknown_credentials_neither_grow_the_cache_nor_evict_from_it() {
    let gateway = Gateway::start("store.cache_entries = 64");
    let access = tokens(gateway.address, "shop").0;
    let mut connection = Connection::open(gateway.address);
    gateway.forward(get("/").twtc(&access));
    for number in 0..300 {
        assert_eq!(
            connection
                .send(&get("/").twtc(&format!("unknown{number}")))
                .verdict(),
            "TCXTFX"
        );
        assert_eq!(
            connection
                .send(&get("/").by(&format!("unknown{number}"), KEY))
                .verdict(),
            "TCXAFX"
        );
    }
    let misses = gateway.metric("cache_misses_total");
    gateway.forward(get("/").twtc(&access));
    assert_eq!(
        (
            gateway.metric("cache_entries"),
            gateway.metric("cache_misses_total")
        ),
        (2.0, misses)
    );

    for _ in 0..200 {
        gateway.forward(get("/").twtc(&tokens(gateway.address, "shop").0));
    }
    assert!(gateway.metric("cache_entries{cache=\"tokens\"}") <= 64.0);
}

#[test]
fn dead_tokens_are_pruned_by_the_command_and_in_the_background() {
    let mut gateway = Gateway::new("store.prune_interval = '100ms'");
    gateway.add_app("shop");
    let create = |year: u16| {
        gateway.json(&format!(
            "master-token create --app shop --expires-at {year}-01-01T00:00:00Z"
        ))["id"]
            .clone()
    };
    let live = create(2099);
    let _expired = create(2001);
    let revoked = create(2099);
    gateway.cli(&format!("master-token revoke {revoked}"));
    assert_eq!(gateway.json("prune"), json!({ "pruned": 2 }));
    create(2001);
    gateway.launch();
    eventually("the expired token is pruned", || {
        gateway.json("master-token list").as_array().unwrap().len() == 1
    });
    assert_eq!(gateway.json("master-token list")[0]["id"], live);
}

#[test]
fn commands_that_start_together_share_one_new_store() {
    let gateway = Gateway::new("");
    at_once(6, |number| gateway.add_app(&format!("app{number}")));
    assert_eq!(gateway.json("app list").as_array().unwrap().len(), 6);
}

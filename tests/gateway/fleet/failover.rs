//! Standbys, failovers, restores and schemas: whatever could leave a node with a store that is not
//! the real one.

use crate::support::cable::Cable;
use crate::support::servers::{Postgres, new_database, sql};
use crate::support::tcx::tokens;
use crate::support::*;

fn on(servers: &[std::net::SocketAddr], more: &str) -> Gateway {
    let hosts: Vec<_> = servers.iter().map(ToString::to_string).collect();
    Gateway::new(&format!(
        "[store]\nurl = 'postgres://tcx@{}/postgres{more}'\nmax_stale = '2s'",
        hosts.join(",")
    ))
}

fn with_shop(mut gateway: Gateway) -> Gateway {
    gateway.add_app("shop");
    gateway.launch();
    gateway
}

#[track_caller]
fn await_verdict(gateway: &Gateway, request: &Request, verdict: &str) {
    eventually(verdict, || gateway.verdict(request.clone()) == verdict);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_standby_is_never_read_whatever_the_url_says() {
    let mut primary = Postgres::start(None);
    let standby = primary.standby();
    let mut gateway = with_shop(on(
        &[standby.address, primary.address],
        "?target_session_attrs=any",
    ));
    primary.crash();
    assert_eq!(
        at_once(8, |_| gateway.verdict(get("/").by("unknown", KEY))),
        ["503 store_unavailable"; 8]
    );
    eventually("readiness fails", || {
        get("/readyz").to(gateway.admin).status() == 503
    });
    gateway.await_log("it is a standby");

    primary.launch();
    gateway.await_ready();
    gateway.forward(get("/").owtc());
    standby.sql("SELECT pg_wal_replay_pause()");
    gateway.cli("app suspend shop");
    await_verdict(&gateway, &get("/").owtc(), "TCXAFX");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_node_with_only_a_standby_waits_and_says_so_once() {
    let primary = Postgres::start(None);
    on(&[primary.address], "").add_app("shop");
    let standby = primary.standby();
    let cable = Cable::to(standby.address);
    let mut gateway = on(&[cable.address], "");
    assert_has(
        &gateway.error("app list"),
        &["no server is a writable primary", "it is a standby"],
    );

    gateway.process = Some(Process::start(
        &mut gateway.command(&["run"]),
        &gateway.path("log"),
    ));
    gateway.await_log("listening");
    eventually("the standby has been tried often", || {
        assert_eq!(gateway.verdict(get("/").owtc()), "503 store_unavailable");
        cable.round_trips() > 30
    });
    assert_eq!(get("/readyz").to(gateway.admin).status(), 503);
    assert_eq!(gateway.log().matches("it is a standby").count(), 1);
    assert!(
        gateway.log().matches("ERROR").count() <= 3,
        "{}",
        gateway.log()
    );

    standby.sql("SELECT pg_promote()");
    gateway.await_ready();
    gateway.forward(get("/").owtc());
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_primary_that_is_made_read_only_is_left() {
    let postgres = Postgres::start(None);
    let gateway = with_shop(on(&[postgres.address], ""));
    gateway.forward(get("/").owtc());
    postgres.sql("ALTER SYSTEM SET default_transaction_read_only = on");
    postgres.sql("SELECT pg_reload_conf()");
    await_verdict(&gateway, &get("/").owtc(), "503 store_unavailable");
    gateway.await_log("it is read-only");
}

/// The new primary gives its first change the very number, kind and key that the node has seen
/// last.
#[test]
#[ignore = "needs PostgreSQL"]
fn a_failover_that_takes_the_log_backwards_empties_the_cache() {
    let mut primary = Postgres::start(None);
    on(&[primary.address], "").add_app("shop");
    let copy = primary.copy();
    let cable = Cable::to(copy.address);
    let mut gateway = on(&[primary.address, cable.address], "");
    gateway.launch();
    gateway.cli("app set shop --name Renamed");
    let token = tokens(gateway.address, "shop").0;
    eventually("the change is heard", || {
        gateway
            .forward(get("/").twtc(&token))
            .header("x-authenticated-app-name")
            == Some("Renamed")
    });

    on(&[copy.address], "").cli("app suspend shop");
    primary.crash();
    await_verdict(&gateway, &get("/").owtc(), "TCXAFX");
    gateway.cli("app resume shop");
    await_verdict(&gateway, &get("/").twtc(&token), "TCXTFX");

    // The old primary comes back, unfenced, and the node has to connect again.
    primary.launch();
    cable.forget_connections(cable::Nat::Resets);
    let later = tokens(gateway.address, "shop").0;
    gateway.forward(get("/").twtc(&later));
    assert_eq!(gateway.verdict(get("/").twtc(&token)), "TCXTFX");
}

/// Issuing writes no change, so the restored log ends as the lost one did.
#[test]
#[ignore = "needs PostgreSQL"]
fn a_restore_under_a_running_node_empties_the_cache() {
    let postgres = Postgres::start(None);
    let gateway = with_shop(on(&[postgres.address], ""));
    let dump = postgres.dump("postgres");
    let token = tokens(gateway.address, "shop").0;
    gateway.forward(get("/").twtc(&token));
    postgres.sql(&dump);
    await_verdict(&gateway, &get("/").twtc(&token), "TCXTFX");
    gateway.forward(get("/").owtc());
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_schema_that_is_created_later_hides_nothing() {
    let postgres = Postgres::start(None);
    let database = new_database(&postgres.url());
    let mut gateway = Gateway::new(&format!("store.url = '{database}'"));
    gateway.add_app("shop");
    sql(
        &database,
        "CREATE SCHEMA tcx; CREATE TABLE tcx.apps (theirs text); CREATE TABLE \
        tcx.schema_version ()",
    )
    .unwrap();
    gateway.launch();
    gateway.forward(get("/").owtc());
    assert_eq!(
        sql(
            &database,
            "SELECT count(*) FROM pg_tables WHERE schemaname = 'tcx'"
        )
        .unwrap(),
        ["2"]
    );
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_store_that_left_the_search_path_is_named_and_not_replaced() {
    let postgres = Postgres::start(None);
    let gateway = on(&[postgres.address], "");
    gateway.add_app("shop");
    postgres.sql("ALTER SCHEMA public RENAME TO moved; CREATE SCHEMA public");
    assert_has(
        &gateway.error("app list"),
        &["in the schema moved", "options=-csearch_path%3Dmoved"],
    );
    let apps = |schema: &str| {
        on(
            &[postgres.address],
            &format!("?options=-csearch_path%3D{schema}"),
        )
        .json("app list")
    };
    assert_eq!(
        [apps("moved")[0]["app_id"].clone(), apps("public")],
        [json!("shop"), json!([])]
    );
}

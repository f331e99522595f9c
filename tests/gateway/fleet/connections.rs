//! Reaching a healthy PostgreSQL: URLs, certificates, silent hosts and forgetful NATs.

use crate::support::cable::{Cable, Nat};
use crate::support::certificates::{Authority, Pair};
use crate::support::servers::Postgres;
use crate::support::tcx::{authorize, tokens};
use crate::support::*;

#[test]
#[ignore = "needs PostgreSQL"]
fn connections_that_a_nat_has_forgotten_cost_no_503() {
    let postgres = Postgres::start(None);
    let cable = Cable::to(postgres.address);
    let gateway = Gateway::start(&format!(
        "store.url = 'postgres://tcx@{}/postgres'",
        cable.address
    ));
    for nat in [Nat::Resets, Nat::Drops] {
        let issued = at_once(8, |_| tokens(gateway.address, "shop").0);
        at_once(8, |_| gateway.send(get("/").twtc("unknown")));
        if nat == Nat::Drops {
            // A connection is trusted for a second, and no NAT forgets one sooner.
            outlast(Duration::from_secs(1));
        }
        cable.forget_connections(nat);
        assert_eq!(
            at_once(8, |index| gateway.verdict(get("/").twtc(&issued[index]))),
            ["forwarded"; 8],
            "{nat:?}"
        );
        assert_eq!(
            at_once(8, |_| gateway.verdict(authorize("shop", ""))),
            ["TCXSSS"; 8],
            "{nat:?}"
        );
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_second_host_is_tried_when_the_first_says_nothing() {
    let postgres = Postgres::start(None);
    let silent = Cable::to(postgres.address);
    let gateway = Gateway::start(&format!(
        "store.url = 'postgres://tcx@{},{}/postgres'",
        silent.address, postgres.address
    ));
    silent.set_cut(true);
    gateway.add_app("other");
    outlast(Duration::from_secs(1));
    assert_eq!(gateway.verdict(authorize("other", "")), "TCXSSS");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn urls_that_psql_takes_are_taken() {
    let authority = Authority::new();
    let postgres = Postgres::start(Some(&authority.issue("localhost")));
    let gateway = Gateway::new("");
    gateway.write("ours.pem", authority.pem());
    gateway.write("other.pem", Authority::new().pem());
    let configure = |query: &str| {
        let ip = postgres.address.ip();
        let port = postgres.address.port();
        gateway.configure(&format!(
            "store.url = 'postgres://tcx@localhost:{port}/postgres?hostaddr={ip}&{query}'"
        ));
    };
    for query in [
        "target_session_attrs=primary",
        "target_session_attrs=read-only",
        "gssencmode=disable&client_encoding=UTF8",
        "sslmode=allow&keepalives_idle=30&keepalives_count=2",
        "sslmode=verify-full&sslrootcert=ours.pem&ssl_min_protocol_version=TLSv1.3",
    ] {
        configure(query);
        assert_eq!(gateway.json("app list"), json!([]), "{query}");
    }
    for (query, cause) in [
        ("sslrootcert=other.pem", "certificate"),
        ("gssencmode=require", "`gssencmode`"),
    ] {
        configure(query);
        assert_has(&gateway.error("app list"), &[cause]);
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_self_signed_certificate_is_accepted_if_it_is_the_one_in_ca_file() {
    let own = Pair::self_signed(&["db.test"]);
    let postgres = Postgres::start(Some(&own));
    let gateway = Gateway::new("");
    let configure = |name: &str, trusted: &Pair| {
        gateway.write("ca.pem", &trusted.cert);
        let ip = postgres.address.ip();
        let port = postgres.address.port();
        gateway.configure(&format!(
            "store = {{ url = 'postgres://tcx@{name}:{port}/postgres?hostaddr={ip}', ca_file = \
             'ca.pem' }}"
        ));
    };
    configure("db.test", &own);
    gateway.add_app("shop");
    for (name, trusted) in [
        ("other.test", &own),
        ("db.test", &Pair::self_signed(&["db.test"])),
    ] {
        configure(name, trusted);
        assert_has(&gateway.error("app list"), &["certificate"]);
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_client_certificate_in_the_url_is_presented() {
    let authority = Authority::new();
    let mut postgres = Postgres::start(Some(&authority.issue("localhost")));
    postgres.write("clients.pem", &authority.pem());
    postgres.write(
        "pg_hba.conf",
        "hostssl all all all trust clientcert=verify-ca\nhostnossl all all all trust",
    );
    postgres.sql("ALTER SYSTEM SET ssl_ca_file = 'clients.pem'");
    postgres.crash();
    postgres.launch();

    let gateway = Gateway::new("");
    let client = authority.issue("tcx");
    for (name, pem) in [
        ("ca.pem", authority.pem()),
        ("client.pem", client.cert),
        ("client.key", client.key),
    ] {
        gateway.write(name, pem);
    }
    let ip = postgres.address.ip();
    let port = postgres.address.port();
    let url = format!(
        "host=localhost hostaddr={ip} port={port} user=tcx dbname=postgres sslrootcert=ca.pem"
    );
    gateway.configure(&format!("store.url = '{url}'"));
    assert_has(&gateway.error("app list"), &["client certificate"]);
    gateway.configure(&format!(
        "store.url = '{url} sslcert=client.pem sslkey=client.key'"
    ));
    gateway.add_app("shop");
}

//! Redis as people run it: behind a NAT, with an ACL, with TLS, or as a cluster.

use std::net::SocketAddr;

use crate::support::cable::{Cable, Nat, Trap};
use crate::support::certificates::Pair;
use crate::support::servers::redis_with;
use crate::support::*;

fn config(store: &str) -> String {
    let routes = [
        route("/", "all", "replay = 'reject'"),
        route("/limited", "all", "rate_limit = '2/h'"),
    ];
    format!("store = {{ {store} }}{}", routes.concat())
}

fn on(redis: SocketAddr) -> Gateway {
    Gateway::start(&config(&format!("redis = 'redis://{redis}'")))
}

#[test]
#[ignore = "needs Redis"]
fn a_connection_that_a_nat_has_forgotten_costs_no_503() {
    let server = address();
    let _redis = redis_with(server, &[]);
    let cable = Cable::to(server);
    let gateway = on(cable.address);
    for nat in [Nat::Resets, Nat::Drops] {
        let used = get("/").owtc();
        gateway.forward(used.clone());
        if nat == Nat::Drops {
            // A connection is trusted for a second, and no NAT forgets one sooner.
            outlast(Duration::from_secs(1));
        }
        cable.forget_connections(nat);
        let verdicts = at_once(4, |index| {
            gateway.verdict(if index == 0 {
                used.clone()
            } else {
                get("/").owtc()
            })
        });
        assert_eq!(
            verdicts,
            ["TCXPFX", "forwarded", "forwarded", "forwarded"],
            "{nat:?}"
        );
    }
}

#[test]
#[ignore = "needs Redis"]
fn a_pass_whose_reply_is_lost_is_good_exactly_once() {
    let server = address();
    let _redis = redis_with(server, &[]);
    let cable = Cable::to(server);
    let gateway = on(cable.address);
    gateway.forward(get("/").owtc());
    let trap = Trap {
        message: "tcx-gateway:pass",
        skip: 0,
        arrives: true,
        then_cut: false,
    };
    cable.set_trap(Some(trap));
    let request = get("/").owtc();
    assert_eq!(
        [(); 2].map(|()| gateway.verdict(request.clone())),
        ["forwarded", "TCXPFX"]
    );

    cable.set_trap(Some(Trap {
        then_cut: true,
        ..trap
    }));
    let request = get("/").owtc();
    assert_eq!(gateway.verdict(request.clone()), "503 replay_unavailable");
    cable.set_cut(false);
    eventually("the pass is given back", || {
        gateway.verdict(request.clone()) == "forwarded"
    });
    assert_eq!(gateway.verdict(request), "TCXPFX");
}

#[test]
#[ignore = "needs Redis"]
fn an_error_reply_concerns_its_call_alone() {
    let server = address();
    let _redis = redis_with(
        server,
        &["--user", "default", "on", "nopass", "~*", "+@all", "-time"],
    );
    let gateway = on(server);
    for limited in ["forwarded", "forwarded", "429 rate_limited"] {
        assert_eq!(
            ["/limited", "/"].map(|path| gateway.verdict(get(path).owtc())),
            [limited, "forwarded"]
        );
    }
    assert_eq!(gateway.metric("redis_errors_total"), 3.0);
}

#[test]
#[ignore = "needs Redis"]
fn the_manuals_acl_is_enough() {
    let manual = include_str!("../../../docs/fleet.md");
    let rule = manual
        .lines()
        .find_map(|line| line.trim().strip_prefix("ACL SETUSER "))
        .unwrap();
    let server = address();
    let options: Vec<_> = ["--user"].into_iter().chain(rule.split(' ')).collect();
    let _redis = redis_with(server, &options);
    let gateway = Gateway::start(&config(&format!(
        "redis = 'redis://tcx:PASSWORD@{server}/1'"
    )));
    for path in ["/", "/limited"] {
        gateway.forward(get(path).owtc());
    }
    let database = rusqlite::Connection::open(gateway.path("gateway.db")).unwrap();
    database
        .execute_batch("ALTER TABLE tokens RENAME TO away")
        .unwrap();
    let request = tcx::authorize("shop", "");
    gateway.cli("app set shop --replay reject");
    gateway.await_app_change();
    assert_eq!(gateway.verdict(request.clone()), "TCXERX");
    database
        .execute_batch("ALTER TABLE away RENAME TO tokens")
        .unwrap();
    assert_eq!(gateway.verdict(request), "TCXSSS");
    assert_eq!(gateway.metric("redis_errors_total"), 0.0);
}

#[test]
#[ignore = "needs Redis"]
fn a_cluster_is_refused_at_the_start_by_name() {
    let server = address();
    let gateway = Gateway::new(&config(&format!("redis = 'redis://{server}'")));
    let nodes = gateway.path("nodes.conf");
    let ip = server.ip().to_string();
    let cluster = [
        "--cluster-enabled",
        "yes",
        "--cluster-config-file",
        nodes.to_str().unwrap(),
        "--cluster-announce-ip",
        &ip,
    ];
    let _redis = redis_with(server, &cluster);
    assert_has(
        &gateway.error("run"),
        &["store.redis", "Redis Cluster is not supported"],
    );
}

#[test]
#[ignore = "needs Redis"]
fn a_self_signed_certificate_is_accepted_if_it_is_the_one_in_ca_file() {
    let server = address();
    let own = Pair::self_signed(&[]);
    let files = Gateway::new("");
    let cert = files.write("redis.pem", &own.cert);
    let key = files.write("redis.key", &own.key);
    let port = server.port().to_string();
    let tls = [
        "--tls-cert-file",
        cert.to_str().unwrap(),
        "--tls-key-file",
        key.to_str().unwrap(),
    ];
    let _redis = redis_with(
        server,
        &[
            &tls[..],
            &[
                "--port",
                "0",
                "--tls-port",
                &port,
                "--tls-auth-clients",
                "no",
            ],
        ]
        .concat(),
    );
    let other = files.write("other.pem", Pair::self_signed(&[]).cert);
    for (trusted, verdict) in [(cert, "forwarded"), (other, "503 replay_unavailable")] {
        let gateway = Gateway::start(&config(&format!(
            "redis = 'rediss://{server}', ca_file = {trusted:?}"
        )));
        assert_eq!(gateway.verdict(get("/").owtc()), verdict);
    }
}

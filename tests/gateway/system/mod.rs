//! Against other programs, some of it as root. `make test-system` runs these.

mod acme;
mod browser;
mod frameworks;
mod laravel;
mod oauth1;
mod proxies;
mod schema;
mod sign_in;
mod tls;
mod tutorial;
mod whoami;

use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use crate::support::gateway::BINARY;
use crate::support::jwt::{SECRET, now};
use crate::support::*;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// All that a shell command printed. It must succeed.
#[track_caller]
fn shell(folder: impl AsRef<Path>, script: &str) -> String {
    let output = Command::new("sh")
        .args(["-ec", script])
        .current_dir(folder)
        .output()
        .unwrap();
    let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success(), "{script}\n{printed}");
    printed
}

#[test]
#[ignore = "needs Debian's prometheus"]
fn promtool_accepts_the_rules_the_queries_and_the_metrics() {
    let gateway = crate::telemetry::with_every_metric();
    let dashboard: Value =
        serde_json::from_str(include_str!("../../../monitoring/dashboard.json")).unwrap();
    let queries = dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|panel| panel["targets"].as_array().unwrap());
    let rules: Vec<_> = queries
        .zip(0..)
        .map(|(query, n)| {
            let expr = text(query, "expr").replace("$__rate_interval", "5m");
            json!({
                "record": format!("q{n}"),
                "expr": expr,
            })
        })
        .collect();
    gateway.write(
        "queries.yml",
        json!({ "groups": [{ "name": "dashboard", "rules": rules }] }).to_string(),
    );
    gateway.write("metrics", gateway.metrics());
    let printed = shell(
        gateway.path(""),
        &format!(
            "promtool check metrics <metrics; promtool check rules queries.yml \
             {ROOT}/monitoring/alerts.yml"
        ),
    );
    assert_eq!(printed.matches("SUCCESS").count(), 2);
}

#[test]
#[ignore = "needs Debian's prometheus"]
fn every_alert_fires_in_promtools_test() {
    let tests = include_str!("../../../monitoring/alerts_test.yml");
    let alerts = include_str!("../../../monitoring/alerts.yml")
        .lines()
        .filter_map(|line| line.trim().strip_prefix("- alert: "));
    for alert in alerts {
        assert_has(tests, &[&format!("- alertname: {alert}\n")]);
    }
    assert_has(
        &shell(ROOT, "promtool test rules monitoring/alerts_test.yml"),
        &["SUCCESS"],
    );
}

#[test]
#[ignore = "needs Debian's python3-jwt"]
fn jwts_cross_both_ways_with_pyjwt() {
    let secret = SECRET.repeat(2);
    for algorithm in ["HS256", "HS384", "HS512"] {
        let guard = format!(
            "guards.users = {{ kind = 'jwt', algorithm = '{algorithm}', secret = '{secret}', \
             issuer = 'shop', audience = 'api' }}"
        );
        let gateway = Gateway::start(&format!("{guard}{}", route("/", "users", "")));
        let python = |code: String| {
            shell(
                ROOT,
                &format!("/usr/bin/python3 -c \"import jwt; print({code})\""),
            )
            .trim()
            .to_owned()
        };
        let ours = gateway.pair("users", "ours").0;
        assert_eq!(
            python(format!(
                "jwt.decode('{ours}', '{secret}', ['{algorithm}'], issuer='shop', \
                 audience='api')['sub']"
            )),
            "ours"
        );
        let theirs = python(format!(
            "jwt.encode(dict(sub='theirs', iss='shop', aud='api', exp={}), '{secret}', \
             '{algorithm}')",
            now() + 60
        ));
        assert_eq!(
            gateway
                .forward(get("/").bearer(&theirs))
                .header("x-authenticated-subject"),
            Some("theirs")
        );
    }
}

#[test]
#[ignore = "needs root, for a mount namespace"]
fn a_changed_address_is_picked_up_and_a_failed_look_up_keeps_the_last() {
    let one = Origin::start();
    let two = Origin::start();
    let mut gateway = Gateway::new(&format!(
        "upstreams.legacy = {{ servers = ['inner.test:{}'], resolve_interval = '50ms' }}",
        one.address.port()
    ));
    gateway.add_app("shop");
    gateway.write("hosts", "");
    // With files alone, no look-up leaves the machine.
    gateway.write("nsswitch.conf", "hosts: files\n");
    let script = "mount --bind hosts /etc/hosts && mount --bind nsswitch.conf /etc/nsswitch.conf \
        && exec \"$0\" run";
    gateway.launch_with(
        Command::new("unshare")
            .args(["--mount", "sh", "-c", script, BINARY])
            .current_dir(gateway.path("")),
    );
    assert_eq!(gateway.verdict(get("/").owtc()), "502 upstream_unavailable");

    for origin in [&one, &two] {
        gateway.write("hosts", format!("{} inner.test\n", origin.address.ip()));
        eventually("the address is used", || {
            gateway.send(get("/").owtc()).status() == 200 && origin.hits() > 0
        });
    }
    let failures = || gateway.log().matches("cannot resolve").count();
    let hits = two.hits();
    let before = failures();
    gateway.write("hosts", "");
    eventually("look-ups fail", || failures() > before + 1);
    assert_eq!(
        (gateway.verdict(get("/").owtc()).as_str(), two.hits()),
        ("forwarded", hits + 1)
    );
}

#[test]
#[ignore = "needs dpkg-dev and systemd"]
fn the_package_runs_and_its_unit_is_hardened() {
    let mut gateway = Gateway::new("");
    let folder = gateway.path("");
    let listing = shell(
        &folder,
        &format!("dpkg-deb --vextract \"$({ROOT}/scripts/build-deb {BINARY} .)\" root"),
    );
    assert_has(
        &listing,
        &[
            "man1/tcx-gateway.1.gz",
            "man1/tcx-gateway-app-create.1.gz",
            "completions/tcx-gateway",
            "_tcx-gateway",
            "tcx-gateway.fish",
        ],
    );

    let rooted = |path: &str| gateway.path("root").join(path).display().to_string();
    let unit = std::fs::read_to_string(rooted("lib/systemd/system/tcx-gateway.service")).unwrap();
    assert_has(
        unit.split("[Service]").next().unwrap(),
        &["\nStartLimitIntervalSec=0\n"],
    );
    gateway.write(
        "tcx-gateway.service",
        unit.replace("/usr/bin/tcx-gateway", &rooted("usr/bin/tcx-gateway")),
    );
    assert_eq!(
        shell(
            &folder,
            "systemd-analyze verify --man=no ./tcx-gateway.service"
        ),
        ""
    );
    assert_has(
        &shell(
            &folder,
            "systemd-analyze security --offline=true --threshold=24 ./tcx-gateway.service",
        ),
        &["Overall exposure level"],
    );

    let packaged = std::fs::read_to_string(rooted("etc/tcx-gateway/gateway.toml"))
        .unwrap()
        .replace("/var/lib/tcx-gateway/", "");
    gateway.write("gateway.toml", gateway.readdressed(&packaged));
    gateway.write("gateway.secret", SECRET);
    gateway.add_app("shop");
    let mut packaged = Command::new(rooted("usr/bin/tcx-gateway"));
    gateway.launch_with(packaged.arg("run").current_dir(folder));
    assert_eq!(gateway.verdict(get("/").owtc()), "forwarded");
}

#[test]
#[ignore = "needs root"]
fn root_leaves_no_file_that_the_service_cannot_open() {
    let mut gateway = Gateway::new("store.secret = { file = 'gateway.secret' }");
    let folder = gateway.path("");
    let nobody = 65_534;
    std::os::unix::fs::chown(&folder, Some(nobody), Some(nobody)).unwrap();
    gateway.cli("init --upstream 127.0.0.1:1 --config unused.toml");
    gateway.add_app("shop");
    std::fs::copy(BINARY, gateway.path("tcx-gateway")).unwrap();
    std::fs::set_permissions(
        gateway.path("gateway.toml"),
        std::fs::Permissions::from_mode(0o644),
    )
    .unwrap();
    gateway.launch_with(
        Command::new(gateway.path("tcx-gateway"))
            .arg("run")
            .current_dir(&folder)
            .uid(nobody)
            .gid(nobody),
    );
    gateway.cli("backup backup.db");
    assert_eq!(gateway.verdict(tcx::authorize("shop", "")), "TCXSSS");
    for name in [
        "gateway.db",
        "gateway.db-wal",
        "gateway.db-shm",
        "gateway.secret",
        "unused.toml",
        "backup.db",
    ] {
        assert_eq!(
            gateway.path(name).metadata().unwrap().uid(),
            nobody,
            "{name}"
        );
    }
}

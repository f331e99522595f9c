//! ACME against Pebble, the test authority of Let's Encrypt.

use std::net::SocketAddr;
use std::process::Command;

use tempfile::TempDir;

use super::shell;
use crate::support::certificates::Authority;
use crate::support::servers::{self, Postgres};
use crate::support::*;

const SECRET: &str = "a-store-secret-of-thirty-two-bytes";
const HOUR: u32 = 3_600;

/// It resolves every name to the address `validated`, and validates there.
struct Pebble {
    folder: TempDir,
    directory: SocketAddr,
    management: SocketAddr,
    dns: SocketAddr,
    validated: SocketAddr,
    process: Option<Process>,
    _resolver: Process,
}

impl Pebble {
    fn start(lifetime_seconds: u32) -> Self {
        let folder = TempDir::new().unwrap();
        let [directory, dns, control, validated] = std::array::from_fn(|_| address());
        // Both of its listeners have the one certificate.
        let management = SocketAddr::new(directory.ip(), directory.port() + 1_000);
        let own = Authority::new();
        let pair = own.issue(&directory.ip().to_string());
        let config = json!({ "pebble": {
            "listenAddress": directory.to_string(),
            "managementListenAddress": management.to_string(),
            "certificate": "own.crt",
            "privateKey": "own.key",
            "tlsPort": validated.port(),
            "certificateValidityPeriod": lifetime_seconds,
        }});
        for (name, content) in [
            ("ca.pem", own.pem()),
            ("own.crt", pair.cert),
            ("own.key", pair.key),
            ("pebble.json", config.to_string()),
        ] {
            std::fs::write(folder.path().join(name), content).unwrap();
        }
        let mut resolver = Command::new("pebble-challtestsrv");
        resolver.args(["-http01=", "-https01=", "-tlsalpn01=", "-defaultIPv6="]);
        resolver.arg(format!("-defaultIPv4={}", validated.ip()));
        resolver.args([format!("-dns01={dns}"), format!("-management={control}")]);
        let resolver = Process::serve(
            &mut resolver,
            &folder.path().join("dns.log"),
            dns,
            Signal::KILL,
        );
        let mut pebble = Self {
            folder,
            directory,
            management,
            dns,
            validated,
            process: None,
            _resolver: resolver,
        };
        pebble.launch();
        pebble
    }

    /// With a new root, and no memory of accounts.
    fn launch(&mut self) {
        let mut command = Command::new("pebble");
        command
            .args([
                "-config",
                "pebble.json",
                "-dnsserver",
                &self.dns.to_string(),
            ])
            .envs([("PEBBLE_VA_NOSLEEP", "1"), ("PEBBLE_WFE_NONCEREJECT", "0")])
            .current_dir(self.folder.path());
        let log = self.folder.path().join("log");
        self.process = Some(Process::serve(
            &mut command,
            &log,
            self.directory,
            Signal::KILL,
        ));
        let root = format!("https://{}/roots/0", self.management);
        let curl = "curl -sS --noproxy '*' --retry 5 --retry-connrefused --cacert ca.pem";
        shell(self.folder.path(), &format!("{curl} {root} -o root.pem"));
    }

    fn config(&self, listen: SocketAddr, domains: &[&str]) -> String {
        format!(
            "store.secret = '{SECRET}'
             tls.listen = ['{listen}']
             tls.acme.domains = {domains:?}
             tls.acme.email = 'ops@api.test'
             tls.acme.directory = 'https://{}/dir'
             tls.acme.ca_file = {:?}\n",
            self.directory,
            self.folder.path().join("ca.pem")
        )
    }

    fn gateway(&self, domains: &[&str]) -> Gateway {
        Gateway::start(&self.config(self.validated, domains))
    }

    /// Whether curl verifies the certificate for `name` at `address`, and gets a response.
    fn vouches_for(&self, name: &str, address: SocketAddr) -> bool {
        let mut curl = Command::new("curl");
        curl.args(["-s", "--noproxy", "*", "--cacert", "root.pem"])
            .args([
                "--connect-to",
                &format!("::{address}"),
                &format!("https://{name}/"),
            ])
            .current_dir(self.folder.path());
        String::from_utf8_lossy(&curl.output().unwrap().stdout).contains("TCXREQ")
    }

    fn issued(&self) -> usize {
        let log = std::fs::read_to_string(self.folder.path().join("log")).unwrap();
        log.matches("Issued certificate").count()
    }
}

fn expiry(gateway: &Gateway) -> f64 {
    gateway.metric("certificate_expiry_timestamp_seconds")
}

fn orders(gateway: &Gateway, result: &str) -> f64 {
    gateway.metric(&format!("acme_orders_total{{result=\"{result}\"}}"))
}

#[test]
#[ignore = "needs Debian's pebble"]
fn a_certificate_is_ordered_once_and_outlives_a_restart_and_a_new_secret() {
    let pebble = Pebble::start(HOUR);
    let domains = ["api.test", "WWW.api.test."];
    let mut gateway = pebble.gateway(&domains);
    eventually("there is a certificate", || expiry(&gateway) > 0.0);
    assert!(pebble.vouches_for("api.test", pebble.validated));
    assert!(pebble.vouches_for("www.api.test", pebble.validated));
    assert!(!pebble.vouches_for("other.test", pebble.validated));
    let stored = String::from_utf8_lossy(&gateway.stored_bytes()).into_owned();
    assert!(!stored.contains("PRIVATE KEY") && !stored.contains("key_pkcs8"));

    gateway.kill();
    let renewed = pebble
        .config(pebble.validated, &domains)
        .replace(SECRET, ADMIN);
    gateway.configure(&format!("{renewed}store.old_secret = '{SECRET}'"));
    gateway.cli("store encrypt");
    gateway.configure(&renewed);
    gateway.launch();
    assert!(pebble.vouches_for("api.test", pebble.validated));
    assert_eq!(pebble.issued(), 1);

    gateway.configure(&renewed.replace("WWW", "shop"));
    assert!(gateway.reload());
    eventually("the new name is served", || {
        pebble.vouches_for("shop.api.test", pebble.validated)
    });
    assert_eq!(pebble.issued(), 2);
}

#[test]
#[ignore = "needs Debian's pebble"]
fn the_old_certificate_stays_through_an_outage_and_is_then_renewed() {
    let mut pebble = Pebble::start(15);
    let gateway = pebble.gateway(&["api.test"]);
    eventually("there is a certificate", || expiry(&gateway) > 0.0);
    let first = expiry(&gateway);
    pebble.process = None;
    eventually("a renewal fails", || orders(&gateway, "failure") > 0.0);
    assert_eq!(expiry(&gateway), first);
    let insecure = format!("curl -sk --noproxy '*' https://{}/", pebble.validated);
    assert_has(&shell("/", &insecure), &["TCXREQ"]);

    pebble.launch();
    eventually("it is renewed", || expiry(&gateway) > first);
    assert!(pebble.vouches_for("api.test", pebble.validated));
}

#[test]
#[ignore = "needs Debian's pebble"]
fn a_refusal_is_logged_with_its_cause_and_only_a_reload_ends_the_pause() {
    let pebble = Pebble::start(HOUR);
    let mut gateway = Gateway::start(&pebble.config(address(), &["api.test"]));
    gateway.await_log("api.test was not validated");
    eventually("the pause is stored", || {
        String::from_utf8_lossy(&gateway.stored_bytes()).contains("was not validated")
    });
    gateway.kill();
    gateway.configure(&pebble.config(pebble.validated, &["api.test"]));
    gateway.launch();
    sleep(millis(2_000));
    assert_eq!(pebble.issued(), 0);
    assert!(gateway.reload());
    eventually("there is a certificate", || expiry(&gateway) > 0.0);
}

#[test]
#[ignore = "needs Debian's pebble and postgresql"]
fn a_fleet_orders_once_and_another_node_responds_to_the_challenge() {
    let pebble = Pebble::start(HOUR);
    let postgres = Postgres::start(None);
    let store = format!("store.url = {:?}", servers::new_database(&postgres.url()));
    // The only node that Pebble can reach has no authority, so it cannot be the one that orders.
    let reachable = pebble.config(pebble.validated, &["api.test"]);
    let reachable = reachable.replace(&pebble.directory.to_string(), &address().to_string());
    let _responder = Gateway::start(&(reachable + &store));

    let addresses = [address(), address(), address()];
    let nodes = at_once(addresses.len(), |index| {
        let mut node = Gateway::new(&(pebble.config(addresses[index], &["api.test"]) + &store));
        node.launch();
        node
    });
    for address in addresses {
        eventually("the node serves it", || {
            pebble.vouches_for("api.test", address)
        });
    }
    assert_eq!(pebble.issued(), 1);
    assert_eq!(
        nodes
            .iter()
            .map(|node| orders(node, "failure"))
            .sum::<f64>(),
        0.0
    );
}

//! The gateway against the proxies that people keep for their speed, each checking an API key.

mod proxies;

use crate::clients::Client;
use crate::contenders::{Contender, Stage};
use crate::measure::{Case, Plan, megabytes};
use crate::partners::{secret, with_keys};
use crate::support::*;
use crate::workload::{closing, shuffled};

const CALLERS: usize = 1_000;
const IDLE_CONNECTIONS: usize = 10_000;

pub struct Traffic {
    name: &'static str,
    requests: Vec<Request>,
    client: Client,
}

impl Traffic {
    pub fn to<'a>(&self, name: &'a str, contender: &'a Contender) -> Case<'a> {
        Case::new(name, contender, &self.requests).sent_by(self.client)
    }
}

pub fn gateway(stage: &Stage) -> Contender {
    with_keys(stage, CALLERS, None)
}

fn keyed(request: Request, caller: usize) -> Request {
    request.header("X-API-Key", secret(caller % CALLERS))
}

pub fn every_traffic() -> Vec<Traffic> {
    let downloads = |path| shuffled(0, |caller| keyed(get(path), caller));
    // Few, since wrk reads them all first, and a slow case would take long to send them once.
    let few = |path| downloads(path)[..CALLERS].to_vec();
    let uploads = |size| {
        let upload = post("/upload").body("text/plain", "x".repeat(size));
        Vec::from_iter((0..100).map(|caller| keyed(upload.clone(), caller)))
    };
    let wrk = |connections, tls| Client::Wrk { connections, tls };
    let handshakes = |resumes| Client::Handshakes { resumes };
    [
        ("Small responses", downloads("/"), wrk(64, false)),
        ("One connection", downloads("/"), wrk(1, false)),
        (
            "A connection for each request",
            closing(&few("/")),
            wrk(64, false),
        ),
        ("10 kB", downloads("/files/10kB"), wrk(64, false)),
        ("100 kB", few("/files/100kB"), wrk(64, false)),
        ("1 MB", few("/files/1MB"), wrk(16, false)),
        ("Uploads of 2 kB", uploads(2_000), wrk(64, false)),
        ("Uploads of 100 kB", uploads(100_000), wrk(64, false)),
        ("TLS", downloads("/"), wrk(64, true)),
        ("TLS, 100 kB", few("/files/100kB"), wrk(64, true)),
        ("TLS and HTTP/2", few("/"), Client::H2load),
        (
            "A full handshake for each request",
            closing(&few("/")),
            handshakes(false),
        ),
        ("A resumed one", closing(&few("/")), handshakes(true)),
    ]
    .map(|(name, requests, client)| Traffic {
        name,
        requests,
        client,
    })
    .into()
}

pub fn run(stage: &Stage, plan: &Plan) {
    let gateway = gateway(stage);
    let peers = proxies::start(stage);
    let wrong = get("/").header("X-API-Key", secret(CALLERS));
    println!("The gateway's requests a second over each peer's, and CPU µs for a request:\n");
    for traffic in every_traffic() {
        let others = peers.iter().map(|(name, peer)| (*name, peer));
        let all = [("gateway", &gateway)].into_iter().chain(others);
        let cases = all.map(|(name, contender)| traffic.to(name, contender).refusing(&wrong));
        let runs = plan.run(cases.collect());
        print!("| {} | {} µs", traffic.name, runs[0].cpu_micros());
        for ((name, _), run) in peers.iter().zip(&runs[1..]) {
            print!(
                " | {name} {}, {} µs",
                runs[0].against(run),
                run.cpu_micros()
            );
        }
        println!(" |");
    }
}

pub fn idle(stage: &Stage, _: &Plan) {
    let mut all = proxies::start(stage);
    all.insert(0, ("gateway", gateway(stage)));
    for (name, contender) in all {
        let used_connection = || {
            let mut connection = Connection::open(contender.address);
            assert_eq!(connection.send(&keyed(get("/"), 0)).status(), 200);
            connection.0.into_inner()
        };
        used_connection();
        let before = megabytes(contender.pid, "VmRSS");
        let open: Vec<_> = (0..IDLE_CONNECTIONS).map(|_| used_connection()).collect();
        let after = megabytes(contender.pid, "VmRSS");
        println!(
            "{name}: {before:.1} MB, and {after:.1} MB with {} idle connections",
            open.len()
        );
    }
}

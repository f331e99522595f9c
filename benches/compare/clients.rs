//! The programs that send a case's requests, from core 1.

use std::path::Path;
use std::process::Command;

use crate::contenders::{Contender, pinned};
use crate::support::Request;

#[derive(Clone, Copy)]
pub enum Client {
    Wrk {
        connections: usize,
        tls: bool,
    },
    /// Over TLS and HTTP/2. It repeats the first request.
    H2load,
    /// A new TLS connection for each repeat of the first request.
    Handshakes {
        resumes: bool,
    },
}

pub struct Load<'a> {
    pub contender: &'a Contender,
    /// Each ends in NUL.
    pub requests: &'a Path,
    pub first: &'a Request,
    /// How many requests earlier runs have sent.
    pub skipped: usize,
    pub status: u16,
    pub seconds: usize,
}

impl Client {
    pub const USUAL: Self = Self::Wrk {
        connections: 64,
        tls: false,
    };

    pub fn command(self, load: &Load<'_>) -> Command {
        match self {
            Self::Wrk { connections, tls } => wrk(load, connections, tls),
            Self::H2load => h2load(load),
            Self::Handshakes { resumes } => {
                let mut own = pinned("1", std::env::current_exe().unwrap());
                own.args(["handshakes", if resumes { "resumed" } else { "full" }])
                    .arg(load.contender.tls_address.unwrap().to_string())
                    .arg(&load.contender.authority)
                    .arg(load.seconds.to_string())
                    .arg(String::from_utf8(load.first.bytes()).unwrap());
                own
            }
        }
    }

    /// Requests, microseconds, the 99th percentile in microseconds if it is known, and failures.
    pub fn result(self, printed: &str) -> [f64; 4] {
        match self {
            Self::Wrk { .. } | Self::Handshakes { .. } => numbers_after(printed, "RESULT "),
            Self::H2load => h2load_result(printed),
        }
    }
}

fn wrk(load: &Load<'_>, connections: usize, tls: bool) -> Command {
    let url = if tls {
        format!("https://{}", load.contender.tls_address.unwrap())
    } else {
        format!("http://{}", load.contender.address)
    };
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/benches/compare/load.lua");
    let mut wrk = pinned("1", "wrk");
    wrk.args(["-t1", "--timeout", "10s", "-s", script])
        .args([format!("-c{connections}"), format!("-d{}s", load.seconds)])
        .args([&url, "--"])
        .arg(load.requests)
        .args([load.status.to_string(), load.skipped.to_string()]);
    wrk
}

/// Eight connections with eight requests each, as many in all as wrk has.
fn h2load(load: &Load<'_>) -> Command {
    let mut h2load = pinned("1", "h2load");
    h2load.args(["-c8", "-m8", &format!("-D{}", load.seconds)]);
    for (name, value) in &load.first.headers {
        h2load.args(["-H", &format!("{name}: {value}")]);
    }
    let address = load.contender.tls_address.unwrap();
    h2load.arg(format!("https://{address}{}", load.first.target));
    h2load
}

/// The numbers on the line of `printed` that begins with `start`.
fn numbers_after<const N: usize>(printed: &str, start: &str) -> [f64; N] {
    let line = printed
        .lines()
        .find_map(|line| line.strip_prefix(start))
        .expect(printed);
    let numbers: Vec<f64> = line
        .split(' ')
        .filter_map(|word| word.parse().ok())
        .take(N)
        .collect();
    numbers.try_into().expect(line)
}

fn h2load_result(printed: &str) -> [f64; 4] {
    assert!(printed.contains("Application protocol: h2"), "{printed}");
    let [rate] = numbers_after(printed, "finished in ");
    let [_total, _started, _done, succeeded, failed] = numbers_after(printed, "requests: ");
    [succeeded, succeeded / rate * 1e6, f64::NAN, failed]
}

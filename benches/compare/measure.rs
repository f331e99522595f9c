//! Runs a client against each case in turn, round after round, and reports medians.

use std::cell::Cell;
use std::io::Write;
use std::process::{Child, Stdio};

use tempfile::NamedTempFile;

use crate::clients::{Client, Load};
use crate::contenders::Contender;
use crate::support::{Connection, Request, process};

pub struct Plan {
    pub rounds: usize,
    seconds: usize,
}

pub struct Case<'a> {
    name: &'a str,
    contender: &'a Contender,
    requests: NamedTempFile,
    count: usize,
    first: Request,
    /// Each run of wrk goes on where the last one stopped.
    sent: Cell<usize>,
    status: u16,
    beside: Option<Box<Case<'a>>>,
    client: Client,
}

pub struct Sample {
    pub rate: f64,
    pub rate_beside: f64,
    cpu_micros: f64,
    p99_millis: f64,
    pub megabytes: f64,
}

pub struct Run {
    name: String,
    pub samples: Vec<Sample>,
}

pub fn setting(variable: &str, default: usize) -> usize {
    std::env::var(variable).map_or(default, |number| number.parse().expect(variable))
}

impl Plan {
    pub const BRIEF: Self = Self {
        rounds: 1,
        seconds: 1,
    };

    pub fn from_environment() -> Self {
        Self {
            rounds: setting("BENCH_ROUNDS", 21),
            seconds: setting("BENCH_SECONDS", 1),
        }
    }

    pub fn run(&self, cases: Vec<Case<'_>>) -> Vec<Run> {
        cases.iter().for_each(Case::warm_up);
        let mut runs: Vec<_> = cases
            .iter()
            .map(|case| Run {
                name: case.name.into(),
                samples: Vec::new(),
            })
            .collect();
        // Forwards and backwards in turn, so that no case always comes after the one that it is set
        // against.
        let mut order: Vec<usize> = (0..cases.len()).collect();
        for _ in 0..self.rounds {
            for &index in order.iter() {
                runs[index].samples.push(cases[index].sample(self.seconds));
            }
            order.reverse();
        }
        runs
    }
}

impl<'a> Case<'a> {
    pub fn new(name: &'a str, contender: &'a Contender, requests: &[Request]) -> Self {
        let mut file = NamedTempFile::new().unwrap();
        file.write_all(
            &requests
                .iter()
                .flat_map(|request| [request.bytes(), vec![0]].concat())
                .collect::<Vec<_>>(),
        )
        .unwrap();
        Self {
            name,
            contender,
            requests: file,
            count: requests.len(),
            first: requests[0].clone(),
            sent: Cell::new(0),
            status: 200,
            beside: None,
            client: Client::USUAL,
        }
    }

    pub fn expecting(self, status: u16) -> Self {
        Self { status, ..self }
    }

    /// Makes sure that a rival's check is really on.
    pub fn refusing(self, forged: &Request) -> Self {
        assert_eq!(
            Connection::open(self.contender.address)
                .write(forged.bytes())
                .read_head()
                .status(),
            401,
            "{}",
            self.name
        );
        self
    }

    /// With `other` loading the same proxy at the same time.
    pub fn beside(self, other: Self) -> Self {
        Self {
            beside: Some(other.into()),
            ..self
        }
    }

    pub fn sent_by(self, client: Client) -> Self {
        Self { client, ..self }
    }

    /// Sends every request once, so that caches are as full as they get.
    fn warm_up(&self) {
        while self.sent.get() < self.count {
            self.sample(1 + self.count / 25_000);
        }
    }

    pub fn sample(&self, seconds: usize) -> Sample {
        let cpu_before = cpu_nanos(self.contender.pid);
        let own = self.start(seconds);
        let beside = self
            .beside
            .as_ref()
            .map(|other| (other, other.start(seconds)));
        let [requests, micros, p99] = self.finish(own);
        let [other_requests, ..] = beside.map_or([0.0; 3], |(other, client)| other.finish(client));
        if let Some(other) = &self.beside {
            // It waits behind whatever the flood has left, which must not run in the next turn.
            other.first.to(other.contender.address);
        }
        Sample {
            rate: requests / micros * 1e6,
            rate_beside: other_requests / micros * 1e6,
            cpu_micros: (cpu_nanos(self.contender.pid) - cpu_before)
                / 1e3
                / (requests + other_requests),
            p99_millis: p99 / 1e3,
            megabytes: megabytes(self.contender.pid, "VmRSS"),
        }
    }

    fn start(&self, seconds: usize) -> Child {
        let load = Load {
            contender: self.contender,
            requests: self.requests.path(),
            first: &self.first,
            skipped: self.sent.get(),
            status: self.status,
            seconds,
        };
        let mut command = self.client.command(&load);
        command.stdout(Stdio::piped()).spawn().unwrap()
    }

    /// Requests, microseconds, and the 99th percentile in microseconds.
    fn finish(&self, client: Child) -> [f64; 3] {
        let printed = String::from_utf8(client.wait_with_output().unwrap().stdout).unwrap();
        let [requests, micros, p99, failed] = self.client.result(&printed);
        assert!(
            failed == 0.0 && requests > 0.0,
            "{}: {failed} requests did not get {}\n{printed}",
            self.name,
            self.status
        );
        self.sent.set(self.sent.get() + requests as usize);
        [requests, micros, p99]
    }
}

/// Zero once the process is gone.
pub fn megabytes(pid: u32, field: &str) -> f64 {
    process::memory(pid, field).unwrap_or(0) as f64 * 1.024 / 1e3
}

/// Of all the process's threads, in the kernel and out.
fn cpu_nanos(pid: u32) -> f64 {
    let threads = std::fs::read_dir(format!("/proc/{pid}/task")).unwrap();
    let statistics = threads
        .filter_map(|thread| std::fs::read_to_string(thread.ok()?.path().join("schedstat")).ok());
    statistics
        .map(|line| line.split(' ').next().unwrap().parse::<f64>().unwrap())
        .sum()
}

/// The median, with the quartiles.
fn spread(values: impl Iterator<Item = f64>, decimals: usize) -> String {
    let mut values: Vec<f64> = values.collect();
    if values.iter().any(|value| value.is_nan()) {
        return String::new();
    }
    values.sort_by(f64::total_cmp);
    format!(
        "{:.decimals$} ({:.decimals$}–{:.decimals$})",
        values[values.len() / 2],
        values[values.len() / 4],
        values[values.len() * 3 / 4]
    )
}

pub fn report_ratio(what: &str, ratios: impl Iterator<Item = f64>) {
    println!("{what}: {}", spread(ratios, 2));
}

impl Run {
    /// Its requests a second over those of `base`, within each round.
    pub fn against(&self, base: &Self) -> String {
        self.ratio(base, |own, base| own.rate / base.rate)
    }

    fn ratio(&self, base: &Self, of: fn(&Sample, &Sample) -> f64) -> String {
        let pairs = self.samples.iter().zip(&base.samples);
        spread(pairs.map(|(own, base)| of(own, base)), 2)
    }

    pub fn cpu_micros(&self) -> String {
        spread(self.samples.iter().map(|sample| sample.cpu_micros), 0)
    }
}

/// `ratios` are pairs of indexes. Each is taken within a round, where the machine's speed is about
/// the same for both.
pub fn report_runs(runs: &[Run], ratios: &[(usize, usize)]) {
    println!(
        "| Case | Requests/s | CPU µs per request | p99 ms | Memory MB |\n|---|---|---|---|---|"
    );
    for Run { name, samples } in runs {
        let column =
            |value: fn(&Sample) -> f64, decimals| spread(samples.iter().map(value), decimals);
        let columns = [
            column(|s| s.rate, 0),
            column(|s| s.cpu_micros, 1),
            column(|s| s.p99_millis, 1),
            column(|s| s.megabytes, 0),
        ];
        println!("| {name} | {} |", columns.join(" | "));
    }
    println!(
        "\n| Case | Against | By requests/s | By requests per CPU second |\n|---|---|---|---|"
    );
    for (case, base) in ratios
        .iter()
        .map(|&(case, base)| (&runs[case], &runs[base]))
    {
        println!(
            "| {} | {} | {} | {} |",
            case.name,
            base.name,
            case.against(base),
            case.ratio(base, |own, base| base.cpu_micros / own.cpu_micros)
        );
    }
}

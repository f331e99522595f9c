//! The binary, with a folder, a configuration and an origin of its own.

use std::io::Write;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{Command, Output, Stdio};

use serde_json::Value;
use tempfile::TempDir;

use super::{
    KEY, Origin, Process, Request, Response, Signal, address, eventually, get, process, servers,
    text,
};

pub const BINARY: &str = env!("CARGO_BIN_EXE_tcx-gateway");
/// When set, every gateway gets a database of its own on this server in place of a file.
pub const POSTGRES: &str = "TEST_POSTGRES_URL";

/// A route to the test's origin. `more` is further lines of TOML.
pub fn route(path: &str, auth: &str, more: &str) -> String {
    format!(
        "\n[[routes]]\npath = {path:?}\nupstream = \"legacy\"\nauth = {:?}\n{more}\n",
        auth.split(' ').collect::<Vec<_>>()
    )
}

pub struct Gateway {
    pub process: Option<Process>,
    pub address: SocketAddr,
    pub admin: SocketAddr,
    pub origin: Origin,
    database: Option<String>,
    folder: TempDir,
}

impl Gateway {
    /// Not started, and with an empty store. What `config` leaves out is filled in; without routes,
    /// `/` takes any app.
    pub fn new(config: &str) -> Self {
        let database = std::env::var(POSTGRES)
            .ok()
            .map(|server| servers::new_database(&server));
        let gateway = Self {
            process: None,
            address: address(),
            admin: address(),
            origin: Origin::start(),
            database,
            folder: TempDir::new().unwrap(),
        };
        gateway.configure(config);
        gateway
    }

    /// Started, with the app `shop`.
    pub fn start(config: &str) -> Self {
        let mut gateway = Self::new(config);
        gateway.add_app("shop");
        gateway.launch();
        gateway
    }

    pub fn configure(&self, config: &str) {
        let mut config: toml::Table = config.parse().unwrap();
        let store = self
            .database
            .as_ref()
            .map(|url| format!("url = {url:?}"))
            .unwrap_or_default();
        let listen = self.address;
        let admin = self.admin;
        let origin = self.origin.address;
        let defaults = format!(
            "server.listen = ['{listen}']\nadmin.listen = '{admin}'\nlog.access = 'access.log'\n\
             upstreams.legacy.servers = ['{origin}']
             [store]\n{store}\n{}",
            route("/", "all", "")
        );
        fill_in(&mut config, defaults.parse().unwrap());
        // Renamed into place, as a reload may be reading it.
        std::fs::rename(
            self.write("next.toml", config.to_string()),
            self.path("gateway.toml"),
        )
        .unwrap();
    }

    /// `text` with this test's addresses in place of those that the manual uses.
    pub fn readdressed(&self, text: &str) -> String {
        let addresses = [
            (8080, self.address),
            (9090, self.admin),
            (8000, self.origin.address),
        ];
        addresses.iter().fold(text.into(), |text, (port, own)| {
            text.replace(&format!("127.0.0.1:{port}"), &own.to_string())
        })
    }

    pub fn launch(&mut self) {
        self.launch_with(&mut self.command(&["run"]));
    }

    pub fn launch_with(&mut self, command: &mut Command) {
        self.process = Some(Process::start(command, &self.path("log")));
        self.await_ready();
    }

    pub fn await_ready(&mut self) {
        eventually("the gateway is ready", || {
            assert!(
                self.process.as_mut().unwrap().exited().is_none(),
                "the gateway exited: {}",
                self.log()
            );
            get("/readyz")
                .try_to(self.admin)
                .is_ok_and(|response| response.status() == 200)
        });
    }

    /// As by `kill -9`.
    pub fn kill(&mut self) {
        self.process = None;
    }

    pub fn signal(&self, signal: Signal) {
        self.process.as_ref().unwrap().signal(signal);
    }

    /// Sends SIGHUP, and returns whether the file was taken.
    pub fn reload(&self) -> bool {
        let count = |result: &str| self.metric(&format!("reloads_total{{result=\"{result}\"}}"));
        let good = count("success");
        let bad = count("failure");
        self.signal(Signal::HUP);
        eventually("a reload ends", || {
            count("success") + count("failure") > good + bad
        });
        count("success") > good
    }

    pub fn send(&self, request: Request) -> Response {
        request.to(self.address)
    }

    pub fn verdict(&self, request: Request) -> String {
        self.send(request).verdict()
    }

    /// What the origin saw of a request that must be admitted.
    #[track_caller]
    pub fn forward(&self, request: Request) -> super::Seen {
        assert_eq!(self.verdict(request), "forwarded");
        self.origin.last()
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(BINARY);
        command.args(arguments).current_dir(self.folder.path());
        command
    }

    pub fn run(&self, arguments: &[&str], input: &[u8]) -> Output {
        let mut child = self
            .command(arguments)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let _ = child.stdin.take().unwrap().write_all(input);
        child.wait_with_output().unwrap()
    }

    /// The output of a command that must succeed. `line` is split at its spaces.
    #[track_caller]
    pub fn cli(&self, line: &str) -> String {
        self.cli_with(&line.split(' ').collect::<Vec<_>>(), b"")
    }

    #[track_caller]
    pub fn cli_with(&self, arguments: &[&str], input: &[u8]) -> String {
        let output = self.run(arguments, input);
        assert!(
            output.status.success(),
            "{arguments:?}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        String::from_utf8(output.stdout).unwrap()
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.cli(&format!("{line} --json"))).unwrap()
    }

    /// The message of a command that must fail, and not by a panic.
    #[track_caller]
    pub fn error(&self, line: &str) -> String {
        let output = self.run(&line.split(' ').collect::<Vec<_>>(), b"");
        assert!(
            matches!(output.status.code(), Some(1 | 2)),
            "{line}: {output:?}"
        );
        String::from_utf8(output.stderr).unwrap()
    }

    pub fn add_app(&self, id: &str) {
        self.cli(&format!("app create --name {id} --app-id {id} --key {KEY}"));
    }

    /// The access and the refresh token of a new pair.
    pub fn pair(&self, guard: &str, subject_and_more: &str) -> (String, String) {
        let issued = self.json(&format!(
            "token create --pair --guard {guard} --subject {subject_and_more}"
        ));
        (
            text(&issued, "access_token"),
            text(&issued, "refresh_token"),
        )
    }

    pub fn metrics(&self) -> String {
        get("/metrics").to(self.admin).text()
    }

    /// The sum of the series that begin with `tcx_gateway_` and `start`.
    pub fn metric(&self, start: &str) -> f64 {
        let start = format!("tcx_gateway_{start}");
        self.metrics()
            .lines()
            .filter(|line| line.starts_with(&start))
            .map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap())
            .sum()
    }

    #[track_caller]
    pub fn await_rejection(&self, reason: &str) {
        eventually(reason, || {
            self.metric(&format!("rejections_total{{reason=\"{reason}\"")) > 0.0
        });
    }

    /// Waits until a change to the only app in the cache has reached this gateway, without sending
    /// it a request.
    pub fn await_app_change(&self) {
        eventually("the cached app is dropped", || {
            self.metric("cache_entries{cache=\"apps\"}") == 0.0
        });
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.path("log")).unwrap_or_default()
    }

    #[track_caller]
    pub fn await_log(&self, part: &str) {
        eventually(part, || self.log().contains(part));
    }

    /// The most memory that the process has had, in MiB.
    pub fn peak_memory(&self) -> u64 {
        process::memory(self.process.as_ref().unwrap().id(), "VmHWM").unwrap() / 1024
    }

    /// Changes the store behind the gateway's back, on either database.
    pub fn sql(&self, statements: &str) {
        match &self.database {
            Some(url) => drop(servers::sql(url, statements).unwrap()),
            None => rusqlite::Connection::open(self.path("gateway.db"))
                .unwrap()
                .execute_batch(statements)
                .unwrap(),
        }
    }

    /// Every byte of a SQLite store.
    pub fn stored_bytes(&self) -> Vec<u8> {
        ["gateway.db", "gateway.db-wal"]
            .iter()
            .flat_map(|name| std::fs::read(self.path(name)).unwrap_or_default())
            .collect()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        std::fs::write(self.path(name), content).unwrap();
        self.path(name)
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        let log = self.log();
        if std::thread::panicking() {
            eprintln!(
                "the gateway's log ends:\n{}",
                log.lines()
                    .skip(log.lines().count().saturating_sub(15))
                    .collect::<Vec<_>>()
                    .join("\n")
            );
        } else {
            assert!(!log.contains("panicked"), "{log}");
        }
    }
}

fn fill_in(table: &mut toml::Table, defaults: toml::Table) {
    for (key, default) in defaults {
        if let (toml::Value::Table(own), toml::Value::Table(inner)) =
            (table.entry(key).or_insert(default.clone()), default)
        {
            fill_in(own, inner);
        }
    }
}

//! Throwaway PostgreSQL and Redis servers, from Debian's packages.

use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use tempfile::TempDir;

use super::certificates::Pair;
use super::{Process, Signal, address, eventually};

const NOBODY: u32 = 65_534;

/// Runs statements, and returns the first column of each row.
pub fn sql(url: &str, statements: &str) -> Result<Vec<String>, tokio_postgres::Error> {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap()
        .block_on(async {
            let (client, connection) = tokio_postgres::connect(url, tokio_postgres::NoTls).await?;
            tokio::spawn(connection);
            let first = |message| {
                if let tokio_postgres::SimpleQueryMessage::Row(row) = message {
                    row.get(0).map(str::to_owned)
                } else {
                    None
                }
            };
            Ok(client
                .simple_query(statements)
                .await?
                .into_iter()
                .filter_map(first)
                .collect())
        })
}

/// Returns its URL.
pub fn new_database(server: &str) -> String {
    let name = format!("test_{}", fastrand::u64(..));
    let url = format!("{server}/postgres");
    let create = format!("CREATE DATABASE {name}");
    // On a thread of its own, since some tests run inside a runtime.
    std::thread::spawn(move || sql(&url, &create))
        .join()
        .unwrap()
        .unwrap();
    format!("{server}/{name}")
}

pub struct Postgres {
    process: Option<Process>,
    pub address: SocketAddr,
    folder: TempDir,
}

impl Postgres {
    pub fn start(tls: Option<&Pair>) -> Self {
        let mut server = Self::made_by(
            "initdb",
            &[
                "--username=tcx",
                "--auth=trust",
                "--encoding=UTF8",
                "--no-sync",
                ".",
            ],
        );
        if let Some(pair) = tls {
            server.write("server.crt", &pair.cert);
            server.write("server.key", &pair.key);
        }
        server.launch();
        server
    }

    /// A replica that follows this server.
    pub fn standby(&self) -> Self {
        self.base_backup(&["--write-recovery-conf"])
    }

    /// A primary that has what this one has now, like a replica that stopped following and was
    /// promoted.
    pub fn copy(&self) -> Self {
        self.base_backup(&[])
    }

    fn base_backup(&self, options: &[&str]) -> Self {
        let arguments = [
            "--dbname",
            &self.url(),
            "--pgdata=.",
            "--checkpoint=fast",
            "--no-sync",
        ];
        let mut server = Self::made_by("pg_basebackup", &[&arguments, options].concat());
        server.launch();
        server
    }

    fn made_by(program: &str, arguments: &[&str]) -> Self {
        let server = Self {
            process: None,
            address: address(),
            folder: TempDir::new().unwrap(),
        };
        server.own(server.folder.path(), 0o700);
        let made = server.program(program).args(arguments).output().unwrap();
        assert!(made.status.success(), "{made:?}");
        server
    }

    /// A file in the server's folder.
    pub fn write(&self, name: &str, content: &str) {
        std::fs::write(self.folder.path().join(name), content).unwrap();
        self.own(&self.folder.path().join(name), 0o600);
    }

    /// In the database `postgres`.
    #[track_caller]
    pub fn sql(&self, statements: &str) -> Vec<String> {
        sql(&format!("{}/postgres", self.url()), statements).unwrap()
    }

    /// Statements that replace the database's tables by what they hold now.
    pub fn dump(&self, database: &str) -> String {
        let url = format!("{}/{database}", self.url());
        let dumped = self
            .program("pg_dump")
            .args(["--clean", "--inserts", &url])
            .output()
            .unwrap();
        let text = String::from_utf8(dumped.stdout).unwrap();
        // Without psql's own commands.
        text.lines()
            .filter(|line| !line.starts_with('\\'))
            .collect::<Vec<_>>()
            .join("\n")
    }

    pub fn url(&self) -> String {
        format!("postgres://tcx@{}", self.address)
    }

    pub fn launch(&mut self) {
        let host = self.address.ip().to_string();
        let port = self.address.port().to_string();
        let tls = self.folder.path().join("server.key").exists();
        let mut command = self.program("postgres");
        command.args([
            "-D",
            ".",
            "-k",
            "",
            "-h",
            &host,
            "-p",
            &port,
            "-c",
            &format!("ssl={tls}"),
        ]);
        self.process = Some(Process::serve(
            &mut command,
            &self.folder.path().join("log"),
            self.address,
            Signal::QUIT,
        ));
        eventually("PostgreSQL answers", || {
            sql(&format!("{}/postgres", self.url()), "SELECT 1").is_ok()
        });
    }

    /// With no shutdown: the next start recovers from the log.
    pub fn crash(&mut self) {
        self.process = None;
    }

    /// PostgreSQL refuses to run as root.
    fn program(&self, name: &str) -> Command {
        let versions = std::fs::read_dir("/usr/lib/postgresql")
            .expect("Debian's postgresql package is needed");
        let mut command = Command::new(
            versions
                .map(|entry| entry.unwrap().path())
                .max()
                .unwrap()
                .join("bin")
                .join(name),
        );
        if rustix::process::geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command.current_dir(self.folder.path()).env("LC_ALL", "C");
        command
    }

    fn own(&self, path: &std::path::Path, mode: u32) {
        std::fs::set_permissions(path, std::fs::Permissions::from_mode(mode)).unwrap();
        if rustix::process::geteuid().is_root() {
            std::os::unix::fs::chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
        }
    }
}

pub fn redis(address: SocketAddr) -> Process {
    redis_with(address, &[])
}

pub fn redis_with(address: SocketAddr, options: &[&str]) -> Process {
    let host = address.ip().to_string();
    let port = address.port().to_string();
    let mut command = Command::new("redis-server");
    command
        .args(["--bind", &host, "--port", &port, "--save", ""])
        .args(options);
    Process::serve(&mut command, "/dev/null".as_ref(), address, Signal::KILL)
}

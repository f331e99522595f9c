//! Throwaway PostgreSQL and Redis servers, from Debian's packages.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use tempfile::TempDir;

use super::certificates::Pair;
use super::{Process, Signal, address, eventually};

const NOBODY: u32 = 65_534;

/// Runs statements, and returns the first column of each row.
pub fn sql(url: &str, statements: &str) -> Result<Vec<String>, tokio_postgres::Error> {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
        let (client, connection) = tokio_postgres::connect(url, tokio_postgres::NoTls).await?;
        tokio::spawn(connection);
        let first = |message| {
            if let tokio_postgres::SimpleQueryMessage::Row(row) = message {
                row.get(0).map(str::to_owned)
            } else {
                None
            }
        };
        Ok(client.simple_query(statements).await?.into_iter().filter_map(first).collect())
    })
}

/// Returns its URL.
pub fn new_database(server: &str) -> String {
    let name = format!("test_{}", fastrand::u64(..));
    let (url, create) = (format!("{server}/postgres"), format!("CREATE DATABASE {name}"));
    // On a thread of its own, since some tests run inside a runtime.
    std::thread::spawn(move || sql(&url, &create)).join().unwrap().unwrap();
    format!("{server}/{name}")
}

pub struct Postgres {
    process: Option<Process>,
    pub address: SocketAddr,
    folder: TempDir,
}

impl Postgres {
    pub fn start(tls: Option<&Pair>) -> Self {
        let mut server = Self { process: None, address: address(), folder: TempDir::new().unwrap() };
        server.own(server.folder.path(), 0o700);
        let made = server
            .program("initdb")
            .args(["--username=tcx", "--auth=trust", "--encoding=UTF8", "--no-sync", "."])
            .output()
            .unwrap();
        assert!(made.status.success(), "{made:?}");
        for (name, pem) in tls.iter().flat_map(|pair| [("server.crt", &pair.cert), ("server.key", &pair.key)]) {
            std::fs::write(server.folder.path().join(name), pem).unwrap();
            server.own(&server.folder.path().join(name), 0o600);
        }
        server.launch();
        server
    }

    pub fn url(&self) -> String {
        format!("postgres://tcx@{}", self.address)
    }

    pub fn launch(&mut self) {
        let (host, port, tls) = (
            self.address.ip().to_string(),
            self.address.port().to_string(),
            self.folder.path().join("server.key").exists(),
        );
        let mut command = self.program("postgres");
        command.args(["-D", ".", "-k", "", "-h", &host, "-p", &port, "-c", &format!("ssl={tls}")]);
        self.process = Some(Process::serve(&mut command, &self.folder.path().join("log"), self.address, Signal::QUIT));
        eventually("PostgreSQL answers", || sql(&format!("{}/postgres", self.url()), "SELECT 1").is_ok());
    }

    /// With no shutdown: the next start recovers from the log.
    pub fn crash(&mut self) {
        self.process = None;
    }

    /// PostgreSQL refuses to run as root.
    fn program(&self, name: &str) -> Command {
        let versions = std::fs::read_dir("/usr/lib/postgresql").expect("Debian's postgresql package is needed");
        let mut command =
            Command::new(versions.map(|entry| entry.unwrap().path()).max().unwrap().join("bin").join(name));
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
    let (host, port) = (address.ip().to_string(), address.port().to_string());
    let mut command = Command::new("redis-server");
    Process::serve(
        command.args(["--bind", &host, "--port", &port, "--save", ""]),
        "/dev/null".as_ref(),
        address,
        Signal::KILL,
    )
}

/// A wire to a server that can be cut without either end being told, as in a partition.
pub struct Cable {
    pub address: SocketAddr,
    cut: Arc<AtomicBool>,
    sent: Arc<AtomicUsize>,
}

impl Cable {
    pub fn to(server: SocketAddr) -> Self {
        let cable = Self { address: address(), cut: Arc::default(), sent: Arc::default() };
        let (listener, cut, sent) = (TcpListener::bind(cable.address).unwrap(), cable.cut.clone(), cable.sent.clone());
        let carry = move |mut from: TcpStream, mut to: TcpStream, counts: bool| {
            let (cut, sent, mut buffer) = (cut.clone(), sent.clone(), [0; 16 << 10]);
            to.set_nodelay(true).unwrap();
            std::thread::spawn(move || {
                while let Ok(count @ 1..) = from.read(&mut buffer) {
                    while cut.load(Ordering::SeqCst) {
                        std::thread::sleep(Duration::from_millis(5));
                    }
                    sent.fetch_add(counts.into(), Ordering::SeqCst);
                    let _ = to.write_all(&buffer[..count]);
                }
                let _ = to.shutdown(std::net::Shutdown::Both);
            });
        };
        std::thread::spawn(move || {
            for (near, far) in
                listener.incoming().filter_map(|near| Some((near.ok()?, TcpStream::connect(server).ok()?)))
            {
                carry(near.try_clone().unwrap(), far.try_clone().unwrap(), true);
                carry(far, near, false);
            }
        });
        cable
    }

    pub fn set_cut(&self, cut: bool) {
        self.cut.store(cut, Ordering::SeqCst);
    }

    /// Messages to the server so far: one for each round trip.
    pub fn round_trips(&self) -> usize {
        self.sent.load(Ordering::SeqCst)
    }
}

impl Drop for Cable {
    fn drop(&mut self) {
        self.set_cut(false);
    }
}

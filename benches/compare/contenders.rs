//! The proxies, each pinned to core 0, and their origin, which shares core 1 with wrk.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use rustix::process::{Resource, Rlimit};
use tempfile::TempDir;

use crate::support::certificates::Authority;
use crate::support::gateway::BINARY;
use crate::support::{Gateway, Process, Signal, address};
use crate::workload::Population;

pub const HAPROXY: &str = "/usr/sbin/haproxy";

pub struct Stage {
    pub origin: SocketAddr,
    _origin: Contender,
    /// Of the proxies' certificate.
    pub authority: Authority,
    /// Holds the certificate, its key, and the large responses.
    folder: TempDir,
}

pub struct Contender {
    pub address: SocketAddr,
    pub tls_address: Option<SocketAddr>,
    /// Of its certificate, in PEM.
    pub authority: String,
    pub pid: u32,
    running: Running,
}

enum Running {
    Gateway(Box<Gateway>),
    Other { _process: Process, _folder: TempDir },
}

/// Unpinned where those cores are not this process's, as in some containers. That does for training.
pub fn pinned(cores: &str, program: impl AsRef<Path>) -> Command {
    static CAN_PIN: LazyLock<bool> = LazyLock::new(|| {
        let can_use = |core| succeeds(Command::new("taskset").args(["-c", core, "true"]));
        let can_pin = can_use("0") && can_use("1");
        if !can_pin {
            println!("Cores 0 and 1 cannot both be used, so nothing is pinned.");
        }
        can_pin
    });
    if !*CAN_PIN {
        return Command::new(program.as_ref());
    }
    let mut command = Command::new("taskset");
    command.args(["-c", cores]).arg(program.as_ref());
    command
}

pub fn succeeds(command: &mut Command) -> bool {
    command.output().is_ok_and(|output| output.status.success())
}

impl Contender {
    pub fn gateway(&self) -> &Gateway {
        let Running::Gateway(gateway) = &self.running else {
            panic!("this is another proxy")
        };
        gateway
    }

    /// `command` runs in a folder where the file `config` holds `config`.
    pub fn other(address: SocketAddr, command: &mut Command, config: &str, stop: Signal) -> Self {
        let folder = TempDir::new().unwrap();
        std::fs::write(folder.path().join("config"), config).unwrap();
        let process = Process::serve(
            command.current_dir(&folder),
            &folder.path().join("log"),
            address,
            stop,
        );
        Self {
            address,
            tls_address: None,
            authority: String::new(),
            pid: process.id(),
            running: Running::Other {
                _process: process,
                _folder: folder,
            },
        }
    }
}

pub fn nginx(core: &str, modules: &str, http: &str, server: &str) -> Contender {
    let listen = address();
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path {kind};"))
        .concat();
    let config = format!(
        "{modules} daemon off; master_process off; pid pid; events {{ worker_connections 12000; }}
         http {{ access_log off; keepalive_requests 1000000000; keepalive_timeout 10m; \
         {temporary} {http}
                 server {{ listen {listen}; {server} }} }}"
    );
    let mut command = pinned(core, "/usr/sbin/nginx");
    command.args(["-e", "stderr", "-p", ".", "-c", "config"]);
    Contender::other(listen, &mut command, &config, Signal::KILL)
}

/// With room for a large response, so that none goes through a file.
pub const PROXY_PASS: &str = "
    proxy_pass http://origin; proxy_http_version 1.1; proxy_set_header Connection '';
    proxy_buffers 4 64k; proxy_max_temp_file_size 0; proxy_request_buffering off;
    client_max_body_size 0;";

impl Stage {
    pub fn new() -> Self {
        let files = rustix::process::getrlimit(Resource::Nofile).maximum;
        rustix::process::setrlimit(
            Resource::Nofile,
            Rlimit {
                current: files,
                maximum: files,
            },
        )
        .unwrap();
        let folder = TempDir::new().unwrap();
        let authority = Authority::new();
        let pair = authority.issue("localhost");
        for (name, content) in [
            ("both", format!("{}{}", pair.cert, pair.key)),
            ("cert", pair.cert),
            ("key", pair.key),
            ("10kB", "x".repeat(10_000)),
            ("100kB", "x".repeat(100_000)),
            ("1MB", "x".repeat(1_000_000)),
        ] {
            std::fs::write(folder.path().join(name), content).unwrap();
        }
        // nginx reads an upload to its end before it responds only if it has to pass it on.
        let second_hop = format!(
            "upstream hop {{ server unix:{0}/hop; keepalive 64; keepalive_requests 1000000000; }}
             server {{ listen unix:{0}/hop; return 200 ok; }}",
            folder.path().display()
        );
        let server = format!(
            "client_max_body_size 0; client_body_buffer_size 1m; default_type application/json;
             location / {{ return 200 '{{\"ok\":true}}'; }}
             location /files/ {{ alias {}/; sendfile on; open_file_cache max=3; }}
             location = /upload {{ proxy_pass http://hop; proxy_http_version 1.1;
                 proxy_pass_request_body off; proxy_set_header Content-Length '';
                 proxy_set_header Connection ''; }}",
            folder.path().display()
        );
        let origin = nginx("1", "", &second_hop, &server);
        Self {
            origin: origin.address,
            _origin: origin,
            authority,
            folder,
        }
    }

    /// With one thread on core 0.
    pub fn gateway(&self, population: Population, config: &str) -> Contender {
        self.gateway_on("0", 1, population, config)
    }

    /// The access log is off, and connections to the origin are kept between turns as the other
    /// proxies keep theirs, unless `config` sets those keys. BENCH_BINARY names another build to
    /// measure.
    pub fn gateway_on(
        &self,
        cores: &str,
        threads: u8,
        population: Population,
        config: &str,
    ) -> Contender {
        let log = if config.contains("log.access") {
            ""
        } else {
            "log.access = 'off'"
        };
        let pool = if config.contains("upstreams.legacy.idle_timeout") {
            ""
        } else {
            "upstreams.legacy.idle_timeout = '10m'"
        };
        let tls_address = address();
        let [cert, key, _] = self.certificate();
        let mut gateway = Gateway::new(&format!(
            "{log}
             server.threads = {threads}
             tls = {{ listen = ['{tls_address}'], certificates = [{{ cert_file = {cert:?}, \
             key_file = {key:?} }}] }}
             upstreams.legacy.servers = ['{}']
             {pool}
             {config}",
            self.origin
        ));
        population.import_into(&gateway);
        let binary = std::env::var("BENCH_BINARY").unwrap_or(BINARY.into());
        gateway.launch_with(
            pinned(cores, binary)
                .arg("run")
                .current_dir(gateway.path("")),
        );
        let process = gateway.process.as_mut().unwrap();
        // A build that records a profile writes it as it exits.
        process.last_signal = Signal::INT;
        Contender {
            pid: process.id(),
            address: gateway.address,
            tls_address: Some(tls_address),
            authority: self.authority.pem(),
            running: Running::Gateway(gateway.into()),
        }
    }

    /// The certificate, its key, and a file with both.
    pub fn certificate(&self) -> [PathBuf; 3] {
        ["cert", "key", "both"].map(|name| self.folder.path().join(name))
    }

    pub fn with_tls(&self, contender: Contender, address: SocketAddr) -> Contender {
        Contender {
            tls_address: Some(address),
            authority: self.authority.pem(),
            ..contender
        }
    }

    pub fn nginx_upstream(&self) -> String {
        let pool = "keepalive 128; keepalive_requests 1000000000; keepalive_timeout 10m;";
        format!("upstream origin {{ server {}; {pool} }}", self.origin)
    }
}

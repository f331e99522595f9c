//! The proxies, each pinned to core 0, and their origin, which shares core 1 with wrk.

use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

use crate::support::gateway::BINARY;
use crate::support::{Gateway, Process, Signal, address, jwt};
use crate::workload::{Population, key};

pub struct Stage {
    origin: SocketAddr,
    _origin: Contender,
}

pub struct Contender {
    pub address: SocketAddr,
    pub pid: u32,
    running: Running,
}

enum Running {
    Gateway(Box<Gateway>),
    Other { _process: Process, _folder: TempDir },
}

pub fn pinned(core: u8, program: impl AsRef<Path>) -> Command {
    let mut command = Command::new("taskset");
    command.args(["-c", &core.to_string()]).arg(program.as_ref());
    command
}

impl Contender {
    pub fn gateway(&self) -> &Gateway {
        let Running::Gateway(gateway) = &self.running else { panic!("this is another proxy") };
        gateway
    }

    /// `command` runs in a folder where the file `config` holds `config`.
    fn other(address: SocketAddr, command: &mut Command, config: &str, stop: Signal) -> Self {
        let folder = TempDir::new().unwrap();
        std::fs::write(folder.path().join("config"), config).unwrap();
        let process = Process::serve(command.current_dir(&folder), &folder.path().join("log"), address, stop);
        Self { address, pid: process.id(), running: Running::Other { _process: process, _folder: folder } }
    }
}

fn nginx(core: u8, modules: &str, http: &str, location: &str) -> Contender {
    let listen = address();
    let temporary =
        ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|kind| format!("{kind}_temp_path {kind};")).concat();
    let config = format!(
        "{modules} daemon off; master_process off; pid pid; events {{ worker_connections 4096; }}
         http {{ access_log off; keepalive_requests 1000000000; {temporary} {http} server {{ listen {listen}; location / {{ {location} }} }} }}"
    );
    Contender::other(
        listen,
        pinned(core, "/usr/sbin/nginx").args(["-e", "stderr", "-p", ".", "-c", "config"]),
        &config,
        Signal::KILL,
    )
}

impl Stage {
    pub fn new() -> Self {
        let origin =
            nginx(1, "", "", "client_max_body_size 0; default_type application/json; return 200 '{\"ok\":true}';");
        Self { origin: origin.address, _origin: origin }
    }

    /// With the access log off, unless `config` has a word on it. BENCH_BINARY names another build to measure.
    pub fn gateway(&self, population: Population, config: &str) -> Contender {
        let log = if config.contains("log.access") { "" } else { "log.access = 'off'" };
        let mut gateway = Gateway::new(&format!(
            "{log}\nserver.threads = 1\nupstreams.legacy.servers = ['{}']\n{config}",
            self.origin
        ));
        population.import_into(&gateway);
        gateway.launch_with(
            pinned(0, std::env::var("BENCH_BINARY").unwrap_or(BINARY.into())).arg("run").current_dir(gateway.path("")),
        );
        let process = gateway.process.as_mut().unwrap();
        // A build that records a profile writes it as it exits.
        process.last_signal = Signal::INT;
        Contender { pid: process.id(), address: gateway.address, running: Running::Gateway(gateway.into()) }
    }

    pub fn bare(&self) -> Contender {
        let listen = address();
        Contender::other(
            listen,
            pinned(0, std::env::current_exe().unwrap()).args(["bare", &listen.to_string(), &self.origin.to_string()]),
            "",
            Signal::INT,
        )
    }

    /// Checks OWTC for the apps of `checked`, if that is given.
    pub fn nginx(&self, checked: Option<Population>) -> Contender {
        let upstream =
            format!("upstream origin {{ server {}; keepalive 128; keepalive_requests 1000000000; }}", self.origin);
        let pass = "proxy_pass http://origin; proxy_http_version 1.1; proxy_set_header Connection '';";
        let Some(population) = checked else { return nginx(0, "", &upstream, pass) };
        let keys: String = (0..population.apps).map(|app| format!("KEYS['app{app}'] = '{}'\n", key(app))).collect();
        nginx(
            0,
            &["ndk_http", "ngx_http_lua"]
                .map(|name| format!("load_module /usr/lib/nginx/modules/{name}_module.so;"))
                .concat(),
            &format!("{upstream} init_by_lua_block {{ KEYS = {{}}\n{keys} }}"),
            &format!(
                "set $app_id ''; access_by_lua_block {{\n{}}} proxy_set_header X-Authenticated-App-Id $app_id; {pass}",
                include_str!("owtc.lua")
            ),
        )
    }

    pub fn haproxy(&self) -> Contender {
        let (listen, origin, secret) = (address(), self.origin, jwt::SECRET);
        let config = format!(
            "global\n nbthread 1\n maxconn 1000
             defaults\n mode http\n timeout connect 5s\n timeout client 60s\n timeout server 60s\n http-reuse always
             listen api\n bind {listen}\n server origin {origin}
              http-request set-var(txn.token) http_auth_bearer
              http-request set-var(txn.now) date
              http-request deny deny_status 401 unless {{ var(txn.token),jwt_verify(HS256,{secret}) -m int 1 }}
              http-request deny deny_status 401 unless {{ var(txn.token),jwt_payload_query('$.exp','int'),sub(txn.now) -m int gt 0 }}
              http-request set-header X-Authenticated-Subject %[var(txn.token),jwt_payload_query('$.sub')]\n"
        );
        Contender::other(listen, pinned(0, "/usr/sbin/haproxy").args(["-db", "-f", "config"]), &config, Signal::KILL)
    }
}

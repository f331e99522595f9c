//! nginx, HAProxy and Envoy. Each looks an API key up in a table, removes it, and adds the caller,
//! the forwarding headers and a request id.

use std::net::SocketAddr;
use std::process::Command;

use super::CALLERS;
use crate::contenders::{self, Contender, HAPROXY, PROXY_PASS, Stage, pinned, succeeds};
use crate::partners::secret;
use crate::support::*;

/// Those that are installed, by name.
pub fn start(stage: &Stage) -> Vec<(&'static str, Contender)> {
    let mut started = vec![("nginx", nginx(stage))];
    if succeeds(Command::new(HAPROXY).arg("-v")) {
        started.push(("HAProxy", haproxy(stage)));
    } else {
        println!("HAProxy is not measured: there is no {HAPROXY}.\n");
    }
    if succeeds(Command::new("envoy").arg("--version")) {
        started.push(("Envoy", envoy(stage)));
    } else {
        println!("Envoy is not measured: there is no envoy on the PATH.\n");
    }
    started
}

/// Each key with its caller.
fn keys() -> impl Iterator<Item = (String, String)> {
    (0..CALLERS).map(|number| (secret(number), format!("caller{number}")))
}

fn nginx(stage: &Stage) -> Contender {
    let entries: String = keys()
        .map(|(key, caller)| format!("{key} {caller};"))
        .collect();
    let [cert, key, _] = stage.certificate();
    let tls = address();
    let http = format!(
        "map_hash_bucket_size 512; map $http_x_api_key $caller {{ {entries} }} {}",
        stage.nginx_upstream()
    );
    let server = format!(
        "listen {tls} ssl http2; ssl_protocols TLSv1.3; ssl_certificate {cert:?};
         ssl_certificate_key {key:?};
         location / {{
             if ($caller = '') {{ return 401; }}
             proxy_set_header Host $http_host; proxy_set_header X-API-Key '';
             proxy_set_header X-Authenticated-App-Id $caller;
             proxy_set_header X-Authenticated-App-Name $caller;
             proxy_set_header X-Authenticated-Method api_key;
             proxy_set_header X-Forwarded-For $remote_addr;
             proxy_set_header X-Forwarded-Proto $scheme;
             proxy_set_header X-Forwarded-Host $http_host;
             proxy_set_header X-Request-Id $request_id; add_header X-Request-Id $request_id;
             {PROXY_PASS}
         }}"
    );
    stage.with_tls(contenders::nginx("0", "", &http, &server), tls)
}

fn haproxy(stage: &Stage) -> Contender {
    let [.., both] = stage.certificate();
    let map = both.with_file_name("keys.map");
    let entries = keys().map(|(key, caller)| format!("{key} {caller}\n"));
    std::fs::write(&map, entries.collect::<String>()).unwrap();
    let (listen, tls, origin) = (address(), address(), stage.origin);
    let config = format!(
        "global
           nbthread 1
           maxconn 10200
           no strict-limits
         defaults
           mode http
           timeout connect 5s
           timeout client 10m
           timeout server 10m
         listen api
           bind {listen}
           bind {tls} ssl crt {both:?} alpn h2,http/1.1
           option forwardfor
           unique-id-format %[uuid]
           unique-id-header X-Request-Id
           http-request set-var(txn.caller) req.hdr(x-api-key),map({})
           http-request deny deny_status 401 unless {{ var(txn.caller) -m found }}
           http-request del-header X-API-Key
           http-request set-header X-Authenticated-App-Id %[var(txn.caller)]
           http-request set-header X-Authenticated-App-Name %[var(txn.caller)]
           http-request set-header X-Authenticated-Method api_key
           http-request set-header X-Forwarded-Proto %[ssl_fc,iif(https,http)]
           http-request set-header X-Forwarded-Host %[req.hdr(host)]
           http-response set-header X-Request-Id %[unique-id]
           http-reuse always
           server origin {origin}\n",
        map.display()
    );
    let mut command = pinned("0", HAPROXY);
    command.args(["-db", "-f", "config"]);
    stage.with_tls(
        Contender::other(listen, &mut command, &config, Signal::KILL),
        tls,
    )
}

/// It adds fewer headers than the others: the caller once, and neither the method nor the host.
fn envoy(stage: &Stage) -> Contender {
    let extension = |kind: &str, mut settings: Value| {
        settings["@type"] = json!(format!("type.googleapis.com/envoy.extensions.{kind}"));
        json!({ "name": kind, "typed_config": settings })
    };
    let at = |address: SocketAddr| json!({ "socket_address": { "address": address.ip(), "port_value": address.port() } });
    let credentials = keys().map(|(key, caller)| json!({ "key": key, "client": caller }));
    let key_check = json!({
        "credentials": Vec::from_iter(credentials),
        "key_sources": [{ "header": "x-api-key" }],
        "forwarding": { "header": "x-authenticated-app-id", "hide_credentials": true },
    });
    let router = json!({ "dynamic_stats": false, "suppress_envoy_headers": true });
    let routes = json!([{ "match": { "prefix": "/" }, "route": { "cluster": "origin" } }]);
    let manager = extension(
        "filters.network.http_connection_manager.v3.HttpConnectionManager",
        json!({
            "stat_prefix": "api",
            "use_remote_address": true,
            "always_set_request_id_in_response": true,
            "route_config": { "virtual_hosts": [{ "name": "api", "domains": ["*"], "routes": routes }] },
            "http_filters": [
                extension("filters.http.api_key_auth.v3.ApiKeyAuth", key_check),
                extension("filters.http.router.v3.Router", router),
            ],
        }),
    );
    let [cert, key, _] = stage.certificate();
    let pair =
        json!({ "certificate_chain": { "filename": cert }, "private_key": { "filename": key } });
    let context = extension(
        "transport_sockets.tls.v3.DownstreamTlsContext",
        json!({ "common_tls_context": { "tls_certificates": [pair], "alpn_protocols": ["h2", "http/1.1"] } }),
    );
    let (listen, tls) = (address(), address());
    let endpoints = json!([{ "lb_endpoints": [{ "endpoint": { "address": at(stage.origin) } }] }]);
    let config = json!({ "static_resources": {
        "listeners": [
            { "address": at(listen), "filter_chains": [{ "filters": [manager] }] },
            { "address": at(tls), "filter_chains": [{ "filters": [manager], "transport_socket": context }] },
        ],
        "clusters": [
            { "name": "origin", "load_assignment": { "cluster_name": "origin", "endpoints": endpoints } },
        ],
    } });
    let mut command = pinned("0", "envoy");
    command.args([
        "-c",
        "config",
        "--concurrency",
        "1",
        "--disable-hot-restart",
    ]);
    let contender = Contender::other(listen, &mut command, &config.to_string(), Signal::KILL);
    stage.with_tls(contender, tls)
}

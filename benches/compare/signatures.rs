//! TCX against nginx with the same check in Lua, and a JWT against HAProxy.

use std::path::Path;

use crate::USUAL;
use crate::contenders::{Contender, HAPROXY, PROXY_PASS, Stage, nginx, pinned};
use crate::measure::{Case, Plan, report_runs};
use crate::support::{Signal, address, jwt};
use crate::workload::{self, Population, key};

const NGINX_MODULES: &str = "/usr/lib/nginx/modules";

/// What the gateway does to the headers of an admitted OWTC request and of its response.
const SAME_HEADER_WORK: &str = "
    proxy_set_header Host $http_host;
    proxy_set_header X-TCX-TYPE ''; proxy_set_header X-TCX-APP-ID ''; proxy_set_header \
    X-TCX-APP-PASS '';
    proxy_set_header X-TCX-TOKEN '';
    proxy_set_header X-Authenticated-App-Id $app_id; proxy_set_header X-Authenticated-App-Name \
    $app_id;
    proxy_set_header X-Authenticated-Method OWTC;
    proxy_set_header X-Forwarded-For $remote_addr; proxy_set_header X-Forwarded-Proto $scheme;
    proxy_set_header X-Forwarded-Host $http_host;
    proxy_set_header X-Request-Id $request_id; add_header X-Request-Id $request_id;";

pub fn run(stage: &Stage, plan: &Plan) {
    if !Path::new(NGINX_MODULES)
        .join("ngx_http_lua_module.so")
        .exists()
        || !Path::new(HAPROXY).exists()
    {
        return println!("Not measured: it needs libnginx-mod-http-lua and haproxy.");
    }
    let gateway = stage.gateway(USUAL, &workload::config());
    let logging = stage.gateway(USUAL, "log.access = 'access.log'");
    let plain_nginx = plain_nginx(stage);
    let nginx = nginx_with_lua(stage, USUAL);
    let haproxy = haproxy_with_jwt(stage);
    let [owtc, twtc, param, bearer, jwt] = workload::every_credential(USUAL, gateway.gateway());
    let runs = plan.run(vec![
        Case::new("nginx, no check and no headers", &plain_nginx, &owtc),
        Case::new("gateway, TWTC", &gateway, &twtc),
        Case::new("nginx, OWTC in Lua", &nginx, &owtc).refusing(&USUAL.wrong_passes()[0]),
        Case::new("gateway, OWTC", &gateway, &owtc),
        Case::new("gateway, bearer", &gateway, &bearer),
        Case::new("gateway, OWTC, access log on", &logging, &owtc),
        Case::new("gateway, param on 1 KiB", &gateway, &param),
        Case::new("gateway, JWT", &gateway, &jwt),
        Case::new("HAProxy, JWT", &haproxy, &jwt).refusing(&workload::forged_jwt()),
        Case::new("gateway, wrong passes", &gateway, &USUAL.wrong_passes()).expecting(401),
    ]);
    report_runs(&runs, &[(3, 2), (1, 2), (4, 2), (3, 0), (5, 3), (7, 8)]);
}

fn plain_nginx(stage: &Stage) -> Contender {
    nginx(
        "0",
        "",
        &stage.nginx_upstream(),
        &format!("location / {{ {PROXY_PASS} }}"),
    )
}

/// Checks OWTC for the apps of `population`.
fn nginx_with_lua(stage: &Stage, population: Population) -> Contender {
    let modules = ["ndk_http", "ngx_http_lua"]
        .map(|name| format!("load_module {NGINX_MODULES}/{name}_module.so;"));
    let keys: String = (0..population.apps)
        .map(|app| format!("KEYS['app{app}'] = '{}'\n", key(app)))
        .collect();
    let http = format!(
        "{} init_by_lua_block {{ KEYS = {{}}\n{keys} }}",
        stage.nginx_upstream()
    );
    let server = format!(
        "location / {{ set $app_id ''; access_by_lua_block {{\n{}}} {SAME_HEADER_WORK} \
             {PROXY_PASS} }}",
        include_str!("owtc.lua")
    );
    nginx("0", &modules.concat(), &http, &server)
}

fn haproxy_with_jwt(stage: &Stage) -> Contender {
    let listen = address();
    let origin = stage.origin;
    let secret = jwt::SECRET;
    let config = format!(
        "global\n nbthread 1\n maxconn 1000
             defaults\n mode http\n timeout connect 5s\n timeout client 60s\n timeout server \
             60s\n http-reuse always
             listen api\n bind {listen}\n server origin {origin}
              http-request set-var(txn.token) http_auth_bearer
              http-request set-var(txn.now) date
              http-request deny deny_status 401 unless {{ \
              var(txn.token),jwt_verify(HS256,{secret}) -m int 1 }}
              http-request deny deny_status 401 unless {{ \
              var(txn.token),jwt_payload_query('$.exp','int'),sub(txn.now) -m int gt 0 }}
              http-request set-header X-Authenticated-Subject \
              %[var(txn.token),jwt_payload_query('$.sub')]\n"
    );
    Contender::other(
        listen,
        pinned("0", HAPROXY).args(["-db", "-f", "config"]),
        &config,
        Signal::KILL,
    )
}

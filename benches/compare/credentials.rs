//! Each kind of credential against a bearer token, alone and beside a flood of wrong ones.

use crate::USUAL;
use crate::contenders::Stage;
use crate::measure::{Case, Plan, report_runs};
use crate::support::keys::Key;
use crate::support::*;
use crate::workload::{self, USERS, shuffled};

const ACCOUNTS: usize = 200;
/// What `htpasswd -B` uses.
const COST: u32 = 5;

pub fn run(stage: &Stage, plan: &Plan) {
    let key = Key::rsa();
    let folder = tempfile::TempDir::new().unwrap();
    let [keys, passwords] = ["keys", "htpasswd"].map(|name| folder.path().join(name));
    std::fs::write(&keys, json!({ "keys": [key.jwk("k")] }).to_string()).unwrap();
    std::fs::write(&passwords, password_file()).unwrap();
    let config = format!(
        "guards.sso = {{ kind = 'oidc', issuer = 'https://id.example', audience = 'api', \
         jwks_file = {keys:?} }}
         guards.staff = {{ kind = 'basic', file = {passwords:?} }}\n{}{}{}",
        workload::config(),
        route("/rs256", "sso", ""),
        route("/basic", "staff", "")
    );
    let gateway = stage.gateway(USUAL, &config);

    let bearer = workload::bearer(gateway.gateway());
    let jwt = |user: usize| {
        key.sign(
            "k",
            &jwt::claims(json!({
                "iss": "https://id.example",
                "aud": "api",
                "sub": user.to_string(),
                "exp": jwt::now() + 86_400,
            })),
        )
    };
    let jwts: Vec<_> = (0..USERS).map(jwt).collect();
    let rs256 = shuffled(0, |number| get("/rs256").bearer(&jwts[number % USERS]));
    let basic = shuffled(0, |number| {
        login(&format!("user{}", number % ACCOUNTS), "password")
    });
    for request in basic.iter().chain(&rs256) {
        assert_eq!(gateway.gateway().send(request.clone()).status(), 200);
    }
    let guesses = shuffled(0, |number| login("user0", &number.to_string()));
    let unknown = shuffled(200_000, |number| {
        get("/bearer").bearer(&format!("key-{number}"))
    });
    let flood = |requests| Case::new("flood", &gateway, requests).expecting(401);

    let runs = plan.run(vec![
        Case::new("RS256, cached", &gateway, &rs256),
        Case::new("bearer", &gateway, &bearer),
        Case::new("password, cached", &gateway, &basic),
        Case::new("bearer beside unknown tokens", &gateway, &bearer).beside(flood(&unknown)),
    ]);
    report_runs(&runs, &[(0, 1), (2, 1), (3, 1)]);

    let runs = plan.run(vec![
        Case::new("password, cached", &gateway, &basic),
        Case::new("beside wrong passwords", &gateway, &basic).beside(flood(&guesses)),
    ]);
    report_runs(&runs, &[(1, 0)]);
}

fn password_file() -> String {
    let hash = bcrypt::hash_with_salt("password", COST, [7; 16]).unwrap();
    (0..ACCOUNTS)
        .map(|number| format!("user{number}:{hash}\n"))
        .collect()
}

fn login(name: &str, password: &str) -> Request {
    get("/basic").header(
        "Authorization",
        format!("Basic {}", b64(&format!("{name}:{password}"))),
    )
}

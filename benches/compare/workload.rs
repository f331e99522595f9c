//! Apps, tokens and requests. Every request has a nonce of its own, and they come in a shuffled
//! order.

use std::fs::File;
use std::io::{BufWriter, Write};

use crate::support::*;

const FEWEST_REQUESTS: usize = 10_000;
pub const USERS: usize = 2_000;

#[derive(Clone, Copy)]
pub struct Population {
    pub apps: usize,
    /// Access tokens. Each has a refresh token beside it.
    pub tokens: usize,
    pub tokens_in_use: usize,
}

pub fn config() -> String {
    let guards = format!(
        "guards.users.kind = 'token'\nguards.signed = {{ kind = 'jwt', secret = '{}' }}",
        jwt::SECRET
    );
    let routes = [
        route("/api", "all", ""),
        route("/param", "all", "signature = 'param'"),
        route("/bearer", "users", ""),
        route("/jwt", "signed", ""),
    ];
    format!("admin.token = '{ADMIN}'\n{guards}{}", routes.concat())
}

pub fn key(app: usize) -> String {
    format!("key{app:029}")
}

fn access_token(number: usize) -> String {
    format!("a{number:039}")
}

pub fn shuffled(count: usize, request: impl Fn(usize) -> Request) -> Vec<Request> {
    let usual = |request: Request| {
        request
            .header("Accept", "application/json")
            .header("User-Agent", "bench")
    };
    let mut requests: Vec<_> = (0..count.max(FEWEST_REQUESTS))
        .map(request)
        .map(usual)
        .collect();
    fastrand::Rng::with_seed(1).shuffle(&mut requests);
    requests
}

impl Population {
    pub fn write_dump(self, gateway: &Gateway) {
        let mut dump = BufWriter::new(File::create(gateway.path("dump.sql")).unwrap());
        for app in 0..self.apps {
            writeln!(
                dump,
                "INSERT INTO tcx_applications VALUES ({app},NULL,'App \
                {app}','app{app}','','{}',1,NULL,0,NULL,NULL,NULL,NULL);",
                key(app)
            )
            .unwrap();
        }
        for number in 0..self.tokens {
            let app = number % self.apps;
            let token = access_token(number);
            writeln!(
                dump,
                "INSERT INTO tcx_accesses VALUES \
                ({number},{app},'{token}','r{number:039}',1,'2099-01-01 \
                00:00:00',NULL,NULL);"
            )
            .unwrap();
        }
    }

    pub fn import_into(self, gateway: &Gateway) {
        self.write_dump(gateway);
        gateway.cli("import dump.sql");
    }

    fn sign(self, request: Request, kind: &str, number: usize, text: &str) -> Request {
        request.tcx(
            kind,
            &format!("app{}", number % self.apps),
            &pass(text, &key(number % self.apps)),
        )
    }

    pub fn owtc(self, path: impl Fn(usize) -> String) -> Vec<Request> {
        shuffled(self.apps, |number| {
            self.sign(get(&path(number)), "OWTC", number, "")
        })
    }

    pub fn wrong_passes(self) -> Vec<Request> {
        shuffled(self.apps, |number| {
            self.sign(get("/api"), "OWTC", number, "wrong")
        })
    }

    pub fn twtc(self) -> Vec<Request> {
        let spread = |number: usize| {
            number % self.tokens_in_use * (self.tokens / self.tokens_in_use)
                + number % self.tokens_in_use % (self.tokens / self.tokens_in_use)
        };
        shuffled(self.tokens_in_use, |number| self.with_token(spread(number)))
    }

    pub fn unknown_tokens(self) -> Vec<Request> {
        shuffled(200_000, |number| self.with_token(self.tokens + number))
    }

    pub fn with_token(self, number: usize) -> Request {
        self.sign(get("/api"), "TWTC", number, "")
            .header("X-TCX-TOKEN", b64(&access_token(number)))
    }

    /// Forms of 1 KiB.
    pub fn param(self) -> Vec<Request> {
        shuffled(self.apps, |number| self.signed_form(number, 16))
    }

    /// Forms of 32 KiB, which cost the gateway far more than they cost wrk and the origin.
    pub fn large_forms(self) -> Vec<Request> {
        (0..100)
            .map(|number| self.signed_form(number, 512))
            .collect()
    }

    /// Each field takes 64 bytes.
    fn signed_form(self, number: usize, field_count: usize) -> Request {
        let fields: Vec<_> = (0..field_count)
            .map(|field| {
                format!(
                    "field{field:03}={number:0width$}",
                    width = 54 + usize::from(field == 0)
                )
            })
            .collect();
        let unsorted: Vec<_> = fields.iter().rev().map(String::as_str).collect();
        self.sign(post("/param"), "OWTC", number, &(fields.join("&") + "&"))
            .form(unsorted.join("&"))
    }

    pub fn authorizations(self) -> Vec<Request> {
        let body = |app| json!({ "app_id": format!("app{app}"), "app_pass": pass("", &key(app)) });
        shuffled(self.apps, |number| {
            post("/tcx/authorize").json(body(number % self.apps))
        })
    }
}

pub fn issue(gateway: &Gateway, subject: usize) -> Value {
    let order =
        json!({ "guard": "users", "subject": subject.to_string(), "ttl": "1d", "pair": true });
    post("/api/v1/tokens")
        .bearer(ADMIN)
        .json(order)
        .to(gateway.admin)
        .json()
}

pub fn bearer(gateway: &Gateway) -> Vec<Request> {
    let tokens: Vec<_> = (0..USERS)
        .map(|subject| text(&issue(gateway, subject), "access_token"))
        .collect();
    shuffled(USERS, |number| {
        get("/bearer").bearer(&tokens[number % USERS])
    })
}

fn jwts() -> Vec<Request> {
    shuffled(0, |number| {
        get("/jwt").bearer(&jwt::minted(json!({
            "sub": (number % USERS).to_string(),
            "exp": jwt::now() + 86_400,
            "props": { "plan": "gold" },
        })))
    })
}

/// Valid requests with OWTC, TWTC, `param`, a bearer token and a JWT.
pub fn every_credential(population: Population, gateway: &Gateway) -> [Vec<Request>; 5] {
    [
        population.owtc(|_| "/api".into()),
        population.twtc(),
        population.param(),
        bearer(gateway),
        jwts(),
    ]
}

/// The same requests, each of which ends its connection.
pub fn closing(requests: &[Request]) -> Vec<Request> {
    requests
        .iter()
        .map(|request| request.clone().header("Connection", "close"))
        .collect()
}

pub fn forged_jwt() -> Request {
    get("/jwt").bearer(&jwt::with_hmac(
        "HS256",
        "another secret",
        &jwt::claims(json!({})),
    ))
}

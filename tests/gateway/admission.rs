//! The proxy, forward-auth and `explain` reach the same verdict.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use fastrand::Rng;

use crate::protocol::{recorded_cases, recorded_routes, request_of, seed};
use crate::support::*;

const GENERATED: usize = 400;
/// What forward-auth refuses because it sees no body and changes no request.
const ONLY_IN_FORWARD_AUTH: [&str; 2] = ["body_unseen", "needs_rewriting"];
/// What the proxy in front of forward-auth is responsible for.
const NEVER_IN_FORWARD_AUTH: [&str; 5] = [
    "ambiguous_framing",
    "protected_header",
    "body_too_large",
    "method_not_allowed",
    "origin_not_allowed",
];

/// Each way to get a verdict gives the reason for rejection, or `None`.
struct Frontends {
    gateway: Gateway,
    forward_auth: SocketAddr,
}

impl Frontends {
    fn start(config: &str) -> Self {
        let forward_auth = address();
        Self {
            gateway: Gateway::start(&format!("forward_auth.listen = '{forward_auth}'\n{config}")),
            forward_auth,
        }
    }

    /// The reason is read from the access log, since the client is told less.
    fn logged_reason(&self, request: Request, address: SocketAddr) -> Option<String> {
        let id = format!("id-{}", fastrand::u64(..));
        request.header("X-Request-Id", &id).to(address);
        let mut entry: Option<Value> = None;
        eventually("the request is logged", || {
            let log = std::fs::read_to_string(self.gateway.path("access.log")).unwrap();
            entry = log
                .lines()
                .rev()
                .find(|line| line.contains(&id))
                .and_then(|line| serde_json::from_str(line).ok());
            entry.is_some()
        });
        entry.unwrap()["reason"].as_str().map(str::to_owned)
    }

    fn by_forward_auth(&self, request: &Request) -> Option<String> {
        let mut described = get("/")
            .header("X-Forwarded-Method", &request.method)
            .header("X-Forwarded-Uri", &request.target);
        let is_framing =
            |name: &str| ["Content-Length", "Transfer-Encoding", "Connection"].contains(&name);
        described.headers.extend(
            request
                .headers
                .iter()
                .filter(|(name, _)| !is_framing(name))
                .cloned(),
        );
        self.logged_reason(described, self.forward_auth)
    }

    fn by_explain(&self, request: &Request) -> Option<String> {
        let printed = self
            .gateway
            .cli_with(&["explain", "--json"], &request.bytes());
        serde_json::from_str::<Value>(&printed).unwrap()["reason"]
            .as_str()
            .map(str::to_owned)
    }

    /// Returns the proxy's reason.
    fn assert_agreement(&self, request: &Request) -> Option<String> {
        let by_proxy = self.logged_reason(request.clone(), self.gateway.address);
        assert_eq!(
            self.by_explain(request),
            by_proxy,
            "explain differs on {request:?}"
        );

        let by_forward_auth = self.by_forward_auth(request);
        let is_among = |reason: &Option<String>, list: &[&str]| {
            reason.as_deref().is_some_and(|own| list.contains(&own))
        };
        let is_served_by_gateway =
            request.target.starts_with("/tcx/") || request.method == "OPTIONS";
        let may_differ = is_served_by_gateway
            || is_among(&by_forward_auth, &ONLY_IN_FORWARD_AUTH)
            || is_among(&by_proxy, &NEVER_IN_FORWARD_AUTH);
        assert!(
            may_differ || by_forward_auth == by_proxy,
            "forward-auth gives {by_forward_auth:?} for {request:?}"
        );
        by_proxy
    }
}

#[test]
fn on_the_recorded_cases() {
    at_once(3, |index| {
        let signature = ["none", "time", "param"][index];
        let settings = format!("tcx = {{ signature = '{signature}', max_clock_skew = 'off' }}");
        let frontends = Frontends::start(&(settings + &recorded_routes()));
        seed(&frontends.gateway);
        for case in recorded_cases()
            .iter()
            .filter(|case| case["signature"] == signature)
        {
            let reason = frontends.assert_agreement(&request_of(case));
            assert_eq!(reason.is_none(), case["expect"] == "forwarded", "{case}");
        }
    });
}

fn generate(random: &mut Rng, user_token: &str) -> Request {
    let paths = [
        "/",
        "/open",
        "/small",
        "/small",
        "/param",
        "/users",
        "/shadow",
        "/split",
        "/split?_method=DELETE",
        "/Users",
        "/x/../users",
        "/open/..;/users",
        "/tcx/authorize",
    ];
    let method = random
        .choice(["GET", "POST", "POST", "POST", "DELETE", "OPTIONS"])
        .unwrap();
    let mut request = Request::new(method, random.choice(paths).unwrap());
    request = match random.u8(..7) {
        0 => request,
        1 => request.by("shop", "a wrong key"),
        2 => request.bearer(user_token),
        3 => request.signed("a=1"),
        _ => request.owtc(),
    };
    if method == "POST" {
        request = request.form(
            random
                .choice(["a=1", "_method=DELETE", "a=longer-than-the-limit-of-small"])
                .unwrap(),
        );
        if random.u8(..3) == 0 {
            request = request.chunked();
        }
    }
    match random.u8(..16) {
        0 => request.header("Connection", "X-TCX-APP-PASS"),
        1 => request.header("X-Authenticated-App-Id", "forged"),
        2 => request.header("X-HTTP-Method-Override", "DELETE"),
        3 => request.header("Host", "not a host"),
        4 if method == "POST" => request.clone().header("Content-Length", request.body.len()),
        4..8 => request
            .header("Origin", "https://other.test")
            .header("Access-Control-Request-Method", "GET"),
        _ => request,
    }
}

#[test]
fn on_generated_requests() {
    let routes = [
        route("/", "all", "cors.origins = ['https://shop.test']"),
        route("/open", "public", ""),
        route("/small", "all", "max_body = 20"),
        route("/param", "all", "signature = 'param'"),
        route("/users", "users", ""),
        route("/shadow", "all", "mode = 'shadow'\nmax_body = 20"),
        route("/split", "all", "methods = ['POST', 'GET']"),
    ];
    let frontends = Frontends::start(&format!("guards.users.kind = 'token'{}", routes.concat()));
    let (user_token, _) = frontends.gateway.pair("users", "1");
    let reasons = at_once(4, |seed| {
        let mut random = Rng::with_seed(seed as u64);
        let requests = (0..GENERATED / 4).map(|_| generate(&mut random, &user_token));
        requests
            .filter_map(|request| frontends.assert_agreement(&request))
            .collect::<Vec<_>>()
    });
    let reasons = BTreeSet::from_iter(reasons.concat());
    for expected in [
        "body_too_large",
        "protected_header",
        "ambiguous_method",
        "pass_mismatch",
        "credential_missing",
    ] {
        assert!(
            reasons.contains(expected),
            "no request got {expected}: {reasons:?}"
        );
    }
}

#[test]
fn explain_shows_the_refusal_that_shadow_mode_still_enforces() {
    let gateway = Gateway::new(&route("/", "all", "mode = 'shadow'\nmax_body = 1"));
    assert_has(
        &gateway.cli_with(&["explain"], &post("/").form("a=1").bytes()),
        &["413 {", "body_too_large"],
    );
}

#[test]
fn explain_adds_nothing_to_the_report() {
    let gateway = Gateway::new(&route("/", "all", "mode = 'shadow'"));
    let before = gateway.json("report");
    assert_has(
        &gateway.cli_with(&["explain"], &get("/").bytes()),
        &["headers_missing", "shadow mode"],
    );
    assert_eq!(gateway.json("report"), before);
}

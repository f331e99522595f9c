//! Random operations on two nodes whose connections to PostgreSQL are cut and delayed.
//!
//! The seed fixes what each client and the saboteur choose. How their steps interleave is up to the
//! machine.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Instant;

use fastrand::Rng;

use crate::bearer::refresh;
use crate::support::cable::{Cable, Nat, Trap};
use crate::support::jwt::SECRET;
use crate::support::servers::Postgres;
use crate::support::tcx::{authorize, reauthorize};
use crate::support::*;

const MAX_STALE: Duration = Duration::from_millis(1_200);
const CLIENTS: usize = 5;
const STEPS: usize = 220;

/// A guard's session, or with no guard, TCX's.
struct Session {
    guard: Option<&'static str>,
    access: String,
    refresh: String,
}

impl Session {
    fn request(&self) -> Request {
        if self.guard.is_some() {
            get("/").bearer(&self.access)
        } else {
            get("/").twtc(&self.access)
        }
    }
}

/// What one client has been told, and so what must hold. Clients share no token and no app that
/// they change.
struct Client<'a> {
    nodes: &'a [Gateway; 2],
    random: Rng,
    app: String,
    live: Vec<Session>,
    /// Each with the time at which its end was acknowledged.
    ended: Vec<(Request, Instant)>,
    suspended_at: Option<Instant>,
    faults_seen: usize,
    late_probes: usize,
}

impl Client<'_> {
    fn node(&mut self) -> &Gateway {
        &self.nodes[self.random.usize(..2)]
    }

    /// Sends the request to one node after another until it is not answered 503.
    fn insist(&mut self, request: &Request) -> Response {
        let mut response = Response::default();
        eventually("a node answers", || {
            let node = self.node();
            response = request.to(if request.target.starts_with("/api/") {
                node.admin
            } else {
                node.address
            });
            self.faults_seen += usize::from(response.status() == 503);
            response.status() != 503
        });
        response
    }

    fn step(&mut self) {
        let chosen = self.random.usize(..self.live.len().max(1));
        match self.random.u8(..12) {
            _ if self.live.is_empty() => self.log_in(),
            0 | 1 => self.log_in(),
            2..=5 => self.refresh(chosen),
            6 => self.log_out(chosen),
            7 => self.switch_app(),
            _ => self.probe(chosen),
        }
    }

    fn log_in(&mut self) {
        let guard = [None, Some("users"), Some("jwts")][self.random.usize(..3)];
        let session = if guard.is_some() {
            let order = json!({ "guard": guard, "subject": self.app, "pair": true });
            let issued = self
                .insist(&post("/api/v1/tokens").bearer(ADMIN).json(order))
                .json();
            Session {
                guard,
                access: text(&issued, "access_token"),
                refresh: text(&issued, "refresh_token"),
            }
        } else {
            let issued = &self.insist(&authorize("shop", "")).json()["data"];
            Session {
                guard,
                access: text(issued, "token"),
                refresh: text(issued, "refresh"),
            }
        };
        self.live.push(session);
    }

    fn refresh(&mut self, index: usize) {
        let mut session = self.live.swap_remove(index);
        if let Some(guard) = session.guard {
            let request = Request {
                target: format!("/auth/{guard}/refresh"),
                ..refresh(&session.refresh)
            };
            let issued = self.insist(&request).json();
            self.ended.push((session.request(), Instant::now()));
            session.access = text(&issued, "access_token");
            session.refresh = text(&issued, "refresh_token");
        } else {
            session.refresh = text(
                &self.insist(&reauthorize("shop", &session.refresh)).json()["data"],
                "refresh",
            );
        }
        self.live.push(session);
    }

    fn log_out(&mut self, index: usize) {
        let Some(guard) = self.live[index].guard else {
            return;
        };
        let session = self.live.swap_remove(index);
        let faults_before = self.faults_seen;
        let status = self
            .insist(&post(&format!("/auth/{guard}/logout")).bearer(&session.access))
            .status();
        // An attempt that was answered 503 may have done it.
        assert!(
            status == 204 || (status == 401 && self.faults_seen > faults_before),
            "{status}"
        );
        self.ended.push((session.request(), Instant::now()));
        self.ended.push((
            post(&format!("/auth/{guard}/refresh")).bearer(&session.refresh),
            Instant::now(),
        ));
    }

    fn switch_app(&mut self) {
        // A suspension lasts long enough to be probed.
        if self
            .suspended_at
            .is_some_and(|at| at.elapsed() < MAX_STALE * 2)
        {
            return;
        }
        let switch = if self.suspended_at.take().is_some() {
            "resume"
        } else {
            "suspend"
        };
        let request = post(&format!("/api/v1/apps/{}/{switch}", self.app)).bearer(ADMIN);
        assert_eq!(self.insist(&request).status(), 200);
        self.suspended_at = (switch == "suspend").then(Instant::now);
    }

    /// Also puts what it asks about into the nodes' caches.
    fn probe(&mut self, index: usize) {
        let live = self.live[index].request();
        let status = self.node().send(live).status();
        assert!(matches!(status, 200 | 503), "a live token got {status}");

        let mut probes = vec![(get("/").by(&self.app, KEY), self.suspended_at)];
        // The one that has only just passed `max_stale` is the likeliest to be cached still.
        let just_late = self.ended.iter().rfind(|(_, at)| at.elapsed() > MAX_STALE);
        probes.extend(just_late.map(|(request, at)| (request.clone(), Some(*at))));
        for (request, ended_at) in probes {
            let must_fail = ended_at.is_some_and(|at| at.elapsed() > MAX_STALE);
            let status = self.node().send(request.clone()).status();
            assert!(
                !must_fail || matches!(status, 401 | 503),
                "{request:?} got {status}"
            );
            self.late_probes += usize::from(must_fail);
        }
    }

    fn check_everything(&mut self) {
        for node in self.nodes {
            for session in &self.live {
                assert_eq!(node.verdict(session.request()), "forwarded");
            }
            for (request, _) in &self.ended {
                assert_eq!(node.send(request.clone()).status(), 401, "{request:?}");
            }
            let expected = if self.suspended_at.is_some() {
                "TCXAFX"
            } else {
                "forwarded"
            };
            assert_eq!(node.verdict(get("/").by(&self.app, KEY)), expected);
        }
        for _ in 0..self.live.len() {
            self.refresh(0);
            self.live.rotate_left(1);
        }
    }
}

fn sabotage(cable: &Cable, random: &mut Rng) {
    let mut lasts = millis(random.u64(50..400));
    match random.u8(..8) {
        0 => {
            cable.set_cut(true);
            lasts += MAX_STALE;
        }
        1 => cable.set_delay(random.u64(5..60)),
        2 => cable.forget_connections(Nat::Resets),
        3 => cable.forget_connections(Nat::Drops),
        _ => {
            let arrives = random.u8(..4) > 0;
            let then_cut = random.bool();
            cable.set_trap(Some(Trap {
                message: "COMMIT",
                skip: random.usize(..3),
                arrives,
                then_cut,
            }));
            lasts += millis(if then_cut { 700 } else { 0 });
        }
    }
    sleep(lasts);
    cable.set_trap(None);
    cable.set_delay(0);
    cable.set_cut(false);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn nothing_acknowledged_is_lost_and_nothing_revoked_is_admitted() {
    let seed: u64 = std::env::var("TEST_SEED").map_or(1, |seed| seed.parse().unwrap());
    let postgres = Postgres::start(None);
    let cables = [(); 2].map(|()| Cable::to(postgres.address));
    let node = |server| {
        Gateway::new(&format!(
            "store = {{ url = 'postgres://tcx@{server}/postgres', timeout = '300ms', max_stale = \
             '{MAX_STALE:?}', prune_interval = '200ms' }}
             admin.token = '{ADMIN}'
             limits.failed_auth_limit = 'off'
             tcx.refresh_leeway = '0s'
             guards.users = {{ kind = 'token', refresh_leeway = '0s' }}
             guards.jwts = {{ kind = 'jwt', secret = '{SECRET}', refresh_leeway = '0s' }}
             {}",
            route("/", "all users jwts", "")
        ))
    };
    let mut nodes = cables.each_ref().map(|cable| node(cable.address));
    nodes[0].add_app("shop");
    for number in 0..CLIENTS {
        nodes[0].add_app(&format!("app{number}"));
    }
    nodes.iter_mut().for_each(Gateway::launch);

    let working = AtomicUsize::new(CLIENTS);
    let deadline = Instant::now() + Duration::from_mins(3);
    let clients = at_once(CLIENTS + cables.len(), |number| {
        let mut random = Rng::with_seed(seed * 100 + number as u64);
        if let Some(cable) = number.checked_sub(CLIENTS).map(|index| &cables[index]) {
            while working.load(SeqCst) > 0 && Instant::now() < deadline {
                sabotage(cable, &mut random);
                sleep(millis(random.u64(100..500)));
            }
            return None;
        }
        let app = format!("app{number}");
        let mut client = Client {
            nodes: &nodes,
            random,
            app,
            live: Vec::new(),
            ended: Vec::new(),
            suspended_at: None,
            faults_seen: 0,
            late_probes: 0,
        };
        for _ in 0..STEPS {
            client.step();
        }
        working.fetch_sub(1, SeqCst);
        Some(client)
    });

    let mut clients: Vec<_> = clients.into_iter().flatten().collect();
    outlast(MAX_STALE);
    for node in &nodes {
        // Several at once, so that every connection of the pools is replaced.
        eventually("the node has recovered", || {
            at_once(8, |_| node.verdict(get("/").twtc("unknown"))) == ["TCXTFX"; 8]
        });
    }
    clients.iter_mut().for_each(Client::check_everything);
    assert_eq!(
        nodes
            .each_ref()
            .map(|node| node.metric("token_reuse_total")),
        [0.0; 2]
    );
    let faults: usize = clients.iter().map(|client| client.faults_seen).sum();
    let late_probes: usize = clients.iter().map(|client| client.late_probes).sum();
    println!(
        "seed {seed}: {faults} operations were answered 503, and {late_probes} probes came after \
         max_stale"
    );
    assert!(
        faults > 10 && late_probes > 50 && nodes.iter().any(|node| node.log().contains("pruned"))
    );
}

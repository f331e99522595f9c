//! A request that was answered 503 did not happen, or can be sent again.

use crate::bearer::refresh;
use crate::support::cable::{Cable, Trap};
use crate::support::jwt::{SECRET, minted, now};
use crate::support::servers::Postgres;
use crate::support::tcx::{authorize, reauthorize, tokens};
use crate::support::*;

/// With no leeway, so that any retry that is taken for a reuse revokes its family.
struct Pair {
    /// Reaches PostgreSQL through the cable.
    near: Gateway,
    other: Gateway,
    cable: Cable,
    postgres: Postgres,
}

const LOST_FOR_GOOD: Trap = Trap {
    message: "COMMIT",
    skip: 0,
    arrives: true,
    then_cut: true,
};

impl Pair {
    fn start() -> Self {
        let postgres = Postgres::start(None);
        let cable = Cable::to(postgres.address);
        let [mut near, mut other] = [cable.address, postgres.address].map(|server| {
            Gateway::new(&format!(
                "store = {{ url = 'postgres://tcx@{server}/postgres', timeout = '1s' }}
                 admin.token = '{ADMIN}'
                 tcx = {{ refresh_leeway = '0s', replay = 'reject' }}
                 guards.users = {{ kind = 'token', refresh_leeway = '0s' }}
                 guards.jwts = {{ kind = 'jwt', secret = '{SECRET}', auto_refresh = {{ \
                 grace_period = '5m', cache_ttl = '0s' }} }}
                 {}",
                route("/", "all users jwts", "")
            ))
        });
        other.add_app("shop");
        near.launch();
        other.launch();
        Self {
            near,
            other,
            cable,
            postgres,
        }
    }

    /// Sends `request` into the trap, and mends the cable afterwards.
    fn trapped(&self, trap: Trap, request: &Request, to: std::net::SocketAddr) -> Response {
        self.cable.set_trap(Some(trap));
        let response = request.to(to);
        assert!(!self.cable.is_trap_set());
        self.cable.set_cut(false);
        response
    }

    /// The response of the other node, after the first has committed and then answered 503.
    fn retried(&self, request: &Request) -> Response {
        assert_eq!(
            self.trapped(LOST_FOR_GOOD, request, self.near.address)
                .status(),
            503
        );
        assert_eq!(
            self.postgres.sql(
                "SELECT count(*) FROM tokens WHERE successor IS NOT NULL AND spent_at IS NULL"
            ),
            ["1"]
        );
        let response = request.to(self.other.address);
        assert_eq!(response.status(), 200, "{}", response.text());
        response
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_commit_whose_acknowledgement_is_lost_is_looked_up() {
    let pair = Pair::start();
    for (arrives, status, rows) in [(false, 503, "0"), (true, 200, "2")] {
        let trap = Trap {
            arrives,
            then_cut: false,
            ..LOST_FOR_GOOD
        };
        assert_eq!(
            pair.trapped(trap, &authorize("shop", ""), pair.near.address)
                .status(),
            status
        );
        assert_eq!(pair.postgres.sql("SELECT count(*) FROM tokens"), [rows]);
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_write_that_timed_out_never_commits() {
    let pair = Pair::start();
    let token = pair.other.pair("users", "1").1;
    pair.cable.set_delay(150);
    assert_eq!(pair.near.send(refresh(&token)).status(), 503);
    pair.cable.set_delay(0);
    let open = "SELECT count(*) FROM pg_stat_activity WHERE backend_xid IS NOT NULL";
    eventually("the transaction ends", || pair.postgres.sql(open) == ["0"]);
    assert_eq!(pair.postgres.sql("SELECT count(*) FROM tokens"), ["2"]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_refresh_that_committed_behind_a_503_can_be_repeated_once() {
    let pair = Pair::start();
    let request = refresh(&pair.other.pair("users", "1").1);
    let access = text(&pair.retried(&request).json(), "access_token");
    pair.other.forward(get("/").bearer(&access));
    assert_eq!(
        [request, get("/").bearer(&access)].map(|request| pair.other.send(request).status()),
        [401, 401]
    );
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_reauthorize_that_committed_behind_a_503_can_be_repeated() {
    let pair = Pair::start();
    let (access, token) = tokens(pair.other.address, "shop");
    let next = text(
        &pair.retried(&reauthorize("shop", &token)).json()["data"],
        "refresh",
    );
    assert_eq!(pair.other.verdict(reauthorize("shop", &next)), "TCXSSS");
    pair.other.forward(get("/").twtc(&access));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_renewal_that_committed_behind_a_503_can_be_repeated() {
    let pair = Pair::start();
    let response = pair.retried(&get("/").bearer(&minted(json!({ "exp": now() - 60 }))));
    pair.other
        .forward(get("/").bearer(response.header("x-refreshed-token").unwrap()));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_reissue_that_committed_behind_a_503_can_be_repeated() {
    let pair = Pair::start();
    let old = minted(json!({}));
    let new = text(
        &pair
            .retried(&post("/auth/jwts/reissue").bearer(&old))
            .json(),
        "access_token",
    );
    assert_eq!(
        [old, new].map(|token| pair.other.send(get("/").bearer(&token)).status()),
        [401, 200]
    );
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_refresh_whose_second_commit_is_in_doubt_is_answered_and_then_completed() {
    let pair = Pair::start();
    let request = refresh(&pair.other.pair("users", "1").1);
    let trap = Trap {
        skip: 1,
        arrives: false,
        ..LOST_FOR_GOOD
    };
    let access = text(
        &pair.trapped(trap, &request, pair.near.address).json(),
        "access_token",
    );
    pair.other.forward(get("/").bearer(&access));
    eventually("the token is spent", || {
        pair.postgres.sql("SELECT count(spent_at) FROM tokens") == ["1"]
    });
    assert_eq!(pair.other.send(request).status(), 401);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_key_rotation_in_doubt_is_no_503() {
    let pair = Pair::start();
    let rotate = post("/api/v1/apps/shop/rotate-key")
        .bearer(ADMIN)
        .json(json!({}));
    assert_eq!(
        pair.trapped(LOST_FOR_GOOD, &rotate, pair.near.admin)
            .verdict(),
        "500 outcome_unknown"
    );
    pair.other.forward(get("/").owtc());
}

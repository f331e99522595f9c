//! Sizes, deadlines, framing and rates.

use std::io::Write;

use crate::support::tcx::authorize;
use crate::support::*;

#[test]
fn the_head_is_limited_in_size() {
    let gateway = Gateway::start("");
    let of_size = |size: usize| {
        let request = get("/").owtc();
        let padding = size - request.clone().header("X", "").head().len();
        request.header("X", "x".repeat(padding))
    };
    assert_eq!(gateway.verdict(of_size(65_536)), "forwarded");
    assert_eq!(gateway.verdict(of_size(65_537)), "431 headers_too_large");
    assert_eq!(gateway.verdict(of_size(2 << 20)), "431 headers_too_large");
}

#[test]
fn headers_are_limited_in_number() {
    let gateway = Gateway::start("");
    assert_eq!(
        gateway.verdict((0..300).fold(get("/"), |request, number| request.header("X", number))),
        "431 headers_too_large"
    );
}

#[test]
fn tls_on_a_plain_listener_is_a_malformed_request() {
    let gateway = Gateway::start("");
    assert_eq!(
        Connection::open(gateway.address)
            .write(b"\x16\x03\x01")
            .read()
            .verdict(),
        "400 malformed_request"
    );
}

#[test]
fn a_streamed_body_has_a_size() {
    let gateway = Gateway::start(&format!(
        "limits.max_body = '100kB'{}{}",
        route("/", "all", ""),
        route("/upload", "all", "max_body = 'off'")
    ));
    let upload = |path, size| post(path).owtc().body("text/plain", vec![b'x'; size]);
    assert_eq!(gateway.verdict(upload("/", 100_001)), "413 body_too_large");
    assert_eq!(gateway.origin.connections(), 0);
    assert_eq!(
        gateway.verdict(upload("/", 900_000).chunked()),
        "413 body_too_large"
    );
    assert_eq!(
        [upload("/", 100_000).chunked(), upload("/upload", 900_000)]
            .map(|request| gateway.verdict(request)),
        ["forwarded"; 2]
    );
}

#[test]
fn a_trickle_meets_a_deadline() {
    let gateway = Gateway::start(
        "tcx.signature = 'param'\nlimits = { header_timeout = '400ms', body_timeout = '400ms', \
         idle_timeout = '400ms' }",
    );
    let form = post("/").owtc().form(vec![b'a'; 1_000]);
    for (start, verdict) in [
        (b"GET / HTTP/1.1\r\nX: ".to_vec(), "408 header_timeout"),
        (form.head(), "408 body_timeout"),
    ] {
        let mut connection = Connection::open(gateway.address);
        let mut writer = connection.write(start).0.get_ref().try_clone().unwrap();
        let trickle = std::thread::spawn(move || {
            (0..600)
                .take_while(|_| writer.write_all(b"a").is_ok())
                .map(|_| sleep(millis(50)))
                .count()
        });
        assert_eq!(connection.read().verdict(), verdict);
        connection
            .0
            .get_ref()
            .shutdown(std::net::Shutdown::Write)
            .unwrap();
        assert!(trickle.join().unwrap() < 600);
    }
    let mut unused = Connection::open(gateway.address);
    let mut idle = Connection::open(gateway.address);
    assert_eq!(
        idle.send(&get("/").owtc()).header("connection"),
        Some("keep-alive")
    );
    assert!(unused.is_closed() && idle.is_closed());
}

#[test]
fn connections_are_counted_and_the_admin_listener_stays_open() {
    let gateway = Gateway::start("limits.max_connections = 3");
    let open: Vec<_> = (0..3).map(|_| Connection::open(gateway.address)).collect();
    eventually("three are open", || gateway.metric("connections") == 3.0);
    assert_eq!(gateway.verdict(get("/").owtc()), "503 too_many_connections");
    drop(open);
    eventually("there is room again", || {
        gateway.verdict(get("/").owtc()) == "forwarded"
    });
}

#[test]
fn a_thousand_slow_clients_do_not_starve_a_normal_one() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(
        Resource::Nofile,
        Rlimit {
            current: maximum,
            maximum,
        },
    )
    .unwrap();
    let gateway =
        Gateway::start("tcx.signature = 'param'\nserver.threads = 1\nlimits.header_timeout = '1m'");
    let announcing = post("/")
        .owtc()
        .header("Content-Type", client::FORM)
        .header("Content-Length", 8 << 20)
        .head();
    let mut slow: Vec<_> = (0..1_000)
        .map(|_| Connection::open(gateway.address))
        .collect();
    for (index, connection) in slow.iter_mut().enumerate() {
        connection
            .write(if index % 2 == 0 {
                b"GET / HTTP/1.1\r\nX: "
            } else {
                &announcing[..]
            })
            .write("a");
    }
    eventually("all are open", || gateway.metric("connections") == 1_000.0);
    assert_eq!(
        gateway.verdict(crate::bodies::signed_form(1 << 20)),
        "forwarded"
    );
    assert!(gateway.metric("connections") >= 1_000.0);
}

#[test]
fn ambiguous_framing_never_yields_a_second_request() {
    let gateway = Gateway::start(&route("/", "public", ""));
    let hidden = "0\r\n\r\nGET /hidden HTTP/1.1\r\nHost: a\r\n\r\n";
    for framing in [
        "Content-Length: 37\r\nTransfer-Encoding: chunked",
        "Transfer-Encoding: chunked\r\ncontent-length: 5",
        "Content-Length: 5\r\nContent-Length: 37",
        "Content-Length: 5, 5",
        "Content-Length: +5",
        "Content-Length : 5",
        "Transfer-Encoding: gzip, chunked",
        "Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked",
        "Transfer-Encoding: xchunked",
        "X: a\r\n Transfer-Encoding: chunked",
    ] {
        let mut connection = Connection::open(gateway.address);
        assert_eq!(
            connection
                .write(format!(
                    "POST / HTTP/1.1\r\nHost: a\r\n{framing}\r\n\r\n{hidden}"
                ))
                .read()
                .status(),
            400,
            "{framing}"
        );
        assert!(connection.is_closed(), "{framing}");
    }
    assert_eq!(gateway.origin.hits(), 0);
    for chunks in [
        "5\nhello\n",
        "-1\r\n",
        "5\r\nhelloXX",
        "ffffffffffffffffff\r\n",
    ] {
        let mut connection = Connection::open(gateway.address);
        assert_eq!(
            connection
                .write(format!(
                    "POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n\
                    {chunks}{hidden}"
                ))
                .read()
                .status(),
            400,
            "{chunks}"
        );
        assert!(connection.is_closed());
    }
    assert!(gateway.origin.hits() <= 4);
    gateway.forward(get("/last"));
}

#[test]
fn rates_are_per_app_or_subject_and_an_app_may_have_its_own() {
    let gateway = Gateway::start(&format!(
        "guards.users.kind = 'token'{}",
        route("/", "all users", "rate_limit = '2/h'")
    ));
    for (app, limit) in [("second", "default"), ("vip", "4/h"), ("free", "off")] {
        gateway.add_app(app);
        gateway.cli(&format!("app set {app} --rate-limit {limit}"));
    }
    let admitted = |request: Request| {
        (0..6)
            .filter(|_| gateway.verdict(request.clone()) == "forwarded")
            .count()
    };
    assert_eq!(admitted(get("/").by("shop", "wrong")), 0);
    assert_eq!(
        ["shop", "second", "vip", "free"].map(|app| admitted(get("/").by(app, KEY))),
        [2, 2, 4, 6]
    );
    assert_eq!(
        ["1", "1", "shop"]
            .map(|subject| admitted(get("/").bearer(&gateway.pair("users", subject).0))),
        [2, 0, 2]
    );
    let response = gateway.send(get("/").by("SHOP", KEY));
    assert_eq!(response.verdict(), "429 rate_limited");
    assert!(
        (1_700..=1_800).contains(
            &response
                .header("retry-after")
                .unwrap()
                .parse::<u32>()
                .unwrap()
        )
    );
}

#[test]
fn failures_are_limited_by_address_and_never_lock_out_a_valid_app() {
    let routes = [
        route("/", "all", ""),
        route("/watched", "all", "failed_auth_limit = '1/h'"),
    ]
    .concat();
    let gateway = Gateway::start(&format!(
        "limits.failed_auth_limit = '2/h'\nserver.trusted_proxies = ['127.0.0.1']{routes}"
    ));
    let verdicts = |request: Request| [(); 3].map(|()| gateway.verdict(request.clone()));
    assert_eq!(verdicts(get("/")), ["TCXREQ"; 3]);
    assert_eq!(
        verdicts(get("/watched")),
        ["TCXREQ", "429 too_many_failures", "429 too_many_failures"]
    );
    assert_eq!(
        verdicts(authorize("shop", "wrong")),
        ["TCXAFX", "TCXAFX", "429 too_many_failures"]
    );
    assert_eq!(
        gateway.verdict(authorize("shop", "wrong").header("X-Forwarded-For", "192.0.2.1")),
        "TCXAFX"
    );
    assert_eq!(
        [authorize("shop", ""), get("/watched").owtc()].map(|request| gateway.verdict(request)),
        ["TCXSSS", "forwarded"]
    );
}

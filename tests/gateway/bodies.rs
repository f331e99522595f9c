//! Bodies that the signature needs, and those that it does not.

use crate::support::client::FORM;
use crate::support::*;

const PARAM: &str = "tcx.signature = 'param'\n";

/// A signed form of exactly `size` bytes.
pub fn signed_form(size: usize) -> Request {
    let form = format!(
        "a={}",
        "0123456789"
            .chars()
            .cycle()
            .take(size - 2)
            .collect::<String>()
    );
    post("/").signed(&form).form(form)
}

#[test]
fn a_signed_body_arrives_intact_at_any_size() {
    let gateway = Gateway::start(PARAM);
    let mut connection = Connection::open(gateway.address);
    for size in [3, 65_535, 65_536, 65_537, 1 << 20, 8 << 20] {
        let request = signed_form(size);
        for framed in [request.clone(), request.clone().chunked()] {
            assert_eq!(connection.send(&framed).verdict(), "forwarded", "{size}");
            let seen = gateway.origin.last();
            assert!(seen.body == request.body, "{size}");
            assert_eq!(seen.header("x-authenticated-app-id"), Some("shop"));
        }
    }
    eventually("the buffers are given back", || {
        gateway.metric("buffered_bytes") == 0.0
    });
}

#[test]
fn past_the_limit_is_413_and_the_upstream_sees_nothing() {
    let gateway = Gateway::start(PARAM);
    let request = signed_form((8 << 20) + 1);
    assert_eq!(
        Connection::open(gateway.address)
            .write(request.head())
            .read()
            .verdict(),
        "413 body_too_large"
    );
    assert_eq!(gateway.verdict(request.clone()), "413 body_too_large");
    assert_eq!(gateway.verdict(request.chunked()), "413 body_too_large");
    assert_eq!(
        gateway.verdict(post("/").signed("a=1").form(signed_form(1 << 20).body)),
        "TCXPFX"
    );
    assert_eq!(gateway.origin.connections(), 0);
}

#[test]
fn the_app_is_looked_up_before_the_body_is_read() {
    let gateway = Gateway::start(PARAM);
    let request = post("/").by("nobody", KEY).form(vec![b'a'; 100_000]);
    assert_eq!(
        Connection::open(gateway.address)
            .write(request.head())
            .read()
            .verdict(),
        "TCXAFX"
    );
}

#[test]
fn a_body_that_is_not_needed_streams() {
    let gateway = Gateway::start(
        &[
            route("/none", "all", ""),
            route("/time", "all", "signature = 'time'"),
            route("/param", "all", "signature = 'param'"),
        ]
        .concat(),
    );
    let stamp = jiff::Timestamp::now().strftime("%Y%m%d%H%M%S").to_string();
    for (request, content_type) in [
        (post("/none").owtc(), FORM),
        (
            post(&format!("/time?tcx_datetime={stamp}")).signed(&stamp),
            FORM,
        ),
        (post("/param").owtc(), "text/xml"),
    ] {
        let request = request.body(content_type, vec![b'a'; 9 << 20]);
        let hits = gateway.origin.hits();
        let mut connection = Connection::open(gateway.address);
        connection
            .write(request.head())
            .write(&request.body[..100_000]);
        eventually("the upstream has the request before its end", || {
            gateway.origin.hits() > hits
        });
        assert_eq!(
            connection.write(&request.body[100_000..]).read().verdict(),
            "forwarded"
        );
        assert_eq!(gateway.origin.last().body.len(), 9 << 20);
    }
}

#[test]
fn all_buffered_bodies_share_one_budget() {
    let gateway = Gateway::start(&format!(
        "{PARAM}limits = {{ max_signed_body = '1MiB', max_buffered = '1MiB' }}"
    ));
    let request = signed_form(900_000);
    let mut slow = Connection::open(gateway.address);
    slow.write(request.head()).write(&request.body[..800_000]);
    eventually("the first body is held", || {
        gateway.metric("buffered_bytes") >= 800_000.0
    });
    assert_eq!(gateway.verdict(signed_form(900_000)), "503 buffers_full");
    eventually("the refused body is let go", || {
        gateway.metric("buffered_bytes") <= 900_000.0
    });
    assert_eq!(
        slow.write(&request.body[800_000..]).read().verdict(),
        "forwarded"
    );
    eventually("the budget is free", || {
        gateway.metric("buffered_bytes") == 0.0
    });
    assert_eq!(gateway.verdict(request), "forwarded");
}

#[test]
fn parameters_are_counted() {
    let gateway = Gateway::start(PARAM);
    let form = |count: usize| {
        (0..count)
            .map(|number| format!("p{number:05}=1"))
            .collect::<Vec<_>>()
            .join("&")
    };
    assert_eq!(
        gateway.verdict(post("/").signed(&form(10_000)).form(form(10_000))),
        "forwarded"
    );
    assert_eq!(
        gateway.verdict(post("/").signed(&form(10_001)).form(form(10_001))),
        "413 too_many_parameters"
    );
}

#[test]
fn two_content_types_hide_no_parameters() {
    let gateway = Gateway::start(PARAM);
    assert_eq!(
        gateway.verdict(
            post("/")
                .owtc()
                .header("Content-Type", "text/plain")
                .form("admin=1")
        ),
        "TCXPFX"
    );
}

#[test]
fn expect_gets_one_100_and_none_if_the_headers_fail() {
    let gateway = Gateway::start(
        &[
            route("/", "all", "signature = 'param'"),
            route("/streamed", "all", ""),
        ]
        .concat(),
    );
    gateway.origin.respond(|seen| {
        [
            b"HTTP/1.1 100 Continue\r\n\r\n".into(),
            origin::response(200, "", seen.body.len().to_string()),
        ]
        .concat()
    });
    let mut connection = Connection::open(gateway.address);
    for request in [
        signed_form(10),
        signed_form(200_000),
        post("/streamed").owtc().form("a=1"),
    ] {
        let request = request.header("Expect", "100-continue");
        assert_eq!(connection.write(request.head()).read_head().status(), 100);
        assert_eq!(
            connection.write(&request.body).read().text(),
            request.body.len().to_string()
        );
        assert_eq!(gateway.origin.last().header("expect"), None);
    }
    for (request, verdict) in [
        (post("/").by("nobody", KEY).form("a=1"), "TCXAFX"),
        (signed_form(9 << 20), "413 body_too_large"),
    ] {
        assert_eq!(
            Connection::open(gateway.address)
                .write(request.header("Expect", "100-continue").head())
                .read()
                .verdict(),
            verdict
        );
    }
}

#[test]
fn a_rejection_keeps_the_connection_when_the_body_is_small() {
    let gateway = Gateway::start("");
    let mut connection = Connection::open(gateway.address);
    assert_eq!(
        connection
            .send(&post("/").form(get("/smuggled").owtc().bytes()))
            .verdict(),
        "TCXREQ"
    );
    assert_eq!(connection.send(&Request::new("HEAD", "/")).status(), 401);
    assert_eq!(connection.send(&get("/next").owtc()).verdict(), "forwarded");
    assert_eq!(
        (gateway.origin.hits(), gateway.origin.last().second_word()),
        (1, "/next")
    );
}

#[test]
fn a_large_signed_body_meets_failures_like_any_other() {
    let gateway = Gateway::start(&format!("{PARAM}upstreams.legacy.timeout = '500ms'"));
    gateway
        .origin
        .handle(|_, _| Err(std::io::ErrorKind::Other.into()));
    assert_eq!(
        gateway.verdict(signed_form(200_000)),
        "502 upstream_unavailable"
    );
    gateway.origin.respond(|_| Vec::new());
    assert_eq!(
        gateway.verdict(signed_form(200_000)),
        "504 upstream_timeout"
    );
    gateway
        .origin
        .respond(|_| b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n".into());
    assert!(
        signed_form(200_000).try_to(gateway.address).is_err(),
        "a response that was cut short must not look whole"
    );
    assert_eq!(gateway.origin.hits(), 3);
}

#[test]
fn a_chunked_body_whose_end_comes_alone_is_one_whole_request() {
    let routes = route("/streamed", "public", "")
        + &route("/shadow", "all", "signature = 'param'\nmode = 'shadow'");
    for limit in [1 << 10, 100 << 10] {
        let gateway = Gateway::start(&format!("limits.max_signed_body = {limit}{routes}"));
        let mut connection = Connection::open(gateway.address);
        for (path, size) in [
            ("/streamed", 0),
            ("/streamed", limit),
            ("/shadow", 0),
            ("/shadow", limit + 1),
        ] {
            for end in [
                ["", "0\r\n\r\n"],
                ["0\r\n", "\r\n"],
                ["0\r\nA: b\r\n", "\r\n"],
            ] {
                let hits = gateway.origin.hits();
                let whole = post(path).owtc().form("a".repeat(size)).chunked().bytes();
                connection
                    .write([whole.strip_suffix(b"0\r\n\r\n").unwrap(), end[0].as_bytes()].concat());
                sleep(millis(20));
                assert_eq!(connection.write(end[1]).read().status(), 200);
                assert_eq!(gateway.origin.last().body.len(), size, "{path} {end:?}");
                // Anything after the body would reach the origin before this request does.
                assert_eq!(connection.send(&get("/streamed")).status(), 200);
                assert_eq!(gateway.origin.hits(), hits + 2, "{path} {size} {end:?}");
            }
        }
    }
}

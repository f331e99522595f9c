//! Pipelining, stray bytes, unescaped targets and half-closed connections.

use std::io::{BufRead, Read};
use std::net::{Shutdown, TcpListener};
use std::sync::{Arc, Barrier};

use super::public;
use crate::support::*;

/// Makes the API wait at the returned barrier before each response.
fn hold_responses(gateway: &Gateway) -> Arc<Barrier> {
    let barrier = Arc::new(Barrier::new(2));
    let shared = barrier.clone();
    gateway.origin.respond(move |request| {
        shared.wait();
        origin::response(200, "", request.second_word())
    });
    barrier
}

#[test]
fn each_pipelined_request_is_judged_alone() {
    let gateway = Gateway::start("");
    let requests = [
        post("/").owtc().form("a=1"),
        post("/").form("a=2"),
        post("/").owtc().form("a=3").chunked(),
        get("/"),
        get("/last").owtc(),
    ];
    let mut client = Connection::open(gateway.address);
    client.write(requests.map(|request| request.bytes()).concat());
    let verdicts = [(); 5].map(|()| client.read().verdict());
    assert_eq!(
        verdicts,
        ["forwarded", "TCXREQ", "forwarded", "TCXREQ", "forwarded"]
    );
    assert_eq!(gateway.origin.hits(), 3);
}

#[test]
fn bytes_that_arrive_while_the_api_works_cost_no_response() {
    let gateway = public("");
    let api = hold_responses(&gateway);
    let mut client = Connection::open(gateway.address);
    client.write(post("/first").form("a=1").bytes());
    eventually("the API works", || gateway.origin.hits() == 1);
    client.write("\r\n").write(get("/second").bytes());
    for target in ["/first", "/second"] {
        api.wait();
        assert_eq!(client.read().text(), target);
    }
}

#[test]
fn a_stray_line_end_starts_no_request() {
    let gateway = public("limits = { header_timeout = '500ms', idle_timeout = '1s' }");
    let mut client = Connection::open(gateway.address);
    assert_eq!(
        client
            .write([post("/").form("a=1").bytes(), "\r\n".into()].concat())
            .read()
            .status(),
        200
    );
    assert!(
        client.is_closed(),
        "the connection ends as an idle one, without a 408"
    );
}

#[test]
fn a_client_that_closes_its_sending_side_gets_its_response() {
    let gateway = public("");
    let api = hold_responses(&gateway);
    let mut client = Connection::open(gateway.address);
    client
        .write(get("/").bytes())
        .0
        .get_ref()
        .shutdown(Shutdown::Write)
        .unwrap();
    assert_eq!(client.0.fill_buf().unwrap(), b"H");
    api.wait();
    assert_eq!(client.read().first_line, "HTTP/1.1 200 X");
}

#[test]
fn a_client_that_leaves_ends_the_upstream_request() {
    let gateway = public("");
    let (closed, is_closed) = std::sync::mpsc::channel();
    gateway.origin.handle(move |_, wire| {
        closed.send(wire.read(&mut [0])?).unwrap();
        Ok(())
    });
    let mut client = Connection::open(gateway.address);
    client.write(get("/").bytes());
    eventually("the API works", || gateway.origin.hits() == 1);
    drop(client);
    assert_eq!(is_closed.recv_timeout(Duration::from_secs(20)), Ok(0));
}

#[test]
fn an_unescaped_target_reaches_the_api_with_the_same_value() {
    let api = TcpListener::bind(address()).unwrap();
    let gateway = public(&format!(
        "upstreams.legacy.servers = ['{}']",
        api.local_addr().unwrap()
    ));
    for (sent, expected) in [
        (
            &b"/a`<b>?where={\"id\":7}&doc=<id/>"[..],
            &b"/a`<b>?where={\"id\":7}&doc=<id/>"[..],
        ),
        (b"/K\xf6ln?city=K\xf6ln", b"/K%F6ln?city=K\xf6ln"),
        (
            "/Köln?a=b c\t\r#d".as_bytes(),
            "/Köln?a=b%20c%09%0D".as_bytes(),
        ),
    ] {
        let mut client = Connection::open(gateway.address);
        client.write([b"GET ", sent, b" HTTP/1.1\r\nHost: a\r\n\r\n"].concat());
        let mut line = Vec::new();
        std::io::BufReader::new(api.accept().unwrap().0)
            .read_until(b'\n', &mut line)
            .unwrap();
        assert_eq!(
            line,
            [b"GET ", expected, b" HTTP/1.1\r\n"].concat(),
            "{}",
            line.escape_ascii()
        );
    }
}

#[test]
fn a_signature_covers_an_unescaped_query_as_it_was_sent() {
    let gateway = Gateway::start("tcx.signature = 'param'");
    assert_eq!(
        gateway.verdict(get(r#"/?a={"id":<7>}"#).signed(r#"a={"id":<7>}"#)),
        "forwarded"
    );
    assert_eq!(
        gateway.verdict(get(r#"/?a={"id":<8>}"#).signed(r#"a={"id":<7>}"#)),
        "TCXPFX"
    );
}

#[test]
fn a_raw_nul_in_the_path_is_refused() {
    assert_eq!(public("").verdict(get("/a\0b")), "400 bad_target");
}

#[test]
fn what_cannot_be_parsed_gets_json_and_is_counted_and_logged() {
    let gateway = public("");
    for head in [
        "GET / HTTP/1.1\r\nno colon\r\n\r\n",
        "GET /\r\n\r\n",
        "GET / HTTP/1.1\r\nContent-Length: x\r\n\r\n",
    ] {
        assert_eq!(
            Connection::open(gateway.address)
                .write(head)
                .read()
                .verdict(),
            "400 malformed_request"
        );
    }
    eventually("all are counted", || {
        gateway.metric("rejections_total{reason=\"malformed_request\"") == 3.0
    });
    eventually("all are logged", || {
        std::fs::read_to_string(gateway.path("access.log"))
            .unwrap()
            .matches("malformed_request")
            .count()
            == 3
    });
}

#[test]
fn connect_is_refused() {
    let gateway = public("");
    for request in [
        Request::new("CONNECT", "/"),
        Request::new("CONNECT", "a.test:443").header("Host", "a.test:443"),
    ] {
        assert_eq!(gateway.send(request).status(), 405);
    }
    assert_eq!(gateway.origin.hits(), 0);
}

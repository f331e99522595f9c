//! Responses whose framing is odd.

use std::io::{ErrorKind, Read, Write};

use super::public;
use crate::support::site::{Site, head_of, send};
use crate::support::*;

const EARLY_HINTS: &str =
    "HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n";
const CUT_SHORT: &str = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n";

fn say(gateway: &Gateway, response: &str) {
    let response = response.to_owned();
    gateway.origin.respond(move |_| response.clone().into());
}

fn say_and_close(gateway: &Gateway, response: &'static str) {
    gateway.origin.handle(move |_, wire| {
        wire.get_mut().write_all(response.as_bytes())?;
        Err(ErrorKind::Other.into())
    });
}

#[test]
fn repeated_and_odd_framing_is_stated_once() {
    let gateway = public("");
    let mut client = Connection::open(gateway.address);
    for (rest, length, coding) in [
        (
            "Content-Length: 2\r\nContent-Length: 2\r\n\r\nok",
            Some("2"),
            None,
        ),
        ("Content-Length: 2, 2\r\n\r\nok", Some("2"), None),
        (
            "Transfer-Encoding: identity\r\nContent-Length: 2\r\n\r\nok and more",
            Some("2"),
            None,
        ),
        (
            "Transfer-Encoding: chunked\r\nTransfer-Encoding: Chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n",
            None,
            Some("chunked"),
        ),
        (
            "Transfer-Encoding: chunked\r\nContent-Length: 9\r\n\r\n2\r\nok\r\n0\r\n\r\n",
            None,
            Some("chunked"),
        ),
    ] {
        say(&gateway, &format!("HTTP/1.1 200 OK\r\n{rest}"));
        let response = client.send(&get("/"));
        assert_eq!(
            (
                response.header("content-length"),
                response.header("transfer-encoding")
            ),
            (length, coding)
        );
        assert_eq!(response.text(), "ok", "{rest}");
    }
}

#[test]
fn an_unreadable_response_is_a_502_whose_cause_is_logged() {
    for (response, cause) in [
        (
            "HTTP/1.1 200 OK\r\nContent-Length: 2\r\nContent-Length: 3\r\n\r\nok",
            "Content-Length",
        ),
        (
            "HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n",
            "Transfer-Encoding",
        ),
        (
            "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked, identity\r\n\r\n0\r\n\r\n",
            "Transfer-Encoding",
        ),
        (
            "HTTP/1.1 101 Switching Protocols\r\n\r\n",
            "switches protocols",
        ),
        (
            "HTTP/1.1 200 OK\r\nSet-Cookie: hunter2\r\nno colon\r\n\r\n",
            "no colon",
        ),
        ("HTTP/1.1  200 OK\r\n\r\n", "two spaces"),
    ] {
        let gateway = public("");
        say(&gateway, response);
        assert_eq!(
            gateway.verdict(get("/").header("X-Request-Id", "id-7")),
            "502 upstream_unavailable"
        );
        gateway.await_log(cause);
        assert_has(
            &gateway.log(),
            &["id-7", "legacy", &gateway.origin.address.to_string()],
        );
        assert!(!gateway.log().contains("hunter2"));
    }
}

#[test]
fn a_body_that_ends_by_closing_leaves_the_client_connected() {
    let gateway = public("");
    say_and_close(
        &gateway,
        "HTTP/1.0 200 OK\r\nConnection: close, X-Hop\r\nX-Hop: 1\r\n\r\nok",
    );
    let mut client = Connection::open(gateway.address);
    for _ in 0..2 {
        let response = client.send(&get("/"));
        assert_eq!(
            (response.text().as_str(), response.header("x-hop")),
            ("ok", None)
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_204_has_no_body_whatever_the_api_sends() {
    let site = Site::start(&route("/", "public", ""));
    say(
        &site.gateway,
        "HTTP/1.1 204 No Content\r\nContent-Length: 2\r\n\r\n{}",
    );
    let mut client = Connection::open(site.gateway.address);
    for response in [
        client.send(&get("/")),
        client.send(&get("/")),
        send(&site.http2().await, get("/"), true).await,
    ] {
        assert_eq!(
            (
                response.status(),
                response.header("content-length"),
                response.body.len()
            ),
            (204, None, 0)
        );
    }
}

#[test]
fn a_response_to_head_keeps_its_length() {
    let gateway = public("");
    say(&gateway, "HTTP/1.1 200 OK\r\nContent-Length: 7\r\n\r\n");
    assert_eq!(
        gateway
            .send(Request::new("HEAD", "/"))
            .header("content-length"),
        Some("7")
    );
}

#[test]
fn only_an_http_11_client_gets_early_hints() {
    let gateway = public("");
    say(&gateway, EARLY_HINTS);
    let mut client = Connection::open(gateway.address);
    assert_eq!(
        [client.send(&get("/")).status(), client.read().status()],
        [103, 200]
    );
    assert_eq!(
        Connection::open(gateway.address)
            .write("GET / HTTP/1.0\r\n\r\n")
            .read()
            .status(),
        200
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_response_that_is_cut_short_never_looks_whole() {
    let site = Site::start(&route("/", "public", ""));
    say_and_close(&site.gateway, CUT_SHORT);
    assert!(get("/").try_to(site.gateway.address).is_err());

    let mut old_client = Connection::open(site.gateway.address);
    let read = old_client
        .write("GET / HTTP/1.0\r\n\r\n")
        .0
        .read_to_end(&mut Vec::new());
    assert_eq!(read.unwrap_err().kind(), ErrorKind::ConnectionReset);

    let (response, _) = site
        .http2()
        .await
        .send_request(head_of(&get("/")), true)
        .unwrap();
    let whole_body = async {
        let mut body = response.await?.into_body();
        while body.data().await.transpose()?.is_some() {}
        Ok::<(), h2::Error>(())
    };
    assert_eq!(
        whole_body.await.unwrap_err().reason(),
        Some(h2::Reason::INTERNAL_ERROR)
    );
}

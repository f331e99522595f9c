//! A TCP load balancer in front.

use std::io::{BufReader, Write};
use std::net::TcpStream;

use rustls::{ClientConnection, StreamOwned};

use crate::support::site::Site;
use crate::support::*;

const SETTINGS: &str = "server = { proxy_protocol = true, trusted_proxies = ['127.0.0.0/8'] }";
const V1: &str = "PROXY TCP4 192.0.2.7 192.0.2.1 5000 80\r\n";

/// A version 2 header for TCP over IPv4 from 192.0.2.9, with an extension after the addresses.
fn v2(command: u8) -> Vec<u8> {
    let addresses = [192, 0, 2, 9, 192, 0, 2, 1, 0x13, 0x88, 0, 80];
    [
        &b"\r\n\r\n\0\r\nQUIT\n"[..],
        &[0x20 | command, 0x11, 0, 17],
        &addresses,
        &[4, 0, 2, 0, 0],
    ]
    .concat()
}

fn send_after(gateway: &Gateway, header: &[u8]) -> Response {
    let request = get("/").owtc().header("X-Forwarded-For", "198.51.100.1");
    Connection::open(gateway.address)
        .write([header, &request.bytes()].concat())
        .read()
}

#[test]
fn the_header_names_the_client_whose_own_forwarding_headers_are_dropped() {
    let gateway = Gateway::start(SETTINGS);
    for (header, client) in [
        (V1.into(), "192.0.2.7"),
        (
            "PROXY TCP6 2001:db8::7 2001:db8::1 5000 80\r\n".into(),
            "2001:db8::7",
        ),
        ("PROXY UNKNOWN\r\n".into(), "127.0.0.1"),
        (v2(1), "192.0.2.9"),
    ] {
        assert_eq!(send_after(&gateway, &header).verdict(), "forwarded");
        assert_eq!(
            gateway.origin.last().header("x-forwarded-for"),
            Some(client)
        );
    }
}

#[test]
fn a_balancers_own_connection_keeps_its_address() {
    let gateway = Gateway::start(SETTINGS);
    send_after(&gateway, &v2(0));
    assert_eq!(
        gateway.origin.last().header("x-forwarded-for"),
        Some("198.51.100.1, 127.0.0.1")
    );
}

#[test]
fn a_trusted_peer_must_send_a_valid_header() {
    let gateway = Gateway::start(SETTINGS);
    let endless = format!("PROXY UNKNOWN {}", "a".repeat(200));
    for header in ["", "PROXY TCP4 nonsense\r\n", "PROXY \ré\r\n", &endless] {
        assert_eq!(
            send_after(&gateway, header.as_bytes()).verdict(),
            "400 malformed_request",
            "{header}"
        );
    }
    assert_eq!(gateway.origin.hits(), 0);
    gateway.await_log("no valid PROXY header");
}

#[test]
fn another_peer_is_served_directly_and_its_header_is_not_believed() {
    let gateway =
        Gateway::start("server = { proxy_protocol = true, trusted_proxies = ['192.0.2.1'] }");
    assert_eq!(
        send_after(&gateway, V1.as_bytes()).verdict(),
        "400 malformed_request"
    );
    assert_eq!(send_after(&gateway, b"").verdict(), "forwarded");
}

#[test]
fn the_header_comes_before_tls_and_may_arrive_in_pieces() {
    let site = Site::start(SETTINGS);
    let mut socket = TcpStream::connect(site.address).unwrap();
    socket.set_nodelay(true).unwrap();
    for byte in V1.bytes() {
        socket.write_all(&[byte]).unwrap();
    }
    let tls = ClientConnection::new(
        site.authority.client("http/1.1"),
        "api.test".try_into().unwrap(),
    )
    .unwrap();
    let mut connection = Connection(BufReader::new(StreamOwned::new(tls, socket)));
    assert_eq!(connection.send(&get("/").owtc()).verdict(), "forwarded");
    assert_eq!(
        site.gateway.origin.last().header("x-forwarded-for"),
        Some("192.0.2.7")
    );
}

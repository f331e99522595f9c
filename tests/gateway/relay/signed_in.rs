//! APIs that sign in the connection.

use std::cell::RefCell;
use std::io::Read;

use super::public;
use crate::support::*;

/// Answers with the user of the connection, whom the last Authorization header on it has named.
fn sign_in_connections(gateway: &Gateway) {
    // The origin has a thread for each connection.
    thread_local!(static USER: RefCell<String> = const { RefCell::new(String::new()) });
    gateway.origin.respond(|request| {
        if let Some((_scheme, user)) = request
            .header("authorization")
            .and_then(|value| value.split_once(' '))
        {
            USER.set(user.into());
        }
        origin::response(200, "", USER.with_borrow(String::clone))
    });
}

#[test]
fn a_signed_in_connection_serves_only_its_own_client() {
    let gateway = public("");
    sign_in_connections(&gateway);
    for scheme in ["NTLM", "negotiate", "Kerberos"] {
        let mut first = Connection::open(gateway.address);
        assert_eq!(
            first
                .send(&get("/").header("Authorization", format!("{scheme} one")))
                .text(),
            "one"
        );
        assert_eq!(gateway.send(get("/")).text(), "");
        assert_eq!(first.send(&get("/")).text(), "one");
        drop(first);
        assert_eq!(gateway.send(get("/")).text(), "");
    }
}

#[test]
fn clients_that_share_a_trusted_proxys_connection_stay_apart() {
    let gateway = public("server.trusted_proxies = ['127.0.0.0/8']");
    sign_in_connections(&gateway);
    let from = |client: &str| get("/").header("X-Forwarded-For", client);
    let mut proxy = Connection::open(gateway.address);
    proxy.send(&from("192.0.2.1").header("Authorization", "NTLM one"));
    assert_eq!(proxy.send(&from("192.0.2.2")).text(), "");
    assert_eq!(proxy.send(&from("192.0.2.1")).text(), "one");
}

#[test]
fn a_signed_in_connection_ends_with_its_client() {
    let api = std::net::TcpListener::bind(address()).unwrap();
    let settings = format!(
        "upstreams.legacy = {{ servers = ['{}'], idle_timeout = '1h' }}",
        api.local_addr().unwrap()
    );
    let gateway = public(&settings);
    let mut client = Connection::open(gateway.address);
    client.write(get("/").header("Authorization", "NTLM one").bytes());
    let (socket, _) = api.accept().unwrap();
    socket
        .set_read_timeout(Some(Duration::from_secs(20)))
        .unwrap();
    let mut upstream = Connection(std::io::BufReader::new(socket));
    upstream.read();
    upstream.write(origin::response(200, "", ""));
    client.read();
    drop(client);
    assert_eq!(upstream.0.read(&mut [0]).unwrap(), 0);
}

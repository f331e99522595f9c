//! TLS, HTTP/2 and IPv6 on the listener.

use bytes::Bytes;

use crate::bodies::signed_form;
use crate::support::certificates::{Authority, cryptography};
use crate::support::site::{Site, head_of, send};
use crate::support::*;

#[test]
fn the_name_chooses_the_certificate() {
    let site = Site::start("");
    assert_eq!(
        ["api.test", "one.shops.test", "other.test"]
            .map(|name| site.is_trusted(&site.authority, name)),
        [true, true, false]
    );
    assert_eq!(
        site.gateway.origin.last().header("x-forwarded-proto"),
        Some("https")
    );
}

#[test]
fn a_reload_renews_certificates() {
    let site = Site::start("");
    let next = Authority::new();
    site.install(&next);
    assert!(site.gateway.reload());
    assert_eq!(
        [&site.authority, &next].map(|authority| site.is_trusted(authority, "api.test")),
        [false, true]
    );
}

#[test]
fn a_reload_with_a_bad_pair_keeps_the_old_certificate() {
    let site = Site::start("");
    let next = Authority::new();
    for (file, content, error) in [
        (
            "a.key",
            next.issue("api.test").key,
            "expected the key of cert_file",
        ),
        ("a.crt", "junk".into(), "expected PEM certificates"),
    ] {
        site.gateway.write(file, content);
        assert!(!site.gateway.reload());
        site.gateway.await_log(error);
        assert!(site.is_trusted(&site.authority, "api.test"));
    }
}

fn routed_site() -> Site {
    let signed = route("/", "all", "signature = 'param'\nhost = 'api.test'");
    Site::start(&(signed + &route("/open", "public", "strip_prefix = true")))
}

#[tokio::test(flavor = "multi_thread")]
async fn http2_routes_and_authenticates_like_http1() {
    let site = routed_site();
    let sender = site.http2().await;
    for (request, expected) in [
        (get("/x"), "TCXREQ"),
        (get("/open/../x"), "TCXREQ"),
        (get("/OPEN"), "400 ambiguous_case"),
        (get("/?a=1").signed("a=1"), "forwarded"),
    ] {
        assert_eq!(send(&sender, request, true).await.verdict(), expected);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_http2_request_goes_upstream_as_http1() {
    let site = routed_site();
    let sender = site.http2().await;
    let origin = &site.gateway.origin;
    send(
        &sender,
        get("/open/x")
            .header("cookie", "a=1")
            .header("cookie", "b=2")
            .header("x_authenticated_app_id", "x"),
        true,
    )
    .await;
    let seen = origin.last();
    assert_eq!(
        (
            seen.second_word(),
            seen.header("host"),
            seen.header("cookie")
        ),
        ("/x", Some("api.test"), Some("a=1; b=2"))
    );
    assert_eq!(seen.header("x_authenticated_app_id"), None);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_signed_http2_body_arrives_intact_up_to_the_limit() {
    let site = routed_site();
    let sender = site.http2().await;
    let origin = &site.gateway.origin;
    for size in [10, 65_537, 8 << 20] {
        let sized = signed_form(size);
        let without_length = Request {
            headers: sized
                .headers
                .iter()
                .filter(|(name, _)| name != "Content-Length")
                .cloned()
                .collect(),
            ..sized.clone()
        };
        for request in [sized.clone(), without_length] {
            assert_eq!(
                send(&sender, request, true).await.verdict(),
                "forwarded",
                "{size}"
            );
            let seen = origin.last();
            assert!(
                seen.body == sized.body
                    && seen.header("host") == Some("api.test")
                    && seen.header("x-authenticated-app-id") == Some("shop")
            );
        }
    }
    assert_eq!(
        send(&sender, signed_form((8 << 20) + 1), true)
            .await
            .verdict(),
        "413 body_too_large"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn an_http2_body_whose_end_comes_alone_is_one_whole_request() {
    let routes = route("/streamed", "all", "")
        + &route("/shadow", "all", "signature = 'param'\nmode = 'shadow'");
    for limit in [1 << 10, 100 << 10] {
        let site = Site::start(&format!("limits.max_signed_body = {limit}{routes}"));
        let sender = site.http2().await;
        let origin = &site.gateway.origin;
        for (path, size) in [
            ("/streamed", 0),
            ("/streamed", limit),
            ("/shadow", 0),
            ("/shadow", limit),
            ("/shadow", limit + 1),
        ] {
            for (pause, by_trailers) in [(0, false), (50, false), (0, true), (50, true)] {
                let form = post(path)
                    .owtc()
                    .header("Content-Type", "application/x-www-form-urlencoded");
                let hits = origin.hits();
                let mut ready = sender.clone().ready().await.unwrap();
                let (response, mut body) = ready.send_request(head_of(&form), false).unwrap();
                body.send_data(vec![b'a'; size].into(), false).unwrap();
                tokio::time::sleep(millis(pause)).await;
                if by_trailers {
                    body.send_trailers(http::HeaderMap::new())
                } else {
                    body.send_data(Bytes::new(), true)
                }
                .unwrap();
                assert_eq!(
                    tokio::time::timeout(Duration::from_secs(30), response)
                        .await
                        .unwrap()
                        .unwrap()
                        .status(),
                    200
                );
                assert_eq!(origin.last().body.len(), size, "{path} {pause}");
                // Anything after the body would reach the origin before this request does.
                assert_eq!(
                    send(&sender, get("/streamed").owtc(), true).await.status(),
                    200
                );
                assert_eq!(origin.hits(), hits + 2, "{path} {size} {pause}");
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn http2_has_the_same_limits() {
    let site = Site::start(
        "tcx.signature = 'param'\nlimits = { body_timeout = '300ms', header_timeout = '1s' }",
    );
    let sender = site.http2().await;
    assert_eq!(
        send(&sender, post("/").owtc().form("a=1"), false)
            .await
            .verdict(),
        "408 body_timeout"
    );
    assert_eq!(
        send(
            &sender,
            get("/")
                .header("a", "a".repeat(40_000))
                .header("b", "b".repeat(40_000)),
            true
        )
        .await
        .status(),
        431
    );

    assert!(
        Connection::open(site.address).is_closed(),
        "a client that never says hello"
    );
    let _silent = site.http2().await;
    drop(sender);
    eventually("a client that never asks is closed", || {
        site.gateway.metric("connections") == 0.0
    });
}

#[tokio::test(flavor = "multi_thread")]
async fn http2_drains() {
    let mut site = Site::start("");
    site.gateway.origin.respond(|_| {
        sleep(millis(800));
        origin::response(200, "", "late")
    });
    let sender = site.http2().await;
    let _idle = site.http2().await;
    let in_flight = tokio::spawn(async move { send(&sender, get("/").owtc(), true).await });
    eventually("the request is upstream", || {
        site.gateway.origin.hits() == 1
    });
    site.gateway.signal(Signal::TERM);
    assert_eq!(in_flight.await.unwrap().text(), "late");
    assert!(site.gateway.process.as_mut().unwrap().wait().success());
    assert!(!site.gateway.log().contains("drain_timeout"));
}

#[test]
fn ipv6_works_on_both_sides() {
    let origin = Origin::at("[::1]:0".parse().unwrap(), None);
    let listen = std::net::TcpListener::bind("[::1]:0")
        .unwrap()
        .local_addr()
        .unwrap();
    let _gateway = Gateway::start(&format!(
        "server.listen = ['{listen}']\nupstreams.legacy.servers = ['http://{}']",
        origin.address
    ));
    assert_eq!(
        get("/").owtc().header("Host", listen).to(listen).verdict(),
        "forwarded"
    );
    assert_eq!(origin.last().header("x-forwarded-for"), Some("::1"));
}

#[test]
fn a_client_gets_the_key_exchange_that_it_began() {
    use rustls::crypto::aws_lc_rs::kx_group::{SECP256R1, SECP384R1, X25519, X25519MLKEM768};
    let site = Site::start("");
    for groups in [
        vec![X25519MLKEM768, X25519, SECP256R1, SECP384R1],
        vec![X25519, SECP256R1, SECP384R1],
        vec![SECP256R1, SECP384R1, X25519],
        vec![SECP384R1, X25519],
        vec![SECP384R1],
    ] {
        let first = groups[0].name();
        let mut provider = rustls::crypto::CryptoProvider::clone(&cryptography());
        provider.kx_groups = groups;
        let config = site.authority.client_of(provider.into(), "http/1.1", None);
        let mut client =
            rustls::ClientConnection::new(config, "api.test".try_into().unwrap()).unwrap();
        let mut stream = std::net::TcpStream::connect(site.address).unwrap();
        client.complete_io(&mut stream).unwrap();
        let group = client.negotiated_key_exchange_group().unwrap().name();
        // A second hello would make it FullWithHelloRetryRequest.
        let kind = Some(rustls::HandshakeKind::Full);
        assert_eq!((group, client.handshake_kind()), (first, kind));
    }
}

/// Whether a new connection of this client resumed a session.
fn resumes(client: &std::sync::Arc<rustls::ClientConfig>, address: std::net::SocketAddr) -> bool {
    let tls = rustls::ClientConnection::new(client.clone(), "api.test".try_into().unwrap());
    let stream =
        rustls::StreamOwned::new(tls.unwrap(), std::net::TcpStream::connect(address).unwrap());
    let mut connection = Connection(std::io::BufReader::new(stream));
    connection.send(&get("/").header("Host", "api.test"));
    connection.0.get_ref().conn.handshake_kind() == Some(rustls::HandshakeKind::Resumed)
}

#[test]
fn a_session_resumes_after_many_other_clients_and_a_reload_unless_a_certificate_is_asked_for() {
    let site = Site::start("");
    let client = site.authority.client("http/1.1");
    assert!(!resumes(&client, site.address));
    for _ in 0..300 {
        assert!(!resumes(&site.authority.client("http/1.1"), site.address));
    }
    assert!(site.gateway.reload());
    assert!(resumes(&client, site.address));

    site.gateway.write("clients.pem", site.authority.pem());
    let config = std::fs::read_to_string(site.gateway.path("gateway.toml")).unwrap();
    let guard = "[guards.devices]\nkind = 'certificate'\nca_file = 'clients.pem'";
    site.gateway.write(
        "gateway.toml",
        format!("{config}\n{guard}{}", route("/devices", "devices", "")),
    );
    assert!(site.gateway.reload());
    assert_eq!([(); 2].map(|()| resumes(&client, site.address)), [false; 2]);
}

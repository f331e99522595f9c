//! Bodies that are sent twice, answered early, or read first.

use std::io::{self, ErrorKind, Read, Write};
use std::sync::atomic::{AtomicUsize, Ordering};

use super::public;
use crate::support::site::{Site, send};
use crate::support::*;

const BUFFERING: &str = "upstreams.legacy.buffer_requests = true";

fn upload(method: &str, size: usize) -> Request {
    let body: Vec<u8> = (0..size).map(|index| (index % 251) as u8).collect();
    Request::new(method, "/").body("application/octet-stream", body)
}

/// Leaves a connection in the pool that the API closes once it has read the next request. Other
/// requests are echoed.
fn pool_a_closing_connection(gateway: &Gateway) {
    gateway.forward(get("/"));
    let requests = AtomicUsize::new(0);
    gateway.origin.handle(move |head, wire| {
        let request = head.clone().read_body(wire)?;
        match requests.fetch_add(1, Ordering::SeqCst) {
            0 => Err(ErrorKind::Other.into()),
            _ => wire
                .get_mut()
                .write_all(&origin::response(200, "", request.body)),
        }
    });
}

#[test]
fn a_retried_body_counts_once_and_arrives_whole() {
    let gateway = public("limits.max_body = 50000");
    pool_a_closing_connection(&gateway);
    let request = upload("PUT", 30_000);
    assert!(gateway.send(request.clone().chunked()).body == request.body);
    assert_eq!(gateway.origin.hits(), 3);
}

#[test]
fn a_streamed_body_that_was_not_kept_is_not_sent_again() {
    let gateway = public("");
    pool_a_closing_connection(&gateway);
    assert_eq!(
        gateway.verdict(upload("PUT", 100_000)),
        "502 upstream_unavailable"
    );
    assert_eq!(gateway.origin.hits(), 2);
}

#[test]
fn an_api_may_respond_while_it_reads() {
    const SIZE: usize = 40 << 20;
    let gateway = public("");
    gateway.origin.handle(|_, wire| {
        write!(
            wire.get_mut(),
            "HTTP/1.1 200 OK\r\nContent-Length: {SIZE}\r\n\r\n"
        )?;
        let mut piece = vec![0; 1 << 20];
        for _ in 0..SIZE / piece.len() {
            wire.read_exact(&mut piece)?;
            wire.get_mut().write_all(&piece)?;
        }
        Ok(())
    });
    let mut client = Connection::open(gateway.address);
    for _ in 0..5 {
        let mut sender = client
            .write(post("/").header("Content-Length", SIZE).head())
            .0
            .get_ref()
            .try_clone()
            .unwrap();
        let sending = std::thread::spawn(move || sender.write_all(&vec![7; SIZE]));
        assert_eq!(
            client
                .read_head()
                .copy_body(&mut client.0, &mut io::sink())
                .unwrap(),
            SIZE as u64
        );
        sending.join().unwrap().unwrap();
    }
}

#[test]
fn an_api_that_acknowledges_first_still_gets_the_body() {
    let gateway = public("");
    let (received, bodies) = std::sync::mpsc::channel();
    gateway.origin.handle(move |head, wire| {
        wire.get_mut().write_all(&origin::response(202, "", ""))?;
        received.send(head.clone().read_body(wire)?.text()).unwrap();
        Ok(())
    });
    let mut client = Connection::open(gateway.address);
    assert_eq!(
        client.write(post("/").form("a=1").head()).read().status(),
        202
    );
    client.write("a=1");
    assert_eq!(bodies.recv_timeout(Duration::from_secs(20)).unwrap(), "a=1");
}

#[test]
fn an_early_refusal_reaches_a_client_that_is_still_sending() {
    let gateway = public("");
    gateway.origin.handle(|_, wire| {
        wire.get_mut()
            .write_all(&origin::response(413, "", "too large"))
    });
    let mut client = Connection::open(gateway.address);
    let response = client
        .write(post("/").header("Content-Length", 1 << 30).head())
        .write([0; 100_000])
        .read();
    assert_eq!(
        (response.text().as_str(), response.header("connection")),
        ("too large", Some("close"))
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn buffer_requests_gives_every_body_a_length() {
    let site = Site::start(&format!("{BUFFERING}{}", route("/", "public", "")));
    let http2 = site.http2().await;
    for size in [0, 7, 256 << 10, 3 << 20] {
        let request = upload("POST", size);
        let over_http1 = site.gateway.forward(request.clone().chunked());
        send(
            &http2,
            Request {
                headers: Vec::new(),
                ..request.clone()
            },
            true,
        )
        .await;
        for seen in [over_http1, site.gateway.origin.last()] {
            assert_eq!(seen.header("transfer-encoding"), None);
            assert_eq!(
                seen.header("content-length"),
                Some(size.to_string().as_str())
            );
            assert!(seen.body == request.body, "{size}");
        }
    }
}

#[test]
fn buffer_requests_continues_a_body_that_the_decision_began_to_read() {
    let routes = route("/", "all", "signature = 'param'\nmode = 'shadow'");
    let gateway = Gateway::start(&format!(
        "{BUFFERING}\nlimits.max_signed_body = 1000{routes}"
    ));
    for size in [500, 500_000] {
        let request = post("/").owtc().form(upload("POST", size).body);
        let seen = gateway.forward(request.clone().chunked());
        assert!(
            seen.header("transfer-encoding").is_none() && seen.body == request.body,
            "{size}"
        );
    }
}

#[test]
fn a_buffered_body_stays_out_of_memory() {
    let gateway = public(BUFFERING);
    gateway.origin.handle(|head, wire| {
        let length = head.copy_body(wire, &mut io::sink())?;
        wire.get_mut()
            .write_all(&origin::response(200, "", length.to_string()))
    });
    let before = gateway.peak_memory();
    let request = post("/")
        .body("text/plain", vec![b'a'; 100 << 20])
        .chunked();
    assert_eq!(gateway.send(request).text(), (100 << 20).to_string());
    assert!(gateway.peak_memory() < before + 30);
}

#[test]
fn a_buffered_body_can_be_sent_again() {
    let gateway = public(BUFFERING);
    pool_a_closing_connection(&gateway);
    let request = upload("PUT", 1 << 20);
    assert!(gateway.send(request.clone().chunked()).body == request.body);
}

#[test]
fn a_buffered_body_past_a_limit_never_reaches_the_api() {
    for limit in ["max_body", "max_spooled"] {
        let gateway = public(&format!("{BUFFERING}\nlimits.{limit} = '1MiB'"));
        assert_eq!(
            gateway.verdict(upload("POST", 2 << 20).chunked()),
            "413 body_too_large"
        );
        assert_eq!(gateway.origin.connections(), 0);
        assert_eq!(
            gateway.verdict(upload("POST", 1 << 20).chunked()),
            "forwarded"
        );
    }
}

#[test]
fn without_a_temporary_folder_a_large_buffered_body_is_a_503() {
    let mut gateway = Gateway::new(&format!("{BUFFERING}{}", route("/", "public", "")));
    gateway.launch_with(
        gateway
            .command(&["run"])
            .env("TMPDIR", gateway.path("absent")),
    );
    assert_eq!(
        gateway.verdict(upload("POST", 1 << 20).chunked()),
        "503 buffers_full"
    );
    gateway.await_log("temporary file");
}

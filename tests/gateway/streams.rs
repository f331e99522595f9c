//! WebSockets, server-sent events and very large bodies.

use std::io::{BufRead, Read, Write};
use std::sync::{Mutex, mpsc};

use crate::support::*;

#[test]
fn a_websocket_is_authenticated_at_the_upgrade_and_may_idle() {
    let gateway = Gateway::start(
        "limits = { body_timeout = '200ms', idle_timeout = '200ms', websocket_idle_timeout = \
         '2s', max_body = 1 }\nupstreams.legacy.timeout = '200ms'",
    );
    gateway.origin.handle(|_, wire| {
        wire.get_mut().write_all(
            b"HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: \
                Upgrade\r\n\r\n",
        )?;
        let mut frame = [0; 4];
        loop {
            wire.read_exact(&mut frame)?;
            wire.get_mut().write_all(&frame)?;
        }
    });
    let upgrade = get("/socket")
        .header("Upgrade", "websocket")
        .header("Connection", "keep-alive, Upgrade");
    assert_eq!(gateway.verdict(upgrade.clone()), "TCXREQ");

    let mut socket = Connection::open(gateway.address);
    assert_eq!(
        socket.write(upgrade.owtc().bytes()).read_head().status(),
        101
    );
    assert_eq!(
        (
            gateway.origin.hits(),
            gateway.origin.last().header("x-authenticated-app-id")
        ),
        (1, Some("shop"))
    );
    for pause in [0, 800] {
        sleep(millis(pause));
        let mut echo = [0; 4];
        socket.write("ping").0.read_exact(&mut echo).unwrap();
        assert_eq!(&echo, b"ping");
    }
    assert!(socket.is_closed());
}

#[test]
fn a_refused_upgrade_opens_no_tunnel() {
    let gateway = Gateway::start(&[route("/", "public", ""), route("/admin", "all", "")].concat());
    let mut connection = Connection::open(gateway.address);
    for protocol in ["websocket", "h2c"] {
        assert_eq!(
            connection
                .send(
                    &get("/")
                        .header("Upgrade", protocol)
                        .header("Connection", "Upgrade")
                )
                .status(),
            200
        );
    }
    assert_eq!(gateway.origin.last().header("upgrade"), None);
    assert_eq!(connection.send(&get("/admin")).verdict(), "TCXREQ");
}

#[test]
fn each_event_arrives_before_the_next_is_sent() {
    let gateway = Gateway::start("tcx.signature = 'param'");
    let (received, may_go_on) = mpsc::channel::<()>();
    let may_go_on = Mutex::new(may_go_on);
    gateway.origin.handle(move |seen, wire| {
        seen.copy_body(wire, &mut std::io::sink())?;
        wire.get_mut()
            .write_all(b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\n")?;
        for number in 0..3 {
            may_go_on
                .lock()
                .unwrap()
                .recv()
                .map_err(std::io::Error::other)?;
            wire.get_mut()
                .write_all(format!("data: {number}\n\n").as_bytes())?;
        }
        Err(std::io::ErrorKind::Other.into())
    });
    for request in [get("/").owtc(), crate::bodies::signed_form(100_000)] {
        let mut connection = Connection::open(gateway.address);
        assert_eq!(connection.write(request.bytes()).read_head().status(), 200);
        for number in 0..3 {
            received.send(()).unwrap();
            assert_eq!(
                (&mut connection.0)
                    .lines()
                    .map(Result::unwrap)
                    .find(|line| line.starts_with("data")),
                Some(format!("data: {number}"))
            );
        }
    }
}

#[test]
fn a_gibibyte_each_way_leaves_memory_flat() {
    const SIZE: u64 = 1 << 30;
    let pour = |out: &mut dyn Write| {
        let block = vec![b'x'; 1 << 20];
        (0..SIZE >> 20).try_for_each(|_| out.write_all(&block))
    };
    let gateway = Gateway::start("");
    gateway.forward(get("/").owtc());
    let before = gateway.peak_memory();
    gateway.origin.handle(move |seen, wire| {
        let received = seen.copy_body(wire, &mut std::io::sink())?;
        write!(
            wire.get_mut(),
            "HTTP/1.1 200 OK\r\nX-Received: {received}\r\nContent-Length: {SIZE}\r\n\r\n"
        )?;
        pour(wire.get_mut())
    });
    let mut connection = Connection::open(gateway.address);
    pour(
        connection
            .write(post("/").owtc().header("Content-Length", SIZE).head())
            .0
            .get_mut(),
    )
    .unwrap();
    let head = connection.read_head();
    // A slow reader must slow the upstream down, and not fill the gateway.
    sleep(millis(500));
    assert_eq!(
        (
            head.header("x-received"),
            head.copy_body(&mut connection.0, &mut std::io::sink())
                .unwrap()
        ),
        (Some("1073741824"), SIZE)
    );
    assert!(
        gateway.peak_memory() < before + 24,
        "{before} MiB, then {}",
        gateway.peak_memory()
    );
}

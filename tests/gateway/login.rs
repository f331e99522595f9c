//! Routes that turn the API's own login into tokens.

use std::io::Write;

use crate::support::origin::response;
use crate::support::*;

const SUCCESS: &str = concat!(
    r#"{"ok":true,"price":1.10,"big":123456789012345678901,"#,
    r#""user":{"id":42,"name":"Zoë","can":["read"]}}"#
);

fn start() -> Gateway {
    let by_json = "login = { guard = 'users', when = { '/ok' = true }, subject = '/user/id', \
        props = { name = 'user.name' }, abilities = '/user/can' }";
    let by_header = "login = { guard = 'users', subject_header = 'X-User', into = 'auth' }";
    let routes = [
        route("/login", "public", by_json),
        route("/callback", "all", by_header),
        route("/", "users", ""),
    ];
    Gateway::start(&format!(
        "guards.users = {{ kind = 'token', forward = {{ Name = 'name' }} }}{}",
        routes.concat()
    ))
}

fn log_in(gateway: &Gateway, request: Request, upstream_response: Vec<u8>) -> Response {
    gateway.origin.respond(move |seen| {
        if seen.second_word() == "/" {
            response(200, "", "")
        } else {
            upstream_response.clone()
        }
    });
    gateway.send(request)
}

fn packed(mut encoder: impl Write) {
    encoder.write_all(SUCCESS.as_bytes()).unwrap();
}

#[test]
fn a_success_gains_tokens_however_it_is_framed_or_compressed() {
    let gateway = start();
    let mut gzip = Vec::new();
    let mut deflate = Vec::new();
    let mut brotli = Vec::new();
    packed(flate2::write::GzEncoder::new(&mut gzip, Default::default()));
    packed(flate2::write::ZlibEncoder::new(
        &mut deflate,
        Default::default(),
    ));
    packed(brotli::CompressorWriter::new(&mut brotli, 4096, 5, 20));
    let (start, end) = SUCCESS.split_at(10);
    for upstream_response in [
        response(200, "Set-Cookie: a=1\r\n", SUCCESS),
        response(201, "", format!("\u{feff}{SUCCESS}")),
        response(200, "Content-Encoding: gzip\r\n", gzip),
        response(200, "Content-Encoding: deflate\r\n", deflate),
        response(200, "Content-Encoding: br\r\n", brotli),
        response(
            200,
            "Content-Encoding: zstd\r\n",
            zstd::encode_all(SUCCESS.as_bytes(), 1).unwrap(),
        ),
        format!(
            "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\na\r\n{start}\r\n{:x}\r\n\
             {end}\r\n0\r\n\r\n",
            end.len()
        )
        .into(),
    ] {
        let reply = log_in(
            &gateway,
            post("/login")
                .form("password=x")
                .chunked()
                .header("Accept-Encoding", "gzip"),
            upstream_response,
        );
        assert!(
            reply.text().starts_with(SUCCESS.strip_suffix('}').unwrap()),
            "{}",
            reply.text()
        );
        assert_eq!(
            (
                reply.header("content-encoding"),
                reply.header("cache-control")
            ),
            (None, Some("no-store"))
        );
        let seen = gateway.forward(get("/").bearer(&text(&reply.json(), "access_token")));
        assert_eq!(
            ["subject", "name", "abilities"]
                .map(|name| seen.header(&format!("x-authenticated-{name}"))),
            [Some("42"), Some("Zo%C3%AB"), Some("read")]
        );
        assert_eq!(
            gateway
                .send(crate::bearer::refresh(&text(
                    &reply.json(),
                    "refresh_token"
                )))
                .status(),
            200
        );
    }
}

#[test]
fn the_api_gets_the_login_whole_on_a_connection_that_lasts() {
    let gateway = start();
    gateway.origin.respond(|seen| {
        response(
            200,
            "Set-Cookie: a=1\r\n",
            json!({ "ok": true, "user": { "id": "u" }, "got": seen.body.len() }).to_string(),
        )
    });
    let mut connection = Connection::open(gateway.address);
    for size in [0, 10, 200_000] {
        let reply = connection.send(&post("/login").form(vec![b'a'; size]));
        assert_eq!(
            (
                &reply.json()["got"],
                &reply.json()["token_type"],
                reply.header("set-cookie")
            ),
            (&json!(size), &json!("Bearer"), Some("a=1"))
        );
    }
}

#[test]
fn any_other_response_passes_unchanged() {
    let gateway = start();
    for (status, headers, body) in [
        (200, "", r#"{"ok":false, "user":{"id":42}}"#.to_owned()),
        (200, "", r#"{"ok":"true","user":{"id":42}}"#.into()),
        (200, "", r#"{"ok":true,"user":{"id":0}}"#.into()),
        (200, "", r#"{"ok":true,"user":{"id":""}}"#.into()),
        (200, "", r#"{"ok":true,"user":null}"#.into()),
        (200, "", "<h1>Wrong password</h1>".into()),
        (200, "", "x".repeat((1 << 20) + 1)),
        (200, "", "x".repeat(3 << 20)),
        (200, "Content-Encoding: gzip\r\n", "not gzip".into()),
        (204, "", String::new()),
        (302, "Location: /x\r\n", SUCCESS.into()),
        (401, "", SUCCESS.into()),
        (500, "", "x".repeat(3 << 20)),
    ] {
        let reply = log_in(
            &gateway,
            post("/login").form("password=x"),
            response(status, headers, &body),
        );
        assert!(
            (reply.status(), reply.text()) == (status, body)
                && reply.header("cache-control").is_none(),
            "{status} {:?}",
            reply.headers
        );
    }
    assert_eq!(
        (gateway.json("token list"), gateway.json("subject list")),
        (json!([]), json!([]))
    );
}

#[test]
fn the_subject_may_be_in_a_header() {
    let gateway = start();
    assert_eq!(gateway.verdict(get("/callback")), "TCXREQ");
    let reply = log_in(
        &gateway,
        get("/callback?code=1").owtc(),
        response(200, "X-User: u-1\r\n", "{}"),
    );
    assert_eq!(gateway.origin.last().second_word(), "/callback?code=1");
    gateway.forward(get("/").bearer(&text(&reply.json()["auth"], "access_token")));
}

#[test]
fn a_response_that_is_not_json_gets_its_tokens_in_headers() {
    let gateway = start();
    let reply = log_in(
        &gateway,
        get("/callback").owtc(),
        response(200, "X-User: u-1\r\n", "<p>Welcome</p>"),
    );
    assert!(reply.text() == "<p>Welcome</p>" && reply.header("x-refresh-token").is_some());
    assert_eq!(
        gateway
            .forward(get("/").bearer(reply.header("x-access-token").unwrap()))
            .header("x-authenticated-subject"),
        Some("u-1")
    );
}

#[test]
fn a_broken_response_gets_no_tokens() {
    let gateway = start();
    gateway.origin.handle(|_, wire| {
        wire.get_mut().write_all(
            format!("HTTP/1.1 200 OK\r\nContent-Length: 999\r\n\r\n{SUCCESS}").as_bytes(),
        )?;
        Err(std::io::ErrorKind::Other.into())
    });
    assert_eq!(gateway.verdict(get("/login")), "502 upstream_unavailable");
    assert_eq!(gateway.json("token list"), json!([]));
}

#[test]
fn a_disabled_subject_gets_no_tokens() {
    let gateway = start();
    gateway.cli("subject create 42");
    gateway.cli("subject disable 42");
    assert_eq!(
        log_in(&gateway, post("/login"), response(200, "", SUCCESS)).verdict(),
        "401 invalid_token"
    );
    assert_eq!(gateway.json("token list"), json!([]));
}

//! Which route a request takes, and what the upstream is told.

use crate::support::*;

fn with_admin_area() -> Gateway {
    Gateway::start(
        &[
            route("/", "public", ""),
            route("/admin", "all", ""),
            route("/v1", "public", "strip_prefix = true"),
        ]
        .concat(),
    )
}

#[test]
fn the_longest_prefix_wins_then_host_then_method() {
    let gateway = Gateway::start(
        &[
            route("/a", "all", ""),
            route("/a", "public", "methods = ['get']"),
            route("/a", "twtc", "host = 'Staff.Test'"),
            route("/a/b", "public", ""),
        ]
        .concat(),
    );
    for (request, expected) in [
        (get("/a/x"), "forwarded"),
        (Request::new("HEAD", "/a"), "forwarded"),
        (Request::new("PUT", "/a"), "TCXREQ"),
        (
            get("/a").owtc().header("Host", "STAFF.test.:8443"),
            "TCXRJC",
        ),
        (
            get("http://staff.test/a")
                .owtc()
                .header("Host", "staff.test"),
            "TCXRJC",
        ),
        (get("/a/b").header("Host", "staff.test"), "forwarded"),
        (get("/ab"), "404 no_route"),
        (get("/a").header("Host", "staff.test/x"), "400 bad_host"),
        (get("/a").header("Host", "x, staff.test"), "400 bad_host"),
        (get("http://staff.test/a"), "400 malformed_request"),
    ] {
        assert_eq!(gateway.verdict(request.clone()), expected, "{request:?}");
    }
}

#[test]
fn no_spelling_of_a_closed_path_gets_through() {
    let gateway = with_admin_area();
    for path in [
        "/admin/",
        "//admin",
        "/./admin",
        "/x/../admin",
        "/x/%2e%2e/admin",
        "/%61dmin",
        "/../admin",
        "/v1/../admin",
        "http://api.test/admin",
        "/admin#x",
    ] {
        assert_eq!(gateway.verdict(get(path)), "TCXREQ", "{path}");
    }
    for path in [
        "/Admin",
        "/admin;x=1",
        "/x/..;/admin",
        "/admin%2fx",
        "/x%2F..%2Fadmin",
        "/admin\\x",
        "/x%5c..%5cadmin",
        "/index.php/admin",
        "/admin%00",
        "/v1/..%2fadmin",
    ] {
        assert_eq!(gateway.send(get(path)).status(), 400, "{path}");
    }
    assert_eq!(gateway.origin.connections(), 0);
}

#[test]
fn the_upstream_gets_the_path_that_was_judged() {
    let gateway = with_admin_area();
    for (sent, arrives) in [
        ("/files/a%2Fb", "/files/a%2Fb"),
        (
            "/Files/%7Ea;v=1/index.php?x=/../%zz&y",
            "/Files/%7Ea;v=1/index.php?x=/../%zz&y",
        ),
        ("/caf%E9/é?", "/caf%E9/é?"),
        ("/admin/../open//x/?a=1", "/open/x/?a=1"),
        ("http://api.test/x?y", "/x?y"),
        ("/v1/orders/%41?a=1", "/orders/%41?a=1"),
        ("/%761?a=1", "/?a=1"),
    ] {
        assert_eq!(gateway.forward(get(sent)).second_word(), arrives);
    }
}

#[test]
fn a_method_override_may_not_change_the_route() {
    let gateway = Gateway::start(
        &[
            route("/a", "public", ""),
            route("/a", "all", "methods = ['DELETE']"),
            route("/b", "public", ""),
        ]
        .concat(),
    );
    let multipart =
        "--B\r\nContent-Disposition: form-data; name=\"_method\"\r\n\r\nDELETE\r\n--B--";
    let overrides = |path: &str| {
        [
            post(path).header("X-HTTP-Method-Override", "delete"),
            post(path).header("X_HTTP_METHOD_OVERRIDE", "DELETE"),
            post(path).header("X-Method-Override", "DELETE"),
            post(&format!("{path}?%5Fmethod=DELETE")),
            post(path).form("a=1&.method=DELETE"),
            post(path).json(json!({ "_method": "DELETE" })),
            post(path)
                .body("multipart/form-data; boundary=B", multipart)
                .chunked(),
            Request::new("delete", path),
        ]
    };
    for request in overrides("/a") {
        assert_eq!(
            gateway.verdict(request.clone()),
            "400 ambiguous_method",
            "{request:?}"
        );
    }
    assert_eq!(gateway.origin.connections(), 0);
    for request in overrides("/b")
        .into_iter()
        .chain([post("/a").json(json!([1])), post("/a").form("_method=PUT")])
    {
        assert_eq!(gateway.verdict(request.clone()), "forwarded", "{request:?}");
    }
    assert_eq!(gateway.origin.last().text(), "_method=PUT");
}

#[test]
fn identity_cannot_be_forged_or_dropped() {
    let gateway = Gateway::start(&format!(
        "tcx.app_id_header = 'X-Client'{}{}",
        route("/", "all", ""),
        route("/open", "public", "")
    ));
    gateway.cli_with(
        &[
            "app",
            "create",
            "--name",
            "Café 100%",
            "--app-id",
            "Kiosk",
            "--key",
            KEY,
            "--parent",
            "SHOP",
        ],
        b"",
    );
    let forged = [
        "X-Authenticated-App-Id",
        "x_authenticated_subject",
        "X.Authenticated.Abilities",
        "X-Client",
        "X_Client",
        "X-Original-URL",
        "X_Rewrite_Url",
        "Content_Type",
    ];
    let forge = |request| {
        forged.iter().fold(request, |request: Request, name| {
            request.header(name, "forged")
        })
    };

    let seen = gateway.forward(
        forge(get("/"))
            .by("kiosk", KEY)
            .header("Connection", "X-Client, X-Authenticated-Method"),
    );
    let identity = [
        "x-client",
        "x-authenticated-app-name",
        "x-authenticated-parent-id",
        "x-authenticated-method",
    ]
    .map(|name| seen.header(name));
    assert_eq!(
        identity,
        [
            Some("Kiosk"),
            Some("Caf%C3%A9 100%25"),
            Some("shop"),
            Some("owtc")
        ]
    );
    for seen in [seen, gateway.forward(forge(get("/open")).owtc())] {
        assert!(
            !seen
                .headers
                .iter()
                .any(|(name, value)| value == "forged" || name.starts_with("x-tcx")),
            "{seen:?}"
        );
    }
    assert_eq!(
        gateway.verdict(
            post("/")
                .owtc()
                .form("a=1")
                .header("Connection", "close, content-type")
        ),
        "400 protected_header"
    );
}

#[test]
fn hop_by_hop_headers_stay_at_the_gateway() {
    let gateway = Gateway::start("");
    for name in [
        "Keep-Alive",
        "TE",
        "Trailer",
        "Upgrade",
        "HTTP2-Settings",
        "Proxy-Connection",
        "Proxy-Authorization",
        "Proxy-Authenticate",
        "Proxy",
    ] {
        assert_eq!(
            gateway
                .forward(get("/").owtc().header(name, "x"))
                .header(&name.to_lowercase()),
            None,
            "{name}"
        );
    }
    let seen = gateway.forward(
        get("/")
            .owtc()
            .header("Connection", "X-Named")
            .header("X-Named", "x"),
    );
    assert_eq!(
        (seen.header("connection"), seen.header("x-named")),
        (None, None)
    );
}

#[test]
fn credentials_go_upstream_only_when_asked() {
    let gateway = Gateway::start(&route("/", "all", "forward_credentials = true"));
    let seen = gateway.forward(get("/").owtc().header("X_TCX_APP_ID", "other"));
    assert_eq!(
        (seen.header("x-tcx-app-id"), seen.header("x_tcx_app_id")),
        (Some("shop"), None)
    );
}

#[test]
fn forwarding_headers_are_believed_only_from_a_trusted_proxy() {
    let request = || {
        let claims = [
            ("X-Forwarded-For", "192.0.2.1"),
            ("X-Forwarded-Proto", "https"),
            ("X-Forwarded-Host", "public.test"),
            ("Forwarded", "for=192.0.2.1"),
        ];
        claims.iter().fold(
            get("/").owtc().header("X_Forwarded_For", "x"),
            |request, (name, value)| request.header(name, value),
        )
    };
    let names = [
        "x-forwarded-for",
        "x-forwarded-proto",
        "x-forwarded-host",
        "forwarded",
        "x_forwarded_for",
    ];
    let gateway = Gateway::start("");
    let seen = gateway.forward(request());
    assert_eq!(
        names.map(|name| seen.header(name)),
        [
            Some("127.0.0.1"),
            Some("http"),
            Some("api.test"),
            None,
            None
        ]
    );

    gateway.configure("server.trusted_proxies = ['127.0.0.0/8']");
    assert!(gateway.reload());
    let seen = gateway.forward(request());
    let expected = [
        Some("192.0.2.1, 127.0.0.1"),
        Some("https"),
        Some("public.test"),
        Some("for=192.0.2.1, for=127.0.0.1"),
        None,
    ];
    assert_eq!(names.map(|name| seen.header(name)), expected);
}

#[test]
fn http_1_0_needs_no_host() {
    let gateway = with_admin_area();
    assert_eq!(
        Connection::open(gateway.address)
            .write("GET /x HTTP/1.0\r\n\r\n")
            .read()
            .verdict(),
        "forwarded"
    );
    assert_eq!(
        Connection::open(gateway.address)
            .write("GET /x HTTP/1.1\r\n\r\n")
            .read()
            .verdict(),
        "400 bad_host"
    );
}

#[test]
fn an_http_1_0_client_gets_no_chunks() {
    let gateway = with_admin_area();
    gateway.origin.respond(|_| {
        b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n".into()
    });
    let mut connection = Connection::open(gateway.address);
    assert_eq!(
        connection
            .write("GET /x HTTP/1.0\r\nConnection: keep-alive\r\n\r\n")
            .read_head()
            .header("transfer-encoding"),
        None
    );
    assert_eq!(std::io::read_to_string(connection.0).unwrap(), "ok");
}

#[test]
fn an_exact_host_wins_and_then_the_longest_wildcard() {
    let named = |host: &str| {
        route(
            "/",
            "public",
            &format!("host = '{host}'\nrequest_headers.set.X-Route = '{host}'"),
        )
    };
    let gateway = Gateway::start(
        &["*.shop.test", "*.eu.shop.test", "www.eu.shop.test"]
            .map(named)
            .concat(),
    );
    for (host, expected) in [
        ("A.Shop.test.:80", "*.shop.test"),
        ("a.b.shop.test", "*.shop.test"),
        ("eu.shop.test", "*.shop.test"),
        ("a.eu.shop.test", "*.eu.shop.test"),
        ("www.eu.shop.test", "www.eu.shop.test"),
    ] {
        assert_eq!(
            gateway
                .forward(get("/").header("Host", host))
                .header("x-route"),
            Some(expected),
            "{host}"
        );
    }
    for host in ["shop.test", "ashop.test", ".shop.test", "a..shop.test"] {
        assert_eq!(
            gateway.verdict(get("/").header("Host", host)),
            "404 no_route",
            "{host}"
        );
    }
}

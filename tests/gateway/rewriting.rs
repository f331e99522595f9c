//! What a route changes in paths and headers.

use crate::support::*;

fn public(path: &str, settings: &str) -> Gateway {
    Gateway::start(&route(path, "public", settings))
}

fn target_of(gateway: &Gateway, target: &str) -> String {
    gateway.forward(get(target)).second_word().to_owned()
}

/// What the client gets for a header that the API sends.
fn returned(gateway: &Gateway, name: &str, value: &str) -> String {
    let line = format!("{name}: {value}\r\n");
    gateway
        .origin
        .respond(move |_| origin::response(302, &line, ""));
    gateway
        .send(get("/shop/go"))
        .header(name)
        .unwrap()
        .to_owned()
}

#[test]
fn a_prefix_is_added_after_the_routes_own_is_stripped() {
    let routes = [
        route(
            "/img",
            "public",
            "strip_prefix = true\nadd_prefix = '/old files/'",
        ),
        route("/kept", "public", "add_prefix = '/v1'"),
    ];
    let gateway = Gateway::start(&routes.concat());
    for (sent, expected) in [
        ("/img", "/old%20files"),
        ("/img/?a=1", "/old%20files/?a=1"),
        ("/img/a/../b%2Fc", "/old%20files/b%2Fc"),
        ("/kept/a", "/v1/kept/a"),
    ] {
        assert_eq!(target_of(&gateway, sent), expected);
    }
}

#[test]
fn no_path_leaves_the_added_prefix() {
    let gateway = public("/", "add_prefix = '/public'");
    assert_eq!(target_of(&gateway, "/../admin"), "/public/admin");
    for target in ["/..;/admin", "/..%2Fadmin", "/%2e%2e\\admin"] {
        assert_eq!(gateway.send(get(target)).status(), 400, "{target}");
    }
}

#[test]
fn without_merge_slashes_only_the_rest_keeps_them() {
    let routes = [
        route("/", "public", "merge_slashes = false"),
        route("/img", "public", "merge_slashes = false"),
        route("/admin", "all", ""),
    ];
    let gateway = Gateway::start(&routes.concat());
    for (sent, expected) in [
        ("//img//http://x.test/a//", "/img//http://x.test/a//"),
        ("/img/a//b/../c", "/img/a/c"),
        ("//x.test/admin", "/x.test/admin"),
    ] {
        assert_eq!(target_of(&gateway, sent), expected);
    }
    assert_eq!(gateway.verdict(get("//admin")), "TCXREQ");
    assert_eq!(gateway.verdict(get("/x//../admin")), "TCXREQ");
    assert_eq!(
        gateway.verdict(get("/x/..;/admin//..;/y")),
        "400 ambiguous_parameters"
    );
}

#[test]
fn redirects_come_back_under_the_stripped_prefix() {
    let gateway = public("/shop", "strip_prefix = true\nrestore_prefix = true");
    let private = format!("http://{}/a", gateway.origin.address);
    for (sent, expected) in [
        ("/", "/shop/"),
        ("/a?b=/c", "/shop/a?b=/c"),
        ("/shopping", "/shop/shopping"),
        ("https://API.test:443/a", "https://API.test:443/shop/a"),
        (&private, "/shop/a"),
    ] {
        assert_eq!(returned(&gateway, "location", sent), expected);
    }
    for unchanged in [
        "/shop/a",
        "a/b",
        "//other.test/a",
        "https://api.test.other.test/a",
    ] {
        assert_eq!(returned(&gateway, "location", unchanged), unchanged);
    }
}

#[test]
fn cookies_come_back_under_the_stripped_prefix() {
    let gateway = public(
        "/shop",
        "strip_prefix = true\nadd_prefix = '/old'\nrestore_prefix = true",
    );
    for (sent, expected) in [
        ("a=1; Path=/", "a=1; Path=/shop"),
        ("a=1; path=/old/; Secure", "a=1; path=/shop; Secure"),
        ("path=/old; Path=/old/cart", "path=/old; Path=/shop/cart"),
        ("a=1; Path=/other", "a=1; Path=/other"),
        ("__Host-a=1; Path=/", "__Host-a=1; Path=/"),
    ] {
        assert_eq!(returned(&gateway, "set-cookie", sent), expected);
    }
}

#[test]
fn removing_the_added_prefix_never_makes_a_path_a_host() {
    let gateway = public("/", "add_prefix = '/old'\nrestore_prefix = true");
    assert_eq!(returned(&gateway, "location", "/old/a"), "/a");
    assert_eq!(
        returned(&gateway, "location", "/old//other.test"),
        "/other.test"
    );
    assert_eq!(
        returned(&gateway, "location", "/old/\\other.test"),
        "/old/\\other.test"
    );
}

#[test]
fn the_api_is_told_the_stripped_prefix() {
    let settings = route(
        "/shop",
        "public",
        "strip_prefix = true\nrestore_prefix = true",
    );
    let gateway = Gateway::start(&format!(
        "server.trusted_proxies = ['127.0.0.0/8']{settings}"
    ));
    let seen = gateway.forward(get("/shop/a").header("X-Forwarded-Prefix", "/forged"));
    assert_eq!(seen.header("x-forwarded-prefix"), Some("/shop"));
}

#[test]
fn request_rules_replace_and_remove_every_spelling() {
    let rules =
        "{ set = { X-Tenant = 'a', X-Forwarded-Proto = 'https' }, remove = ['X-Debug', 'Cookie'] }";
    let gateway = public("/", &format!("request_headers = {rules}"));
    let mut request = get("/").header("X-Other", "kept");
    for name in [
        "X-Tenant", "x_tenant", "X-Debug", "X.Debug", "Cookie", "Cookie",
    ] {
        request = request.header(name, "client");
    }
    let seen = gateway.forward(request);
    assert_eq!(seen.header("x-tenant"), Some("a"));
    assert_eq!(seen.header("x-forwarded-proto"), Some("https"));
    assert_eq!(seen.header("x-other"), Some("kept"));
    assert!(
        seen.headers
            .iter()
            .all(|(_, value)| !value.contains("client")),
        "{seen:?}"
    );
}

#[test]
fn response_rules_apply_to_rejections_too() {
    let rules = "{ set = { X-Frame-Options = 'DENY', Cache-Control = 'max-age=60' }, remove = \
        ['x-powered-by'] }";
    let gateway = Gateway::start(&route("/", "all", &format!("response_headers = {rules}")));
    gateway
        .origin
        .respond(|_| origin::response(200, "X-Powered-By: PHP\r\nx-frame-options: ALLOW\r\n", ""));
    let names = ["x-frame-options", "cache-control", "x-powered-by"];
    let admitted = gateway.send(get("/").owtc());
    assert_eq!(
        names.map(|name| admitted.header(name)),
        [Some("DENY"), Some("max-age=60"), None]
    );
    let rejected = gateway.send(get("/"));
    assert_eq!(
        names.map(|name| rejected.header(name)),
        [Some("DENY"), Some("no-store"), None]
    );
}

#[test]
fn the_upstreams_credential_replaces_the_clients_and_is_read_again_on_reload() {
    let mut gateway = Gateway::new(&format!(
        "upstreams.legacy.headers.X-Api-Key = {{ file = 'api.key' }}{}",
        route("/", "public", "")
    ));
    gateway.write("api.key", "first-secret\n");
    gateway.launch();
    let request = get("/")
        .header("x-api-key", "client")
        .header("X_Api_Key", "client")
        .header("Connection", "X-Api-Key");
    let seen = gateway.forward(request);
    assert_eq!(
        [seen.header("x-api-key"), seen.header("x_api_key")],
        [Some("first-secret"), None]
    );

    gateway.write("api.key", "second-secret");
    assert!(gateway.reload());
    assert_eq!(
        gateway.forward(get("/")).header("x-api-key"),
        Some("second-secret")
    );
    assert!(!gateway.log().contains("-secret"));
}

#[test]
fn a_health_probe_carries_the_upstreams_credential() {
    let gateway = Gateway::start(
        "upstreams.legacy = { headers.Authorization = 'Basic YTpi', health_check = { path = \
         '/up', interval = '50ms' } }",
    );
    eventually("a probe arrives", || gateway.origin.hits() > 0);
    assert_eq!(
        gateway.origin.last().header("authorization"),
        Some("Basic YTpi")
    );
}

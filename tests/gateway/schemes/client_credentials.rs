//! An app that gets an OAuth guard's token with its key.

use crate::support::*;

fn start(kind: &str) -> Gateway {
    let routes = [
        route("/", "users", ""),
        route("/both", "all+users", ""),
        route("/able", "users", "abilities.all = ['admin']"),
        route("/tcx-only", "twtc", ""),
        route("/other", "other", ""),
    ];
    let gateway = Gateway::start(&format!(
        "guards.other = {{ kind = 'token', oauth = true }}\n[guards.users]\noauth = true\n{kind}{}",
        routes.concat()
    ));
    gateway.cli("app set shop --schemes tcx,users");
    gateway
}

fn grant(gateway: &Gateway, guard: &str, credentials: &str) -> Response {
    let request =
        post(&format!("/auth/{guard}/token")).form("grant_type=client_credentials&scope=admin");
    gateway.send(request.header("Authorization", format!("Basic {}", b64(credentials))))
}

fn token(gateway: &Gateway) -> String {
    text(
        &grant(gateway, "users", &format!("shop:{KEY}")).json(),
        "access_token",
    )
}

#[test]
fn the_token_arrives_as_the_app_and_never_as_a_subject() {
    for kind in [
        "kind = 'token'".to_owned(),
        format!("kind = 'jwt'\nsecret = '{}'", jwt::SECRET),
    ] {
        let gateway = start(&kind);
        gateway.cli("subject create shop");
        let token = token(&gateway);
        let seen = gateway.forward(get("/").bearer(&token));
        let told = ["app-id", "method", "subject"]
            .map(|name| seen.header(&format!("x-authenticated-{name}")));
        assert_eq!(told, [Some("shop"), Some("users"), None]);
        for (request, verdict) in [
            (get("/both").owtc().bearer(&token), "401 invalid_token"),
            (get("/able").bearer(&token), "403 insufficient_scope"),
            (get("/other").bearer(&token), "401 invalid_token"),
            (get("/tcx-only").twtc(&token), "TCXTFX"),
        ] {
            assert_eq!(gateway.verdict(request), verdict);
        }
    }
}

#[test]
fn only_the_right_key_of_an_app_with_this_guard_gets_one() {
    let gateway = start("kind = 'token'");
    for (guard, credentials) in [
        ("users", "shop:wrong".into()),
        ("users", format!("nobody:{KEY}")),
        ("other", format!("shop:{KEY}")),
    ] {
        assert_eq!(
            grant(&gateway, guard, &credentials).verdict(),
            "401 invalid_client"
        );
    }
    let form = format!("grant_type=client_credentials&client_id=shop&client_secret={KEY}");
    let response = gateway.send(post("/auth/users/token").form(form)).json();
    assert_eq!(
        response.as_object().unwrap().keys().collect::<Vec<_>>(),
        ["access_token", "token_type", "expires_in"]
    );
}

#[test]
fn it_stops_with_its_app() {
    for command in [
        "app suspend shop",
        "app set shop --schemes tcx",
        "access-token revoke --app shop",
        "app set shop --addresses 192.0.2.1",
    ] {
        let gateway = start("kind = 'token'");
        let token = token(&gateway);
        gateway.forward(get("/").bearer(&token));
        gateway.cli(command);
        assert_eventually(
            || gateway.verdict(get("/").bearer(&token)),
            "401 invalid_token",
        );
    }
}

#[test]
fn its_holder_can_revoke_it() {
    let gateway = start("kind = 'token'");
    let token = token(&gateway);
    gateway.send(post("/auth/users/revoke").form(format!("token={token}")));
    assert_eq!(
        gateway.verdict(get("/").bearer(&token)),
        "401 invalid_token"
    );
}

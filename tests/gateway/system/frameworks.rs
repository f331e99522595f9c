//! Generated spellings of a request, with Laravel and Rails as the judges of what each one means.

use std::process::Command;

use aws_lc_rs::hmac;
use fastrand::Rng;

use crate::support::client::FORM;
use crate::support::*;

const SEED: u64 = 20_260_101;
const SPELLINGS: usize = 1500;

const LARAVEL: &str = r#"<?php
require '/usr/share/php/Illuminate/autoload.php';
$app = new Illuminate\Container\Container();
$router = new Illuminate\Routing\Router(new Illuminate\Events\Dispatcher($app), $app);
$request = Illuminate\Http\Request::capture();
$router->any('staff', fn () => 'closed');
$router->delete('notes/{id}', fn () => 'closed');
$router->any('users/{id}/{rest?}', fn ($id) => $id === '7' ? 'public' : 'closed')->where('rest', '.*');
$router->any('shop/drafts', fn () => 'closed');
$router->any('shop/{id}/costs', fn () => 'closed');
$router->any('send', fn () => 'to ' . json_encode([$request->input('to_id'), $request->get('to_id')]));
$router->any('{any?}', fn () => 'public')->where('any', '.*');
$router->dispatch($request)->send();
"#;

const RAILS: &str = r#"
%w[json logger action_controller webrick].each { |library| require library }
text = ->(body) { [200, {}, [body]] }
to_id = ->(env) { ActionDispatch::Request.new(env).params["to_id"] }
router = ActionDispatch::Routing::RouteSet.new
router.draw do
  match "/staff", via: :all, anchor: true, to: ->(_) { text["closed"] }
  delete "/notes/:id", to: ->(_) { text["closed"] }
  match "/users/:id(/*rest)", via: :all, to: ->(env) { text[ActionDispatch::Request.new(env).path_parameters[:id] == "7" ? "public" : "closed"] }
  match "/shop/drafts", via: :all, to: ->(_) { text["closed"] }
  match "/shop/:id/costs", via: :all, to: ->(_) { text["closed"] }
  match "/send", via: :all, to: ->(env) { text["to " + ([to_id[env]] * 2).to_json] }
  match "(*any)", via: :all, to: ->(_) { text["public"] }
end
app = Rack::MethodOverride.new(router)
Rack::Handler::WEBrick.run(app, Host: ARGV[0], Port: ARGV[1], AccessLog: [])
"#;

/// What may be put into a name or a path.
const NOISE: [&str; 24] = [
    "%00", "+", "%20", ".", "_", "[", "]", "[]", "%5B", "%5D", ";", "a=1;", "%09", "%0A", "%A0",
    "%2F", "\\", "%3F", "%23", "/", "/./", "/x/..", ".json", "%25",
];

fn pick<'a>(random: &mut Rng, choices: &[&'a str]) -> &'a str {
    choices[random.usize(..choices.len())]
}

/// `word` after up to two small changes.
fn respell(random: &mut Rng, word: &str) -> String {
    let mut pieces: Vec<String> = word.chars().map(String::from).collect();
    for _ in 0..random.usize(..3) {
        let at = random.usize(..pieces.len());
        match random.usize(..6) {
            0 => pieces.insert(0, pick(random, &NOISE).into()),
            1 => pieces.push(pick(random, &NOISE).into()),
            2 => pieces[at] = pieces[at].to_uppercase(),
            3 => pieces[at] = pieces[at].bytes().map(|b| format!("%{b:02x}")).collect(),
            4 => pieces = [&["[".into()], &pieces[..], &["]".into()]].concat(),
            _ => {
                let underscore = pieces.iter().position(|piece| piece == "_");
                pieces[underscore.unwrap_or(at)] = pick(random, &NOISE).into();
            }
        }
    }
    pieces.concat()
}

/// A POST to `target` that has one more parameter, somewhere.
fn with_parameter(random: &mut Rng, target: &str, name: &str, value: &str) -> Request {
    let name = respell(random, name);
    let part = |head: &str| format!("--b\r\n{head}\r\n\r\n{value}\r\n--b--\r\n");
    let quote = pick(random, &["\"", "", "'"]);
    let (usual_type, body) = match random.usize(..7) {
        0 => {
            let joint = if target.contains('?') { '&' } else { '?' };
            return post(&format!("{target}{joint}{name}={value}")).form("");
        }
        1 | 2 => (FORM, format!("{name}={value}")),
        3 => ("application/json", json!({ name: value }).to_string()),
        4 => (
            FORM,
            json!({ "a": format!("&{name}={value}&") }).to_string(),
        ),
        5 => (
            "multipart/form-data",
            part(&format!(
                "Content-Disposition: form-data; name={quote}{name}{quote}"
            )),
        ),
        _ => ("multipart/related", part(&format!("Content-ID: {name}"))),
    };
    let other_type = pick(
        random,
        &["", "text/plain", "multipart/mixed", FORM, "a/json"],
    );
    let content_type = match random.usize(..8) {
        0 => other_type.into(),
        1 => usual_type.to_uppercase(),
        2 => [
            usual_type,
            pick(random, &[",", "; a=", " ", "+json"]),
            other_type,
        ]
        .concat(),
        3 => [other_type, pick(random, &[",", ";", " "]), usual_type].concat(),
        _ => usual_type.into(),
    };
    let boundary = if body.starts_with("--b") {
        "; boundary=b"
    } else {
        ""
    };
    let mut request = post(target).body(&format!("{content_type}{boundary}"), body);
    request.headers.retain(|(_, value)| !value.is_empty());
    request
}

fn closed_path(random: &mut Rng) -> Request {
    let before = [
        "",
        "",
        "/front.php",
        "/x/front.php",
        "/x/front%2Ephp",
        "/index.php",
        "/x/..",
    ];
    let slash = pick(random, &["/", "/", "/", "", "%2F"]);
    // Symfony may drop a number of bytes, and not a prefix.
    let padding = "z".repeat(random.usize(..48).saturating_sub(32));
    let name = respell(random, "staff");
    let path = [pick(random, &before), slash, &padding, &name].concat();
    get(&format!("/{}", path.strip_prefix('/').unwrap_or(&path)))
}

/// The user is 7.
fn anothers_id(random: &mut Rng) -> Request {
    let before = pick(
        random,
        &[
            "/users/",
            "/users/",
            "/users/7/../",
            "/users/7/front.php/users/",
            "/front.php/users/",
        ],
    );
    let id = pick(random, &["7", "8", "7/..", "7/x/../.."]);
    let id = respell(random, id);
    let after = pick(random, &["", "/8", "/orders", ".json"]);
    let token = jwt::minted(json!({ "sub": "7", "exp": jwt::now() + 600 }));
    get(&[before, &id, after].concat()).bearer(&token)
}

fn beyond_a_public_template(random: &mut Rng) -> Request {
    let rest = pick(random, &["drafts", "1/costs", "1%2Fcosts", "1"]);
    get(&format!("/shop/{}", respell(random, rest)))
}

fn closed_method(random: &mut Rng) -> Request {
    let method = pick(random, &["DELETE", "delete", "%44elete"]);
    with_parameter(random, "/notes/1", "_method", method)
}

fn signed(request: Request) -> Request {
    let key = hmac::Key::new(hmac::HMAC_SHA256, KEY.as_bytes());
    request.header("X-Sign", hex::encode(hmac::sign(&key, b"7")))
}

fn changed_value(random: &mut Rng) -> Request {
    signed(with_parameter(random, "/send?to_id=7", "to_id", "8"))
}

/// What the response says. Some servers end it only by closing the connection.
fn text_from(address: std::net::SocketAddr, request: &Request) -> String {
    let request = request.clone().header("Connection", "close");
    let mut connection = Connection::open(address);
    connection.write(request.bytes()).read_to_close().text()
}

fn is_wrong(text: &str) -> bool {
    text == "closed" || (text.starts_with("to ") && text != r#"to ["7","7"]"#)
}

/// `serve` gives the command that serves the file `source` at an address.
fn judge(file: &str, source: &str, serve: fn(std::net::SocketAddr) -> Command, upstream: &str) {
    let api = address();
    let mut gateway = Gateway::new(&format!(
        "upstreams.legacy = {{ servers = ['{api}']{upstream} }}
        guards.users = {{ kind = 'jwt', secret = '{}' }}
        [schemes.by_id]
        app = 'shop'
        read = [{{ header = 'X-Sign', pattern = '{{signature}}' }}]
        text = '{{param:to_id}}'
        algorithm = 'hmac-sha256'{}{}{}{}{}{}{}{}",
        jwt::SECRET,
        route("/users/{id}", "users", "owner.id = 'subject'"),
        route("/shop", "all", ""),
        route("/shop/{id}", "public", "exact = true"),
        route("/shop/drafts", "all", ""),
        route("/", "public", ""),
        route("/staff", "all", ""),
        route("/notes", "all", "methods = ['DELETE']"),
        route("/send", "by_id", ""),
    ));
    gateway.cli(&format!(
        "app create --name S --app-id shop --key {KEY} --schemes tcx,by_id"
    ));
    gateway.launch();
    gateway.write(file, source);
    let mut command = serve(api);
    command.current_dir(gateway.path(""));
    let _api = Process::serve(&mut command, &gateway.path("api.log"), api, Signal::KILL);

    for (request, expected) in [
        (get("/staff").owtc(), "closed"),
        (get("/about.json"), "public"),
        (
            post("/notes/1").form("items[0]=a;b&method=DELETE"),
            "public",
        ),
        (signed(get("/send?to_id=7&page[size]=5")), r#"to ["7","7"]"#),
    ] {
        assert_eq!(
            text_from(gateway.address, &request),
            expected,
            "{request:?}"
        );
    }

    let mut random = Rng::with_seed(SEED);
    for generate in [
        closed_path,
        closed_method,
        changed_value,
        anothers_id,
        beyond_a_public_template,
    ] {
        let (mut wrong_without_gateway, mut served) = (0, 0);
        for _ in 0..SPELLINGS {
            let request = generate(&mut random);
            let text = text_from(gateway.address, &request);
            assert!(!is_wrong(&text), "{}", request.bytes().escape_ascii());
            served += usize::from(text == "public" || text.starts_with("to "));
            wrong_without_gateway += usize::from(is_wrong(&text_from(api, &request)));
        }
        // Neither harmless spellings nor a gateway that refuses everything may pass for success.
        assert!(
            wrong_without_gateway > SPELLINGS / 50,
            "{wrong_without_gateway}"
        );
        assert!(served > SPELLINGS / 50, "{served}");
    }
}

#[test]
#[ignore = "needs Debian's php-laravel-framework"]
fn no_spelling_misleads_laravel() {
    let serve = |address: std::net::SocketAddr| {
        let mut php = Command::new("php");
        php.args(["-S", &address.to_string(), "front.php"]);
        php
    };
    judge("front.php", LARAVEL, serve, "");
}

#[test]
#[ignore = "needs Debian's ruby-actionpack and ruby-webrick"]
fn no_spelling_misleads_rails() {
    let serve = |address: std::net::SocketAddr| {
        let mut ruby = Command::new("ruby");
        ruby.args([
            "api.rb",
            &address.ip().to_string(),
            &address.port().to_string(),
        ]);
        ruby
    };
    judge("api.rb", RAILS, serve, ", format_suffix = true");
}

//! Importing users' tokens into a guard.

use sha2::{Digest, Sha256};

use crate::support::*;

const SANCTUM: &str = "import dump.sql --guard users --table personal_access_tokens";
const TOKEN_AUTH: &str = "import dump.sql --guard users --table auth_tokens";
const REAUTH: &str = "import dump.sql --guard users --table access_tokens";
const KEYS: &str = "--guard users --column subject=customer --column token=secret";

fn start() -> Gateway {
    let guards = "guards.users = { kind = 'token', refresh_leeway = '0s' }
        guards.cards = { kind = 'attribute', attribute = 'card', source.header = 'X-Card' }";
    Gateway::start(&format!("{guards}{}", route("/", "users cards", "")))
}

fn hash(token: &str) -> String {
    hex::encode(Sha256::digest(token))
}

/// Each `#word` in `rows` stands for that token's hash.
fn dump(gateway: &Gateway, table_and_columns: &str, rows: &[&str]) {
    let hashed = |value: &str| {
        value
            .strip_prefix('#')
            .map_or(value.into(), |token| format!("'{}'", hash(token)))
    };
    let rows: Vec<String> = rows
        .iter()
        .map(|row| row.split(", ").map(hashed).collect::<Vec<_>>().join(", "))
        .collect();
    gateway.write(
        "dump.sql",
        format!(
            "INSERT INTO {table_and_columns} VALUES ({});",
            rows.join("),\n(")
        ),
    );
}

fn sanctum(gateway: &Gateway, rows: &[&str]) {
    dump(
        gateway,
        "personal_access_tokens (tokenable_type, tokenable_id, token, abilities, created_at)",
        rows,
    );
}

fn token_auth(gateway: &Gateway, rows: &[&str]) {
    let rows: Vec<String> = rows
        .iter()
        .map(|row| format!("'User', '[]', {row}"))
        .collect();
    let columns =
        "authenticatable_type, abilities, authenticatable_id, type, group_id, token, revoked_at";
    dump(
        gateway,
        &format!("auth_tokens ({columns})"),
        &rows.iter().map(String::as_str).collect::<Vec<_>>(),
    );
}

/// The subject that the API is told, or the gateway's verdict.
fn caller(gateway: &Gateway, request: Request) -> String {
    match gateway.verdict(request).as_str() {
        "forwarded" => gateway
            .origin
            .last()
            .header("x-authenticated-subject")
            .unwrap()
            .into(),
        other => other[..3].into(),
    }
}

fn who(gateway: &Gateway, token: &str) -> String {
    caller(gateway, get("/").bearer(token))
}

#[test]
fn of_several_models_one_must_be_chosen() {
    let gateway = start();
    sanctum(
        &gateway,
        &[
            r#"'App\\User', 1, #user, '["a b"]', NULL"#,
            r"'App\\Admin', 1, #admin, NULL, NULL",
        ],
    );
    assert_has(
        &gateway.error(SANCTUM),
        &["--model", r"App\User, App\Admin"],
    );
    assert_has(
        &gateway.error(&format!("{SANCTUM} --model AppUser")),
        &["no token belongs"],
    );
    gateway.cli(&format!(r"{SANCTUM} --model App\User"));
    assert_eq!(
        ["user", "7|user", "admin"].map(|token| who(&gateway, token)),
        ["1", "1", "401"]
    );
    assert_eq!(
        gateway.origin.last().header("x-authenticated-abilities"),
        Some("a b")
    );
    assert_has(
        &gateway.error(&format!(r"{SANCTUM} --model App\Admin")),
        &["a guard of its own"],
    );
}

#[test]
fn a_second_run_follows_the_source_and_undoes_nothing() {
    let gateway = start();
    let row = |token: &str, abilities: &str| format!("'User', 1, #{token}, '{abilities}', NULL");
    sanctum(
        &gateway,
        &[
            &row("narrowed", "a b"),
            &row("ended", "a"),
            &row("deleted", "a"),
        ],
    );
    assert_eq!(
        gateway.json(&format!("{SANCTUM} --dry-run"))["tokens"]["added"],
        3
    );
    assert_eq!(gateway.json("subject list"), json!([]));
    gateway.cli(SANCTUM);
    assert_eq!(
        gateway.verdict(post("/auth/users/logout").bearer("ended")),
        "204"
    );
    gateway.cli("prune");

    sanctum(
        &gateway,
        &[&row("narrowed", "a"), &row("ended", "a"), &row("new", "a")],
    );
    assert_eq!(
        gateway.json(SANCTUM)["tokens"],
        json!({ "added": 1, "updated": 1, "unchanged": 0, "skipped": 1 })
    );
    assert_eq!(
        ["ended", "deleted", "new", "narrowed"].map(|token| who(&gateway, token)),
        ["401", "1", "1", "1"]
    );
    assert_eq!(
        gateway.origin.last().header("x-authenticated-abilities"),
        Some("a")
    );

    gateway.cli(&format!("{SANCTUM} --revoke-missing"));
    assert_eventually(
        || ["deleted", "new"].map(|token| who(&gateway, token)),
        ["401", "1"],
    );
}

#[test]
fn sanctums_global_expiration_carries_over() {
    let gateway = start();
    sanctum(
        &gateway,
        &[
            "'User', 1, #old, NULL, '2020-01-01'",
            &format!("'User', 1, #new, NULL, {}", jwt::now()),
        ],
    );
    gateway.cli(&format!("{SANCTUM} --lifetime 30d"));
    assert_eq!(
        ["old", "new"].map(|token| who(&gateway, token)),
        ["401", "1"]
    );
}

#[test]
fn a_refresh_token_that_was_spent_before_the_move_ends_its_users_group() {
    let gateway = start();
    token_auth(
        &gateway,
        &[
            "5, 'refresh', 1, #spent, NULL",
            "6, 'access', 1, #other, NULL",
        ],
    );
    gateway.cli(TOKEN_AUTH);
    token_auth(
        &gateway,
        &[
            "5, 'refresh', 1, #spent, '2020-01-01'",
            "5, 'refresh', 1, #live, NULL",
            "5, 'access', 1, #access, NULL",
            "5, 'access', 1, #revoked, '2020-01-01'",
        ],
    );
    gateway.cli(TOKEN_AUTH);
    assert_eq!(
        ["access", "revoked", "live"].map(|token| who(&gateway, token)),
        ["5", "401", "401"]
    );
    assert_eq!(
        gateway
            .send(post("/auth/users/refresh").bearer("spent"))
            .status(),
        401
    );
    assert_eq!(
        ["access", "other"].map(|token| who(&gateway, token)),
        ["401", "6"]
    );

    token_auth(&gateway, &["5, 'access', 1, #late, NULL"]);
    gateway.cli(TOKEN_AUTH);
    assert_eq!(who(&gateway, "late"), "401");
}

#[test]
fn reauths_handles_follow_the_source_unless_they_were_changed_here() {
    let gateway = start();
    let import = |cards: [&str; 2]| {
        gateway.write(
            "dump.sql",
            format!(
                "INSERT INTO user_attributes (user_id, `key`, value)
             VALUES (7, 'card', '{}'), (8, 'card', '{}');
             INSERT INTO user_open_id_connections (user_id, issuer, subject)
             VALUES (7, 'https://id.example', 'abc');",
                cards[0], cards[1]
            ),
        );
        gateway.cli(REAUTH);
    };
    let holder = |card| caller(&gateway, get("/").header("X-Card", card));
    import(["a", "b"]);
    assert_eq!(["a", "b"].map(holder), ["7", "8"]);
    assert_eq!(
        gateway.json("subject show 7")["links"],
        json!({ "https://id.example": "abc" })
    );
    gateway.cli("subject delete 8");
    import(["c", "b"]);
    assert_eventually(|| ["a", "b", "c"].map(holder), ["401", "401", "7"]);
}

#[test]
fn keys_in_clear_are_stored_hashed_whatever_their_shape() {
    let gateway = start();
    let keys = [
        "old-key-1234567890",
        "SG.a+b/c=.d",
        "with space|and bar",
        &"long".repeat(200),
    ];
    let rows: String = keys.iter().map(|key| format!("acme;{key};0\r\n")).collect();
    gateway.write(
        "keys.csv",
        format!("\u{feff}Customer;Secret;Revoked\r\n{rows}none;;0\r\ngone;ended;1\r\n"),
    );
    assert_has(
        &gateway.error(&format!("import keys.csv {KEYS}")),
        &["line 2", "--plain"],
    );
    let import = format!("import keys.csv {KEYS} --plain");
    assert_has(
        &gateway.json(&format!("{import} --dry-run"))["warnings"].to_string(),
        &["--column revoked=revoked"],
    );
    gateway.cli(&format!("{import} --column revoked=revoked"));
    assert_eq!(keys.map(|key| who(&gateway, key)), ["acme"; 4]);
    assert_eq!(who(&gateway, "ended"), "401");
    assert!(memchr::memmem::find(&gateway.stored_bytes(), b"old-key").is_none());
}

#[test]
fn a_users_id_that_became_a_decimal_is_refused() {
    let gateway = start();
    gateway.write("keys.csv", "customer,secret\n12.0,a-key\n");
    assert_has(
        &gateway.error(&format!("import keys.csv {KEYS} --plain")),
        &["line 2", "customer is 12.0"],
    );
}

#[test]
fn a_dump_is_searched_for_the_one_table_with_the_columns() {
    let gateway = start();
    let table = |name: &str| {
        format!(
            "COPY {name} (customer, secret) FROM stdin;\nacme\t\\\\x{}\n\\.\n",
            hash("key")
        )
    };
    let start =
        "SET standard_conforming_strings = on;\nCOPY public.notes (a) FROM stdin;\n'\n\\.\n";
    gateway.write(
        "dump.sql",
        format!("{start}{}{}", table("north.keys"), table("south.keys")),
    );
    assert_has(
        &gateway.error(&format!("import dump.sql {KEYS}")),
        &["both north.keys and south.keys"],
    );
    gateway.cli(&format!("import dump.sql {KEYS} --table south.keys"));
    assert_eq!(who(&gateway, "key"), "acme");
}

#[test]
fn a_failure_in_the_last_step_leaves_nothing() {
    let gateway = start();
    gateway.cli("subject create 1 --attribute card=taken");
    gateway.write(
        "dump.sql",
        format!(
            "INSERT INTO access_tokens (user_id, token, abilities) VALUES (7, '{}', NULL);
         INSERT INTO user_attributes (user_id, `key`, value) VALUES (7, 'card', 'taken');",
            hash("key")
        ),
    );
    assert_has(&gateway.error(REAUTH), &["the subject 1 has the value"]);
    assert_eq!(gateway.json("token list"), json!([]));
    assert_has(&gateway.error("subject show 7"), &["no subject"]);
}

//! `import`.

use std::io::Write;

use crate::support::load::Load;
use crate::support::tcx::{authorize, reauthorize};
use crate::support::*;

const DUMP: &str = include_str!("../fixtures/dump.sql");
const ZONE: &str = "tcx.timezone = '+07:00'";

/// The dump's three tables as CSV.
const TABLES: [(&str, &str); 3] = [
    (
        "tcx_applications",
        "id,parent_id,name,app_id,app_private,app_public,isActive,activated_at,isSuspend,\
suspended_at,deleted_at,created_at,updated_at
1,NULL,Shop,shop,private-1,5f2b8c1d9e3a47b6a0c4d7e8f1a2b3c4,1,NULL,0,NULL,NULL,2020-03-25 \
07:00:00,NULL
2,1,@,Kiosk,private-2,kiosk-key,1,NULL,0,NULL,0000-00-00 00:00:00,2020-03-25 07:00:00,NULL
3,NULL,Idle,idle,private-3,idle-key,0,NULL,0,NULL,NULL,2020-03-25 07:00:00,NULL
4,NULL,Barred,barred,private-4,barred-key,1,NULL,1,NULL,NULL,2020-03-25 07:00:00,NULL
5,NULL,Gone,gone,private-5,gone-key,1,NULL,0,NULL,2021-03-25 07:00:00,2020-03-25 07:00:00,NULL
",
    ),
    (
        "tcx_accesses",
        "id,application_id,token,refresh,isValid,expired_at,created_at,updated_at
1,1,LiveToken,LiveRefresh,1,2099-03-25 07:00:00,NULL,NULL
2,1,ExpiredToken,ExpiredRefresh,1,2019-03-25 07:00:00,NULL,NULL
3,1,RevokedToken,RevokedRefresh,0,2099-03-25 07:00:00,NULL,NULL
",
    ),
    (
        "tcx_mkas",
        "id,application_id,token,isValid,expired_at,created_at,updated_at
1,1,Master,1,2099-03-25 07:00:00,NULL,NULL
2,1,OldMaster,1,2019-03-25 07:00:00,NULL,NULL
",
    ),
];
const NAME: &str = "Café \"Nord\"; 2, €";
const QUOTED_NAME: &str = "\"Café \"\"Nord\"\"; 2, €\"";

type Spelling<'a> = &'a dyn Fn(&str) -> Vec<u8>;

fn import(gateway: &Gateway, dump: impl AsRef<[u8]>) -> Value {
    gateway.write("dump.sql", dump);
    gateway.json("import dump.sql")
}

fn records(gateway: &Gateway) -> Value {
    let tokens = |kind: &str| {
        let list = gateway.json(&format!("{kind}-token list"));
        let mut facts: Vec<_> = list
            .as_array()
            .unwrap()
            .iter()
            .map(|token| ["app_id", "state", "expires_at"].map(|name| text(token, name)))
            .collect();
        facts.sort();
        facts
    };
    json!([gateway.json("app list"), tokens("access"), tokens("master")])
}

fn utf16(text: &str) -> Vec<u8> {
    format!("\u{feff}{text}")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect()
}

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn apps_carry_over_with_their_names_and_states() {
    let gateway = Gateway::new(ZONE);
    let summary = import(&gateway, DUMP);
    assert_eq!(
        json!([
            summary["apps"]["added"],
            summary["access_tokens"]["added"],
            summary["master_tokens"]["added"]
        ]),
        json!([5, 2, 1])
    );
    assert_eq!(
        gateway.json("master-token list")[0]["expires_at"],
        "2099-03-25T00:00:00Z"
    );
    assert_eq!(
        ["idle", "barred", "gone"]
            .map(|app| text(&gateway.json(&format!("app show {app}")), "state")),
        ["inactive", "suspended", "deleted"]
    );
    assert_eq!(gateway.json("app show kiosk")["name"], NAME);
}

#[test]
fn an_imported_app_keeps_its_parent() {
    let mut gateway = Gateway::new(ZONE);
    import(&gateway, DUMP);
    gateway.launch();
    assert_eq!(
        gateway
            .forward(get("/").by("kiosk", "kiosk-key"))
            .header("x-authenticated-parent-id"),
        Some("shop")
    );
}

#[test]
fn only_live_tokens_work_after_an_import() {
    let mut gateway = Gateway::new(ZONE);
    import(&gateway, DUMP);
    gateway.launch();
    for (request, verdict) in [
        (get("/").twtc("livetoken"), "forwarded"),
        (get("/").ftc("Master"), "forwarded"),
        (get("/").ftc("Trap"), "TCXMKF"),
        (get("/").twtc("RevokedToken"), "TCXTFX"),
        (reauthorize("shop", "RevokedRefresh"), "TCXAFX"),
        (get("/").twtc("ExpiredToken"), "TCXTFX"),
        (reauthorize("shop", "ExpiredRefresh"), "TCXSSS"),
        (get("/").twtc("ExpiredToken"), "forwarded"),
    ] {
        assert_eq!(gateway.verdict(request.clone()), verdict, "{request:?}");
    }
}

#[test]
fn every_format_gives_the_same_records() {
    let reference = Gateway::new(ZONE);
    import(&reference, DUMP);
    let expected = records(&reference);
    let windows = |text: &str| {
        encoding_rs::WINDOWS_1252
            .encode(&text.replace('\n', "\r\n"))
            .0
            .into_owned()
    };
    for dump in [
        gzip(DUMP),
        utf16(DUMP),
        windows(DUMP),
        DUMP.replace('\n', "\r").into(),
        format!("\u{feff}{DUMP}").into(),
        DUMP.replace('`', "\"").into(),
    ] {
        let gateway = Gateway::new("");
        gateway.write("export", dump);
        gateway.cli("import export --timezone +07:00");
        assert_eq!(records(&gateway), expected);
    }

    let standard = |text: &str| text.replace('@', QUOTED_NAME);
    let spellings: [Spelling<'_>; 7] = [
        &|text| standard(text).into(),
        &|text| gzip(&standard(&text.replace("NULL", ""))),
        &|text| {
            windows(&format!(
                "Export of 25 March\n\n{}\n;;;\n",
                standard(
                    &text
                        .replace(',', ";")
                        .replace("2099-03-25 07:00:00", "25.03.2099 07:00")
                )
            ))
        },
        &|text| {
            utf16(&standard(
                &text
                    .replace(',', "\t")
                    .replace("2099-03-25 07:00:00", "3/25/2099 7:00 AM"),
            ))
        },
        &|text| {
            text.split_once('\n')
                .unwrap()
                .1
                .replace(',', "\t")
                .replace("NULL", "\\N")
                .replace('@', NAME)
                .into()
        },
        &|text| text.replace('@', "\"Café \\\"Nord\\\"; 2, €\"").into(),
        &|text| format!("\u{feff}{}", standard(&text.replace("isValid", "Is Valid"))).into(),
    ];
    for (number, spelling) in spellings.iter().enumerate() {
        let gateway = Gateway::new(ZONE);
        for (name, text) in TABLES.iter() {
            gateway.write(&format!("{name}.txt"), spelling(text));
        }
        gateway.cli("import tcx_mkas.txt tcx_accesses.txt tcx_applications.txt");
        assert_eq!(records(&gateway), expected, "spelling {number}");
    }

    let gateway = Gateway::new(ZONE);
    let laravel = rusqlite::Connection::open(gateway.path("database.sqlite")).unwrap();
    for (name, text) in TABLES {
        let (header, rows) = text.split_once('\n').unwrap();
        let rows: Vec<_> = rows
            .lines()
            .map(|row| {
                format!("('{}')", row.replace(',', "','"))
                    .replace("'NULL'", "NULL")
                    .replace('@', NAME)
            })
            .collect();
        laravel
            .execute_batch(&format!(
                "CREATE TABLE x_{name} ({}); INSERT INTO x_{name} VALUES {}",
                header.replace(',', " NUMERIC,"),
                rows.join(",")
            ))
            .unwrap();
    }
    assert_has(&gateway.error("import database.sqlite"), &["--prefix"]);
    gateway.cli("import database.sqlite --prefix x_");
    assert_eq!(records(&gateway), expected);
}

#[test]
fn a_bad_file_names_its_line_and_changes_nothing() {
    let gateway = Gateway::new("");
    let apps = TABLES[0].1;
    let masters = TABLES[2].1;
    for (name, content, expected) in [
        (
            "a.sql",
            DUMP.replace("'Master', 1, '2099-03-25", "'Master', 1, '03/04/2099"),
            &["line 29", "expired_at", "--date-order"][..],
        ),
        (
            "a.sql",
            DUMP.replace("(1, 1, 'Master'", "(1, 8, 'Master'"),
            &["line 29", "application_id is 8"],
        ),
        (
            "a.sql",
            DUMP.replace("'idle-key', 0,", "'idle-key',"),
            &["line 25", "12 values for 13 columns"],
        ),
        (
            "a.sql",
            DUMP.replace("'idle-key'", "''"),
            &["line 25", "app_public is empty"],
        ),
        (
            "a.sql",
            DUMP.replace("'Master'", "'LiveToken'"),
            &["line 29", "line 11", "same value"],
        ),
        (
            "a.sql",
            DUMP.replace("'Master'", "'LiveRefresh'"),
            &["one value"],
        ),
        (
            "a.sql",
            DUMP[..DUMP.find("barred-key").unwrap()].into(),
            &["line 26", "cut short"],
        ),
        ("a.sql", "SELECT 1;".into(), &["no table tcx_applications"]),
        (
            "a.csv",
            apps.replace("idle-key", "2.22233E+31"),
            &["line 4", "rounded app_public"],
        ),
        (
            "a.csv",
            apps.replace("idle-key,0", "idle-key,maybe")
                .replace('\n', "\r\n"),
            &["line 4", "isActive"],
        ),
        (
            "a.csv",
            apps.replace("isSuspend", "other"),
            &["no column isSuspend"],
        ),
        ("tcx_accesses.csv", masters.into(), &["no column refresh"]),
        ("a.csv", masters.into(), &["line 2", "tcx_applications"]),
        ("a.csv", String::new(), &["expected an SQL dump"]),
    ] {
        gateway.write(name, content);
        let error = gateway.error(&format!("import {name}"));
        assert_has(&error, expected);
        assert!(
            !error.contains(KEY) && !error.contains("LiveToken"),
            "{error}"
        );
    }
    gateway.write(
        "a.csv",
        [apps.as_bytes(), b"6,,Caf\xc3\xa9\xe9,x,,key,1,,0,,,,"].concat(),
    );
    assert_has(
        &gateway.error("import a.csv"),
        &["line 7", "name is UTF-8 with a damaged byte"],
    );
    gateway.write("a.sql", DUMP);
    assert_has(
        &gateway.cli("import a.sql --dry-run"),
        &[
            "apps           5",
            "access tokens  2",
            "nothing was changed",
        ],
    );
    assert_eq!(
        (records(&gateway), gateway.json("audit list")),
        (json!([[], [], []]), json!([]))
    );
}

#[test]
fn of_two_live_rows_with_one_id_the_first_wins() {
    let mut gateway = Gateway::new("");
    let twins = "INSERT INTO tcx_applications (id, parent_id, name, app_id, app_public, isActive, \
         isSuspend, deleted_at) VALUES
                 (6, NULL, 'Twin', 'SHOP', 'twin-key', 1, 0, NULL), (7, NULL, 'Back', 'gone', \
                 'back-key', 1, 0, NULL);";
    let summary = import(&gateway, format!("{DUMP}{twins}"));
    assert_has(
        &summary["warnings"].to_string(),
        &["line 32", "SHOP is a duplicate", "id 1 wins"],
    );
    assert_eq!(
        (
            summary["warnings"].as_array().unwrap().len(),
            &summary["apps"]["skipped"]
        ),
        (1, &json!(2))
    );
    gateway.launch();
    assert_eq!(
        [("shop", KEY), ("shop", "twin-key"), ("gone", "back-key")]
            .map(|(app, key)| gateway.verdict(get("/").by(app, key))),
        ["forwarded", "TCXPFX", "forwarded"]
    );
}

#[test]
fn a_second_run_updates() {
    let gateway = Gateway::start(ZONE);
    import(&gateway, DUMP);
    let again = import(&gateway, DUMP);
    assert_eq!(
        json!([again["apps"], again["access_tokens"]["unchanged"]]),
        json!([{ "added": 0, "updated": 0, "unchanged": 5, "skipped": 0 }, 2])
    );
    let requests = [
        get("/").by("barred", "barred-key"),
        get("/").by("kiosk", "new-key"),
        get("/").twtc("ExpiredToken"),
        get("/").ftc("Master"),
        get("/").twtc("NewToken"),
    ];
    assert_eq!(
        requests
            .clone()
            .map(|request| gateway.send(request).status()),
        [401, 401, 401, 200, 401]
    );

    let changes = [
        ("'barred-key', 1, NULL, 1", "'barred-key', 1, NULL, 0"),
        ("kiosk-key", "new-key"),
        ("'ExpiredRefresh', 1, '2019", "'NextRefresh', 1, '2099"),
        ("'Master', 1", "'Master', 0"),
        (
            "'RevokedToken', 'RevokedRefresh', 0",
            "'NewToken', 'NewRefresh', 1",
        ),
    ];
    import(
        &gateway,
        changes
            .iter()
            .fold(DUMP.to_owned(), |dump, (old, new)| dump.replace(old, new)),
    );
    assert_eventually(
        || {
            requests
                .clone()
                .map(|request| gateway.send(request).status())
        },
        [200, 200, 200, 401, 200],
    );
    assert_eq!(
        ["ExpiredRefresh", "NextRefresh"].map(|token| gateway.verdict(reauthorize("shop", token))),
        ["TCXAFX", "TCXSSS"]
    );
}

#[test]
fn a_second_run_never_revives_what_was_ended_here() {
    let mut gateway = Gateway::start(ZONE);
    import(&gateway, DUMP);
    assert_eq!(
        gateway.verdict(reauthorize("shop", "ExpiredRefresh")),
        "TCXSSS"
    );
    let listed = gateway.json("access-token list");
    let live = listed
        .as_array()
        .unwrap()
        .iter()
        .find(|token| text(token, "expires_at").starts_with("2099"))
        .unwrap();
    gateway.cli(&format!("access-token revoke {}", live["id"]));
    gateway.cli(&format!(
        "master-token revoke {}",
        gateway.json("master-token list")[0]["id"]
    ));
    [
        "suspend kiosk",
        "delete barred",
        "rotate-key idle --overlap 0s",
    ]
    .iter()
    .for_each(|change| drop(gateway.cli(&format!("app {change}"))));

    let source = DUMP
        .replace("'barred-key', 1, NULL, 1", "'barred-key', 1, NULL, 0")
        .replace("'idle-key', 0", "'idle-key', 1")
        .replace("LiveRefresh", "LaterRefresh");
    for _before_and_after_pruning in 0..2 {
        import(&gateway, &source);
        // The store has the import's result by now, and this restart leaves no older verdict in the
        // cache.
        gateway.kill();
        gateway.launch();
        let ended = [
            get("/").twtc("LiveToken"),
            reauthorize("shop", "LaterRefresh"),
            reauthorize("shop", "ExpiredRefresh"),
            get("/").ftc("Master"),
        ];
        let stopped = [
            ("kiosk", "kiosk-key"),
            ("barred", "barred-key"),
            ("idle", "idle-key"),
        ]
        .map(|(app, key)| get("/").by(app, key));
        for request in ended.into_iter().chain(stopped) {
            assert_eq!(gateway.send(request.clone()).status(), 401, "{request:?}");
        }
        gateway.forward(get("/").twtc("ExpiredToken"));
        gateway.cli("prune");
    }
}

#[test]
fn a_killed_import_shows_nothing_and_a_large_one_runs_beside_the_gateway() {
    let gateway = Gateway::start("");
    let rows: Vec<_> = (0..8_000)
        .map(|number| {
            format!("({number}, 1, 't{number}', 'r{number}', 1, '2099-01-01', NULL, NULL)")
        })
        .collect();
    gateway.write(
        "dump.sql",
        format!("{DUMP}INSERT INTO tcx_accesses VALUES {};", rows.join(",")),
    );
    let load = Load::start(&[gateway.address], || authorize("shop", ""));
    let next_id = || {
        gateway.json("master-token create --app shop")["id"]
            .as_i64()
            .unwrap()
    };

    let importing = Process::start(
        &mut gateway.command(&["import", "dump.sql"]),
        &gateway.path("import.log"),
    );
    let mut last = next_id();
    eventually("a batch of tokens is in", || {
        let previous = last;
        last = next_id();
        last - previous > 1_000
    });
    drop(importing);
    let admitted = || {
        (0..8_000)
            .step_by(100)
            .filter(|number| gateway.verdict(get("/").twtc(&format!("t{number}"))) == "forwarded")
            .count()
    };
    assert_eq!(
        (
            admitted(),
            gateway.json("app list").as_array().unwrap().len()
        ),
        (0, 1)
    );

    assert_eq!(
        gateway.json("import dump.sql")["access_tokens"]["added"],
        8_002
    );
    assert_eq!((admitted(), load.finish()), (80, vec!["TCXSSS".to_owned()]));
    assert!(gateway.json("access-token list").as_array().unwrap().len() > 8_002);
}

//! The row numbers by which a Laravel API knows its apps.

use crate::support::*;

fn import(gateway: &Gateway, rows: &str) {
    let header = "id,parent_id,name,app_id,app_public,isActive,isSuspend,deleted_at";
    gateway.write(
        "apps.csv",
        format!("{header}\n{}", rows.replace("KEY", KEY)),
    );
    gateway.cli("import apps.csv");
}

fn numbers(gateway: &Gateway, app: &str) -> [Option<i64>; 2] {
    let request = get("/")
        .by(app, KEY)
        .header("X_Authenticated_Legacy_Id", "3");
    let seen = gateway.forward(request);
    assert_eq!(seen.header("x_authenticated_legacy_id"), None);
    [
        "x-authenticated-legacy-id",
        "x-authenticated-legacy-parent-id",
    ]
    .map(|name| seen.header(name).map(|number| number.parse().unwrap()))
}

#[test]
fn an_import_numbers_the_apps_that_were_there_before() {
    let gateway = Gateway::start("");
    gateway.cli(&format!(
        "app create --name A --app-id local --parent shop --key {KEY}"
    ));
    assert_eq!(numbers(&gateway, "shop"), [None, None]);
    import(&gateway, "7,,Shop,shop,KEY,1,0,\n9,7,Till,till,KEY,1,0,");
    assert_eventually(|| numbers(&gateway, "shop"), [Some(7), None]);
    assert_eq!(numbers(&gateway, "till"), [Some(9), Some(7)]);
    assert_eq!(numbers(&gateway, "local"), [Some(1_000_000_010), Some(7)]);
}

#[test]
fn no_number_is_given_out_twice() {
    let gateway = Gateway::new("");
    import(&gateway, "7,,Shop,shop,KEY,1,0,");
    let create =
        |id: &str| gateway.json(&format!("app create --name A --app-id {id}"))["legacy_id"].clone();
    assert_eq!(create("first"), 1_000_000_008);
    gateway.cli("app delete first");
    assert_eq!(create("first"), 1_000_000_009);
    import(&gateway, "1,,First,first,KEY,1,0,");
    assert_eq!(create("second"), 1_000_000_010);
}

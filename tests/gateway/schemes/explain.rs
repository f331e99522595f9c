//! What `explain` says about a signature that does not match.

use super::*;

#[test]
fn it_shows_the_expected_text_without_the_secret() {
    let scheme = BY_PARAMS.replace("{params}", "{secret}\\{params}{hex({md5({secret}{path})})}");
    let explained = start(&scheme, KEY).cli_with(&["explain"], &get("/?b=2&a=1&sign=00").bytes());
    assert_has(
        &explained,
        &[r#""{secret}\a=1&b=2{hex({md5({secret}/)})}""#],
    );
    assert!(!explained.contains(KEY));
}

#[test]
fn it_names_the_likely_mistake() {
    let scheme = "app = 'partner'\nalgorithm = 'hmac-sha256'\ntext = '{timestamp}{params}{body}'
        params.from = ['query']\nread = [{ header = 'S', pattern = '{timestamp} {signature}' }]";
    let gateway = start(scheme, KEY);
    let now = jwt::now();
    let body = r#"{"z":1,"y":"é"}"#;
    let right = format!("{now}a=x y&b=2{body}");
    for (timestamp, signature, mistake) in [
        (now, hex_mac(&format!("{now}b=2&a=x y{body}")), "unsorted"),
        (now, hex_mac(&right.replace(' ', "%20")), "still encoded"),
        (now, STANDARD.encode(mac(KEY, &right)), "encoding is base64"),
        (now, hex_mac(&format!("{right}\n")), "final newline"),
        (
            now,
            hex::encode(mac(STANDARD.decode(KEY).unwrap(), &right)),
            "decoded from base64",
        ),
        (
            now,
            hex_mac(&right.replace(body, r#"{"z": 1, "y": "\u00e9"}"#)),
            "reformatted",
        ),
        (
            now * 1000,
            hex_mac(&right.replace("a=", "000a=")),
            "in milliseconds",
        ),
        (now, hex_mac("other"), "no usual mistake"),
    ] {
        let request = post("/?b=2&a=x%20y")
            .body("application/json", body)
            .header("S", format!("{timestamp} {signature}"));
        assert_has(
            &gateway.cli_with(&["explain"], &request.bytes()),
            &[mistake],
        );
    }
}

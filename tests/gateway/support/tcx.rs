//! A TCX client, written apart from the gateway's own signing.

use base64::Engine;
use sha1::{Digest, Sha1};

use super::client::{Request, post};

pub const KEY: &str = "5f2b8c1d9e3a47b6a0c4d7e8f1a2b3c4";

pub fn b64(text: &str) -> String {
    base64::engine::general_purpose::STANDARD.encode(text)
}

pub fn digest(text: &str, key: &str, nonce: &str) -> String {
    hex::encode(Sha1::digest(format!("{text}{key}{nonce}")))
}

/// With a new nonce each time.
pub fn pass(text: &str, key: &str) -> String {
    let nonce = fastrand::u64(..).to_string();
    b64(&format!("{}:{nonce}", digest(text, key, &nonce)))
}

pub fn authorize(app: &str, text: &str) -> Request {
    post("/tcx/authorize").json(serde_json::json!({ "app_id": app, "app_pass": pass(text, KEY) }))
}

pub fn reauthorize(app: &str, refresh: &str) -> Request {
    post("/tcx/reauthorize").form(format!("app_id={app}&token={refresh}"))
}

/// The access and the refresh token for `app`.
pub fn tokens(gateway: std::net::SocketAddr, app: &str) -> (String, String) {
    let data = &authorize(app, "").to(gateway).json()["data"];
    (
        data["token"].as_str().unwrap().into(),
        data["refresh"].as_str().unwrap().into(),
    )
}

pub trait Signed: Sized {
    fn tcx(self, kind: &str, app: &str, pass: &str) -> Request;

    /// OWTC of the app `shop`, over `text`.
    fn signed(self, text: &str) -> Request {
        self.tcx("OWTC", "shop", &pass(text, KEY))
    }

    fn owtc(self) -> Request {
        self.signed("")
    }

    fn by(self, app: &str, key: &str) -> Request {
        self.tcx("OWTC", app, &pass("", key))
    }

    fn twtc(self, token: &str) -> Request {
        self.tcx("TWTC", "shop", &pass("", KEY))
            .header("X-TCX-TOKEN", b64(token))
    }

    fn ftc(self, token: &str) -> Request {
        self.tcx("FTC", "shop", &pass("", KEY))
            .header("X-TCX-TOKEN", b64(token))
    }
}

impl Signed for Request {
    fn tcx(self, kind: &str, app: &str, pass: &str) -> Request {
        self.header("X-TCX-TYPE", kind)
            .header("X-TCX-APP-ID", app)
            .header("X-TCX-APP-PASS", pass)
    }
}

//! JWTs made with aws-lc-rs, which the gateway does not verify them with.

use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Value, json};

pub const SECRET: &str = "a-secret-of-thirty-two-bytes-or-more";

pub fn now() -> i64 {
    jiff::Timestamp::now().as_second()
}

pub fn url64(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

pub fn assemble(header: &Value, claims: &Value, sign: impl FnOnce(&[u8]) -> Vec<u8>) -> String {
    let signed = format!(
        "{}.{}",
        url64(header.to_string()),
        url64(claims.to_string())
    );
    format!("{signed}.{}", url64(sign(signed.as_bytes())))
}

/// Without `typ`.
pub fn with_hmac(algorithm: &str, secret: &str, claims: &Value) -> String {
    let hash = [("HS384", hmac::HMAC_SHA384), ("HS512", hmac::HMAC_SHA512)]
        .into_iter()
        .find(|(name, _)| *name == algorithm);
    let key = hmac::Key::new(
        hash.map_or(hmac::HMAC_SHA256, |(_, hash)| hash),
        secret.as_bytes(),
    );
    assemble(&json!({ "alg": algorithm }), claims, |signed| {
        hmac::sign(&key, signed).as_ref().into()
    })
}

/// Claims for the subject 7 that last an hour, with `changes` laid over them. A null removes one.
pub fn claims(changes: Value) -> Value {
    let mut claims = json!({
        "jti": fastrand::u64(..).to_string(),
        "sub": "7",
        "iat": now(),
        "exp": now() + 3600,
    });
    let members = claims.as_object_mut().unwrap();
    members.extend(changes.as_object().unwrap().clone());
    members.retain(|_, value| !value.is_null());
    claims
}

/// As the API itself would mint it.
pub fn minted(changes: Value) -> String {
    with_hmac("HS256", SECRET, &claims(changes))
}

pub fn payload(token: &str) -> Value {
    serde_json::from_slice(
        &URL_SAFE_NO_PAD
            .decode(token.split('.').nth(1).unwrap())
            .unwrap(),
    )
    .unwrap()
}

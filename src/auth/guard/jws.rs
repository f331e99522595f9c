//! A JWT's three parts, as RFC 7515 writes them, whichever kind of key signs them.

use base64::Engine;
use base64::engine::general_purpose::{URL_SAFE, URL_SAFE_NO_PAD};
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::{Value, json};

use super::size::check_credential;
use super::source::malformed;
use crate::config::Algorithm;
use crate::http::rejection::GuardFailure;

/// A JWT whose signature has yet to be checked.
pub struct SignedJwt<'a> {
    pub algorithm: Algorithm,
    pub key_id: Option<String>,
    pub signed: &'a [u8],
    pub signature: Vec<u8>,
    /// As JSON text, which is not built into a value until a key has vouched for it.
    claims: Vec<u8>,
}

/// Reading this fails if one of them is repeated. An API that builds its JWTs by joining strings may
/// have let a user add the second.
#[derive(Deserialize)]
#[expect(dead_code, reason = "they are only counted")]
struct UniqueClaims {
    aud: Option<IgnoredAny>,
    exp: Option<IgnoredAny>,
    iss: Option<IgnoredAny>,
    nbf: Option<IgnoredAny>,
    sub: Option<IgnoredAny>,
}

#[derive(Deserialize)]
struct UniqueInHeader {
    #[serde(rename = "alg")]
    _algorithm: IgnoredAny,
    b64: Option<bool>,
}

impl<'a> SignedJwt<'a> {
    pub fn of_public_key(token: &'a [u8]) -> Result<Self, GuardFailure> {
        Self::parse(token, |algorithm| !algorithm.is_hmac())
    }

    pub fn of_secret(token: &'a [u8], algorithm: Algorithm) -> Result<Self, GuardFailure> {
        let jwt = Self::parse(token, |named| named == algorithm)?;
        if token.contains(&b'=') {
            return Err(malformed("a part of the JWT is not base64url"));
        }
        let header = token.split(|&byte| byte == b'.').next();
        let header = header.and_then(decode_part).unwrap_or_default();
        let header = serde_json::from_slice::<UniqueInHeader>(&header);
        let claims = serde_json::from_slice::<UniqueClaims>(&jwt.claims);
        match (header, claims) {
            (Ok(header), Ok(_)) if header.b64 != Some(false) => Ok(jwt),
            _ => Err(malformed(
                "a part of the JWT is not the JSON that is expected",
            )),
        }
    }

    fn parse(
        token: &'a [u8],
        is_accepted: impl Fn(Algorithm) -> bool,
    ) -> Result<Self, GuardFailure> {
        check_credential(token)?;
        let mut dots = memchr::memchr_iter(b'.', token);
        let (Some(first_dot), Some(last_dot), None) = (dots.next(), dots.next(), dots.next())
        else {
            return Err(malformed("it is not a JWT"));
        };
        let claims = decode_part(&token[first_dot + 1..last_dot]);
        let claims = claims.filter(|json| serde_json::from_slice::<IgnoredAny>(json).is_ok());
        let (Some(header), Some(claims)) = (UnverifiedJwt::part(token, 0), claims) else {
            return Err(malformed("it is not a JWT"));
        };
        if needs_extension(&header) {
            return Err(malformed(
                "the JWT has an extension that must be understood",
            ));
        }
        let algorithm = header["alg"]
            .as_str()
            .and_then(|name| name.parse::<Algorithm>().ok());
        let Some(signature) = decode_part(&token[last_dot + 1..]) else {
            return Err(malformed("the JWT's signature is not base64url"));
        };
        Ok(Self {
            algorithm: algorithm
                .filter(|&algorithm| is_accepted(algorithm))
                .ok_or(GuardFailure::JwtAlgorithm)?,
            key_id: header["kid"].as_str().map(str::to_owned),
            signed: &token[..last_dot],
            signature,
            claims,
        })
    }

    /// Call it only once a key has verified the signature.
    pub fn claims(&self) -> Result<Value, GuardFailure> {
        let claims = serde_json::from_slice(&self.claims).ok();
        claims.ok_or_else(|| malformed("the JWT's claims are not JSON"))
    }
}

/// RFC 7797's `"b64": true` only states what is usual.
fn needs_extension(header: &Value) -> bool {
    let critical = &header["crit"];
    !critical.is_null() && (*critical != json!(["b64"]) || header["b64"] != true)
}

/// `sign` is given the first two parts.
pub fn encode(header: &Value, claims: &Value, sign: impl FnOnce(&[u8]) -> Vec<u8>) -> String {
    let [header, claims] = [header, claims].map(|part| URL_SAFE_NO_PAD.encode(part.to_string()));
    let signed = format!("{header}.{claims}");
    let signature = URL_SAFE_NO_PAD.encode(sign(signed.as_bytes()));
    format!("{signed}.{signature}")
}

/// For people to read. Nothing in it has been checked.
pub struct UnverifiedJwt {
    pub header: Value,
    pub claims: Value,
}

impl UnverifiedJwt {
    pub fn decode(token: &[u8]) -> Option<Self> {
        Some(Self {
            header: Self::part(token, 0)?,
            claims: Self::part(token, 1)?,
        })
    }

    pub fn part(token: &[u8], index: usize) -> Option<Value> {
        let encoded = token.split(|&byte| byte == b'.').nth(index)?;
        serde_json::from_slice(&decode_part(encoded)?).ok()
    }
}

/// AWS's load balancer pads each part, which RFC 7515 forbids. It signs them as they are sent.
fn decode_part(encoded: &[u8]) -> Option<Vec<u8>> {
    let engine = if encoded.ends_with(b"=") {
        URL_SAFE
    } else {
        URL_SAFE_NO_PAD
    };
    engine.decode(encoded).ok()
}

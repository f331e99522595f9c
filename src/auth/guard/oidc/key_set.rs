//! A provider's keys, in each form in which providers publish them.

use anyhow::{Context, bail};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::Value;
use x509_parser::pem::Pem;

use super::public_key::PublicKey;
use crate::auth::guard::UnverifiedJwt;
use crate::auth::guard::source::malformed;
use crate::config::Algorithm;
use crate::http::rejection::GuardFailure;
use crate::util::{secret, text};

pub struct KeySet {
    /// Differs from that of any set with other keys.
    pub fingerprint: i64,
    keys: Vec<NamedKey>,
}

struct NamedKey {
    id: Option<String>,
    key: PublicKey,
}

/// A JWT that claims a public key's signature.
pub struct SignedJwt<'a> {
    algorithm: Algorithm,
    key_id: Option<String>,
    signed: &'a [u8],
    signature: Vec<u8>,
    claims: Value,
}

impl<'a> SignedJwt<'a> {
    pub fn parse(token: &'a [u8]) -> Result<Self, GuardFailure> {
        let mut dots = memchr::memchr_iter(b'.', token);
        let (Some(_), Some(last_dot), None, Some(UnverifiedJwt { header, claims })) = (
            dots.next(),
            dots.next(),
            dots.next(),
            UnverifiedJwt::decode(token),
        ) else {
            return Err(malformed("it is not a JWT"));
        };
        if !header["crit"].is_null() {
            return Err(malformed(
                "the JWT has an extension that must be understood",
            ));
        }
        let algorithm = header["alg"]
            .as_str()
            .and_then(|name| name.parse::<Algorithm>().ok());
        let Ok(signature) = URL_SAFE_NO_PAD.decode(&token[last_dot + 1..]) else {
            return Err(malformed("the JWT's signature is not base64url"));
        };
        Ok(Self {
            algorithm: algorithm
                .filter(|algorithm| !algorithm.is_hmac())
                .ok_or(GuardFailure::JwtAlgorithm)?,
            key_id: header["kid"].as_str().map(str::to_owned),
            signed: &token[..last_dot],
            signature,
            claims,
        })
    }
}

impl KeySet {
    /// Reads a JWKS, one JWK, a map of ids to certificates, or PEM. It passes over keys of other
    /// kinds and uses, which providers list beside these.
    pub fn parse(document: &[u8], rsa: Algorithm) -> anyhow::Result<Self> {
        const EXPECTED: &str = "expected a JWKS, a JSON map of certificates, or PEM";
        let text = text::decode(document).ok().context(EXPECTED)?;
        let from_jwk = |jwk: &Value| {
            Some(NamedKey {
                id: jwk["kid"].as_str().map(str::to_owned),
                key: PublicKey::from_jwk(jwk, rsa)?,
            })
        };
        let mut keys = Vec::new();
        match &serde_json::from_str::<Value>(&text) {
            Ok(set) if let Some(listed) = set["keys"].as_array() => {
                keys.extend(listed.iter().filter_map(from_jwk))
            }
            Ok(jwk) if jwk["kty"].is_string() => keys.extend(from_jwk(jwk)),
            // An error in JSON must not pass for a set without keys.
            Ok(Value::Object(map)) if !map.is_empty() => {
                for (id, pem) in map {
                    keys.extend(
                        from_pem(pem.as_str().unwrap_or_default(), Some(id), rsa)
                            .context(EXPECTED)?,
                    );
                }
            }
            Ok(_) => bail!(EXPECTED),
            Err(_) => keys = from_pem(&text, None, rsa).context(EXPECTED)?,
        }
        Ok(Self {
            fingerprint: secret::fingerprint(format!("{rsa:?}{text}").as_bytes()),
            keys,
        })
    }

    pub fn is_empty(&self) -> bool {
        self.keys.is_empty()
    }

    /// Whether the JWT names one of these keys, so that newer ones could not help.
    pub fn has_key_for(&self, jwt: &SignedJwt<'_>) -> bool {
        jwt.key_id.is_some() && self.keys.iter().any(|named| named.id == jwt.key_id)
    }

    /// The claims, if one of the keys signed them with its own algorithm.
    pub fn verify(&self, jwt: SignedJwt<'_>) -> Result<Value, GuardFailure> {
        let is_signer = |NamedKey { id, key }: &NamedKey| {
            key.algorithm == jwt.algorithm
                && (id.is_none() || jwt.key_id.is_none() || *id == jwt.key_id)
                && key.verifies(jwt.signed, &jwt.signature)
        };
        if self.keys.iter().any(is_signer) {
            Ok(jwt.claims)
        } else {
            Err(GuardFailure::JwtSignature)
        }
    }
}

/// `None` unless the text is well-formed PEM with at least one section.
fn from_pem(text: &str, id: Option<&String>, rsa: Algorithm) -> Option<Vec<NamedKey>> {
    let mut keys = Vec::new();
    let mut sections = 0;
    // The parser takes only the first word of a label.
    let labels = text
        .split("-----BEGIN ")
        .skip(1)
        .filter_map(|rest| rest.split('-').next());
    for (section, label) in Pem::iter_from_buffer(text.as_bytes()).zip(labels) {
        sections += 1;
        keys.extend(
            PublicKey::from_pem(label, &section.ok()?.contents, rsa).map(|key| NamedKey {
                id: id.cloned(),
                key,
            }),
        );
    }
    (sections > 0).then_some(keys)
}

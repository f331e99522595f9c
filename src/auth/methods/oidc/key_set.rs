//! A provider's keys, in each form in which providers publish them.

use anyhow::{Context, bail, ensure};
use serde_json::Value;

use super::key_issuer;
use super::public_key::PublicKey;
use crate::auth::guard::SignedJwt;
use crate::auth::guard::size::check_document;
use crate::config::Algorithm;
use crate::http::rejection::GuardFailure;
use crate::net::tls::pem;
use crate::util::{secret, text};

/// Anyone can send a JWT without a `kid`, and each key costs a verification.
const MAX_KEYS_TRIED: usize = 16;

pub struct KeySet {
    /// Differs from that of any set with other keys.
    pub fingerprint: i64,
    /// What they were read from.
    pub document: Box<[u8]>,
    keys: Vec<NamedKey>,
}

struct NamedKey {
    id: Option<String>,
    /// The only one that the key may sign for.
    issuer: Option<String>,
    key: PublicKey,
}

impl KeySet {
    /// Reads a JWKS, one JWK, a map of ids to certificates, or PEM. It passes over keys of other
    /// kinds and uses, which providers list beside these.
    pub fn parse(document: &[u8], rsa: Algorithm) -> anyhow::Result<Self> {
        const EXPECTED: &str = "expected a JWKS, a JSON map of certificates, or PEM";
        let decoded = text::decode(document).unwrap_or_default();
        check_document(decoded.as_bytes())?;
        let json = serde_json::from_str::<Value>(&decoded).ok();
        let from_jwk = |jwk: &Value| {
            let issuer = match &jwk["issuer"] {
                Value::Null => None,
                named => Some(named.as_str()?.to_owned()),
            };
            Some(NamedKey {
                id: jwk["kid"].as_str().map(str::to_owned),
                issuer,
                key: PublicKey::from_jwk(jwk, rsa)?,
            })
        };
        let mut keys = Vec::new();
        match &json {
            Some(set) if let Some(listed) = set["keys"].as_array() => {
                keys.extend(listed.iter().filter_map(from_jwk))
            }
            Some(jwk) if jwk["kty"].is_string() => keys.extend(from_jwk(jwk)),
            // An error in JSON must not pass for a set without keys.
            Some(Value::Object(map)) if !map.is_empty() => {
                for (id, text) in map {
                    let text = text.as_str().unwrap_or_default();
                    keys.extend(from_pem(text.as_bytes(), Some(id), rsa).context(EXPECTED)?);
                }
            }
            Some(_) => bail!(EXPECTED),
            None => keys = from_pem(document, None, rsa).context(EXPECTED)?,
        }
        Ok(Self {
            fingerprint: secret::fingerprint(&[format!("{rsa:?}").as_bytes(), document].concat()),
            document: document.into(),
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

    /// The claims, if a key that may sign for their issuer signed them with its own algorithm.
    /// `issuers` are the guard's.
    pub fn verify(&self, jwt: SignedJwt<'_>, issuers: &[String]) -> Result<Value, GuardFailure> {
        let of_algorithm = || {
            self.keys
                .iter()
                .filter(|own| own.key.algorithm == jwt.algorithm)
        };
        let is_named = |own: &&NamedKey| own.id.is_some() && own.id == jwt.key_id;
        let may_be_meant = |own: &&NamedKey| own.id.is_none() || jwt.key_id.is_none();
        let mut candidates = of_algorithm()
            .filter(is_named)
            .chain(of_algorithm().filter(may_be_meant));
        let is_signer = |own: &&NamedKey| own.key.verifies(jwt.signed, &jwt.signature);
        let mut failure = GuardFailure::JwtSignature;
        for signer in candidates.by_ref().take(MAX_KEYS_TRIED).filter(is_signer) {
            let claims = jwt.claims()?;
            let bound_to = signer.issuer.as_deref();
            if bound_to.is_none_or(|issuer| key_issuer::covers(issuer, &claims, issuers)) {
                return Ok(claims);
            }
            failure = GuardFailure::JwtClaim("iss".into());
        }
        if candidates.next().is_some() {
            tracing::debug!("the JWT could be by too many keys to try them all");
        }
        Err(failure)
    }
}

fn from_pem(file: &[u8], id: Option<&String>, rsa: Algorithm) -> anyhow::Result<Vec<NamedKey>> {
    let sections = pem::sections(file)?;
    ensure!(
        !sections.is_empty(),
        "it is neither JSON of those kinds nor PEM"
    );
    pem::refuse_revocation_lists(&sections)?;
    let keys = sections
        .iter()
        .filter_map(|section| PublicKey::from_pem(section, rsa));
    Ok(keys
        .map(|key| NamedKey {
            id: id.cloned(),
            issuer: None,
            key,
        })
        .collect())
}

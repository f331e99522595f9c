//! A `jwt` guard: verifies and signs with shared secrets. The algorithm is the configuration's,
//! never the token's.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use serde_json::{Value, json};
use sha2::{Sha256, Sha384, Sha512};

use super::claims;
use super::claims::Claims;
use super::issue::Minted;
use super::jws::{self, SignedJwt};
use super::size::check_credential;
use super::verified::VerifiedCache;

use crate::config;
use crate::config::{Algorithm, Pointer, SecretEncoding, SecretRef, Source, check_strength};
use crate::http::rejection::GuardFailure;
use crate::store::{Family, Token, TokenHash, kind};
use crate::util::clock;
use crate::util::encoding::{self, decode_either_base64};
use crate::util::secret::{self, ExposeSecret};

/// How long a JWT's record outlives it, for clocks that differ and a grace period that is raised
/// later.
const RECORD_MARGIN: Duration = Duration::from_hours(1);

pub struct JwtGuard {
    name: String,
    pub config: config::JwtGuard,
    /// The first one signs.
    secrets: Vec<Vec<u8>>,
    /// Differs from that of any other secrets.
    fingerprint: i64,
    verified: Arc<VerifiedCache>,
}

impl JwtGuard {
    pub fn new(
        name: &str,
        config: &config::JwtGuard,
        source: &Source,
        verified: Arc<VerifiedCache>,
    ) -> anyhow::Result<Self> {
        let key = format!("guards.{name}.secret");
        let mut secrets = Vec::new();
        for reference in &config.secrets {
            secrets.extend(read_secret(
                reference,
                config.secret_encoding,
                source,
                &key,
            )?);
        }
        let all_in_hex: Vec<String> = secrets.iter().map(encoding::hex).collect();
        Ok(Self {
            name: name.to_owned(),
            config: config.clone(),
            secrets,
            fingerprint: secret::fingerprint(all_in_hex.join(" ").as_bytes()),
            verified,
        })
    }

    /// The claims of a JWT that one of the secrets signed, whether or not it has expired.
    pub fn verify(&self, token: &[u8]) -> Result<Arc<Claims>, GuardFailure> {
        check_credential(token)?;
        self.verified.get_or_verify(token, self.fingerprint, || {
            Claims::read(
                self.verify_signature(token)?,
                token,
                &self.name,
                &self.config.claims,
            )
        })
    }

    fn verify_signature(&self, token: &[u8]) -> Result<Value, GuardFailure> {
        let jwt = SignedJwt::of_secret(token, self.config.algorithm)?;
        let is_signer = |key: &Vec<u8>| secret::same(&self.sign(key, jwt.signed), &jwt.signature);
        if !self.secrets.iter().any(is_signer) {
            return Err(GuardFailure::JwtSignature);
        }
        jwt.claims()
    }

    fn sign(&self, key: &[u8], text: &[u8]) -> Vec<u8> {
        match self.config.algorithm {
            Algorithm::HS384 => secret::hmac::<Sha384>(key, text).to_vec(),
            Algorithm::HS512 => secret::hmac::<Sha512>(key, text).to_vec(),
            _ => secret::hmac::<Sha256>(key, text).to_vec(),
        }
    }

    /// The claims that a new JWT in `template`'s family starts with.
    pub fn first_claims(&self, template: &Token, not_before: Option<Timestamp>) -> Value {
        let rules = &self.config.claims;
        let mut claims = json!({ "sub": template.owner, "props": {} });
        for (claim, value) in rules.conditions.examples() {
            set(&mut claims, claim, value.clone());
        }
        if let Some(claim) = &rules.subject_claim {
            set(&mut claims, claim, json!(template.owner));
        }
        if let Some(issuer) = rules.issuers.first() {
            claims["iss"] = json!(issuer);
        }
        if let Some(audience) = rules.audiences.first() {
            claims["aud"] = json!(audience);
        }
        if let Some(not_before) = not_before {
            claims["nbf"] = json!(not_before.as_second());
        }
        if !template.abilities.is_empty() {
            match rules.abilities_claims.first() {
                Some(claim) => set(&mut claims, claim, json!(template.abilities)),
                None => claims["abilities"] = json!(template.abilities),
            }
        }
        claims
    }

    /// Signs `claims` with a new id and times, and with `props` if there are any.
    pub fn mint(
        &self,
        template: &Token,
        mut claims: Value,
        props: Option<&Value>,
        expires_at: Timestamp,
        now: Timestamp,
    ) -> Minted {
        let jti = encoding::hex(secret::random_bytes::<16>());
        let expires_at = clock::whole_seconds(expires_at);
        claims["jti"] = json!(jti);
        claims["iat"] = json!(now.as_second());
        claims["exp"] = json!(expires_at.as_second());
        if let Some(props) = props {
            claims["props"] = props.clone();
        }
        let header = json!({ "typ": "JWT", "alg": self.config.algorithm.as_ref() });
        let key = self.secrets.first().map_or(&[][..], Vec::as_slice);
        let signed = jws::encode(&header, &claims, |text| self.sign(key, text));
        let record = template.relative(self.record_hash(&jti), kind::JWT, now, Some(expires_at));
        Minted {
            token: signed.into(),
            record: Token {
                prune_at: Some(self.record_needed_until(expires_at)),
                ..record
            },
        }
    }

    pub fn record_hash(&self, jti: &str) -> TokenHash {
        claims::record_hash(&self.name, jti)
    }

    /// A record for a JWT that the store has none for, such as one that the API signed.
    pub fn new_record(&self, claims: &Claims, now: Timestamp) -> Token {
        Token {
            family: Family::derived_from(&claims.record),
            abilities: claims.abilities.clone(),
            started_at: claims.issued_at.unwrap_or(now).min(now),
            prune_at: Some(self.record_needed_until(claims.expires_at)),
            ..Token::new(
                claims.record,
                &self.name,
                &claims.subject,
                kind::JWT,
                now,
                Some(claims.expires_at),
            )
        }
    }

    fn record_needed_until(&self, expires_at: Timestamp) -> Timestamp {
        let rules = &self.config.claims;
        clock::after(
            expires_at,
            rules.clock_skew + rules.grace_period + RECORD_MARGIN,
        )
    }
}

/// A dotted name becomes nested objects, unless it is a URL.
fn set(claims: &mut Value, claim: &Pointer, value: Value) {
    let name = claim.to_string();
    let steps = if name.contains("://") {
        &[name][..]
    } else {
        claim.steps()
    };
    let mut place = claims;
    for step in steps {
        if !place.is_object() {
            *place = json!({});
        }
        place = &mut place[step];
    }
    *place = value;
}

/// Its bytes in each of its forms, the one that signs first.
fn read_secret(
    reference: &SecretRef,
    encoding: SecretEncoding,
    source: &Source,
    key: &str,
) -> anyhow::Result<Vec<Vec<u8>>> {
    let secret = reference.resolve(source, key)?;
    let text = secret.expose_secret();
    let forms =
        match encoding {
            SecretEncoding::Text => {
                let earlier = reference.with_line_end();
                let forms = [text]
                    .into_iter()
                    .chain(earlier.as_ref().map(ExposeSecret::expose_secret));
                forms.map(Vec::from).collect()
            }
            SecretEncoding::Base64 => {
                let decoded = decode_either_base64(text.trim_start_matches("base64:").as_bytes());
                vec![decoded.ok_or_else(|| {
                    source.problem(key, "expected base64, as secret_encoding says")
                })?]
            }
        };
    check_strength(forms.last().map_or(&[], Vec::as_slice), source, key)?;
    Ok(forms)
}

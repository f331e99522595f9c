//! What a verified JWT says, whoever signed it.

use std::time::Duration;

use jiff::Timestamp;
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use serde_json::Value;

use super::Guard;
use super::source::MALFORMED;
use crate::config::{self, GuardKind, is_ability};
use crate::rejection::{GuardFailure, Stale};
use crate::store::{Family, Token, TokenHash, kind};
use crate::{clock, text};

pub struct Claims {
    pub subject: String,
    pub abilities: Vec<String>,
    pub issued_at: Option<Timestamp>,
    pub expires_at: Timestamp,
    not_before: Option<Timestamp>,
    /// Where the store keeps what it knows about this JWT.
    pub record: TokenHash,
    pub all: Value,
}

/// The payload, if `key` signed it with `algorithm`. Times are left to [`Claims::check_time`], which is given a clock.
pub(super) fn verify(token: &[u8], key: &DecodingKey, algorithm: Algorithm) -> Result<Value, GuardFailure> {
    let mut signature_only = Validation::new(algorithm);
    signature_only.required_spec_claims.clear();
    (signature_only.validate_exp, signature_only.validate_nbf, signature_only.validate_aud) = (false, false, false);
    jsonwebtoken::decode(token, key, &signature_only).map(|data| data.claims).map_err(|error| match error.kind() {
        ErrorKind::InvalidSignature => GuardFailure::JwtSignature,
        ErrorKind::InvalidAlgorithm | ErrorKind::InvalidAlgorithmName => GuardFailure::JwtAlgorithm,
        _ => MALFORMED,
    })
}

/// The header and payload, unverified, for people to read.
pub fn peek(token: &[u8]) -> Option<(Value, Value)> {
    use base64::Engine;
    let read = |part| serde_json::from_slice(&base64::engine::general_purpose::URL_SAFE_NO_PAD.decode(part).ok()?).ok();
    let mut parts = token.split(|&byte| byte == b'.');
    Some((read(parts.next()?)?, read(parts.next()?)?))
}

impl Claims {
    pub(super) fn read(all: Value, token: &[u8], guard: &Guard) -> Result<Self, GuardFailure> {
        let config = &guard.config;
        check_purpose(&all, token, config.kind)?;
        let time = |name| {
            let seconds = all.get(name).map(|claim| claim.as_f64().ok_or(GuardFailure::JwtClaim(name))).transpose()?;
            Ok(seconds.map(|seconds| clock::from_millis((seconds * 1000.0) as i64)))
        };
        if config.issuer.as_ref().is_some_and(|issuer| all["iss"] != *issuer) {
            return Err(GuardFailure::JwtClaim("iss"));
        }
        let is_for = |audience: &String| {
            all["aud"] == *audience || all["aud"].as_array().is_some_and(|all| all.iter().any(|one| one == audience))
        };
        if config.audience.as_ref().is_some_and(|audience| !is_for(audience)) {
            return Err(GuardFailure::JwtClaim("aud"));
        }
        // Without an id, a JWT is known by what was signed: its signature may have several spellings.
        let signed_part = &token[..memchr::memrchr(b'.', token).unwrap_or(0)];
        Ok(Self {
            expires_at: time("exp")?.ok_or(GuardFailure::JwtClaim("exp"))?,
            not_before: time("nbf")?,
            issued_at: time("iat")?,
            subject: id_in(&all["sub"]).ok_or(GuardFailure::JwtClaim("sub"))?,
            abilities: abilities_of(&all, config),
            record: id_in(&all["jti"]).map_or_else(|| TokenHash::of(signed_part), |jti| guard.record_of(&jti)),
            all,
        })
    }

    /// Passes until the end of the guard's grace period.
    pub(super) fn check_time(&self, now: Timestamp, config: &config::Guard) -> Result<(), GuardFailure> {
        if let Some(start) = self.not_before.filter(|&start| clock::after(now, config.clock_skew()) < start) {
            return Err(GuardFailure::JwtNotYetValid(start));
        }
        if now >= clock::after(self.expires_at, afterlife(config)) {
            return Err(self.expired());
        }
        Ok(())
    }

    /// Whether its id has the form that the gateway gives: 32 hex digits.
    pub(super) fn looks_issued_here(&self) -> bool {
        self.all["jti"].as_str().is_some_and(|id| id.len() == 32 && id.bytes().all(|byte| byte.is_ascii_hexdigit()))
    }

    pub(super) fn expired(&self) -> GuardFailure {
        GuardFailure::Credential(Stale::Expired(self.expires_at))
    }

    /// A record for a JWT that the store has never heard of.
    pub fn new_record(&self, guard: &Guard, now: Timestamp) -> Token {
        Token {
            family: Family::founded_by(&self.record),
            abilities: self.abilities.clone(),
            started_at: self.issued_at.unwrap_or(now).min(now),
            prune_at: Some(guard.record_needed_until(self.expires_at)),
            ..Token::new(self.record, &guard.name, &self.subject, kind::JWT, now, Some(self.expires_at))
        }
    }
}

/// Whoever signs access tokens signs other JWTs with the same key (RFC 8725, section 2.8).
fn check_purpose(claims: &Value, token: &[u8], kind: GuardKind) -> Result<(), GuardFailure> {
    let header = jsonwebtoken::decode_header(token).map_err(|_| MALFORMED)?;
    let media_type = header.typ.as_deref().unwrap_or("jwt").to_ascii_lowercase();
    let name = media_type.trim_start_matches("application/");
    let is_for_access = matches!(name, "jwt" | "jws" | "jose" | "bearer" | "at+jwt") || name.ends_with("-at+jwt");
    // An API that signs its own JWTs may put any word there. A `+` marks a registered type.
    let is_unregistered = kind == GuardKind::Jwt && !name.contains('+');
    // Logout tokens and other security events need no `typ`, but always have this claim (RFC 8417).
    let is_event = kind == GuardKind::Oidc && claims["events"].is_object();
    if is_event || !(is_for_access || is_unregistered) {
        return Err(GuardFailure::JwtType);
    }
    if !claims["cnf"].is_null() {
        return Err(GuardFailure::JwtBound);
    }
    Ok(())
}

fn abilities_of(claims: &Value, config: &config::Guard) -> Vec<String> {
    let (name, value) = match (&config.abilities_claim, config.kind) {
        (Some(place), _) => (place.steps().last().map_or("", String::as_str), place.find(claims)),
        (None, GuardKind::Oidc) => ("scope", claims.get("scope").or(claims.get("scp"))),
        (None, _) => ("abilities", claims.get("abilities")),
    };
    match value {
        // A comma may be part of an OAuth scope, which a client may have chosen (RFC 6749, section 3.3).
        Some(Value::String(scopes)) if matches!(name, "scope" | "scopes" | "scp") => {
            scopes.split(' ').filter(|scope| is_ability(scope)).map(str::to_owned).collect()
        }
        Some(other) => abilities_in(other),
        None => Vec::new(),
    }
}

/// How long after `exp` a JWT may still be admitted.
fn afterlife(config: &config::Guard) -> Duration {
    config.clock_skew() + config.auto_refresh.as_ref().map_or(Duration::ZERO, |auto| auto.grace_period)
}

impl Guard {
    /// No opaque token can have this hash, since none holds a line feed.
    pub fn record_of(&self, jti: &str) -> TokenHash {
        TokenHash::of(format!("{}\n{jti}", self.name).as_bytes())
    }

    /// With an hour to spare, for clocks that differ and a grace period that grows.
    pub(super) fn record_needed_until(&self, expires_at: Timestamp) -> Timestamp {
        clock::after(expires_at, afterlife(&self.config) + Duration::from_hours(1))
    }
}

/// PHP writes ids as numbers.
pub(super) fn id_in(value: &Value) -> Option<String> {
    match value {
        Value::String(id) => text::is_id(id).then(|| id.clone()),
        Value::Number(id) => (!id.is_f64()).then(|| id.to_string()),
        _ => None,
    }
}

/// A list, or words between spaces or commas. A name that could not travel in a header grants nothing.
pub(super) fn abilities_in(value: &Value) -> Vec<String> {
    let names: Vec<&str> = match value {
        Value::String(words) => words.split([' ', ',']).collect(),
        Value::Array(names) => names.iter().filter_map(Value::as_str).collect(),
        _ => Vec::new(),
    };
    names.into_iter().filter(|name| is_ability(name)).map(str::to_owned).collect()
}

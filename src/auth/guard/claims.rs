//! What a verified JWT says, whoever signed it, or what a provider says about an opaque token.

use std::borrow::Cow;
use std::time::Duration;

use jiff::Timestamp;
use serde_json::Value;

use super::abilities::abilities_of;
use super::jws::UnverifiedJwt;
use super::size::{heap_of_json, heap_of_text};
use crate::config::{ClaimRules, TENANT_PLACEHOLDER};
use crate::http::rejection::{GuardFailure, TokenProblem};
use crate::store::TokenHash;
use crate::util::{clock, json, text};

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

/// The key of a JWT's record in the store. No opaque token can have this hash, since none holds a
/// line feed.
pub fn record_hash(guard: &str, jti: &str) -> TokenHash {
    TokenHash::of(format!("{guard}\n{jti}").as_bytes())
}

/// Passport writes its times as strings, such as "1700000000.123456".
pub fn time_in(claim: &Value) -> Option<Timestamp> {
    let is_digits = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
    let seconds: f64 = match claim {
        Value::String(text) if text.splitn(2, '.').all(is_digits) => text.parse().ok()?,
        other => other.as_f64()?,
    };
    seconds
        .is_finite()
        .then(|| clock::from_millis((seconds * 1000.0) as i64))
}

impl Claims {
    pub fn read(
        all: Value,
        token: &[u8],
        guard: &str,
        rules: &ClaimRules,
    ) -> Result<Self, GuardFailure> {
        check_purpose(&all, token, rules)?;
        if all.get("exp").is_none() {
            return Err(wrong("exp"));
        }
        // Without an id, a JWT is known by what was signed: its signature may have several
        // spellings.
        let signed_part = &token[..memchr::memrchr(b'.', token).unwrap_or(0)];
        let record = id_in(&all["jti"]).map_or_else(
            || TokenHash::of(signed_part),
            |jti| record_hash(guard, &jti),
        );
        Self::checked(all, record, rules)
    }

    /// Applies every rule but those on time.
    pub fn checked(
        all: Value,
        record: TokenHash,
        rules: &ClaimRules,
    ) -> Result<Self, GuardFailure> {
        if !all["cnf"].is_null() {
            return Err(GuardFailure::JwtBound);
        }
        if !rules.issuers.is_empty() && !rules.issuers.iter().any(|issuer| is_from(&all, issuer)) {
            return Err(wrong("iss"));
        }
        let audiences = json::items(&all["aud"]);
        if !rules.audiences.is_empty()
            && !audiences
                .iter()
                .any(|named| rules.audiences.iter().any(|own| named == own))
        {
            return Err(wrong("aud"));
        }
        if let Some(claim) = rules.conditions.unmet_by(&all) {
            return Err(wrong(claim.to_string()));
        }
        let subject = match &rules.subject_claim {
            Some(claim) => claim
                .find_claim(&all)
                .and_then(id_in)
                .ok_or_else(|| wrong(claim.to_string())),
            None => id_in(&all["sub"]).ok_or(wrong("sub")),
        };
        let time = |name| {
            all.get(name)
                .map(|claim| time_in(claim).ok_or(wrong(name)))
                .transpose()
        };
        Ok(Self {
            expires_at: time("exp")?.unwrap_or(Timestamp::MAX),
            not_before: time("nbf")?,
            issued_at: time("iat")?,
            subject: subject?,
            abilities: abilities_of(&all, rules),
            record,
            all,
        })
    }

    /// The API's description of a user. No member of it has a meaning that the guard did not give.
    pub fn of_api(subject: String, all: Value, rules: &ClaimRules) -> Self {
        let mut abilities = Vec::new();
        if !rules.abilities_claims.is_empty() {
            abilities = abilities_of(&all, rules);
        }
        Self::stated(subject, abilities, all)
    }

    /// Those of no token, as for `test`.
    pub fn stated(subject: String, abilities: Vec<String>, all: Value) -> Self {
        Self {
            subject,
            abilities,
            issued_at: None,
            expires_at: Timestamp::MAX,
            not_before: None,
            record: TokenHash::of(b""),
            all,
        }
    }

    /// The issuer under which a subject is linked. Google writes its own with and without the
    /// scheme.
    pub fn issuer<'a>(&'a self, rules: &'a ClaimRules) -> &'a str {
        let own = self.all["iss"].as_str().unwrap_or_default();
        let with_scheme = rules
            .issuers
            .iter()
            .find(|issuer| issuer.strip_prefix("https://") == Some(own));
        with_scheme.map_or(own, String::as_str)
    }

    /// Passes until the end of the guard's grace period.
    pub fn check_time(&self, now: Timestamp, rules: &ClaimRules) -> Result<(), GuardFailure> {
        if let Some(start) = self
            .not_before
            .filter(|&start| clock::after(now, rules.clock_skew) < start)
        {
            return Err(GuardFailure::JwtNotYetValid(start));
        }
        if now >= clock::after(self.expires_at, rules.clock_skew + rules.grace_period) {
            return Err(self.expired());
        }
        Ok(())
    }

    /// From `iat` to `exp`.
    pub fn lifetime(&self) -> Option<Duration> {
        self.expires_at
            .duration_since(self.issued_at?)
            .try_into()
            .ok()
    }

    /// Whether its id has the form that the gateway gives: 32 hex digits.
    pub fn looks_issued_here(&self) -> bool {
        self.all["jti"]
            .as_str()
            .is_some_and(|id| id.len() == 32 && id.bytes().all(|byte| byte.is_ascii_hexdigit()))
    }

    /// What a cache entry with these claims weighs, in bytes.
    pub fn estimated_bytes(&self) -> u64 {
        const ENTRY: usize = 200;
        let names = self.abilities.iter().chain([&self.subject]);
        let bytes = ENTRY
            + size_of::<Self>()
            + self.abilities.capacity() * size_of::<String>()
            + names.map(|name| heap_of_text(name)).sum::<usize>()
            + heap_of_json(&self.all);
        bytes as u64
    }

    pub fn expired(&self) -> GuardFailure {
        GuardFailure::Credential(TokenProblem::Expired(self.expires_at))
    }
}

fn wrong(claim: impl Into<Cow<'static, str>>) -> GuardFailure {
    GuardFailure::JwtClaim(claim.into())
}

/// Whether `token` is a JWT that says that it is from one of the issuers. Nothing is verified.
pub fn names_an_issuer_of(token: &[u8], rules: &ClaimRules) -> bool {
    let claims = UnverifiedJwt::part(token, 1).unwrap_or_default();
    rules.issuers.iter().any(|issuer| is_from(&claims, issuer))
}

pub fn is_from(claims: &Value, issuer: &str) -> bool {
    if !issuer.contains(TENANT_PLACEHOLDER) {
        return claims["iss"] == issuer;
    }
    claims["tid"]
        .as_str()
        .is_some_and(|tenant| claims["iss"] == issuer.replace(TENANT_PLACEHOLDER, tenant))
}

/// Whoever signs access tokens signs other JWTs with the same key (RFC 8725, section 2.8).
fn check_purpose(claims: &Value, token: &[u8], rules: &ClaimRules) -> Result<(), GuardFailure> {
    let header = UnverifiedJwt::part(token, 0).unwrap_or_default();
    let media_type = header["typ"].as_str().unwrap_or("jwt").to_ascii_lowercase();
    let name = media_type.trim_start_matches("application/");
    let is_for_access =
        matches!(name, "jwt" | "jws" | "jose" | "bearer" | "at+jwt") || name.ends_with("-at+jwt");
    // An API that signs its own JWTs may put any word there. A `+` marks a registered type.
    let is_unregistered = !rules.is_from_provider && !name.contains('+');
    // Logout tokens and other security events need no `typ`, but always have this claim (RFC 8417).
    let is_event = rules.is_from_provider && claims["events"].is_object();
    if is_event || !(is_for_access || is_unregistered) {
        return Err(GuardFailure::JwtType);
    }
    Ok(())
}

/// PHP writes ids as numbers.
pub fn id_in(value: &Value) -> Option<String> {
    match value {
        Value::String(id) => text::is_id(id).then(|| id.clone()),
        Value::Number(id) => (!id.is_f64()).then(|| id.to_string()),
        _ => None,
    }
}

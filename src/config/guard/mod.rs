//! A guard's configuration, with every default resolved. `table` reads it from the file.

mod endpoints;
mod keys;
mod provider;
mod source;
mod table;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use http::HeaderName;
use serde::Deserialize;

pub use self::endpoints::{Field, Fields, GuardEndpoint};
pub use self::provider::{IntrospectionGuard, KeySource, OidcGuard};
pub use self::source::CredentialSource;
pub(super) use self::table::GuardTable;
use super::plain::plain;
use super::values::{Period, deserialize_by_parsing};
use super::{ClaimRules, Pointer, SecretRef};
use crate::routing::Prefix;

/// How long the store keeps the encrypted response that a repeated refresh gets.
pub const MAX_LEEWAY: Duration = Duration::from_mins(10);

#[derive(Clone, Debug, PartialEq)]
pub struct Guard {
    pub kind: GuardKind,
    pub source: CredentialSource,
    /// The props and claims that go upstream as headers.
    pub forward: BTreeMap<ForwardedName, Pointer>,
    /// Paths beside those under `/auth/<guard>/`.
    pub endpoints: BTreeMap<GuardEndpoint, Prefix>,
    pub fields: Fields,
    /// Whether it has the standard OAuth endpoints too.
    pub oauth: bool,
}

#[derive(Clone, Debug, PartialEq, strum::IntoStaticStr)]
#[strum(serialize_all = "lowercase")]
pub enum GuardKind {
    Token(Lifetimes),
    Jwt(JwtGuard),
    Oidc(OidcGuard),
    /// With the attribute's name.
    Attribute(String),
    Introspection(IntrospectionGuard),
    Basic(BasicGuard),
    Certificate(CertificateGuard),
}

impl GuardKind {
    pub fn name(&self) -> &'static str {
        self.into()
    }

    /// `None` for a kind whose credentials the gateway does not issue.
    pub fn lifetimes(&self) -> Option<&Lifetimes> {
        match self {
            Self::Token(lifetimes) | Self::Jwt(JwtGuard { lifetimes, .. }) => Some(lifetimes),
            _ => None,
        }
    }

    /// `None` for a kind whose credentials have no claims.
    pub fn claim_rules(&self) -> Option<&ClaimRules> {
        match self {
            Self::Jwt(JwtGuard { claims, .. })
            | Self::Oidc(OidcGuard { claims, .. })
            | Self::Introspection(IntrospectionGuard { claims, .. }) => Some(claims),
            _ => None,
        }
    }

    pub fn issues_tokens(&self) -> bool {
        self.lifetimes().is_some()
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Lifetimes {
    /// `None` for tokens that do not expire. A JWT always does.
    pub access_ttl: Option<Duration>,
    pub refresh_ttl: Duration,
    pub refresh_leeway: Duration,
    pub session_ttl: Option<Duration>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct JwtGuard {
    pub lifetimes: Lifetimes,
    pub claims: ClaimRules,
    /// The first signs, and any verifies. There is at least one.
    pub secrets: Vec<SecretRef>,
    pub secret_encoding: SecretEncoding,
    /// One of the HMACs.
    pub algorithm: Algorithm,
    pub auto_refresh: Option<AutoRefresh>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct BasicGuard {
    /// In the format of htpasswd.
    pub file: PathBuf,
    pub realm: String,
}

#[derive(Clone, Debug, PartialEq)]
pub struct CertificateGuard {
    pub ca_file: PathBuf,
    pub crl_file: Option<PathBuf>,
    pub subject_from: SubjectFrom,
}

/// Which of a certificate's names is the subject.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SubjectFrom {
    /// The first of the next three, or else the common name.
    Any,
    Uri,
    Dns,
    Email,
    CommonName,
}

/// As a JWT's `alg` names it.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, strum::EnumString)]
pub enum Algorithm {
    HS256,
    HS384,
    HS512,
    RS256,
    RS384,
    RS512,
    PS256,
    PS384,
    PS512,
    ES256,
    ES384,
    ES512,
    #[strum(serialize = "EdDSA", serialize = "Ed25519")]
    EdDSA,
}

impl Algorithm {
    pub fn is_hmac(self) -> bool {
        matches!(self, Self::HS256 | Self::HS384 | Self::HS512)
    }

    pub fn is_rsa(self) -> bool {
        matches!(
            self,
            Self::RS256 | Self::RS384 | Self::RS512 | Self::PS256 | Self::PS384 | Self::PS512
        )
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SecretEncoding {
    Text,
    Base64,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(
    default,
    deny_unknown_fields,
    expecting = "a table, such as { threshold = \"2m\" }"
)]
pub struct AutoRefresh {
    #[serde(deserialize_with = "plain::<Period, _>")]
    pub threshold: Duration,
    #[serde(deserialize_with = "plain::<Period, _>")]
    pub grace_period: Duration,
    #[serde(deserialize_with = "plain::<Period, _>")]
    pub cache_ttl: Duration,
    /// Whether a renewed JWT lasts as long as the one that it replaces, and not `access_ttl`.
    pub same_lifetime: bool,
}

impl Default for AutoRefresh {
    fn default() -> Self {
        Self {
            threshold: Duration::from_secs(120),
            grace_period: Duration::from_secs(0),
            cache_ttl: Duration::from_secs(30),
            same_lifetime: false,
        }
    }
}

/// A header under `X-Authenticated-`, written with or without that prefix.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ForwardedName(bytes::Bytes);

impl ForwardedName {
    pub fn to_bytes(&self) -> bytes::Bytes {
        self.0.clone()
    }
}

impl FromStr for ForwardedName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const OWN: [&str; 6] = [
            "app-id",
            "app-name",
            "parent-id",
            "method",
            "subject",
            "abilities",
        ];
        let lower = text.to_ascii_lowercase().replace('_', "-");
        let suffix = lower.strip_prefix("x-authenticated-").unwrap_or(&lower);
        if OWN.contains(&suffix) {
            return Err(format!(
                "the gateway sets X-Authenticated-{text} itself; expected another name"
            ));
        }
        let plain = !suffix.is_empty()
            && suffix
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
        let name = format!("x-authenticated-{suffix}")
            .parse()
            .ok()
            .filter(|_| plain);
        name.map(|name: HeaderName| Self(crate::http::headers::title_case(&name)))
            .ok_or_else(|| {
                format!("expected a name of letters, digits and hyphens, found {text:?}")
            })
    }
}

deserialize_by_parsing!(ForwardedName);

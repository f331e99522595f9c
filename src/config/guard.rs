//! A guard's configuration, with every default resolved. `guard_table` reads it from the file.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use http::{HeaderName, Uri};
use serde::Deserialize;
use serde_json::{Map, Value};

use super::plain::plain;
use super::values::{Period, Pointer, deserialize_by_parsing};
use super::{CredentialSource, Origin, SecretRef};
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
}

impl Guard {
    /// The endpoints under `/auth/<name>/`, each with its path.
    pub fn usual_endpoints(&self, name: &str) -> impl Iterator<Item = (String, GuardEndpoint)> {
        let served = self.served_endpoints().into_iter();
        served.map(move |endpoint| (format!("/auth/{name}/{endpoint}"), endpoint))
    }

    pub(super) fn served_endpoints(&self) -> Vec<GuardEndpoint> {
        let mut served = Vec::new();
        if self.kind.issues_tokens() {
            served.extend([
                GuardEndpoint::Refresh,
                GuardEndpoint::Tokens,
                GuardEndpoint::Logout,
            ]);
        }
        if matches!(self.kind, GuardKind::Jwt(_)) {
            served.push(GuardEndpoint::Reissue);
        }
        served
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, strum::Display)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum GuardEndpoint {
    Refresh,
    Tokens,
    Logout,
    Reissue,
}

/// A member of an endpoint's request or response.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Deserialize,
    strum::IntoStaticStr,
    strum::EnumIter,
    strum::EnumString,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Field {
    AccessToken,
    RefreshToken,
    TokenType,
    ExpiresIn,
    ExpiresAt,
    Abilities,
    Name,
}

/// What a guard's clients call the members.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
pub struct Fields(BTreeMap<Field, String>);

impl Fields {
    pub fn name(&self, field: Field) -> &str {
        self.renamed(field).unwrap_or(field.into())
    }

    pub fn renamed(&self, field: Field) -> Option<&str> {
        self.0.get(&field).map(String::as_str)
    }

    /// A response with the usual names, as the clients expect it.
    pub fn rename(&self, response: Map<String, Value>) -> Map<String, Value> {
        let renamed = |name: String| match name.parse() {
            Ok(field) => self.name(field).to_owned(),
            Err(_) => name,
        };
        response
            .into_iter()
            .map(|(name, value)| (renamed(name), value))
            .collect()
    }
}

#[derive(Clone, Debug, PartialEq, strum::IntoStaticStr)]
#[strum(serialize_all = "lowercase")]
pub enum GuardKind {
    Token(Lifetimes),
    Jwt(JwtGuard),
    Oidc(OidcGuard),
    /// With the attribute's name.
    Attribute(String),
}

impl GuardKind {
    pub fn name(&self) -> &'static str {
        self.into()
    }

    /// `None` for a kind whose credentials the gateway does not issue.
    pub fn lifetimes(&self) -> Option<&Lifetimes> {
        match self {
            Self::Token(lifetimes) | Self::Jwt(JwtGuard { lifetimes, .. }) => Some(lifetimes),
            Self::Oidc(_) | Self::Attribute(_) => None,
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
    pub algorithm: Hmac,
    pub auto_refresh: Option<AutoRefresh>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct OidcGuard {
    pub issuer: String,
    pub claims: ClaimRules,
    pub keys: KeySource,
    pub ca_file: Option<PathBuf>,
    pub jwks_ttl: Duration,
    pub refetch_interval: Duration,
    pub link_subjects: bool,
}

/// Where an identity provider's public keys come from.
#[derive(Clone, Debug, PartialEq)]
pub enum KeySource {
    /// The URL of the discovery document, which names that of the keys.
    Discovery(ProviderUrl),
    Url(ProviderUrl),
    File(PathBuf),
}

/// What a JWT with a valid signature must also satisfy.
#[derive(Clone, Debug, PartialEq)]
pub struct ClaimRules {
    /// Whether an identity provider signs it, and not the API or the gateway.
    pub is_from_provider: bool,
    pub issuer: Option<String>,
    pub audience: Option<String>,
    pub clock_skew: Duration,
    /// How long after its expiry it is still admitted, if it is renewed.
    pub grace_period: Duration,
    pub abilities_claim: Option<Pointer>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SecretEncoding {
    Text,
    Base64,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
pub enum Hmac {
    HS256,
    HS384,
    HS512,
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

/// A URL that keys may be fetched from: whoever could alter the response could sign any token.
#[derive(Clone, Debug, PartialEq)]
pub struct ProviderUrl {
    pub origin: Origin,
    pub target: String,
}

impl FromStr for ProviderUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let url = text
            .parse::<Uri>()
            .ok()
            .filter(|uri| uri.scheme().is_some());
        let url = url.and_then(|uri| {
            Some(Self {
                origin: Origin::of(&uri)?,
                target: uri.path_and_query()?.to_string(),
            })
        });
        let url = url.filter(|url| url.origin.tls || super::is_loopback(url.origin.host()));
        url.ok_or_else(|| "expected an https:// URL (http:// is for loopback only)".into())
    }
}

deserialize_by_parsing!(ForwardedName, ProviderUrl);

//! The `[guards.*]` tables.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use http::{HeaderName, Uri};
use serde::Deserialize;
use strum::Display;

use super::plain::plain;
use super::secret_ref::SecretList;
use super::source::unknown;
use super::values::{Header, OrOff, Period, Pointer, Timeout, deserialize_by_parsing};
use super::{Origin, Source};

/// How long the store keeps the sealed answer that a repeated refresh gets.
pub const MAX_LEEWAY: Duration = Duration::from_mins(10);

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Guard {
    pub kind: GuardKind,
    pub source: CredentialSource,
    pub forward: BTreeMap<ForwardedName, Pointer>,

    #[serde(deserialize_with = "plain::<Timeout, _>")]
    pub access_ttl: Duration,
    #[serde(deserialize_with = "plain::<Timeout, _>")]
    pub refresh_ttl: Duration,
    #[serde(deserialize_with = "plain::<Period, _>")]
    pub refresh_leeway: Duration,
    #[serde(deserialize_with = "plain::<Option<OrOff<Timeout>>, _>")]
    pub session_ttl: Option<Option<Duration>>,

    pub issuer: Option<String>,
    pub audience: Option<String>,
    #[serde(deserialize_with = "plain::<Option<Period>, _>")]
    pub clock_skew: Option<Duration>,
    pub abilities_claim: Option<Pointer>,

    pub secret: SecretList,
    pub secret_encoding: SecretEncoding,
    pub algorithm: Hmac,
    pub auto_refresh: Option<AutoRefresh>,

    pub jwks_url: Option<ProviderUrl>,
    pub jwks_file: Option<PathBuf>,
    pub ca_file: Option<PathBuf>,
    #[serde(deserialize_with = "plain::<Timeout, _>")]
    pub jwks_ttl: Duration,
    #[serde(deserialize_with = "plain::<Timeout, _>")]
    pub refetch_interval: Duration,
    pub link_subjects: bool,

    pub attribute: Option<String>,
}

impl Default for Guard {
    fn default() -> Self {
        Self {
            kind: GuardKind::Token,
            source: CredentialSource::Bearer,
            forward: BTreeMap::new(),
            access_ttl: Duration::from_secs(600),
            refresh_ttl: Duration::from_secs(7 * 86_400),
            refresh_leeway: Duration::from_secs(10),
            session_ttl: None,
            issuer: None,
            audience: None,
            clock_skew: None,
            abilities_claim: None,
            secret: SecretList::default(),
            secret_encoding: SecretEncoding::Text,
            algorithm: Hmac::HS256,
            auto_refresh: None,
            jwks_url: None,
            jwks_file: None,
            ca_file: None,
            jwks_ttl: Duration::from_secs(600),
            refetch_interval: Duration::from_secs(10),
            link_subjects: false,
            attribute: None,
        }
    }
}

impl Guard {
    /// A chain of JWTs could renew itself for ever, so it has an end by default.
    pub fn session_ttl(&self) -> Option<Duration> {
        let default = (self.kind == GuardKind::Jwt).then_some(Duration::from_secs(30 * 86_400));
        self.session_ttl.unwrap_or(default)
    }

    /// A provider's clock is not ours, so its tokens get some slack by default.
    pub fn clock_skew(&self) -> Duration {
        self.clock_skew.unwrap_or(Duration::from_secs(if self.kind == GuardKind::Oidc { 30 } else { 0 }))
    }

    pub(super) fn check(&self, source: &Source, key: &str) -> anyhow::Result<()> {
        let problem = |name: &str, message: String| Err(source.problem(&format!("{key}.{name}"), message));
        let written = source.keys_in(key)?;
        let (required, optional) = self.kind.keys();
        if let Some(missing) = ["kind"].iter().chain(required).find(|&&name| !written.iter().any(|key| key == name)) {
            return problem(missing, "missing key".into());
        }
        let known = || ["kind", "source", "forward"].into_iter().chain(required.iter().chain(optional).copied());
        if let Some(stray) = written.iter().find(|&key| !known().any(|name| name == key)) {
            return problem(stray, unknown(&format!("key of a {} guard", self.kind), stray, known()));
        }
        if self.refresh_leeway > MAX_LEEWAY {
            return problem("refresh_leeway", "expected at most 10m".into());
        }
        if self.auto_refresh.as_ref().is_some_and(|auto| auto.cache_ttl > MAX_LEEWAY) {
            return problem("auto_refresh.cache_ttl", "expected at most 10m".into());
        }
        if self.auto_refresh.as_ref().is_some_and(|auto| auto.threshold >= self.access_ttl) {
            return problem(
                "auto_refresh.threshold",
                "expected less than access_ttl, or every request would refresh".into(),
            );
        }
        if self.kind == GuardKind::Jwt && self.secret.0.is_empty() {
            return problem("secret", "expected at least one secret".into());
        }
        for (name, value) in [("issuer", &self.issuer), ("audience", &self.audience), ("attribute", &self.attribute)] {
            if let Some(Err(message)) = value.as_deref().map(|value| crate::text::check_id("it", value)) {
                return problem(name, message);
            }
        }
        if self.jwks_url.is_some() && self.jwks_file.is_some() {
            return problem("jwks_file", "expected jwks_url or jwks_file, not both".into());
        }
        if self.kind == GuardKind::Oidc && self.jwks_url.is_none() && self.jwks_file.is_none() {
            return self.discovery_url().map(drop).or_else(|message| problem("issuer", message));
        }
        Ok(())
    }

    pub fn discovery_url(&self) -> Result<ProviderUrl, String> {
        let issuer = self.issuer.as_deref().unwrap_or_default().trim_end_matches('/');
        format!("{issuer}/.well-known/openid-configuration").parse()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Display, Deserialize)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum GuardKind {
    Token,
    Jwt,
    Oidc,
    Attribute,
}

impl GuardKind {
    /// Whether the gateway makes this kind's tokens, and so serves its endpoints.
    pub fn issues(self) -> bool {
        matches!(self, Self::Token | Self::Jwt)
    }

    /// The required and the optional keys, beyond those of every guard.
    #[rustfmt::skip]
    fn keys(self) -> (&'static [&'static str], &'static [&'static str]) {
        match self {
            Self::Token => (&[], &["access_ttl", "refresh_ttl", "refresh_leeway", "session_ttl"]),
            Self::Jwt => (&["secret"], &[
                "access_ttl", "refresh_ttl", "refresh_leeway", "session_ttl", "issuer", "audience", "clock_skew",
                "abilities_claim", "secret_encoding", "algorithm", "auto_refresh",
            ]),
            Self::Oidc => (&["issuer", "audience"], &[
                "clock_skew", "abilities_claim", "jwks_url", "jwks_file", "ca_file", "jwks_ttl", "refetch_interval",
                "link_subjects",
            ]),
            Self::Attribute => (&["attribute"], &[]),
        }
    }
}

/// Where in a request a guard looks.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum CredentialSource {
    Bearer,
    Header(#[serde(deserialize_with = "plain::<Header, _>")] HeaderName),
    Cookie(String),
    Json(Pointer),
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
#[serde(default, deny_unknown_fields, expecting = "a table, such as { threshold = \"2m\" }")]
pub struct AutoRefresh {
    #[serde(deserialize_with = "plain::<Period, _>")]
    pub threshold: Duration,
    #[serde(deserialize_with = "plain::<Period, _>")]
    pub grace_period: Duration,
    #[serde(deserialize_with = "plain::<Period, _>")]
    pub cache_ttl: Duration,
}

impl Default for AutoRefresh {
    fn default() -> Self {
        Self {
            threshold: Duration::from_secs(120),
            grace_period: Duration::from_secs(0),
            cache_ttl: Duration::from_secs(30),
        }
    }
}

/// A header under `X-Authenticated-`, written with or without that prefix.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ForwardedName(pub bytes::Bytes);

impl FromStr for ForwardedName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const OWN: [&str; 6] = ["app-id", "app-name", "parent-id", "method", "subject", "abilities"];
        let lower = text.to_ascii_lowercase().replace('_', "-");
        let suffix = lower.strip_prefix("x-authenticated-").unwrap_or(&lower);
        if OWN.contains(&suffix) {
            return Err(format!("the gateway sets X-Authenticated-{text} itself; expected another name"));
        }
        let plain = !suffix.is_empty() && suffix.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
        let name = format!("x-authenticated-{suffix}").parse().ok().filter(|_| plain);
        name.map(|name: HeaderName| Self(crate::headers::title_case(&name)))
            .ok_or_else(|| format!("expected a name of letters, digits and hyphens, found {text:?}"))
    }
}

/// A URL that keys may be fetched from: whoever could alter the answer could sign any token.
#[derive(Clone, Debug, PartialEq)]
pub struct ProviderUrl {
    pub origin: Origin,
    pub target: String,
}

impl FromStr for ProviderUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let url = text.parse::<Uri>().ok().filter(|uri| uri.scheme().is_some());
        let url =
            url.and_then(|uri| Some(Self { origin: Origin::of(&uri)?, target: uri.path_and_query()?.to_string() }));
        let url = url.filter(|url| url.origin.tls || super::is_loopback(url.origin.host()));
        url.ok_or_else(|| "expected an https:// URL (http:// is for loopback only)".into())
    }
}

deserialize_by_parsing!(ForwardedName, ProviderUrl);

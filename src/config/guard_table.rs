//! A `[guards.*]` table as it is written, with the keys of every kind, and how it becomes a
//! [`Guard`].

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;
use strum::IntoEnumIterator;

use super::CredentialSource;
use super::guard::{
    AutoRefresh, ClaimRules, Field, Fields, ForwardedName, Guard, GuardEndpoint, GuardKind, Hmac,
    JwtGuard, KeySource, Lifetimes, MAX_LEEWAY, OidcGuard, ProviderUrl, SecretEncoding,
};
use super::plain::plain;
use super::secret_ref::SecretList;
use super::source::{Mistake, Source, unknown};
use super::values::{OrOff, Period, Pointer, Timeout};
use crate::routing::Prefix;

/// A chain of JWTs could renew itself for ever, so it has an end by default.
const JWT_SESSION_TTL: Duration = Duration::from_hours(30 * 24);
/// A provider's clock may differ from the gateway's.
const PROVIDER_CLOCK_SKEW: Duration = Duration::from_secs(30);

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub(super) struct GuardTable {
    kind: KindName,
    source: CredentialSource,
    forward: BTreeMap<ForwardedName, Pointer>,

    endpoints: BTreeMap<GuardEndpoint, Prefix>,
    fields: Fields,
    #[serde(deserialize_with = "plain::<OrOff<Timeout>, _>")]
    access_ttl: Option<Duration>,
    #[serde(deserialize_with = "plain::<Timeout, _>")]
    refresh_ttl: Duration,
    #[serde(deserialize_with = "plain::<Period, _>")]
    refresh_leeway: Duration,
    #[serde(deserialize_with = "plain::<Option<OrOff<Timeout>>, _>")]
    session_ttl: Option<Option<Duration>>,

    issuer: Option<String>,
    audience: Option<String>,
    #[serde(deserialize_with = "plain::<Option<Period>, _>")]
    clock_skew: Option<Duration>,
    abilities_claim: Option<Pointer>,

    secret: SecretList,
    secret_encoding: SecretEncoding,
    algorithm: Hmac,
    auto_refresh: Option<AutoRefresh>,

    jwks_url: Option<ProviderUrl>,
    jwks_file: Option<PathBuf>,
    ca_file: Option<PathBuf>,
    #[serde(deserialize_with = "plain::<Timeout, _>")]
    jwks_ttl: Duration,
    #[serde(deserialize_with = "plain::<Timeout, _>")]
    refetch_interval: Duration,
    link_subjects: bool,

    attribute: Option<String>,
}

impl Default for GuardTable {
    fn default() -> Self {
        Self {
            kind: KindName::Token,
            source: CredentialSource::Bearer,
            forward: BTreeMap::new(),
            endpoints: BTreeMap::new(),
            fields: Fields::default(),
            access_ttl: Some(Duration::from_secs(600)),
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

impl GuardTable {
    /// `key` is the table's place in the file.
    pub(super) fn resolve(self, source: &Source, key: &str) -> anyhow::Result<Guard> {
        let written = source.keys_in(key)?;
        let kind = self.check_keys(&written).and_then(|()| self.kind());
        let guard = Guard {
            kind: kind.map_err(|mistake| mistake.within(source, key))?,
            source: self.source,
            forward: self.forward,
            endpoints: self.endpoints,
            fields: self.fields,
        };
        check_endpoints(&guard).map_err(|mistake| mistake.within(source, key))?;
        Ok(guard)
    }

    fn check_keys(&self, written: &[String]) -> Result<(), Mistake> {
        let required = [&["kind"], self.kind.required_keys()].concat();
        if let Some(missing) = required
            .iter()
            .find(|&name| !written.iter().any(|key| key == name))
        {
            return Err(Mistake::new(missing, "missing key"));
        }
        let known = [
            &["kind", "source", "forward"],
            self.kind.required_keys(),
            self.kind.optional_keys(),
        ]
        .concat();
        if let Some(stray) = written.iter().find(|key| !known.contains(&key.as_str())) {
            return Err(Mistake::new(
                stray,
                unknown(&format!("key of a {} guard", self.kind), stray, known),
            ));
        }
        for (key, value) in [
            ("issuer", &self.issuer),
            ("audience", &self.audience),
            ("attribute", &self.attribute),
        ] {
            if let Some(value) = value {
                crate::util::text::check_id("it", value)
                    .map_err(|message| Mistake::new(key, message))?;
            }
        }
        Ok(())
    }

    fn kind(&self) -> Result<GuardKind, Mistake> {
        Ok(match self.kind {
            KindName::Token => GuardKind::Token(self.lifetimes(None)?),
            KindName::Jwt => GuardKind::Jwt(self.jwt()?),
            KindName::Oidc => GuardKind::Oidc(self.oidc()?),
            KindName::Attribute => GuardKind::Attribute(self.attribute.clone().unwrap_or_default()),
        })
    }

    fn lifetimes(&self, default_session_ttl: Option<Duration>) -> Result<Lifetimes, Mistake> {
        if self.refresh_leeway > MAX_LEEWAY {
            return Err(Mistake::new("refresh_leeway", "expected at most 10m"));
        }
        Ok(Lifetimes {
            access_ttl: self.access_ttl,
            refresh_ttl: self.refresh_ttl,
            refresh_leeway: self.refresh_leeway,
            session_ttl: self.session_ttl.unwrap_or(default_session_ttl),
        })
    }

    fn claim_rules(&self, default_clock_skew: Duration) -> ClaimRules {
        ClaimRules {
            is_from_provider: self.kind == KindName::Oidc,
            issuer: self.issuer.clone(),
            audience: self.audience.clone(),
            clock_skew: self.clock_skew.unwrap_or(default_clock_skew),
            grace_period: self
                .auto_refresh
                .as_ref()
                .map_or(Duration::ZERO, |auto| auto.grace_period),
            abilities_claim: self.abilities_claim.clone(),
        }
    }

    fn jwt(&self) -> Result<JwtGuard, Mistake> {
        let Some(access_ttl) = self.access_ttl else {
            return Err(Mistake::new(
                "access_ttl",
                "expected a duration, since a JWT must expire",
            ));
        };
        if let Some(auto) = &self.auto_refresh {
            if auto.cache_ttl > MAX_LEEWAY {
                return Err(Mistake::new(
                    "auto_refresh.cache_ttl",
                    "expected at most 10m",
                ));
            }
            if auto.threshold >= access_ttl {
                let message = "expected less than access_ttl, or every request would refresh";
                return Err(Mistake::new("auto_refresh.threshold", message));
            }
        }
        let SecretList(secrets) = self.secret.clone();
        if secrets.is_empty() {
            return Err(Mistake::new("secret", "expected at least one secret"));
        }
        Ok(JwtGuard {
            lifetimes: self.lifetimes(Some(JWT_SESSION_TTL))?,
            claims: self.claim_rules(Duration::ZERO),
            secrets,
            secret_encoding: self.secret_encoding,
            algorithm: self.algorithm,
            auto_refresh: self.auto_refresh.clone(),
        })
    }

    fn oidc(&self) -> Result<OidcGuard, Mistake> {
        let issuer = self.issuer.clone().unwrap_or_default();
        let keys = match (&self.jwks_url, &self.jwks_file) {
            (Some(_), Some(_)) => {
                return Err(Mistake::new(
                    "jwks_file",
                    "expected jwks_url or jwks_file, not both",
                ));
            }
            (Some(url), None) => KeySource::Url(url.clone()),
            (None, Some(path)) => KeySource::File(path.clone()),
            (None, None) => {
                let url = format!(
                    "{}/.well-known/openid-configuration",
                    issuer.trim_end_matches('/')
                );
                KeySource::Discovery(
                    url.parse()
                        .map_err(|message: String| Mistake::new("issuer", message))?,
                )
            }
        };
        Ok(OidcGuard {
            issuer,
            claims: self.claim_rules(PROVIDER_CLOCK_SKEW),
            keys,
            ca_file: self.ca_file.clone(),
            jwks_ttl: self.jwks_ttl,
            refetch_interval: self.refetch_interval,
            link_subjects: self.link_subjects,
        })
    }
}

fn check_endpoints(guard: &Guard) -> Result<(), Mistake> {
    let served = guard.served_endpoints();
    if let Some(stray) = guard.endpoints.keys().find(|own| !served.contains(own)) {
        return Err(Mistake::new(
            "endpoints",
            format!("this guard has no {stray} endpoint"),
        ));
    }
    let mut names = Vec::new();
    for name in Field::iter().map(|field| guard.fields.name(field)) {
        if name.is_empty() || names.contains(&name) {
            return Err(Mistake::new(
                "fields",
                format!("expected a name of its own for each member, found {name:?}"),
            ));
        }
        names.push(name);
    }
    Ok(())
}

#[derive(Clone, Copy, Debug, PartialEq, strum::Display, Deserialize)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
enum KindName {
    Token,
    Jwt,
    Oidc,
    Attribute,
}

impl KindName {
    fn required_keys(self) -> &'static [&'static str] {
        match self {
            Self::Token => &[],
            Self::Jwt => &["secret"],
            Self::Oidc => &["issuer", "audience"],
            Self::Attribute => &["attribute"],
        }
    }

    fn optional_keys(self) -> &'static [&'static str] {
        match self {
            Self::Token => &[
                "access_ttl",
                "refresh_ttl",
                "refresh_leeway",
                "session_ttl",
                "endpoints",
                "fields",
            ],
            Self::Jwt => &[
                "access_ttl",
                "refresh_ttl",
                "refresh_leeway",
                "session_ttl",
                "endpoints",
                "fields",
                "issuer",
                "audience",
                "clock_skew",
                "abilities_claim",
                "secret_encoding",
                "algorithm",
                "auto_refresh",
            ],
            Self::Oidc => &[
                "clock_skew",
                "abilities_claim",
                "jwks_url",
                "jwks_file",
                "ca_file",
                "jwks_ttl",
                "refetch_interval",
                "link_subjects",
            ],
            Self::Attribute => &[],
        }
    }
}

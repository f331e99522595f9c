//! The guards that rely on an identity provider.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use super::table::GuardTable;
use super::{Algorithm, MAX_LEEWAY};
use crate::config::header_rules::{Direction, check_names};
use crate::config::source::Mistake;
use crate::config::{ClaimRules, ProviderUrl, SecretRef, TENANT_PLACEHOLDER};

#[derive(Clone, Debug, PartialEq)]
pub struct OidcGuard {
    pub claims: ClaimRules,
    pub access: ProviderAccess,
    pub keys: KeySource,
    /// Holds a bearer token for fetching the keys, and may change at any time.
    pub token_file: Option<PathBuf>,
    /// Of an RSA key that names none itself.
    pub rsa_algorithm: Algorithm,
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

#[derive(Clone, Debug, PartialEq)]
pub struct IntrospectionGuard {
    pub claims: ClaimRules,
    pub access: ProviderAccess,
    pub url: ProviderUrl,
    /// The gateway's own id and secret at the provider.
    pub client: Option<(String, SecretRef)>,
    pub cache_ttl: Duration,
    pub link_subjects: bool,
}

/// What every request to the provider needs.
#[derive(Clone, Debug, PartialEq)]
pub struct ProviderAccess {
    pub ca_file: Option<PathBuf>,
    pub headers: BTreeMap<String, SecretRef>,
}

impl GuardTable {
    pub(super) fn oidc(&self) -> Result<OidcGuard, Mistake> {
        let claims = self.provider_claim_rules()?;
        let keys = match (&self.jwks_url, &self.jwks_file, claims.issuers.first()) {
            (Some(_), Some(_), _) => {
                return Err(Mistake::new(
                    "jwks_file",
                    "expected jwks_url or jwks_file, not both",
                ));
            }
            (Some(url), None, _) => KeySource::Url(url.clone()),
            (None, Some(path), _) => KeySource::File(path.clone()),
            (None, None, Some(issuer)) => {
                let root = issuer
                    .trim_end_matches('/')
                    .replace(TENANT_PLACEHOLDER, "common");
                let url = format!("{root}/.well-known/openid-configuration").parse();
                KeySource::Discovery(
                    url.map_err(|message: String| Mistake::new("issuer", message))?,
                )
            }
            (None, None, None) => {
                return Err(Mistake::new(
                    "issuer",
                    "false needs fixed keys; expected jwks_file or jwks_url beside it",
                ));
            }
        };
        let rsa_algorithm = self.algorithm.unwrap_or(Algorithm::RS256);
        if !rsa_algorithm.is_rsa() {
            return Err(Mistake::new(
                "algorithm",
                "expected one of RS… and PS…; any other key fixes its own algorithm",
            ));
        }
        Ok(OidcGuard {
            claims,
            access: self.access()?,
            keys,
            token_file: self.token_file.clone(),
            rsa_algorithm,
            jwks_ttl: self.jwks_ttl,
            refetch_interval: self.refetch_interval,
            link_subjects: self.link_subjects,
        })
    }

    pub(super) fn introspection(&self) -> Result<IntrospectionGuard, Mistake> {
        if self.client_id.is_some() != self.client_secret.is_some() {
            return Err(Mistake::new(
                "client_secret",
                "expected both client_id and client_secret",
            ));
        }
        if self.cache_ttl > MAX_LEEWAY {
            return Err(Mistake::new(
                "cache_ttl",
                "expected at most 10m, since a revoked token works for that long",
            ));
        }
        Ok(IntrospectionGuard {
            claims: self.provider_claim_rules()?,
            access: self.access()?,
            url: self
                .url
                .clone()
                .ok_or_else(|| Mistake::new("url", "missing key"))?,
            client: self.client_id.clone().zip(self.client_secret.clone()),
            cache_ttl: self.cache_ttl,
            link_subjects: self.link_subjects,
        })
    }

    fn provider_claim_rules(&self) -> Result<ClaimRules, Mistake> {
        let rules = self.claim_rules()?;
        if self.link_subjects && rules.issuers.is_empty() {
            return Err(Mistake::new(
                "link_subjects",
                "expected an issuer beside it, since a link names one",
            ));
        }
        Ok(rules)
    }

    fn access(&self) -> Result<ProviderAccess, Mistake> {
        check_names(
            self.headers.keys(),
            Direction::Request { app_id_header: "" },
        )
        .map_err(|message| Mistake::new("headers", message))?;
        Ok(ProviderAccess {
            ca_file: self.ca_file.clone(),
            headers: self.headers.clone(),
        })
    }
}

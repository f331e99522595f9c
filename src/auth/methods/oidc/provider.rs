//! An identity provider's public keys: fetched ahead of need, fetched again for an unknown `kid`,
//! and kept through an outage.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use arc_swap::ArcSwapOption;
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::sync::Mutex;

use super::key_set::KeySet;
use crate::auth::guard::SignedJwt;
use crate::auth::guard::claims::{Claims, names_an_issuer_of};
use crate::auth::guard::size::check_document;
use crate::auth::guard::verified::VerifiedCache;
use crate::config::{Config, KeySource, OidcGuard, ProviderUrl, is_header_value};
use crate::http::rejection::{Fault, GuardFailure, Rejection};
use crate::telemetry::{CallMetrics, METRICS};
use crate::upstream::{Client, OwnHeaders};

const FETCH_TIMEOUT: Duration = Duration::from_secs(5);
const USABLE_KEY: &str =
    "a public key for signatures: RSA of 2048 to 8192 bits, P-256, P-384, P-521 or Ed25519";

pub struct Provider {
    guard: String,
    pub config: OidcGuard,
    pub client: Client,
    headers: OwnHeaders,
    keys: ArcSwapOption<KeySet>,
    /// The discovery document that led to `keys`.
    discovery: ArcSwapOption<Value>,
    /// When a request last caused a fetch. Held during one, so that requests share it.
    last_refetch: Mutex<Option<Instant>>,
    fetches: CallMetrics,
}

/// A provider's last good keys, for the process that comes next.
#[derive(Serialize, Deserialize)]
pub struct KnownKeys {
    issuers: Vec<String>,
    url: String,
    document: Vec<u8>,
}

impl Provider {
    pub fn new(
        guard: &str,
        config: &OidcGuard,
        file: &Config,
        previous: Option<&Arc<Self>>,
    ) -> anyhow::Result<Arc<Self>> {
        let source = &file.source;
        let key = |name: &str| format!("guards.{guard}.{name}");
        let mut resolved = config.clone();
        if let KeySource::File(path) = &mut resolved.keys {
            *path = source.resolve(&key("jwks_file"), path);
        }
        resolved.token_file = config
            .token_file
            .as_ref()
            .map(|path| source.resolve(&key("token_file"), path));
        if let Some(path) = &config.token_file {
            source.read_file(&key("token_file"), path)?;
        }
        let previous = previous.filter(|old| {
            let old = &old.config;
            old.claims.issuers == config.claims.issuers
                && old.keys == resolved.keys
                && old.rsa_algorithm == config.rsa_algorithm
        });
        let keys = match &config.keys {
            KeySource::File(path) => {
                let keys = KeySet::parse(
                    &source.read_file(&key("jwks_file"), path)?,
                    config.rsa_algorithm,
                );
                let keys = keys.map_err(|error| {
                    source.problem(&key("jwks_file"), format!("{}: {error:#}", path.display()))
                })?;
                // At first that is a mistake. In a reload it is a withdrawal, and failing would
                // keep the old keys.
                if keys.is_empty() && previous.is_none() {
                    return Err(source.problem(&key("jwks_file"), format!("expected {USABLE_KEY}")));
                }
                Some(Arc::new(keys))
            }
            KeySource::Url(_) | KeySource::Discovery(_) => {
                previous.and_then(|old| old.keys.load_full())
            }
        };
        Ok(Arc::new(Self {
            guard: guard.to_owned(),
            client: Client::new(file, &key("ca_file"), config.access.ca_file.as_deref())?,
            headers: OwnHeaders::resolve(
                &config.access.headers,
                source,
                &format!("guards.{guard}"),
            )?,
            config: resolved,
            keys: ArcSwapOption::new(keys),
            discovery: ArcSwapOption::new(previous.and_then(|old| old.discovery.load_full())),
            last_refetch: Mutex::new(None),
            fetches: CallMetrics::new(&METRICS.key_fetches, guard),
        }))
    }

    /// Fetches now and every `jwks_ttl`. It never returns.
    pub async fn keep_fresh(self: Arc<Self>) {
        loop {
            let fetching = self.last_refetch.lock().await;
            let pause = if self.fetch().await {
                self.config.jwks_ttl
            } else {
                self.config.refetch_interval
            };
            drop(fetching);
            tokio::time::sleep(pause).await;
        }
    }

    /// Fetches if there are no keys, and returns whether there are some then.
    pub async fn obtain_keys(&self) -> bool {
        if self.keys.load().is_none() {
            self.fetch().await;
        }
        self.keys.load().is_some()
    }

    pub fn known_keys(&self) -> Option<KnownKeys> {
        Some(KnownKeys {
            issuers: self.config.claims.issuers.clone(),
            url: self.url()?,
            document: self.keys.load().as_ref()?.document.to_vec(),
        })
    }

    /// Takes the keys if they came from where this provider's would.
    pub fn inherit(&self, known: &KnownKeys) {
        if known.issuers == self.config.claims.issuers
            && self.url().is_some_and(|url| url == known.url)
            && let Ok(keys) = KeySet::parse(&known.document, self.config.rsa_algorithm)
        {
            self.keys.store(Some(Arc::new(keys)));
        }
    }

    fn url(&self) -> Option<String> {
        match &self.config.keys {
            KeySource::Discovery(url) | KeySource::Url(url) => {
                Some(format!("{}{}", url.origin, url.target))
            }
            KeySource::File(_) => None,
        }
    }

    /// The claims of a JWT that the current keys have verified before.
    pub fn cached(&self, token: &[u8], cache: &VerifiedCache) -> Option<Arc<Claims>> {
        cache.get(token, self.keys.load().as_ref()?.fingerprint)
    }

    pub async fn verify(
        &self,
        token: &[u8],
        cache: &VerifiedCache,
    ) -> Result<Arc<Claims>, Rejection> {
        self.with_keys(token, |set| {
            let verify = || {
                Claims::read(
                    set.verify(
                        SignedJwt::of_public_key(token)?,
                        &self.config.claims.issuers,
                    )?,
                    token,
                    &self.guard,
                    &self.config.claims,
                )
            };
            cache.get_or_verify(token, set.fingerprint, verify)
        })
        .await
    }

    /// The claims of a JWT that one of the keys has signed. None of them is checked.
    pub async fn signed_claims(&self, token: &[u8]) -> Result<Value, Rejection> {
        let issuers = &self.config.claims.issuers;
        self.with_keys(token, |set| {
            set.verify(SignedJwt::of_public_key(token)?, issuers)
        })
        .await
    }

    /// `None` until both it and the keys have been fetched.
    pub async fn discovery(&self) -> Option<Arc<Value>> {
        let tried = self.keys.load().as_ref().map(|set| set.fingerprint);
        if tried.is_none() || self.discovery.load().is_none() {
            self.refetch(tried).await;
        }
        self.discovery
            .load_full()
            .filter(|_| self.keys.load().is_some())
    }

    /// A credential goes only to a server that the configuration names.
    pub async fn headers_for(&self, url: &ProviderUrl) -> anyhow::Result<OwnHeaders> {
        match &self.config.keys {
            KeySource::Discovery(named) | KeySource::Url(named)
                if named.origin.is_same_as(&url.origin) =>
            {
                self.headers().await
            }
            _ => Ok(OwnHeaders::default()),
        }
    }

    /// Tries `verify_with` again with newer keys, if those could help.
    async fn with_keys<T>(
        &self,
        token: &[u8],
        verify_with: impl Fn(&KeySet) -> Result<T, GuardFailure>,
    ) -> Result<T, Rejection> {
        let current = self.keys.load_full();
        match &current {
            Some(set) => match verify_with(set) {
                Err(GuardFailure::JwtSignature)
                    if !set.has_key_for(&SignedJwt::of_public_key(token)?) => {}
                verdict => return Ok(verdict?),
            },
            // A token that no key could verify is no reason to fetch, or to respond 503.
            None => drop(SignedJwt::of_public_key(token)?),
        }
        let rules = &self.config.claims;
        if !rules.issuers.is_empty() && !names_an_issuer_of(token, rules) {
            // No key could make it valid, so it need not wait for a provider that may be down.
            return Err(GuardFailure::JwtSignature.into());
        }
        tracing::debug!(
            guard = self.guard,
            "no known key signed the JWT, so the keys may be fetched again"
        );
        self.refetch(current.map(|set| set.fingerprint)).await;
        let fetched = self.keys.load_full().ok_or(Fault::ProviderUnavailable)?;
        Ok(verify_with(&fetched)?)
    }

    /// Anyone can send an unknown `kid`, so this is rate-limited.
    async fn refetch(&self, tried: Option<i64>) {
        let mut last = self.last_refetch.lock().await;
        let is_unchanged = self.keys.load().as_ref().map(|set| set.fingerprint) == tried;
        if is_unchanged && last.is_none_or(|last| last.elapsed() >= self.config.refetch_interval) {
            self.fetch().await;
            *last = Some(Instant::now());
        }
    }

    /// Returns whether a usable key came. Any well-formed set replaces the keys, so that a
    /// withdrawn one is forgotten.
    async fn fetch(&self) -> bool {
        let fetched = tokio::time::timeout(FETCH_TIMEOUT, self.download())
            .await
            .context("no answer in time")
            .flatten();
        let set = match fetched
            .and_then(|document| KeySet::parse(&document, self.config.rsa_algorithm))
        {
            Ok(set) => Arc::new(set),
            Err(error) => {
                self.fetches.failures.inc();
                tracing::warn!(
                    guard = self.guard,
                    error = format!("{error:#}"),
                    "cannot fetch the provider's keys"
                );
                return false;
            }
        };
        let replaced = self.keys.swap(Some(set.clone()));
        self.fetches.successes.inc();
        if set.is_empty() && replaced.is_none_or(|old| old.fingerprint != set.fingerprint) {
            tracing::warn!(
                guard = self.guard,
                "every token is rejected: the provider does not publish {USABLE_KEY}"
            );
        }
        !set.is_empty()
    }

    async fn download(&self) -> anyhow::Result<Bytes> {
        let discovery = match &self.config.keys {
            KeySource::File(path) => return Ok(tokio::fs::read(path).await?.into()),
            KeySource::Url(url) => {
                return self.client.get(url, &self.headers().await?).await;
            }
            KeySource::Discovery(url) => url,
        };
        let document = self.client.get(discovery, &self.headers().await?).await?;
        check_document(&document)?;
        let document: Value = serde_json::from_slice(&document)?;
        ensure!(
            self.config
                .claims
                .issuers
                .iter()
                .any(|issuer| document["issuer"] == *issuer),
            "the discovery document names another issuer"
        );
        let url: ProviderUrl = document["jwks_uri"]
            .as_str()
            .unwrap_or_default()
            .parse()
            .map_err(|error| anyhow::anyhow!("jwks_uri: {error}"))?;
        self.discovery.store(Some(Arc::new(document)));
        let headers = self.headers_for(&url).await?;
        self.client.get(&url, &headers).await.context("jwks_uri")
    }

    async fn headers(&self) -> anyhow::Result<OwnHeaders> {
        let Some(path) = &self.config.token_file else {
            return Ok(self.headers.clone());
        };
        let token = tokio::fs::read_to_string(path)
            .await
            .context("cannot read token_file")?;
        ensure!(
            is_header_value(token.trim()),
            "token_file has more than one line"
        );
        Ok(self
            .headers
            .with("Authorization", format!("Bearer {}", token.trim()).into()))
    }
}

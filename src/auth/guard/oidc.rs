//! An identity provider's public keys: fetched ahead of need, fetched again for an unknown `kid`,
//! and kept through an outage.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use arc_swap::ArcSwapOption;
use jsonwebtoken::{Algorithm, DecodingKey, Header};
use serde_json::Value;
use tokio::sync::Mutex;

use super::claims;
use super::claims::Claims;
use super::verified::VerifiedCache;
use crate::config::{KeySource, OidcGuard, Source};
use crate::http::rejection::{Fault, GuardFailure, Rejection};
use crate::net::tls::trust::Trust;
use crate::telemetry::METRICS;
use crate::upstream::client;
use crate::util::secret;

const FETCH_TIMEOUT: Duration = Duration::from_secs(5);
const USABLE_KEY: &str = "an RS256 key of at least 2048 bits, or an ES256 key";

pub struct Provider {
    guard: String,
    pub config: OidcGuard,
    tls: tokio_rustls::TlsConnector,
    keys: ArcSwapOption<KeySet>,
    /// When a request last caused a fetch. Held during one, so that requests share it.
    last_refetch: Mutex<Option<Instant>>,
    started: AtomicBool,
}

struct KeySet {
    /// Differs from that of any set with other keys.
    fingerprint: i64,
    keys: Vec<PublicKey>,
}

struct PublicKey {
    id: Option<String>,
    algorithm: Algorithm,
    key: DecodingKey,
}

impl Provider {
    pub fn new(
        guard: &str,
        config: &OidcGuard,
        source: &Source,
        previous: Option<&Arc<Self>>,
    ) -> anyhow::Result<Arc<Self>> {
        let key = |name: &str| format!("guards.{guard}.{name}");
        let mut resolved = config.clone();
        if let KeySource::File(path) = &mut resolved.keys {
            *path = source.resolve(path);
        }
        let previous = previous
            .filter(|old| old.config.issuer == resolved.issuer && old.config.keys == resolved.keys);
        let keys = match &config.keys {
            KeySource::File(path) => {
                let keys = KeySet::parse(&source.read_file(&key("jwks_file"), path)?);
                let keys = keys.map_err(|error| source.problem(&key("jwks_file"), error))?;
                // At first that is a mistake. In a reload it is a withdrawal, and failing would
                // keep the old keys.
                if keys.keys.is_empty() && previous.is_none() {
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
            tls: Trust::load(source, &key("ca_file"), config.ca_file.as_deref())?.connector()?,
            config: resolved,
            keys: ArcSwapOption::new(keys),
            last_refetch: Mutex::new(None),
            started: AtomicBool::new(false),
        }))
    }

    /// Fetches now and every `jwks_ttl`, for as long as the provider is in use.
    pub fn keep_fresh(self: &Arc<Self>) {
        if self.started.swap(true, Ordering::Relaxed) {
            return;
        }
        for result in ["success", "failure"] {
            METRICS
                .key_fetches
                .with_label_values(&[self.guard.as_str(), result]);
        }
        let provider: Weak<Self> = Arc::downgrade(self);
        tokio::spawn(async move {
            while let Some(provider) = provider.upgrade() {
                let fetching = provider.last_refetch.lock().await;
                let pause = if provider.fetch().await {
                    provider.config.jwks_ttl
                } else {
                    provider.config.refetch_interval
                };
                drop(fetching);
                drop(provider);
                tokio::time::sleep(pause).await;
            }
        });
    }

    pub async fn verify(
        &self,
        token: &[u8],
        cache: &VerifiedCache,
    ) -> Result<Arc<Claims>, Rejection> {
        let verify_with = |set: &KeySet| {
            let verify =
                || Claims::read(set.verify(token)?, token, &self.guard, &self.config.claims);
            cache.get_or_verify(token, set.fingerprint, verify)
        };
        let current = self.keys.load_full();
        match &current {
            Some(set) => match verify_with(set) {
                Err(GuardFailure::JwtSignature)
                    if !set.has_key_named(read_header(token)?.kid.as_deref()) => {}
                verdict => return Ok(verdict?),
            },
            // A token that no key could verify is no reason to fetch, or to respond 503.
            None => drop(read_header(token)?),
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
        let set = match fetched.and_then(|document| KeySet::parse(&document)) {
            Ok(set) => Arc::new(set),
            Err(error) => {
                METRICS
                    .key_fetches
                    .with_label_values(&[self.guard.as_str(), "failure"])
                    .inc();
                tracing::warn!(
                    guard = self.guard,
                    error = format!("{error:#}"),
                    "cannot fetch the provider's keys"
                );
                return false;
            }
        };
        let replaced = self.keys.swap(Some(set.clone()));
        METRICS
            .key_fetches
            .with_label_values(&[self.guard.as_str(), "success"])
            .inc();
        if set.keys.is_empty() && replaced.is_none_or(|old| old.fingerprint != set.fingerprint) {
            tracing::warn!(
                guard = self.guard,
                "every token is rejected: the provider does not publish {USABLE_KEY}"
            );
        }
        !set.keys.is_empty()
    }

    async fn download(&self) -> anyhow::Result<Vec<u8>> {
        let url = match &self.config.keys {
            KeySource::File(path) => {
                let path = path.clone();
                return Ok(tokio::task::spawn_blocking(|| std::fs::read(path)).await??);
            }
            KeySource::Url(url) => url.clone(),
            KeySource::Discovery(url) => {
                let document: Value =
                    serde_json::from_slice(&client::download(url, &self.tls).await?)?;
                ensure!(
                    document["issuer"] == self.config.issuer,
                    "the discovery document names another issuer"
                );
                document["jwks_uri"]
                    .as_str()
                    .unwrap_or_default()
                    .parse()
                    .map_err(|error| anyhow::anyhow!("jwks_uri: {error}"))?
            }
        };
        client::download(&url, &self.tls).await
    }
}

fn read_header(token: &[u8]) -> Result<Header, GuardFailure> {
    let header = jsonwebtoken::decode_header(token).map_err(claims::decoding_failure)?;
    if !matches!(header.alg, Algorithm::RS256 | Algorithm::ES256) {
        return Err(GuardFailure::JwtAlgorithm);
    }
    Ok(header)
}

impl KeySet {
    /// Passes over keys of other kinds and uses, which providers list beside these.
    fn parse(document: &[u8]) -> anyhow::Result<Self> {
        let parsed: Value = serde_json::from_slice(document).context("expected a JWKS in JSON")?;
        let listed = parsed["keys"]
            .as_array()
            .context("expected a JWKS, with a list called `keys`")?;
        let keys = listed.iter().filter_map(signing_key).collect();
        Ok(Self {
            fingerprint: secret::fingerprint(document),
            keys,
        })
    }

    fn has_key_named(&self, id: Option<&str>) -> bool {
        id.is_some() && self.keys.iter().any(|key| key.id.as_deref() == id)
    }

    fn verify(&self, token: &[u8]) -> Result<Value, GuardFailure> {
        let header = read_header(token)?;
        for candidate in &self.keys {
            let may_have_signed = candidate.algorithm == header.alg
                && (header.kid.is_none() || candidate.id == header.kid);
            if may_have_signed
                && let Ok(claims) = claims::verify(token, &candidate.key, candidate.algorithm)
            {
                return Ok(claims);
            }
        }
        Err(GuardFailure::JwtSignature)
    }
}

fn signing_key(jwk: &Value) -> Option<PublicKey> {
    const BASE64_OF_2048_BITS: usize = 342;
    let text = |name: &str| jwk[name].as_str();
    let (name, algorithm, key) = match (text("kty")?, text("crv")) {
        ("RSA", _) => {
            let modulus = text("n").filter(|modulus| modulus.len() >= BASE64_OF_2048_BITS)?;
            (
                "RS256",
                Algorithm::RS256,
                DecodingKey::from_rsa_components(modulus, text("e")?),
            )
        }
        ("EC", Some("P-256")) => (
            "ES256",
            Algorithm::ES256,
            DecodingKey::from_ec_components(text("x")?, text("y")?),
        ),
        _ => return None,
    };
    let fits = text("use").is_none_or(|purpose| purpose == "sig")
        && text("alg").is_none_or(|own| own == name);
    fits.then_some(PublicKey {
        id: text("kid").map(str::to_owned),
        algorithm,
        key: key.ok()?,
    })
}

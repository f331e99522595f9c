//! What all guards share: where a credential is, claims, users, and the tokens that the gateway
//! issues. Each kind's verification is in `methods`.

mod abilities;
pub mod api_response;
pub mod claims;
mod clients;
pub mod endpoints;
mod issue;
mod jws;
mod jwt;
pub mod login;
mod oauth;
pub mod opaque;
pub mod renewal;
pub mod size;
pub mod source;
pub mod subject;
pub mod user;
pub mod verdicts;
pub mod verified;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use self::claims::Claims;
pub use self::issue::{IssueError, Issued, TokenRequest};
pub use self::jws::{SignedJwt, UnverifiedJwt};
pub use self::jwt::JwtGuard;
pub use self::opaque::opaque_hash;
pub use self::renewal::Renewal;
use self::source::read_source;
pub use self::user::User;
use self::verified::VerifiedCache;
use super::{Attempt, Step};
use crate::config;
use crate::config::{Config, GuardKind, Realm};
use crate::http::rejection::Rejection;
use crate::telemetry::METRICS;

pub type Guards = BTreeMap<String, Arc<Guard>>;

/// One `[guards.*]` table. It belongs to one snapshot and never changes. It accepts only its own
/// tokens, and keeps no verdict: expiry and revocation are checked on every request.
pub struct Guard {
    pub name: String,
    pub config: config::Guard,
    pub realm: Realm,
    pub verified: Arc<VerifiedCache>,
    /// Set where its access tokens are JWTs.
    jwt: Option<Box<JwtGuard>>,
}

impl Guard {
    /// `previous` is the guard that this one replaces in a reload. The JWTs that it verified carry
    /// over, unless the configuration has changed.
    pub fn new(name: &str, file: &Config, previous: Option<&Self>) -> anyhow::Result<Self> {
        let Some(config) = file.guards.get(name) else {
            anyhow::bail!(config::unknown(
                "guard",
                name,
                file.guards.keys().map(String::as_str)
            ));
        };
        let verified = match previous {
            Some(old) if old.config == *config => old.verified.clone(),
            _ => Arc::new(VerifiedCache::new()),
        };
        let mut guard = Self::with_cache(name, file, verified.clone());
        if let GuardKind::Jwt(own) = &config.kind {
            guard.jwt = Some(Box::new(JwtGuard::new(name, own, &file.source, verified)?));
        }
        if config.kind.issues_tokens() {
            METRICS.token_reuse.with_label_values(&[name]);
        }
        Ok(guard)
    }

    /// It can verify and issue no JWT. `name` must be one of the file's.
    pub fn without_secrets(name: &str, file: &Config) -> Self {
        Self::with_cache(name, file, Arc::new(VerifiedCache::new()))
    }

    fn with_cache(name: &str, file: &Config, verified: Arc<VerifiedCache>) -> Self {
        Self {
            name: name.to_owned(),
            config: file.guards[name].clone(),
            realm: file.realm_of(name),
            verified,
            jwt: None,
        }
    }

    pub fn jwt(&self) -> Option<&JwtGuard> {
        self.jwt.as_deref()
    }

    /// The credential at its source.
    pub async fn presented(&self, attempt: &mut Attempt<'_>) -> Result<Vec<u8>, Rejection> {
        read_source(attempt.auth, &self.config.source, attempt.request).await
    }

    /// For `explain`. `in_words` describes a credential of a form that only its kind knows.
    pub async fn describe(
        &self,
        attempt: &mut Attempt<'_>,
        in_words: fn(&[u8]) -> Option<String>,
    ) -> Vec<Step> {
        let found = match self.presented(attempt).await {
            Ok(credential) => match UnverifiedJwt::decode(&credential) {
                Some(UnverifiedJwt { header, claims }) => {
                    format!("a JWT with the header {header} and the claims {claims}")
                }
                None => in_words(&credential)
                    .unwrap_or_else(|| format!("a credential of {} bytes", credential.len())),
            },
            Err(rejection) => format!("that {rejection}"),
        };
        let kind = self.config.kind.name();
        vec![Step::new(
            "guard",
            format!("{} ({kind}) finds {found}", self.name),
        )]
    }
}

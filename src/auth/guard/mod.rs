//! Guards authenticate users: each finds a credential in the request, verifies it, and looks up its
//! subject.

mod claims;
mod endpoints;
mod issue;
mod jwt;
pub mod login;
mod oidc;
mod renewal;
pub mod source;
mod user;
mod verified;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use self::claims::{Claims, UnverifiedJwt};

pub use self::issue::{IssueError, Issued, TokenRequest};
pub use self::jwt::JwtGuard;
use self::oidc::Provider;
pub use self::renewal::Renewal;
use self::source::{MALFORMED, malformed};
use self::user::Credential;
pub use self::user::User;
use self::verified::VerifiedCache;
use super::{AuthDetails, Authenticator, Policy, Request};
use crate::config;
use crate::config::{Config, GuardKind, Mode};
use crate::http::rejection::{GuardFailure, Rejection, TokenProblem};
use crate::store::{HandleKind, Token, TokenHash, kind};
use crate::telemetry::METRICS;

const MAX_OPAQUE_TOKEN: usize = 1024;

pub type Guards = BTreeMap<String, Arc<Guard>>;

/// One `[guards.*]` table, with its secrets or keys loaded. It belongs to one snapshot and never
/// changes. It accepts only its own tokens, and keeps no verdict: expiry and revocation are checked
/// on every request.
pub struct Guard {
    pub name: String,
    pub config: config::Guard,
    verifier: Verifier,
    verified: Arc<VerifiedCache>,
}

enum Verifier {
    Token,
    Jwt(Box<JwtGuard>),
    Oidc(Arc<Provider>),
    Attribute(String),
}

impl Guard {
    /// `previous` is the guard that this one replaces in a reload. A provider's keys carry over
    /// from it, and so do the JWTs that it verified, unless the configuration has changed.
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
        let verifier = match &config.kind {
            GuardKind::Token(_) => Verifier::Token,
            GuardKind::Jwt(jwt) => Verifier::Jwt(Box::new(JwtGuard::new(
                name,
                jwt,
                &file.source,
                verified.clone(),
            )?)),
            GuardKind::Oidc(oidc) => Verifier::Oidc(Provider::new(
                name,
                oidc,
                &file.source,
                previous.and_then(Self::provider),
            )?),
            GuardKind::Attribute(attribute) => Verifier::Attribute(attribute.clone()),
        };
        if config.kind.issues_tokens() {
            METRICS.token_reuse.with_label_values(&[name]);
        }
        Ok(Self {
            name: name.to_owned(),
            config: config.clone(),
            verifier,
            verified,
        })
    }

    /// Starts fetching the identity provider's keys, if there is one.
    pub fn start(&self) {
        if let Some(provider) = self.provider() {
            provider.keep_fresh();
        }
    }

    pub fn jwt(&self) -> Option<&JwtGuard> {
        match &self.verifier {
            Verifier::Jwt(jwt) => Some(jwt),
            _ => None,
        }
    }

    fn takes_jwts(&self) -> bool {
        matches!(self.verifier, Verifier::Jwt(_) | Verifier::Oidc(_))
    }

    fn provider(&self) -> Option<&Arc<Provider>> {
        match &self.verifier {
            Verifier::Oidc(provider) => Some(provider),
            _ => None,
        }
    }
}

impl Authenticator<'_> {
    pub(super) async fn check_user(
        &self,
        guard: &Arc<Guard>,
        policy: &Policy,
        request: &mut impl Request,
        details: &mut AuthDetails,
    ) -> Result<User, Rejection> {
        let presented = self.read_source(&guard.config.source, request).await?;
        let token_kind = policy.route.token_type.as_deref().unwrap_or(kind::ACCESS);
        if matches!(guard.verifier, Verifier::Token)
            && has_jwt_shape(&presented)
            && policy.guards().any(Guard::takes_jwts)
        {
            // Otherwise each request for the other guard would cost a look-up in the store.
            return Err(MALFORMED.into());
        }
        let mut user = match self.identify(guard, &presented, token_kind).await {
            Err(spent @ Rejection::Guard(GuardFailure::Credential(TokenProblem::Spent)))
                if token_kind == kind::REFRESH
                    && !self.dry_run
                    && policy.route.mode == Mode::Enforce =>
            {
                Box::pin(self.check_reuse(guard, &presented)).await?;
                return Err(spent);
            }
            verdict => verdict?,
        };
        if policy
            .route
            .abilities
            .as_ref()
            .is_some_and(|required| !required.met_by(user.abilities()))
        {
            return Err(GuardFailure::AbilityMissing.into());
        }
        match &user.credential {
            Credential::Jwt { claims, .. } if user.renewal(self.now) != Renewal::NotDue => {
                details.refreshed = Box::pin(self.renew(&user, &presented)).await?;
                // The API's clock may allow no skew, so this starts at the expiry itself.
                if self.now >= claims.expires_at {
                    user.replacement = details.refreshed.clone();
                }
            }
            Credential::Opaque(token)
            | Credential::Jwt {
                record: Some(token),
                ..
            } if !self.dry_run => {
                self.services.store.note_token_use(token, self.now);
            }
            _ => {}
        }
        Ok(user)
    }

    /// Who presents this credential. A JWT in its grace period passes, and must then be renewed.
    pub async fn identify(
        &self,
        guard: &Arc<Guard>,
        presented: &[u8],
        token_kind: &str,
    ) -> Result<User, Rejection> {
        let store = &self.services.store;
        let credential = match &guard.verifier {
            Verifier::Token => {
                let stored = store.token(opaque_hash(presented)?, self.now).await?;
                let token = require_own_token(stored, guard, token_kind)?;
                token
                    .check_live(self.now)
                    .map_err(GuardFailure::Credential)?;
                Credential::Opaque(token)
            }
            Verifier::Jwt(jwt) => {
                let claims = jwt.verify(presented)?;
                claims.check_time(self.now, &jwt.config.claims)?;
                let record = store.jwt_record(claims.record).await?;
                if record
                    .as_ref()
                    .is_some_and(|record| record.revoked_at.is_some())
                {
                    return Err(GuardFailure::Credential(TokenProblem::Revoked).into());
                }
                Credential::Jwt { claims, record }
            }
            Verifier::Oidc(provider) => {
                let config = &provider.config;
                let claims = Box::pin(provider.verify(presented, &guard.verified)).await?;
                claims.check_time(self.now, &config.claims)?;
                let mut linked = None;
                if config.link_subjects {
                    linked = Some(
                        self.subject_by(HandleKind::Link, &config.issuer, &claims.subject)
                            .await?,
                    );
                }
                Credential::Provided { claims, linked }
            }
            Verifier::Attribute(name) => {
                let value = str::from_utf8(presented).map_err(malformed)?;
                Credential::Attribute(self.subject_by(HandleKind::Attribute, name, value).await?)
            }
        };
        self.user_with(guard, credential).await
    }

    async fn subject_by(
        &self,
        kind: HandleKind,
        name: &str,
        value: &str,
    ) -> Result<Arc<str>, Rejection> {
        Ok(self
            .services
            .store
            .subject_by(kind, name, value)
            .await?
            .ok_or(GuardFailure::SubjectUnknown)?)
    }

    async fn user_with(
        &self,
        guard: &Arc<Guard>,
        credential: Credential,
    ) -> Result<User, Rejection> {
        let mut user = User {
            guard: guard.clone(),
            credential,
            subject: None,
            replacement: None,
        };
        // An unlinked `sub` is the provider's own name for someone, and must not pick up a stored
        // subject's props.
        if matches!(user.credential, Credential::Provided { linked: None, .. }) {
            return Ok(user);
        }
        let must_exist = !matches!(user.credential, Credential::Jwt { .. });
        user.subject = self.services.store.subject(user.id(), must_exist).await?;
        match &user.subject {
            Some(subject) if !subject.enabled => Err(GuardFailure::SubjectDisabled.into()),
            None if must_exist => Err(GuardFailure::SubjectUnknown.into()),
            _ => Ok(user),
        }
    }
}

/// An imported token may have almost any shape. One that no import accepts never reaches the store.
pub fn opaque_hash(presented: &[u8]) -> Result<TokenHash, GuardFailure> {
    let token = without_row_number(presented);
    if !(1..=MAX_OPAQUE_TOKEN).contains(&token.len()) || token.iter().any(u8::is_ascii_control) {
        return Err(MALFORMED);
    }
    Ok(TokenHash::of(token))
}

/// Laravel spells a token `id|token`, and hashes only the second part.
fn without_row_number(presented: &[u8]) -> &[u8] {
    let digits = presented
        .iter()
        .take_while(|byte| byte.is_ascii_digit())
        .count();
    match &presented[digits..] {
        [b'|', token @ ..] if digits > 0 => token,
        _ => presented,
    }
}

fn has_jwt_shape(presented: &[u8]) -> bool {
    presented.starts_with(b"ey") && memchr::memchr_iter(b'.', presented).count() == 2
}

/// The stored token, if there is one, and it is this guard's and of this kind.
fn require_own_token(
    token: Option<Arc<Token>>,
    guard: &Guard,
    kind: &str,
) -> Result<Arc<Token>, GuardFailure> {
    let token = token.ok_or(GuardFailure::Credential(TokenProblem::Unknown))?;
    token
        .check_is(&guard.name, None, kind)
        .map_err(GuardFailure::Credential)?;
    Ok(token)
}

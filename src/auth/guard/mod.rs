//! Guards: a source, a resolver and a subject look-up.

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

pub use self::claims::{Claims, peek};
pub use self::endpoints::Endpoint;
pub use self::issue::{Issued, Order};
use self::jwt::Secrets;
use self::oidc::Provider;
pub use self::renewal::Renewal;
use self::user::Credential;
pub use self::user::User;
use self::verified::Verified;
use super::{Evidence, Judge, Policy, Request};
use crate::config::{self, Config, GuardKind};
use crate::rejection::{GuardFailure, Rejection, Stale};
use crate::store::{HandleKind, Token, TokenHash, kind};
use crate::telemetry::METRICS;

pub type Guards = BTreeMap<String, Arc<Guard>>;

pub struct Guard {
    pub name: String,
    pub config: config::Guard,
    resolver: Resolver,
    verified: Arc<Verified>,
}

enum Resolver {
    Token,
    Jwt(Secrets),
    Oidc(Arc<Provider>),
    Attribute(String),
}

impl Guard {
    /// `previous` is the guard that this one replaces in a reload. A provider's keys carry over from it, and so do
    /// the JWTs that it verified, unless the rules for their claims have changed.
    pub fn new(name: &str, file: &Config, previous: Option<&Self>) -> anyhow::Result<Self> {
        let known = || file.guards.keys().map(String::as_str);
        let config = file.guards.get(name).ok_or_else(|| anyhow::anyhow!(config::unknown("guard", name, known())))?;
        let resolver = match config.kind {
            GuardKind::Token => Resolver::Token,
            GuardKind::Jwt => Resolver::Jwt(Secrets::new(name, config, &file.source)?),
            GuardKind::Oidc => {
                Resolver::Oidc(Provider::new(name, config, &file.source, previous.and_then(Self::provider))?)
            }
            GuardKind::Attribute => Resolver::Attribute(config.attribute.clone().unwrap_or_default()),
        };
        if config.kind.issues() {
            METRICS.token_reuse.with_label_values(&[name]);
        }
        let alike = previous.filter(|old| old.config == *config);
        let verified = alike.map_or_else(|| Arc::new(Verified::new()), |old| old.verified.clone());
        Ok(Self { name: name.to_owned(), config: config.clone(), resolver, verified })
    }

    /// Starts fetching the identity provider's keys, if there is one.
    pub fn start(&self) {
        if let Some(provider) = self.provider() {
            provider.keep_fresh();
        }
    }

    fn provider(&self) -> Option<&Arc<Provider>> {
        if let Resolver::Oidc(provider) = &self.resolver { Some(provider) } else { None }
    }

    /// The claims of a JWT that this guard's own secret signed, whether or not it is still valid.
    pub fn verify_own(&self, token: &[u8]) -> Result<Arc<Claims>, GuardFailure> {
        let Resolver::Jwt(secrets) = &self.resolver else { return Err(GuardFailure::JwtAlgorithm) };
        self.verified.get_or_verify(token, secrets.fingerprint, || Claims::read(secrets.verify(token)?, token, self))
    }
}

impl Judge<'_> {
    pub(super) async fn check_user(
        &self,
        guard: &Arc<Guard>,
        policy: &Policy,
        request: &mut impl Request,
        evidence: &mut Evidence,
    ) -> Result<User, Rejection> {
        let presented = self.read_source(&guard.config.source, request).await?;
        let mut user =
            self.identify(guard, &presented, policy.route.token_type.as_deref().unwrap_or(kind::ACCESS)).await?;
        if policy.route.abilities.as_ref().is_some_and(|required| !required.met_by(user.abilities())) {
            return Err(GuardFailure::AbilityMissing.into());
        }
        match &user.credential {
            Credential::Jwt { claims, .. } if Renewal::of(&guard.config, claims, self.now) != Renewal::NotDue => {
                evidence.refreshed = Box::pin(self.renew(&user, &presented)).await?;
                // The API's clock may allow no skew, so this starts at the expiry itself.
                if self.now >= claims.expires_at {
                    user.replacement = evidence.refreshed.clone();
                }
            }
            Credential::Opaque(token) | Credential::Jwt { record: Some(token), .. } if !self.dry_run => {
                self.services.store.note_token_use(token, self.now);
            }
            _ => {}
        }
        Ok(user)
    }

    /// Who presents this credential. A JWT in its grace period passes, and must then be renewed.
    pub async fn identify(&self, guard: &Arc<Guard>, presented: &[u8], token_kind: &str) -> Result<User, Rejection> {
        let store = &self.services.store;
        let credential = match &guard.resolver {
            Resolver::Token => {
                let token = of_guard(store.token(opaque_hash(presented)?, self.now).await?, guard, token_kind)?;
                token.check_live(self.now).map_err(GuardFailure::Credential)?;
                Credential::Opaque(token)
            }
            Resolver::Jwt(_) => {
                let claims = guard.verify_own(presented)?;
                claims.check_time(self.now, &guard.config)?;
                let record = store.jwt_record(claims.record).await?;
                if record.as_ref().is_some_and(|record| record.revoked_at.is_some()) {
                    return Err(GuardFailure::Credential(Stale::Revoked).into());
                }
                Credential::Jwt { claims, record }
            }
            Resolver::Oidc(provider) => {
                let claims = Box::pin(provider.verify(presented, guard)).await?;
                claims.check_time(self.now, &guard.config)?;
                let linked = match guard.config.link_subjects {
                    true => Some(self.subject_by(HandleKind::Link, &provider.issuer, &claims.subject).await?),
                    false => None,
                };
                Credential::Provided { claims, linked }
            }
            Resolver::Attribute(name) => {
                let value = str::from_utf8(presented).map_err(|_| GuardFailure::Credential(Stale::Malformed))?;
                Credential::Attribute(self.subject_by(HandleKind::Attribute, name, value).await?)
            }
        };
        self.user_with(guard, credential).await
    }

    async fn subject_by(&self, kind: HandleKind, name: &str, value: &str) -> Result<Arc<str>, Rejection> {
        Ok(self.services.store.subject_by(kind, name, value).await?.ok_or(GuardFailure::SubjectUnknown)?)
    }

    async fn user_with(&self, guard: &Arc<Guard>, credential: Credential) -> Result<User, Rejection> {
        let mut user = User { guard: guard.clone(), credential, subject: None, replacement: None };
        // An unlinked `sub` is the provider's own name for someone, and must not pick up a stored subject's props.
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

/// Accepts Laravel's `id|token` too. What cannot be one of the gateway's tokens never reaches the store.
pub fn opaque_hash(presented: &[u8]) -> Result<TokenHash, GuardFailure> {
    let token = match memchr::memchr(b'|', presented) {
        Some(bar) if bar > 0 && presented[..bar].iter().all(u8::is_ascii_digit) => &presented[bar + 1..],
        _ => presented,
    };
    if token.len() != issue::TOKEN_LENGTH || !token.iter().all(u8::is_ascii_alphanumeric) {
        return Err(GuardFailure::Credential(Stale::Malformed));
    }
    Ok(TokenHash::of(token))
}

fn of_guard(token: Option<Arc<Token>>, guard: &Guard, kind: &str) -> Result<Arc<Token>, GuardFailure> {
    let token = token.ok_or(Stale::Unknown).and_then(|token| token.check_is(&guard.name, None, kind).map(|()| token));
    token.map_err(GuardFailure::Credential)
}

//! Auto-refresh: a JWT near its end is traded, once, for a new one.

use std::sync::Arc;

use jiff::Timestamp;

use super::user::Credential;
use super::{Claims, User};
use crate::auth::{Judge, successor_seal};
use crate::clock;
use crate::config;
use crate::rejection::{GuardFailure, Rejection, Stale};
use crate::secret::{ExposeSecret, Seal, Secret};
use crate::store::{Earlier, Exchange, Exchanged, Spending, Token};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Renewal {
    NotDue,
    /// Within `threshold` of its expiry. It is admitted whether or not it can be renewed.
    Due,
    /// In its grace period. It is admitted only with its renewal.
    Required,
}

impl Renewal {
    pub fn of(config: &config::Guard, claims: &Claims, now: Timestamp) -> Self {
        match &config.auto_refresh {
            Some(_) if now >= clock::after(claims.expires_at, config.clock_skew()) => Self::Required,
            Some(auto) if now >= clock::before(claims.expires_at, auto.threshold) => Self::Due,
            _ => Self::NotDue,
        }
    }
}

/// The JWT that an earlier exchange stored.
pub(super) fn open_jwt(seal: &Seal, sealed: &[u8]) -> Result<Secret, GuardFailure> {
    let token = seal.open(sealed, "").and_then(|token| String::from_utf8(token).ok());
    token.map(Secret::from).ok_or(GuardFailure::Credential(Stale::Spent))
}

impl User {
    /// A JWT's claims, with its stored record or a new one.
    pub(super) fn jwt(&self, now: Timestamp) -> Option<(&Claims, Arc<Token>)> {
        let Credential::Jwt { claims, record } = &self.credential else { return None };
        Some((claims, record.clone().unwrap_or_else(|| Arc::new(claims.new_record(&self.guard, now)))))
    }

    /// The same claims with the subject's current props.
    pub(super) fn next_jwt(
        &self,
        claims: &Claims,
        record: &Token,
        expires_at: Timestamp,
        now: Timestamp,
    ) -> (Secret, Token) {
        let props = self.subject.as_ref().and_then(|subject| subject.props.as_ref());
        self.guard.mint_jwt(record, claims.all.clone(), props, expires_at, now)
    }
}

impl Judge<'_> {
    /// The JWT that replaces `presented`, if there is to be one. A dry run says so with an empty one.
    pub async fn renew(&self, user: &User, presented: &[u8]) -> Result<Option<Secret>, Rejection> {
        let Some((claims, record)) = user.jwt(self.now) else { return Ok(None) };
        match (Renewal::of(&user.guard.config, claims, self.now), self.trade_jwt(user, claims, record, presented)) {
            (Renewal::NotDue, _) => Ok(None),
            (Renewal::Required, trade) => trade.await.map(Some),
            (Renewal::Due, trade) => match trade.await {
                Err(revoked @ Rejection::Guard(GuardFailure::Credential(Stale::Revoked))) => Err(revoked),
                traded => Ok(traded.ok()),
            },
        }
    }

    async fn trade_jwt(
        &self,
        user: &User,
        claims: &Claims,
        record: Arc<Token>,
        presented: &[u8],
    ) -> Result<Secret, Rejection> {
        let (config, seal) = (&user.guard.config, successor_seal(presented));
        let leeway = config.auto_refresh.as_ref().map(|auto| auto.cache_ttl).unwrap_or_default();
        if let Some(spent_at) = record.spent_at {
            let successor = record.successor.as_deref().filter(|_| self.now < clock::after(spent_at, leeway));
            return Ok(open_jwt(&seal, successor.ok_or(GuardFailure::Credential(Stale::Spent))?)?);
        }
        let expires_at = clock::whole_seconds(user.guard.expiry(&record, config.access_ttl, self.now));
        if expires_at <= claims.expires_at.max(self.now) {
            return Err(GuardFailure::SessionEnded.into());
        }
        if self.dry_run {
            return Ok(Secret::default());
        }
        let (token, fresh) = user.next_jwt(claims, &record, expires_at, self.now);
        let spending = Spending { successor: seal.seal(token.expose_secret().as_bytes(), ""), earlier: Earlier::Stay };
        let exchange = Exchange {
            presented: record,
            fresh: vec![fresh],
            spending: Some(spending),
            leeway,
            reuse_revokes: false,
            now: self.now,
        };
        match self.exchange(exchange).await? {
            Exchanged::Done => Ok(token),
            Exchanged::Resumed(sealed) | Exchanged::Repeated(sealed) => Ok(open_jwt(&seal, &sealed)?),
            Exchanged::Refused(stale) => Err(GuardFailure::Credential(stale).into()),
        }
    }
}

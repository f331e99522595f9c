//! The decision: who is calling, and whether the route admits them. Knows neither Pingora nor SQL.

pub mod guard;
mod identity;
mod limits;
mod shadow;
pub mod tcx;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::HeaderMap;
use jiff::Timestamp;

use self::guard::{Guard, Guards};
pub use self::identity::{Identity, IdentityHeader};
use crate::config::{self, Config, Mode, Replay, Signature, TcxType};
use crate::memory::{Memory, PassClaim};
use crate::params::BodyKind;
use crate::rejection::{Fault, GuardFailure, Rejection, Stale, TcxFailure};
use crate::secret::{Seal, Secret};
use crate::store::{App, Exchange, Exchanged, Store, StoreError};
use crate::telemetry::METRICS;

/// What the decision may ask of a request.
pub trait Request: Send {
    fn headers(&self) -> &HeaderMap;

    /// Without its `?`.
    fn query(&self) -> &[u8];

    /// The whole body, unless it is longer than `limit`. It is read on the first call.
    fn body(&mut self, limit: usize) -> impl Future<Output = Result<Bytes, Rejection>> + Send;
}

/// What outlives a reload.
pub struct Services {
    pub store: Store,
    pub memory: Memory,
}

/// One route's rules. What the route leaves to `[limits]`, `[tcx]` or its upstream is resolved here, once.
pub struct Policy {
    pub name: String,
    /// The route as it is written.
    pub route: config::Route,
    pub max_body: Option<usize>,
    pub upstream_timeout: Duration,
    pub signature: Signature,
    pub replay: Replay,
    /// Whether the upstream gets the client's credentials.
    pub forwards_credentials: bool,
    alternatives: Vec<Alternative>,
}

struct Alternative {
    types: Option<&'static [TcxType]>,
    guard: Option<Arc<Guard>>,
}

impl Policy {
    pub fn new(route: &config::Route, config: &Config, guards: &Guards) -> Self {
        let mut alternatives = Vec::new();
        for requirement in route.auth.requirements() {
            let guard = requirement.guard.as_ref().map(|name| guards[name].clone());
            alternatives.push(Alternative { types: requirement.app, guard });
        }
        Self {
            name: route.name(),
            route: route.clone(),
            max_body: route.max_body.unwrap_or(config.limits.max_body),
            upstream_timeout: route.timeout.unwrap_or(config.upstreams[&route.upstream].timeout),
            signature: route.signature.unwrap_or(config.tcx.signature),
            replay: route.replay.unwrap_or(config.tcx.replay),
            forwards_credentials: route.forward_credentials || route.mode == Mode::Shadow,
            alternatives,
        }
    }

    pub fn guards(&self) -> impl Iterator<Item = &Guard> {
        self.alternatives.iter().filter_map(|alternative| alternative.guard.as_deref())
    }
}

/// What came to light on the way to a verdict, whichever it was.
#[derive(Default)]
pub struct Evidence {
    /// The stored app that the request named.
    pub app: Option<Arc<App>>,
    /// How far a verified `tcx_datetime` is ahead of the clock.
    pub ahead_seconds: Option<i64>,
    pub replayed: bool,
    /// The pass that this request has used up.
    claimed_pass: Option<PassClaim>,
    /// A JWT that replaces the one presented. The client must get it, whatever else happens.
    pub refreshed: Option<Secret>,
}

/// Decides one request, at one instant.
#[derive(Clone, Copy)]
pub struct Judge<'a> {
    pub services: &'a Services,
    pub config: &'a Config,
    pub now: Timestamp,
    pub client: IpAddr,
    /// Leaves no trace: nothing is spent, counted or noted.
    pub dry_run: bool,
}

impl Judge<'_> {
    /// Tries the route's alternatives in order. A fault ends the search: it must not change who the caller is.
    pub async fn decide(
        &self,
        policy: &Policy,
        request: &mut impl Request,
        evidence: &mut Evidence,
    ) -> Result<Identity, Rejection> {
        if policy.alternatives.is_empty() {
            return Ok(Identity::anonymous());
        }
        // A pass is checked once, however many alternatives want it: a second check would be a replay.
        let mut app_verdict = None;
        let mut closest: Option<((bool, Progress), Rejection)> = None;
        for Alternative { types, guard } in &policy.alternatives {
            let mut app = None;
            let attempt = async {
                if let Some(types) = types {
                    let kind = tcx::presented_type(request.headers(), types)?;
                    let verdict = match &app_verdict {
                        Some(verdict) => verdict,
                        None => &*app_verdict.insert(self.check_app(kind, policy, request, evidence).await),
                    };
                    app = Some((verdict.clone()?, kind));
                }
                match guard {
                    Some(guard) => self.check_user(guard, policy, request, evidence).await.map(Some),
                    None if policy.route.abilities.is_some() => Err(GuardFailure::AbilityMissing.into()),
                    None => Ok(None),
                }
            };
            match attempt.await {
                Ok(user) => {
                    let identity = Identity::new(app, user);
                    return self.check_rate(policy, &identity).await.map(|()| identity);
                }
                Err(rejection) if !rejection.is_failed_authentication() => return Err(rejection),
                Err(rejection) => {
                    let progress = (app.is_some() && guard.is_some(), Progress::of(&rejection));
                    closest = closest.filter(|(best, _)| *best >= progress).or(Some((progress, rejection)));
                }
            }
        }
        Err(closest.map_or(Fault::Internal.into(), |(_, rejection)| rejection))
    }

    /// A request that failed before it was forwarded did not happen, so the client may send its pass again.
    pub async fn release_pass_after(&self, rejection: &Rejection, evidence: &mut Evidence) {
        if let Rejection::Fault(_) = rejection
            && let Some(claim) = evidence.claimed_pass.take()
        {
            self.services.memory.release(claim).await;
        }
    }

    /// The body, if its type is one that holds parameters.
    pub async fn parameter_body(
        &self,
        request: &mut impl Request,
        limit: usize,
        malformed: impl Into<Rejection>,
    ) -> Result<Option<(BodyKind, Bytes)>, Rejection> {
        let Some(kind) = BodyKind::of(request.headers()).map_err(|error| Rejection::of_params(error, malformed))?
        else {
            return Ok(None);
        };
        Ok(Some((kind, request.body(limit).await?)))
    }

    /// Trades a token in the store, and raises the alarm if that shows that it was stolen.
    async fn exchange(&self, exchange: Exchange) -> Result<Exchanged, Rejection> {
        let token = exchange.presented.clone();
        let outcome = self.services.store.exchange(exchange).await?;
        if outcome == Exchanged::Refused(Stale::Reused) {
            METRICS.token_reuse.with_label_values(&[&token.guard]).inc();
            let (guard, owner, family) = (token.guard.as_str(), token.owner.as_str(), token.family);
            tracing::warn!(guard, owner, %family, client = %self.client, "refresh token reuse: its family is revoked");
        }
        Ok(outcome)
    }

    fn later(&self, duration: Duration) -> Timestamp {
        crate::clock::after(self.now, duration)
    }
}

/// What a spent token gave is kept under a key that only its holder can derive.
fn successor_seal(token: &[u8]) -> Seal {
    Seal::new(token, "successor")
}

/// How far a failed alternative got. The answer is for the credential that got furthest.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Progress {
    NothingPresented,
    /// What was presented is most likely meant for another alternative.
    OtherShape,
    Unrecognised,
    Recognised,
    LacksAbility,
}

impl Progress {
    fn of(rejection: &Rejection) -> Self {
        use GuardFailure::{AbilityMissing, Credential, JwtAlgorithm, JwtSignature};
        match rejection {
            Rejection::Tcx(TcxFailure::HeadersMissing) | Rejection::Guard(Credential(Stale::Missing)) => {
                Self::NothingPresented
            }
            Rejection::Tcx(TcxFailure::TypeNotAdmitted)
            | Rejection::Guard(Credential(Stale::Malformed) | JwtAlgorithm) => Self::OtherShape,
            Rejection::Guard(Credential(Stale::Unknown | Stale::Foreign) | JwtSignature) => Self::Unrecognised,
            Rejection::Guard(AbilityMissing) => Self::LacksAbility,
            _ => Self::Recognised,
        }
    }
}

/// Runs `work` here if its input is small, and otherwise where it holds up no other request.
pub async fn without_stalling<T: Send + 'static>(
    bytes: usize,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Fault> {
    if bytes <= 64 << 10 {
        return Ok(work());
    }
    tokio::task::spawn_blocking(work).await.map_err(|error| {
        tracing::error!(%error, "a blocking task failed");
        Fault::Internal
    })
}

/// The store has logged the cause.
impl From<StoreError> for Rejection {
    fn from(_: StoreError) -> Self {
        Fault::StoreUnavailable.into()
    }
}

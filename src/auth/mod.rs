//! Authentication: who is calling, and whether the route accepts them. It depends on neither
//! Pingora nor SQL.

pub mod cors;
pub mod guard;
mod identity;
pub mod limiter;
mod rate_limits;
pub mod tcx;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::HeaderMap;
use jiff::Timestamp;

use self::guard::{Guard, Guards};
use self::identity::AuthenticatedApp;
pub use self::identity::{Identity, IdentityHeader};
use self::limiter::{Limiter, PassClaim};
use self::tcx::stamp::Skew;
use crate::config;
use crate::config::{Config, CredentialSource, Mode, Replay, Signature, TcxType};
use crate::http::Head;
use crate::http::params::{BodyKind, ParameterBody};
use crate::http::rejection::{Fault, GuardFailure, Rejection, TcxFailure, TokenProblem};
use crate::net::tls::clients::ClientCertificate;
use crate::routing::path;
use crate::store::{App, Exchange, Exchanged, Finding, ShadowEvent, Store, StoreError};
use crate::telemetry::METRICS;
use crate::util::secret::{Seal, Secret};

/// What authentication may ask of a request.
pub trait Request: Send {
    fn head(&self) -> Head<'_>;

    fn headers(&self) -> &HeaderMap {
        self.head().headers
    }

    /// Without its `?`.
    fn query(&self) -> &[u8] {
        path::query_of(self.head().target)
    }

    fn client_certificate(&self) -> ClientCertificate<'_>;

    /// The whole body, unless it is longer than `limit`. It is read on the first call.
    fn body(&mut self, limit: usize) -> impl Future<Output = Result<Bytes, Rejection>> + Send;
}

/// The state that authentication needs and that outlives a reload.
pub struct Services {
    pub store: Store,
    pub limiter: Limiter,
}

/// One route's rules. What the route leaves to `[limits]`, `[tcx]` or its upstream is resolved
/// here, once.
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
            alternatives.push(Alternative {
                types: requirement.app,
                guard,
            });
        }
        Self {
            name: route.name(),
            route: route.clone(),
            max_body: route.max_body.unwrap_or(config.limits.max_body),
            upstream_timeout: route
                .timeout
                .unwrap_or(config.upstreams[&route.upstream].timeout),
            signature: route.signature.unwrap_or(config.tcx.signature),
            replay: route.replay.unwrap_or(config.tcx.replay),
            forwards_credentials: route.forward_credentials || route.mode == Mode::Shadow,
            alternatives,
        }
    }

    /// Whether a guard reads its credential from this WebSocket subprotocol.
    pub fn is_credential_protocol(&self, protocol: &[u8]) -> bool {
        self.guards().any(|guard| match &guard.config.source {
            CredentialSource::WebSocketProtocol(prefix) => protocol.starts_with(prefix.as_bytes()),
            _ => false,
        })
    }

    pub fn guards(&self) -> impl Iterator<Item = &Guard> {
        self.alternatives
            .iter()
            .filter_map(|alternative| alternative.guard.as_deref())
    }
}

/// What authentication has learnt about a request, whether it succeeded or not.
#[derive(Default)]
pub struct AuthDetails {
    /// The stored app that the request named.
    pub app: Option<Arc<App>>,
    /// How far a verified timestamp is from the clock.
    pub skew: Option<Skew>,
    pub replayed: bool,
    /// The pass that this request has used up.
    claimed_pass: Option<PassClaim>,
    /// A JWT that replaces the one presented. The client must get it, whatever else happens.
    pub refreshed: Option<Secret>,
}

/// Authenticates one request, from one address, at one instant. Only it can make an [`Identity`]
/// that names a caller, and a failure of the store or of a provider always gives a [`Rejection`].
#[derive(Clone, Copy)]
pub struct Authenticator<'a> {
    pub services: &'a Services,
    pub config: &'a Config,
    pub now: Timestamp,
    pub client: IpAddr,
    /// For `explain`: nothing is spent, counted or recorded.
    pub dry_run: bool,
}

impl Authenticator<'_> {
    /// Tries the route's alternatives in order. A fault ends the search: it must not change who the
    /// caller is.
    pub async fn authenticate(
        &self,
        policy: &Policy,
        request: &mut impl Request,
        details: &mut AuthDetails,
    ) -> Result<Identity, Rejection> {
        if policy.alternatives.is_empty() {
            return Ok(Identity::anonymous());
        }
        // A pass is checked once, however many alternatives want it: a second check would be a
        // replay.
        let mut app_verdict = None;
        let mut closest: Option<FailedAlternative> = None;
        for alternative in &policy.alternatives {
            let rejection = match self
                .try_alternative(alternative, policy, request, &mut app_verdict, details)
                .await
            {
                Ok(identity) => {
                    self.check_rate(policy, &identity).await?;
                    return Ok(identity);
                }
                Err(rejection) if rejection.is_failed_authentication() => rejection,
                Err(rejection) => return Err(rejection),
            };
            let guard = alternative.guard.as_ref().map(|guard| guard.name.as_str());
            tracing::debug!(
                guard,
                reason = rejection.label(),
                "an entry of the route's auth failed"
            );
            let failed = FailedAlternative::new(alternative, rejection);
            if closest
                .as_ref()
                .is_none_or(|closest| failed.got_further_than(closest))
            {
                closest = Some(failed);
            }
        }
        Err(closest.map_or(Fault::Internal.into(), |failed| failed.rejection))
    }

    async fn try_alternative(
        &self,
        alternative: &Alternative,
        policy: &Policy,
        request: &mut impl Request,
        app_verdict: &mut Option<Result<Arc<App>, Rejection>>,
        details: &mut AuthDetails,
    ) -> Result<Identity, Rejection> {
        let mut app = None;
        if let Some(types) = alternative.types {
            let tcx_type = tcx::presented_type(request.headers(), types)?;
            let verdict = match app_verdict {
                Some(verdict) => verdict,
                None => {
                    app_verdict.insert(self.check_app(tcx_type, policy, request, details).await)
                }
            };
            app = Some(AuthenticatedApp {
                app: verdict.clone()?,
                tcx_type,
            });
        }
        let user = match &alternative.guard {
            Some(guard) => Some(self.check_user(guard, policy, request, details).await?),
            None if policy.route.abilities.is_some() => {
                return Err(GuardFailure::AbilityMissing.into());
            }
            None if !policy.route.claims.is_empty() => {
                return Err(GuardFailure::ClaimNotAllowed.into());
            }
            None => None,
        };
        Ok(Identity::new(app, user))
    }

    /// Adds to what `report` shows.
    pub fn record_finding(
        &self,
        route: &str,
        details: &AuthDetails,
        finding: Finding,
        detail: String,
    ) {
        if !self.dry_run {
            let app = details
                .app
                .as_ref()
                .map(|app| app.id.to_string())
                .unwrap_or_default();
            self.services.store.note_shadow_event(ShadowEvent {
                app,
                route: route.to_owned(),
                finding,
                detail,
            });
        }
    }

    /// A request that failed before it was forwarded did not happen, so the client may send its
    /// pass again.
    pub async fn release_pass_after(&self, rejection: &Rejection, details: &mut AuthDetails) {
        if let Rejection::Fault(_) = rejection
            && let Some(claim) = details.claimed_pass.take()
        {
            self.services.limiter.release(claim).await;
        }
    }

    /// The body, if its type is one that holds parameters.
    pub async fn parameter_body(
        &self,
        request: &mut impl Request,
        limit: usize,
        malformed: impl Into<Rejection>,
    ) -> Result<Option<ParameterBody>, Rejection> {
        let Some(kind) = BodyKind::of(request.headers())
            .map_err(|error| Rejection::of_params(error, malformed))?
        else {
            return Ok(None);
        };
        Ok(Some(ParameterBody {
            kind,
            bytes: request.body(limit).await?,
        }))
    }

    /// Exchanges a token in the store. Reuse of a spent one suggests theft, and is logged and
    /// counted.
    async fn exchange(&self, exchange: Exchange) -> Result<Exchanged, Rejection> {
        let token = exchange.presented.clone();
        let outcome = self.services.store.exchange(exchange).await?;
        if outcome == Exchanged::Refused(TokenProblem::Reused) {
            METRICS.token_reuse.with_label_values(&[&token.guard]).inc();
            let guard = token.guard.as_str();
            let owner = token.owner.as_str();
            let family = token.family;
            tracing::warn!(
                guard,
                owner,
                %family,
                client = %self.client,
                "refresh token reuse: its family is revoked"
            );
        }
        Ok(outcome)
    }

    fn later(&self, duration: Duration) -> Timestamp {
        crate::util::clock::after(self.now, duration)
    }
}

/// The key for the stored response to a refresh. Only the holder of the spent token can derive it.
fn successor_seal(token: &[u8]) -> Seal {
    Seal::new(token, "successor")
}

/// When every alternative fails, the client is told about the one that got furthest.
struct FailedAlternative {
    /// Whether it needs an app and a user, and only the user failed.
    has_valid_app: bool,
    rejection: Rejection,
}

impl FailedAlternative {
    fn new(alternative: &Alternative, rejection: Rejection) -> Self {
        let needs_both = alternative.types.is_some() && alternative.guard.is_some();
        Self {
            has_valid_app: needs_both && matches!(rejection, Rejection::Guard(_)),
            rejection,
        }
    }

    fn got_further_than(&self, other: &Self) -> bool {
        (self.has_valid_app, Progress::of(&self.rejection))
            > (other.has_valid_app, Progress::of(&other.rejection))
    }
}

/// How far a credential got, from least to most.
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
        use GuardFailure::{CertificateUnseen, Credential, JwtAlgorithm, JwtSignature};
        match rejection {
            Rejection::Tcx(TcxFailure::HeadersMissing)
            | Rejection::Guard(Credential(TokenProblem::Missing) | CertificateUnseen) => {
                Self::NothingPresented
            }
            Rejection::Tcx(TcxFailure::TypeNotAdmitted)
            | Rejection::Guard(Credential(TokenProblem::Malformed) | JwtAlgorithm) => {
                Self::OtherShape
            }
            Rejection::Guard(
                Credential(TokenProblem::Unknown | TokenProblem::Foreign) | JwtSignature,
            ) => Self::Unrecognised,
            Rejection::Guard(GuardFailure::Misdirected) => Self::OtherShape,
            Rejection::Guard(failure) if failure.is_forbidden() => Self::LacksAbility,
            _ => Self::Recognised,
        }
    }
}

/// Runs `work` here if its input is small, and otherwise where it holds up no other request.
pub async fn offload_if_large<T: Send + 'static>(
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

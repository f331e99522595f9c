//! The rules about an app that hold however it authenticates.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;

use super::limiter::{Key, PassClaim};
use super::{AuthDetails, Authenticator, Policy};
use crate::config::{Mode, Network, Replay};
use crate::http::rejection::{Fault, Rejection, TcxFailure};
use crate::store::{App, AppState, fold};
use crate::telemetry::METRICS;
use crate::util::clock;

impl Authenticator<'_> {
    /// The app with this id, if it may use `scheme`, from this address, on this route.
    pub(super) async fn usable_app(
        &self,
        id: &[u8],
        scheme: &str,
        policy: Option<&Policy>,
        details: &mut AuthDetails,
    ) -> Result<Arc<App>, Rejection> {
        let Ok(id) = str::from_utf8(id) else {
            return Err(TcxFailure::AppUnknown.into());
        };
        let app = self
            .services
            .store
            .app(id)
            .await?
            .ok_or(TcxFailure::AppUnknown)?;
        details.app = Some(app.clone());
        let own = &app.policy;
        let failure = match app.state() {
            AppState::Inactive => TcxFailure::AppInactive,
            AppState::Suspended => TcxFailure::AppSuspended,
            AppState::Deleted => TcxFailure::AppDeleted,
            _ if !own.schemes().any(|allowed| allowed == scheme) => TcxFailure::SchemeNotAllowed,
            _ if !own.addresses.is_empty() && !Network::any_holds(&own.addresses, self.client) => {
                TcxFailure::AddressNotAllowed
            }
            _ if !own.routes.is_empty()
                && policy.is_some_and(|policy| !own.routes.contains(&policy.name)) =>
            {
                TcxFailure::RouteNotAllowed
            }
            AppState::Active => return Ok(app),
        };
        Err(failure.into())
    }

    /// The app's own setting, or else `usual`. `None` if what it signs need not be remembered.
    pub(super) fn replay_setting(
        &self,
        app: &App,
        usual: Replay,
        policy: Option<&Policy>,
    ) -> Option<Replay> {
        let replay = app.policy.replay.unwrap_or(usual);
        let is_shadow = policy.is_some_and(|policy| policy.route.mode == Mode::Shadow);
        (!self.dry_run && (replay != Replay::Off || is_shadow)).then_some(replay)
    }

    /// Remembers a verified signature by `digest`, and returns whether to reject it as a replay.
    /// `stamp_ends` is when its timestamp stops being accepted.
    pub(super) async fn rejects_as_replay(
        &self,
        app: &App,
        replay: Replay,
        digest: &[u8],
        stamp_ends: Option<Timestamp>,
        details: &mut AuthDetails,
    ) -> Result<bool, Fault> {
        let tcx = &self.config.tcx;
        let stamp_ends =
            stamp_ends.map_or(self.now, |end| clock::after(end, Duration::from_secs(1)));
        let until = self.later(tcx.replay_window).max(stamp_ends);
        let claim = PassClaim::new(Key::of(&[fold(&app.id).as_bytes(), digest]));
        let is_first = self
            .services
            .limiter
            .is_first_use(claim, self.now, until, tcx.replay_capacity)
            .await;
        details.claimed_pass = (is_first == Ok(true)).then_some(claim);
        if is_first == Ok(false) {
            details.replayed = true;
            METRICS.replayed_passes.inc();
        }
        Ok(replay == Replay::Reject && !is_first?)
    }

    pub(super) fn note_old_key_use(&self, app: &App) {
        if !self.dry_run {
            self.services.store.note_old_key_use(app);
        }
    }
}

//! What a route does with its verdict: enforces it, or only records it for `report`.

use super::{Evidence, Identity, Judge, Policy, Request};
use crate::config::Mode;
use crate::rejection::{Refusal, Rejection};
use crate::store::{Finding, Sighting};

impl Judge<'_> {
    /// The identity to forward with, and the rejection that shadow mode overruled, if any.
    pub async fn admit(
        &self,
        policy: &Policy,
        request: &mut impl Request,
        evidence: &mut Evidence,
    ) -> Result<(Identity, Option<Rejection>), Rejection> {
        let verdict = self.decide(policy, request, evidence).await;
        if evidence.replayed {
            self.note(&policy.name, evidence, Finding::ReusedPass, String::new());
        }
        if policy.route.mode == Mode::Enforce {
            return match verdict {
                Ok(identity) => Ok((identity, None)),
                Err(rejection) => Err(self.limit_failures(rejection, policy.route.failed_auth_limit).await),
            };
        }

        if let Some(skew) = evidence.ahead_seconds.map(rounded_skew).filter(|&skew| skew != 0) {
            self.note(&policy.name, evidence, Finding::ClockSkew, skew.to_string());
        }
        match verdict {
            Ok(identity) => {
                self.note(&policy.name, evidence, Finding::Passed, String::new());
                Ok((identity, None))
            }
            // No whole request is left to forward.
            Err(broken @ Rejection::Request(Refusal::BodyUnreadable | Refusal::BodyTimeout)) => Err(broken),
            Err(rejection) => {
                self.note(&policy.name, evidence, Finding::Failed, rejection.label().into());
                Ok((Identity::anonymous(), Some(rejection)))
            }
        }
    }

    pub(super) fn note(&self, route: &str, evidence: &Evidence, finding: Finding, detail: String) {
        let app = evidence.app.as_ref().map(|app| app.id.to_string()).unwrap_or_default();
        self.services.store.note_sighting(Sighting { app, route: route.to_owned(), finding, detail });
    }
}

/// Few distinct values: none within the default limit, then the nearest quarter of an hour, as zones have, up to a day.
fn rounded_skew(ahead: i64) -> i64 {
    match ahead.abs() {
        ..=300 => 0,
        301..600 => 600 * ahead.signum(),
        far => (far.min(86_400) + 450) / 900 * 900 * ahead.signum(),
    }
}

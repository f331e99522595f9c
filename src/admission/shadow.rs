//! Shadow mode: a route records its verdicts for `report`, and does not enforce them.

use crate::auth::{AuthDetails, Authenticator, Identity, Policy};
use crate::config::Mode;
use crate::http::rejection::{Refusal, Rejection};
use crate::store::Finding;

/// Whether the request is forwarded in spite of `rejection`.
pub fn overrules(policy: &Policy, rejection: &Rejection) -> bool {
    let is_body_lost = matches!(
        rejection,
        Rejection::Request(Refusal::BodyUnreadable | Refusal::BodyTimeout)
    );
    policy.route.mode == Mode::Shadow && !is_body_lost
}

/// Records what `report` shows. A reused pass is recorded in either mode.
pub fn record(
    authenticator: Authenticator<'_>,
    policy: &Policy,
    verdict: &Result<Identity, Rejection>,
    details: &AuthDetails,
) {
    let record =
        |finding, detail| authenticator.record_finding(&policy.name, details, finding, detail);
    if details.replayed {
        record(Finding::ReusedPass, String::new());
    }
    if policy.route.mode == Mode::Enforce {
        return;
    }
    if let Some(skew) = details
        .ahead_seconds
        .map(rounded_skew)
        .filter(|&skew| skew != 0)
    {
        record(Finding::ClockSkew, skew.to_string());
    }
    match verdict {
        Ok(_) => record(Finding::Passed, String::new()),
        Err(rejection) if overrules(policy, rejection) => {
            record(Finding::Failed, rejection.label().into())
        }
        Err(_) => {}
    }
}

/// Keeps the number of distinct values small: 0 within the default limit of five minutes, then the
/// nearest quarter of an hour, as time zones have, up to a day.
fn rounded_skew(ahead: i64) -> i64 {
    match ahead.abs() {
        ..=300 => 0,
        301..600 => 600 * ahead.signum(),
        far => (far.min(86_400) + 450) / 900 * 900 * ahead.signum(),
    }
}

//! Keeps a certificate for `tls.acme`. Every node follows the store, and one at a time orders.

pub mod challenge;
mod client;
mod order;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use jiff::Timestamp;
use sha2::{Digest, Sha256};
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use self::order::Orderer;
use crate::config::{Acme, Config};
use crate::net::tls::certificates::{Certificate, Ordered};
use crate::net::tls::{pem, private_key};
use crate::state::{Gateway, Snapshot};
use crate::store::{OrderSchedule, Store};
use crate::telemetry::{METRICS, Throttle};
use crate::util::clock;
use crate::util::encoding;
use crate::util::secret::{ExposeSecret, Secret};

const CERTIFICATES: &str = "certificate/";
const SHORTEST_WAIT: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_secs(60);
/// A node that orders says so this far ahead, and again at each third of it. If it dies, another
/// takes over.
const LEASE: Duration = Duration::from_secs(15);
const ORDER_TIMEOUT: Duration = Duration::from_mins(3);
const FIRST_RETRY: Duration = Duration::from_secs(2);
/// Authorities allow only a few failed validations an hour.
const FIRST_RETRY_AFTER_REFUSAL: Duration = Duration::from_mins(1);
const LONGEST_RETRY: Duration = Duration::from_hours(1);
/// Let's Encrypt's limits are by the week.
const LONGEST_ASKED_PAUSE: Duration = Duration::from_hours(7 * 24);

/// Installs the stored certificate, and then renews it in the background. The returned signal is
/// for a reload, which ends any wait.
pub async fn start(gateway: Arc<Gateway>) -> Arc<Notify> {
    let snapshot = gateway.snapshot.load_full();
    if let Some(renewal) = Renewal::of(&snapshot, &gateway.services.store)
        && let Err(error) = renewal.install_stored().await
    {
        tracing::warn!(error = format!("{error:#}"), "cannot read the certificate");
    }
    let reloaded = Arc::new(Notify::new());
    tokio::spawn(run(gateway, reloaded.clone()));
    reloaded
}

async fn run(gateway: Arc<Gateway>, reloaded: Arc<Notify>) {
    static LOG: Throttle = Throttle::every(60);
    let mut ignores_backoff = false;
    loop {
        let snapshot = gateway.snapshot.load_full();
        let wait = match Renewal::of(&snapshot, &gateway.services.store) {
            Some(renewal) => renewal.step(ignores_backoff).await,
            None => Ok(LONGEST_WAIT),
        };
        drop(snapshot);
        let wait = wait.unwrap_or_else(|error| {
            if LOG.allows() {
                tracing::error!(error = format!("{error:#}"), "cannot renew the certificate");
            }
            SHORTEST_WAIT
        });
        let wait = wait.clamp(SHORTEST_WAIT, LONGEST_WAIT);
        ignores_backoff = timeout(wait, reloaded.notified()).await.is_ok();
    }
}

struct Renewal<'a> {
    config: &'a Acme,
    file: &'a Config,
    store: &'a Store,
    ordered: &'a Ordered,
    /// The certificate's name in the store. Other domains or another authority make another one.
    id: String,
}

impl<'a> Renewal<'a> {
    fn of(snapshot: &'a Snapshot, store: &'a Store) -> Option<Self> {
        let config = snapshot.config.tls.acme.as_ref()?;
        Some(Self {
            config,
            file: &snapshot.config,
            store,
            ordered: snapshot.certificates.ordered.as_ref()?,
            id: id_of(&config.directory, &config.domains().join(" ")),
        })
    }

    /// Orders if that is due and this node's turn. Returns how long there is nothing to do.
    async fn step(&self, ignores_backoff: bool) -> anyhow::Result<Duration> {
        if let Some(wait) = self.install_stored().await? {
            return Ok(wait);
        }
        let claim = move |schedule: &mut OrderSchedule| {
            let now = Timestamp::now();
            let is_free = schedule.busy_until.max(schedule.barred_until) <= now
                && (ignores_backoff || schedule.retry_at <= now);
            if is_free {
                schedule.busy_until = clock::after(now, LEASE);
            }
            (is_free, schedule.clone())
        };
        let (is_own_turn, schedule) = self.store.edit_order_schedule(&self.id, claim).await?;
        self.ordered
            .last_error
            .store(schedule.last_error.map(Arc::new));
        if !is_own_turn {
            return Ok(until(schedule.retry_at));
        }
        // Another node may have finished between the look and the claim.
        if self.install_stored().await?.is_none() {
            let mut asked_pause = None;
            let result = tokio::select! {
                result = self.order(&mut asked_pause) => result,
                error = self.hold_lease() => Err(error),
            };
            self.record(result, asked_pause).await?;
        }
        Ok(self.install_stored().await?.unwrap_or_default())
    }

    /// Returns the time until its renewal, or `None` if that is due.
    async fn install_stored(&self) -> anyhow::Result<Option<Duration>> {
        let mut others = Vec::new();
        for (id, pem) in self.store.acme_secrets(CERTIFICATES).await? {
            let certificate = Arc::new(parse(&pem)?);
            if id == self.id {
                let wait = Some(until(renewal_time(&certificate))).filter(|wait| !wait.is_zero());
                self.ordered.certificate.store(Some(certificate));
                if wait.is_some() {
                    self.ordered.last_error.store(None);
                }
                return Ok(wait);
            }
            others.push(certificate);
        }
        // After a change of `domains`, the earlier certificate serves until the new one is there.
        if self.ordered.certificate.load().is_none() {
            let latest = others.into_iter().max_by_key(|other| other.expires_at);
            self.ordered.certificate.store(latest);
        }
        Ok(None)
    }

    async fn order(&self, asked_pause: &mut Option<Duration>) -> anyhow::Result<()> {
        let orderer = Orderer::new(self.config, self.file, self.store)?;
        let pem = timeout(ORDER_TIMEOUT, orderer.certificate()).await;
        *asked_pause = orderer.asked_pause();
        orderer.close_challenges().await;
        let pem = pem.context("the authority is too slow")??;
        let certificate = match parse(&pem).and_then(check_is_not_due) {
            Ok(certificate) => certificate,
            Err(error) => return orderer.forget_order().await.and(Err(error)),
        };
        let name = format!("{CERTIFICATES}{}", self.id);
        self.store.save_acme_secret(&name, pem).await?;
        tracing::info!(expires_at = %certificate.expires_at, "got a certificate");
        orderer.forget_order().await
    }

    /// Returns only if the store fails, when another node may take over.
    async fn hold_lease(&self) -> anyhow::Error {
        loop {
            sleep(LEASE / 3).await;
            let extend = |schedule: &mut OrderSchedule| {
                schedule.busy_until = clock::after(Timestamp::now(), LEASE);
            };
            if let Err(error) = self.store.edit_order_schedule(&self.id, extend).await {
                return error.into();
            }
        }
    }

    /// Ends the lease, and after a failure says when to try again.
    async fn record(
        &self,
        result: anyhow::Result<()>,
        asked_pause: Option<Duration>,
    ) -> anyhow::Result<()> {
        let label = if result.is_ok() { "success" } else { "failure" };
        METRICS.acme_orders.with_label_values(&[label]).inc();
        let Err(error) = result else {
            let clear = |schedule: &mut OrderSchedule| *schedule = OrderSchedule::default();
            return Ok(self.store.edit_order_schedule(&self.id, clear).await?);
        };
        let message = format!("{error:#}");
        tracing::error!(error = message, "cannot get a certificate");
        let first_retry = if client::is_outage(&error) {
            FIRST_RETRY
        } else {
            FIRST_RETRY_AFTER_REFUSAL
        };
        let postpone = move |schedule: &mut OrderSchedule| {
            let asked_pause = asked_pause.unwrap_or_default().min(LONGEST_ASKED_PAUSE);
            let pause = backoff(first_retry, schedule.failures).max(asked_pause);
            *schedule = OrderSchedule {
                retry_at: clock::after(Timestamp::now(), pause),
                barred_until: clock::after(Timestamp::now(), asked_pause),
                failures: schedule.failures.saturating_add(1),
                last_error: Some(message),
                ..OrderSchedule::default()
            };
        };
        Ok(self.store.edit_order_schedule(&self.id, postpone).await?)
    }
}

fn id_of(directory: &str, detail: &str) -> String {
    encoding::hex(&Sha256::digest(format!("{directory} {detail}"))[..16])
}

/// `text` has the key and the chain.
fn parse(text: &Secret) -> anyhow::Result<Certificate> {
    let sections = pem::sections(text.expose_secret().as_bytes())
        .context("the certificate is not valid PEM")?;
    let chain = pem::certificates(&sections).context("expected a certificate")?;
    let pair = private_key::pair(chain, &sections).context("expected the certificate's key")?;
    Certificate::new(pair)
}

/// Otherwise a wrong clock would have one ordered after another.
fn check_is_not_due(certificate: Certificate) -> anyhow::Result<Certificate> {
    anyhow::ensure!(
        renewal_time(&certificate) > Timestamp::now(),
        "the new certificate is due for renewal already: check this machine's clock"
    );
    Ok(certificate)
}

/// When a third of its life is left.
fn renewal_time(certificate: &Certificate) -> Timestamp {
    let life = certificate
        .expires_at
        .duration_since(certificate.valid_from);
    clock::before(certificate.expires_at, life.unsigned_abs() / 3)
}

fn until(instant: Timestamp) -> Duration {
    instant
        .duration_since(Timestamp::now())
        .try_into()
        .unwrap_or_default()
}

fn backoff(first: Duration, earlier_failures: u32) -> Duration {
    first
        .saturating_mul(2_u32.saturating_pow(earlier_failures))
        .min(LONGEST_RETRY)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pause_doubles_up_to_an_hour() {
        let pauses =
            [0, 1, 5, 11, u32::MAX].map(|failures| backoff(FIRST_RETRY, failures).as_secs());
        assert_eq!(pauses, [2, 4, 64, 3_600, 3_600]);
    }
}

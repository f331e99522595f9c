//! The memory that a fleet shares. Each call is one atomic command with a deadline.

mod client;

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use jiff::Timestamp;
use redis::aio::MultiplexedConnection;
use redis::{RedisResult, Script};
use tokio::sync::Semaphore;

use self::client::{Client, Command, Failure};
use super::{Key, Limit, PassClaim, SharedQuota};
use crate::config::Config;
use crate::util::encoding;

static CLAIM: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("claim.lua")));
static QUOTA: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("quota.lua")));
static RATE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("rate.lua")));
static RELEASE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("release.lua")));

/// Claims that are being taken back in the background. Past this many, a pass stays used.
static RELEASES: Semaphore = Semaphore::const_new(1024);
const RELEASE_ATTEMPTS: usize = 30;
const RELEASE_PAUSE: Duration = Duration::from_millis(300);

pub struct Redis {
    client: Arc<Client>,
}

impl Redis {
    pub fn new(config: &Config) -> anyhow::Result<Option<Self>> {
        Ok(Client::new(config)?.map(|client| Self {
            client: Arc::new(client),
        }))
    }

    pub async fn refuse_cluster(&self) -> anyhow::Result<()> {
        self.client.refuse_cluster().await
    }

    /// Whether each pass is new. `None` if Redis did not say.
    pub async fn claim(&self, claims: &[PassClaim], now: Timestamp) -> Option<Vec<bool>> {
        let reply = match *claims {
            [claim] => {
                let reply = self.client.call(&Claim { claim, now }).await;
                reply.map(|is_new| vec![is_new])
            }
            _ => self.client.call(&ClaimAll { claims, now }).await,
        };
        match reply {
            Ok(are_new) => Some(are_new).filter(|are_new| are_new.len() == claims.len()),
            // The passes may be stored all the same, and the client will send them again.
            Err(Failure::Lost(_)) => {
                for &claim in claims {
                    self.release_later(claim);
                }
                None
            }
            Err(Failure::Paused | Failure::Refused(_)) => None,
        }
    }

    pub async fn release(&self, claim: PassClaim) {
        if let Err(Failure::Paused | Failure::Lost(_)) = self.client.call(&Release(claim)).await {
            self.release_later(claim);
        }
    }

    /// Each limit's debt. `None` if Redis did not say.
    pub async fn count(&self, limits: &[Limit]) -> Option<Vec<Duration>> {
        let debts = self.client.call(&Count(limits)).await.ok()?;
        (debts.len() == limits.len())
            .then(|| debts.into_iter().map(Duration::from_micros).collect())
    }

    /// Whether `change` was added. `None` if Redis did not say.
    pub async fn use_quota(&self, quota: &SharedQuota, change: i8) -> Option<bool> {
        self.client.call(&UseQuota { quota, change }).await.ok()
    }

    fn release_later(&self, claim: PassClaim) {
        let Ok(permit) = RELEASES.try_acquire() else {
            return;
        };
        let client = self.client.clone();
        tokio::spawn(async move {
            for _ in 0..RELEASE_ATTEMPTS {
                tokio::time::sleep(RELEASE_PAUSE).await;
                if let Ok(()) | Err(Failure::Refused(_)) = client.call(&Release(claim)).await {
                    break;
                }
            }
            drop(permit);
        });
    }
}

/// One pass, as nearly every request has, needs no script.
struct Claim {
    claim: PassClaim,
    now: Timestamp,
}

impl Command for Claim {
    type Output = bool;

    async fn run(
        &self,
        mut connection: MultiplexedConnection,
        is_retry: bool,
    ) -> RedisResult<bool> {
        let name = name("pass", self.claim.pass);
        let mut set = redis::cmd("SET");
        set.arg(&name)
            .arg(self.claim.id)
            .arg("NX")
            .arg("PX")
            .arg(lifetime_millis(self.claim, self.now));
        let is_new = set
            .query_async::<Option<String>>(&mut connection)
            .await?
            .is_some();
        if is_new || !is_retry {
            return Ok(is_new);
        }
        // The first attempt may have stored it, and lost only the reply.
        let holder: Option<u64> = redis::cmd("GET")
            .arg(&name)
            .query_async(&mut connection)
            .await?;
        Ok(holder == Some(self.claim.id))
    }
}

struct ClaimAll<'a> {
    claims: &'a [PassClaim],
    now: Timestamp,
}

impl Command for ClaimAll<'_> {
    type Output = Vec<bool>;

    async fn run(&self, mut connection: MultiplexedConnection, _: bool) -> RedisResult<Vec<bool>> {
        let mut script = CLAIM.prepare_invoke();
        for &claim in self.claims {
            script
                .key(name("pass", claim.pass))
                .arg(claim.id)
                .arg(lifetime_millis(claim, self.now));
        }
        script.invoke_async(&mut connection).await
    }
}

fn lifetime_millis(claim: PassClaim, now: Timestamp) -> u64 {
    claim.until.duration_since(now).unsigned_abs().as_millis() as u64 + 1
}

struct Release(PassClaim);

impl Command for Release {
    type Output = ();

    async fn run(&self, mut connection: MultiplexedConnection, _: bool) -> RedisResult<()> {
        RELEASE
            .key(name("pass", self.0.pass))
            .arg(self.0.id)
            .invoke_async(&mut connection)
            .await
    }
}

/// A retry may count one request twice, which errs on the side of the limit.
struct Count<'a>(&'a [Limit]);

impl Command for Count<'_> {
    /// In microseconds.
    type Output = Vec<u64>;

    async fn run(&self, mut connection: MultiplexedConnection, _: bool) -> RedisResult<Vec<u64>> {
        let mut script = RATE.prepare_invoke();
        for Limit { key, rate } in self.0 {
            script
                .key(name("rate", *key))
                .arg(rate.period.as_micros() as u64)
                .arg(rate.count);
        }
        script.invoke_async(&mut connection).await
    }
}

/// A retry may count one request twice, as for a rate.
struct UseQuota<'a> {
    quota: &'a SharedQuota,
    change: i8,
}

impl Command for UseQuota<'_> {
    type Output = bool;

    async fn run(&self, mut connection: MultiplexedConnection, _: bool) -> RedisResult<bool> {
        QUOTA
            .key(name("quota", self.quota.key))
            .arg(self.change)
            .arg(self.quota.count)
            .arg(self.quota.used)
            .arg(SharedQuota::LIFETIME.as_millis() as u64)
            .invoke_async(&mut connection)
            .await
    }
}

fn name(kind: &str, key: Key) -> String {
    format!("tcx-gateway:{kind}:{}", encoding::hex(key.0))
}

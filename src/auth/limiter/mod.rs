//! What the gateway remembers only for a while: passes seen, and requests counted. Per node, or
//! shared in Redis.

mod rate;
mod redis;
mod replay;

use std::time::Duration;

use jiff::Timestamp;
use sha2::{Digest, Sha256};

use self::rate::Buckets;
use self::redis::Redis;
use self::replay::Passes;
use crate::config::{Config, Rate};
use crate::http::rejection::Fault;

/// A fixed-size name for something to remember, whatever clients put in its parts.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Key([u8; 16]);

impl Key {
    pub fn of(parts: &[&[u8]]) -> Self {
        let framed = |hash: Sha256, part: &&[u8]| {
            hash.chain_update((part.len() as u32).to_le_bytes())
                .chain_update(part)
        };
        let hash: [u8; 32] = parts.iter().fold(Sha256::new(), framed).finalize().into();
        Self(std::array::from_fn(|index| hash[index]))
    }
}

/// One request's use of a pass.
#[derive(Clone, Copy)]
pub struct PassClaim {
    pass: Key,
    /// Tells this request's entry in Redis from that of a replay.
    id: u64,
}

impl PassClaim {
    pub fn new(pass: Key) -> Self {
        Self {
            pass,
            id: fastrand::u64(..),
        }
    }
}

/// Apart, so that failures from many addresses cannot push out a caller's count.
#[derive(Clone, Copy)]
pub enum Counted {
    Requests,
    Failures,
}

pub struct Limiter {
    redis: Option<Redis>,
    passes: Passes,
    requests: Buckets,
    failures: Buckets,
}

impl Limiter {
    pub fn new(config: &Config) -> anyhow::Result<Self> {
        Ok(Self {
            redis: Redis::new(config)?,
            passes: Passes::default(),
            requests: Buckets::new(),
            failures: Buckets::new(),
        })
    }

    /// Fails if Redis answers, and is of a kind that cannot be used.
    pub async fn check(&self) -> anyhow::Result<()> {
        match &self.redis {
            Some(redis) => redis.refuse_cluster().await,
            None => Ok(()),
        }
    }

    /// Whether the pass is new. If so it is remembered `until` then; of two claims that race, one
    /// is told so.
    pub async fn is_first_use(
        &self,
        claim: PassClaim,
        now: Timestamp,
        until: Timestamp,
        capacity: usize,
    ) -> Result<bool, Fault> {
        let Some(redis) = &self.redis else {
            return self
                .passes
                .is_first_use(claim.pass, now, until, capacity)
                .ok_or(Fault::ReplayMemoryFull);
        };
        let window = until.duration_since(now).unsigned_abs();
        Box::pin(redis.claim(claim, window))
            .await
            .ok_or(Fault::ReplayUnavailable)
    }

    /// Takes back a claim that succeeded, so that the pass can be sent again.
    pub async fn release(&self, claim: PassClaim) {
        match &self.redis {
            Some(redis) => Box::pin(redis.release(claim)).await,
            None => self.passes.forget(claim.pass),
        }
    }

    /// Counts one event of `who`, or says how long until one is allowed.
    pub async fn count(&self, what: Counted, who: &[&[u8]], rate: Rate) -> Result<(), Duration> {
        // With the rate in the key, a changed limit does not inherit the old one's debt.
        let rate_parts = [
            &[what as u8][..],
            &rate.count.to_le_bytes(),
            &rate.period.as_millis().to_le_bytes(),
        ];
        let key = Key::of(&[&rate_parts[..], who].concat());
        if let Some(redis) = &self.redis
            && let Some(verdict) = Box::pin(redis.count(key, rate)).await
        {
            return verdict;
        }
        match what {
            Counted::Requests => self.requests.count(key, rate),
            Counted::Failures => self.failures.count(key, rate),
        }
    }
}

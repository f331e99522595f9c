//! What the gateway remembers only for a while: passes seen, and requests counted. Per node, or shared in Redis.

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
use crate::rejection::Fault;

/// A fixed-size name for something to remember, whatever clients put in its parts.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Key([u8; 16]);

impl Key {
    pub fn of(parts: &[&[u8]]) -> Self {
        let framed =
            |hash: Sha256, part: &&[u8]| hash.chain_update((part.len() as u32).to_le_bytes()).chain_update(part);
        let hash: [u8; 32] = parts.iter().fold(Sha256::new(), framed).finalize().into();
        Self(std::array::from_fn(|index| hash[index]))
    }
}

/// Apart, so that failures from many addresses cannot push out a caller's count.
#[derive(Clone, Copy)]
pub enum Counted {
    Requests,
    Failures,
}

pub struct Memory {
    redis: Option<Redis>,
    passes: Passes,
    requests: Buckets,
    failures: Buckets,
}

impl Memory {
    pub fn new(config: &Config) -> anyhow::Result<Self> {
        Ok(Self {
            redis: Redis::new(config)?,
            passes: Passes::default(),
            requests: Buckets::new(),
            failures: Buckets::new(),
        })
    }

    /// Whether `pass` is new. If so it is remembered `until` then; of two that race, one is told so.
    pub async fn is_first_use(
        &self,
        pass: Key,
        now: Timestamp,
        until: Timestamp,
        capacity: usize,
    ) -> Result<bool, Fault> {
        match &self.redis {
            Some(redis) => Box::pin(redis.is_first_use(pass, until.duration_since(now).unsigned_abs()))
                .await
                .ok_or(Fault::ReplayUnavailable),
            None => self.passes.is_first_use(pass, now, until, capacity).ok_or(Fault::ReplayMemoryFull),
        }
    }

    /// Counts one event of `who`, or says how long until one is allowed.
    pub async fn count(&self, what: Counted, who: &[&[u8]], rate: Rate) -> Result<(), Duration> {
        // With the rate in the key, a changed limit does not inherit the old one's debt.
        let rate_parts = [&[what as u8][..], &rate.count.to_le_bytes(), &rate.period.as_millis().to_le_bytes()];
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

//! The change log: how a write in one process reaches the caches of all.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use super::cache::Cache;
use super::sql::{Connection, Database, Lock, Row, values};
use super::workers::{self, Link};
use super::{Result, StoreError, TokenHash};

/// Past this many changes in one commit, a cache is better off starting again.
const MAX_CHANGES: usize = 20_000;
/// Entries that pruning leaves. A follower that is further behind empties its cache.
const KEPT: i64 = 200_000;
const PAGE: i64 = 5_000;
const RETRY: Duration = Duration::from_millis(100);

#[derive(Clone, Debug, PartialEq)]
pub enum Change {
    App(String),
    Token(TokenHash),
    Subject(String),
    Handle(String),
    Everything,
}

impl Change {
    fn columns(&self) -> (&'static str, &[u8]) {
        match self {
            Self::App(id) => ("app", id.as_bytes()),
            Self::Token(hash) => ("token", &hash.0),
            Self::Subject(id) => ("subject", id.as_bytes()),
            Self::Handle(key) => ("handle", key.as_bytes()),
            Self::Everything => ("everything", &[]),
        }
    }

    /// An entry that cannot be read may have meant anything.
    fn from_columns(kind: &str, key: Vec<u8>) -> Self {
        let change = match kind {
            "app" => String::from_utf8(key).ok().map(Self::App),
            "token" => key.try_into().ok().map(TokenHash).map(Self::Token),
            "subject" => String::from_utf8(key).ok().map(Self::Subject),
            "handle" => String::from_utf8(key).ok().map(Self::Handle),
            _ => None,
        };
        change.unwrap_or(Self::Everything)
    }
}

#[derive(Default)]
pub struct Changes(Vec<Change>);

impl Changes {
    pub fn push(&mut self, change: Change) {
        if change == Change::Everything || self.0.len() == MAX_CHANGES {
            self.0 = vec![Change::Everything];
        } else if self.0.first() != Some(&Change::Everything) {
            self.0.push(change);
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Change> {
        self.0.iter()
    }
}

/// A transaction's last step. The lock lasts until the commit, so numbers are handed out in the order of commits,
/// and a follower can never read past an entry that has yet to appear.
pub fn append(db: &mut dyn Connection, changes: &Changes) -> Result<()> {
    if changes.0.is_empty() {
        return Ok(());
    }
    db.lock("changes", Lock::Exclusive)?;
    let numbered = changes.iter().map(Change::columns).zip(latest(db)? + 1..);
    let rows: Vec<_> = numbered.map(|((kind, key), seq)| values![seq, kind, key.to_vec()].to_vec()).collect();
    db.insert_rows("INSERT INTO changes (seq, kind, key)", &rows, "")?;
    db.announce_change()
}

pub fn prune(db: &mut dyn Connection) -> Result<()> {
    let oldest_kept = latest(db)? - KEPT;
    db.execute("DELETE FROM changes WHERE seq < ?1", &values![oldest_kept]).map(drop)
}

fn latest(db: &mut dyn Connection) -> Result<i64> {
    let latest = db.one("SELECT max(seq) FROM changes", &[], Row::take)?;
    latest.ok_or_else(|| StoreError::unavailable("the change log is empty"))
}

/// Keeps `cache` in step with the log for as long as the cache lives.
pub fn follow(database: &Arc<dyn Database>, cache: Weak<Cache>) -> Result<()> {
    workers::spawn("store-follow", database, move |link: &mut Link| {
        let mut seen = None;
        while let Some(cache) = cache.upgrade() {
            let round = link.with(|db| {
                let asked = Instant::now();
                catch_up(db, &cache, &mut seen)?;
                cache.mark_current(asked);
                if cache.set_failing(false) {
                    tracing::info!("the store answers again");
                }
                db.wait_for_change()
            });
            if let Err(error) = round {
                if cache.set_failing(true) {
                    tracing::error!(%error, "cannot read the store's changes");
                }
                std::thread::sleep(RETRY);
            }
        }
    })
    .map(drop)
}

/// `seen` is the last entry applied. It is read again each time: if it is gone or different, the log was pruned past
/// it or the database was restored, and what was missed is unknown.
fn catch_up(db: &mut dyn Connection, cache: &Cache, seen: &mut Option<(i64, Change)>) -> Result<()> {
    loop {
        let from = match seen {
            Some((seq, _)) => *seq,
            None => latest(db)?,
        };
        let entry = |row: &mut Row| Ok((row.take()?, Change::from_columns(&row.take::<String>()?, row.take()?)));
        let sql = "SELECT seq, kind, key FROM changes WHERE seq >= ?1 ORDER BY seq LIMIT ?2";
        let mut page = db.all(sql, &values![from, PAGE], entry)?;
        match seen {
            Some(last) if page.first() != Some(last) => {
                *seen = None;
                continue;
            }
            Some(_) => page.iter().skip(1).for_each(|(_, change)| cache.forget(change)),
            None => cache.forget(&Change::Everything),
        }
        let is_last_page = page.len() < PAGE as usize;
        *seen = page.pop();
        if is_last_page {
            return Ok(());
        }
    }
}

//! The threads that talk to the database, so that no proxy thread does. Writes that queue up share one commit.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender};
use jiff::Timestamp;
use tokio::sync::oneshot;

use super::cache::Cache;
use super::changes::{self, Change, Changes};
use super::sql::{Connection, Database, Value, values};
use super::{Result, StoreError};

/// Jobs that may wait for each kind of worker. Past that the store is, for the caller, not answering.
const QUEUE: usize = 16_384;

pub struct Sizes {
    pub readers: usize,
    pub writers: usize,
    pub commit_batch: usize,
}

pub struct Workers {
    reads: Sender<ReadJob>,
    writes: Sender<Box<dyn WriteJob>>,
    timeout: Duration,
    // Dropped after the senders, whose end stops the threads.
    _threads: Joined,
}

type ReadJob = Box<dyn FnOnce(&mut Link) + Send>;

impl Workers {
    pub fn start(database: &Arc<dyn Database>, cache: &Arc<Cache>, sizes: &Sizes, timeout: Duration) -> Result<Self> {
        let (reads, read_queue) = crossbeam_channel::bounded::<ReadJob>(QUEUE);
        let (writes, write_queue) = crossbeam_channel::bounded(QUEUE);
        let mut threads = Vec::new();
        for _ in 0..sizes.readers {
            let queue = read_queue.clone();
            threads.push(spawn("store-read", database, move |link| queue.iter().for_each(|job| job(link)))?);
        }
        for _ in 0..sizes.writers {
            let (queue, cache, batch) = (write_queue.clone(), cache.clone(), sizes.commit_batch);
            threads.push(spawn("store-write", database, move |link| write_batches(link, &queue, &cache, batch))?);
        }
        Ok(Self { reads, writes, timeout, _threads: Joined(threads) })
    }

    pub async fn read<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut dyn Connection) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        let job: ReadJob = Box::new(move |link| {
            if !reply.is_closed() {
                drop(reply.send(link.with(job)));
            }
        });
        self.wait(self.reads.try_send(job).is_ok(), answer).await
    }

    /// Runs `job` atomically, and returns once it is durable and this process's cache has heard of it.
    pub async fn write<T: Send + 'static>(
        &self,
        actor: Option<Arc<str>>,
        job: impl FnOnce(&mut Tx<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        let job = Box::new(Pending { actor, job: Some(job), output: None, reply });
        self.wait(self.writes.try_send(job).is_ok(), answer).await
    }

    async fn wait<T>(&self, queued: bool, answer: oneshot::Receiver<Result<T>>) -> Result<T> {
        if !queued {
            return Err(StoreError::unavailable("too many calls are waiting"));
        }
        let answer = tokio::time::timeout(self.timeout, answer).await.ok().and_then(std::result::Result::ok);
        answer
            .unwrap_or_else(|| Err(StoreError::unavailable("no answer in time: the database is locked, busy or away")))
    }
}

pub fn spawn(
    name: &str,
    database: &Arc<dyn Database>,
    work: impl FnOnce(&mut Link) + Send + 'static,
) -> Result<JoinHandle<()>> {
    let database = database.clone();
    let thread = std::thread::Builder::new().name(name.into());
    thread.spawn(move || work(&mut Link { database, connection: None })).map_err(StoreError::unavailable)
}

/// Lets a command's connections close before it exits, which folds SQLite's log into its file.
struct Joined(Vec<JoinHandle<()>>);

impl Drop for Joined {
    fn drop(&mut self) {
        self.0.drain(..).for_each(|thread| drop(thread.join()));
    }
}

/// A connection that is opened when needed, and dropped after any fault, so that the next job starts clean.
pub struct Link {
    database: Arc<dyn Database>,
    connection: Option<Box<dyn Connection>>,
}

impl Link {
    pub fn with<T>(&mut self, job: impl FnOnce(&mut dyn Connection) -> Result<T>) -> Result<T> {
        let open = self.connection.take().and_then(|mut connection| connection.is_open().then_some(connection));
        let mut connection = open.map_or_else(|| self.database.connect(), Ok)?;
        let result = job(&mut *connection);
        if !matches!(result, Err(StoreError::Unavailable(_))) {
            self.connection = Some(connection);
        }
        result
    }
}

/// One operation's share of a transaction.
pub struct Tx<'a> {
    db: &'a mut (dyn Connection + 'a),
    changes: Changes,
    actor: Option<Arc<str>>,
}

impl Tx<'_> {
    /// Tells every cache to forget something once this commits.
    pub fn changed(&mut self, change: Change) {
        self.changes.push(change);
    }

    /// Runs a statement that returns the hash of each token that it changes, and counts them.
    pub fn change_tokens(&mut self, sql: &str, params: &[Value]) -> Result<u64> {
        let mut count = 0;
        self.db.for_each(sql, params, &mut |mut row| {
            count += 1;
            row.take().map(|hash| self.changes.push(Change::Token(hash)))
        })?;
        Ok(count)
    }

    /// Records an operator's action with the change itself. The gateway's own work has no actor, and no entry.
    pub fn audit(&mut self, action: &str, target: &str) -> Result<()> {
        let Some(actor) = self.actor.as_deref() else { return Ok(()) };
        let entry = values![Timestamp::now(), actor, action, target];
        self.db.execute("INSERT INTO audit (at, actor, action, target) VALUES (?1, ?2, ?3, ?4)", &entry).map(drop)
    }
}

impl<'a> Deref for Tx<'a> {
    type Target = dyn Connection + 'a;

    fn deref(&self) -> &Self::Target {
        self.db
    }
}

impl DerefMut for Tx<'_> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        self.db
    }
}

trait WriteJob: Send {
    fn is_abandoned(&self) -> bool;
    /// `Ok(None)` when the job declined, and its work must be undone.
    fn run(&mut self, db: &mut dyn Connection) -> Result<Option<Changes>>;
    fn finish(self: Box<Self>, committed: Result<()>);
}

struct Pending<F, T> {
    actor: Option<Arc<str>>,
    job: Option<F>,
    output: Option<Result<T>>,
    reply: oneshot::Sender<Result<T>>,
}

impl<F: FnOnce(&mut Tx<'_>) -> Result<T> + Send, T: Send> WriteJob for Pending<F, T> {
    fn is_abandoned(&self) -> bool {
        self.reply.is_closed()
    }

    fn run(&mut self, db: &mut dyn Connection) -> Result<Option<Changes>> {
        // Its caller may have given up while the lock was awaited, and was told that nothing happened.
        let Some(job) = self.job.take().filter(|_| !self.reply.is_closed()) else { return Ok(None) };
        let mut tx = Tx { db, changes: Changes::default(), actor: self.actor.take() };
        match self.output.insert(job(&mut tx)) {
            Ok(_) => Ok(Some(tx.changes)),
            Err(fault @ StoreError::Unavailable(_)) => Err(fault.clone()),
            Err(_) => Ok(None),
        }
    }

    fn finish(self: Box<Self>, committed: Result<()>) {
        if let Some(answer) = committed.err().map(Err).or(self.output) {
            drop(self.reply.send(answer));
        }
    }
}

fn write_batches(link: &mut Link, queue: &Receiver<Box<dyn WriteJob>>, cache: &Cache, batch_size: usize) {
    for first in queue {
        let waiting = std::iter::once(first).chain(queue.try_iter());
        let mut batch: Vec<_> = waiting.filter(|job| !job.is_abandoned()).take(batch_size).collect();
        if batch.is_empty() {
            continue;
        }
        let committed =
            link.with(|db| commit(db, &mut batch)).map(|changes| changes.iter().for_each(|c| cache.forget(c)));
        batch.into_iter().for_each(|job| job.finish(committed.clone()));
    }
}

fn commit(db: &mut dyn Connection, batch: &mut [Box<dyn WriteJob>]) -> Result<Changes> {
    db.begin_write()?;
    let mut changes = Changes::default();
    if let [only] = batch {
        let Some(own) = only.run(db)? else { return db.script("ROLLBACK").map(|()| changes) };
        changes = own;
    } else {
        for job in batch {
            db.execute("SAVEPOINT job", &[])?;
            match job.run(db)? {
                Some(own) => own.iter().for_each(|change| changes.push(change.clone())),
                None => db.execute("ROLLBACK TO job", &[]).map(drop)?,
            }
            db.execute("RELEASE job", &[])?;
        }
    }
    changes::append(db, &changes)?;
    db.script("COMMIT")?;
    Ok(changes)
}

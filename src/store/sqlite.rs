//! SQLite: one file, in WAL mode, synced on every commit.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::{Duration, Instant};

use rusqlite::config::DbConfig;
use rusqlite::types::{Assign, ValueRef};
use rusqlite::{ErrorCode, OpenFlags, ToSql, params_from_iter};

use super::sql::{Connection, Database, Lock, Row, Value};
use super::{Result, StoreError};
use crate::files;

pub const MIGRATIONS: &[&str] = &[
    include_str!("../../migrations/0001_apps_and_tokens.sql"),
    include_str!("../../migrations/0002_subjects.sql"),
    include_str!("../../migrations/0003_imports_and_audit.sql"),
];

/// How often the change log is read. Another process's change takes effect within about this time.
const POLL_INTERVAL: Duration = Duration::from_millis(20);

pub struct Sqlite {
    path: PathBuf,
    timeout: Duration,
}

impl Sqlite {
    /// Creates the file if it is absent. Nothing does so later: an empty store would call every credential wrong.
    pub fn create(path: PathBuf, timeout: Duration) -> Result<Self> {
        match files::create_private(&path) {
            Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(StoreError::unavailable(error)),
            _ => Ok(Self::existing(path, timeout)),
        }
    }

    pub fn existing(path: PathBuf, timeout: Duration) -> Self {
        Self { path, timeout }
    }

    fn open(&self) -> Result<rusqlite::Connection> {
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let mut connection = rusqlite::Connection::open_with_flags(&self.path, flags)?;
        // SQLite's own handler backs off to 100 ms, which loses every race against a busy writer.
        thread_local!(static PATIENCE: std::cell::Cell<u128> = const { std::cell::Cell::new(0) });
        PATIENCE.set(self.timeout.as_millis());
        connection.busy_handler(Some(|attempts| {
            sleep(Duration::from_millis(1));
            u128::try_from(attempts).is_ok_and(|attempts| attempts < PATIENCE.get())
        }))?;
        connection.set_prepared_statement_cache_capacity(64);
        // Otherwise a statement with a parameter in its LIMIT is compiled again for each run.
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
        connection.execute_batch("PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 67108864")?;
        // Hashes fall all over their index. With SQLite's defaults, each page is written many times over.
        connection.execute_batch("PRAGMA cache_size = -8000; PRAGMA wal_autocheckpoint = 10000")?;
        Ok(connection)
    }

    /// Writes a consistent copy to the empty file `target`, while others go on writing.
    pub fn backup(&self, target: &Path) -> Result<()> {
        let target = target.to_str().ok_or_else(|| StoreError::Invalid("the backup's path is not UTF-8".into()))?;
        self.open()?.execute("VACUUM INTO ?1", [target])?;
        Ok(())
    }
}

impl Database for Sqlite {
    fn connect(&self) -> Result<Box<dyn Connection>> {
        let mut connection = self.open()?;
        // Before WAL is switched on, which would alter a file that is not ours.
        connection.schema_version()?;
        // Two processes that switch at once are told "busy" without any waiting.
        let deadline = Instant::now() + self.timeout;
        while let Err(error) = connection.pragma_update(None, "journal_mode", "wal") {
            if error.sqlite_error_code() != Some(ErrorCode::DatabaseBusy) || Instant::now() > deadline {
                return Err(error.into());
            }
            sleep(Duration::from_millis(5));
        }
        Ok(Box::new(connection))
    }

    fn migrations(&self) -> &'static [&'static str] {
        MIGRATIONS
    }
}

impl Connection for rusqlite::Connection {
    fn for_each(&mut self, sql: &str, params: &[Value], visit: &mut dyn FnMut(Row) -> Result<()>) -> Result<()> {
        let mut statement = self.prepare_cached(sql)?;
        let width = statement.column_count();
        let mut rows = statement.query(params_from_iter(params))?;
        while let Some(row) = rows.next()? {
            let values = (0..width).map(|column| match row.get_ref(column)? {
                ValueRef::Null => Ok(Value::Null),
                ValueRef::Integer(number) => Ok(Value::Integer(number)),
                ValueRef::Blob(bytes) => Ok(Value::Blob(bytes.to_vec())),
                ValueRef::Text(_) | ValueRef::Real(_) => row.get(column).map(Value::Text),
            });
            visit(Row::new(values.collect::<rusqlite::Result<_>>()?))?;
        }
        Ok(())
    }

    fn execute(&mut self, sql: &str, params: &[Value]) -> Result<u64> {
        Ok(self.prepare_cached(sql)?.execute(params_from_iter(params))? as u64)
    }

    fn insert(&mut self, sql: &str, params: &[Value]) -> Result<Option<i64>> {
        // RETURNING would build a temporary table for each row.
        Ok((Connection::execute(self, sql, params)? == 1).then(|| self.last_insert_rowid()))
    }

    fn script(&mut self, sql: &str) -> Result<()> {
        Ok(self.execute_batch(sql)?)
    }

    fn begin_write(&mut self) -> Result<()> {
        self.script("BEGIN IMMEDIATE")
    }

    fn lock(&mut self, _name: &str, _lock: Lock) -> Result<()> {
        // A writer has the whole file to itself.
        Ok(())
    }

    fn announce_change(&mut self) -> Result<()> {
        // Followers poll.
        Ok(())
    }

    fn wait_for_change(&mut self) -> Result<()> {
        sleep(POLL_INTERVAL);
        Ok(())
    }

    fn is_open(&mut self) -> bool {
        true
    }

    fn schema_version(&mut self) -> Result<usize> {
        let sql = "SELECT user_version, (SELECT count(*) FROM sqlite_schema) FROM pragma_user_version";
        match self.query_row(sql, [], |row| Ok((row.get::<_, u32>(0)?, row.get::<_, i64>(1)?)))? {
            (0, 1..) => Err(StoreError::unavailable("this is some other program's database; `import` reads Laravel's")),
            (version, _) => Ok(version as usize),
        }
    }

    fn set_schema_version(&mut self, version: usize) -> Result<()> {
        self.script(&format!("PRAGMA user_version = {version}"))
    }

    fn scrub(&mut self) -> Result<()> {
        self.script("VACUUM")?;
        match self.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| row.get::<_, i64>(0))? {
            0 => Ok(()),
            _ => Err(StoreError::unavailable("a reader keeps earlier pages in the write-ahead log")),
        }
    }
}

impl ToSql for Value {
    fn to_sql(&self, target: Assign) -> rusqlite::Result<()> {
        match self {
            Self::Null => target.assign_null(),
            Self::Integer(number) => target.assign_int(*number),
            Self::Text(text) => target.assign_transient_text(text),
            Self::Blob(bytes) => target.assign_transient_blob(bytes),
        }
    }
}

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> Self {
        Self::unavailable(error)
    }
}

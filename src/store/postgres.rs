//! PostgreSQL: each of the store's threads drives one connection, and no call waits without a deadline.

use std::collections::HashMap;
use std::error::Error;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::sync::Notify;
use tokio_postgres::config::{Host, SslMode};
use tokio_postgres::types::{FromSql, IsNull, ToSql, Type, to_sql_checked};
use tokio_postgres::{Client, Statement};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::sql::{Connection, Database, Lock, Row, Value, values};
use super::{Result, StoreError};
use crate::config::{self, Config};
use crate::secret::{self, ExposeSecret};
use crate::trust;

pub const MIGRATIONS: &[&str] = &[include_str!("../../migrations/postgres/0001_schema.sql")];

/// How long a follower waits for a notification before it asks, to learn whether the server is still there.
const HEARTBEAT: Duration = Duration::from_secs(1);

pub struct Postgres {
    config: tokio_postgres::Config,
    tls: MakeRustlsConnect,
    timeout: Duration,
    connect_timeout: Duration,
}

impl Postgres {
    /// `None` if the store is a file.
    pub fn configured(file: &Config, timeout: Duration) -> anyhow::Result<Option<Self>> {
        let Config { source, store, .. } = file;
        let Some(url) = &store.url else { return Ok(None) };
        let url = url.resolve(source, "store.url")?;
        // TLS is always verified in full, so libpq's stricter modes mean the same as `require`.
        let url = url
            .expose_secret()
            .replace("sslmode=verify-full", "sslmode=require")
            .replace("sslmode=verify-ca", "sslmode=require");
        let expected = "expected a URL such as postgres://USER:PASSWORD@HOST/DATABASE";
        let config = url.parse().ok().filter(|config: &tokio_postgres::Config| !config.get_hosts().is_empty());
        let mut config = config.ok_or_else(|| source.problem("store.url", expected))?;
        // libpq's default lets anyone on the path turn TLS off.
        if config.get_ssl_mode() == SslMode::Prefer {
            let is_local = |host: &Host| !matches!(host, Host::Tcp(name) if !config::is_loopback(name));
            let is_local =
                config.get_hosts().iter().all(is_local) && config.get_hostaddrs().iter().all(|ip| ip.is_loopback());
            config.ssl_mode(if is_local { SslMode::Disable } else { SslMode::Require });
        }
        config.application_name("tcx-gateway");
        let mut roots = rustls::RootCertStore::empty();
        if config.get_ssl_mode() != SslMode::Disable {
            roots.add_parsable_certificates(trust::authorities(source, "store.ca_file", store.ca_file.as_deref())?);
        }
        let tls =
            rustls::ClientConfig::builder_with_provider(trust::cryptography()).with_safe_default_protocol_versions()?;
        let tls = tls.with_root_certificates(roots).with_no_client_auth();
        Ok(Some(Self { config, tls: MakeRustlsConnect::new(tls), timeout, connect_timeout: store.timeout.0 }))
    }
}

impl Database for Postgres {
    fn connect(&self) -> Result<Box<dyn Connection>> {
        let runtime =
            tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(StoreError::unavailable)?;
        let mut driver = Driver { runtime: Some(runtime), timeout: self.connect_timeout };
        let (client, mut connection) = driver.wait(self.config.connect(self.tls.clone()))?;
        driver.timeout = self.timeout;
        let changed = Arc::new(Notify::new());
        let wake = changed.clone();
        driver.runtime().spawn(async move {
            let mut messages = stream::poll_fn(|context| connection.poll_message(context));
            while let Some(Ok(_)) = messages.next().await {
                wake.notify_one();
            }
            wake.notify_one();
        });
        let mut session = Session { client, statements: HashMap::new(), changed, listening: false, driver };
        // The server gives up as well, so a node that hangs holds no lock for long. The locks need READ COMMITTED.
        let millis = self.timeout.as_millis().min(i32::MAX as u128);
        session.script(&format!(
            "SET statement_timeout = {millis}; SET idle_in_transaction_session_timeout = {millis};
             SET default_transaction_isolation = 'read committed'"
        ))?;
        Ok(Box::new(session))
    }

    fn migrations(&self) -> &'static [&'static str] {
        MIGRATIONS
    }
}

struct Driver {
    runtime: Option<tokio::runtime::Runtime>,
    timeout: Duration,
}

impl Driver {
    fn runtime(&self) -> &tokio::runtime::Runtime {
        self.runtime.as_ref().expect("taken only on drop")
    }

    fn wait<T>(&self, call: impl Future<Output = std::result::Result<T, tokio_postgres::Error>>) -> Result<T> {
        let answer = self.runtime().block_on(async { tokio::time::timeout(self.timeout, call).await });
        Ok(answer.map_err(|_| StoreError::unavailable("PostgreSQL did not answer in time"))??)
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        // A plain drop would wait for a name look-up that hangs.
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

struct Session {
    client: Client,
    statements: HashMap<String, Statement>,
    changed: Arc<Notify>,
    listening: bool,
    driver: Driver,
}

impl Session {
    fn prepare(&mut self, sql: &str) -> Result<Statement> {
        if let Some(statement) = self.statements.get(sql) {
            return Ok(statement.clone());
        }
        let statement = self.driver.wait(self.client.prepare(&sql.replace('?', "$")))?;
        self.statements.insert(sql.to_owned(), statement.clone());
        Ok(statement)
    }
}

impl Connection for Session {
    fn for_each(&mut self, sql: &str, params: &[Value], visit: &mut dyn FnMut(Row) -> Result<()>) -> Result<()> {
        let statement = self.prepare(sql)?;
        let mut rows = pin!(self.driver.wait(self.client.query_raw(&statement, params))?);
        while let Some(row) = self.driver.wait(rows.try_next())? {
            visit(Row::new((0..row.len()).map(|column| row.try_get(column)).collect::<std::result::Result<_, _>>()?))?;
        }
        Ok(())
    }

    fn execute(&mut self, sql: &str, params: &[Value]) -> Result<u64> {
        let statement = self.prepare(sql)?;
        self.driver.wait(self.client.execute_raw(&statement, params))
    }

    fn insert(&mut self, sql: &str, params: &[Value]) -> Result<Option<i64>> {
        <dyn Connection>::one(self, &format!("{sql} RETURNING id"), params, Row::take)
    }

    fn script(&mut self, sql: &str) -> Result<()> {
        self.driver.wait(self.client.batch_execute(sql))
    }

    fn begin_write(&mut self) -> Result<()> {
        self.script("BEGIN")
    }

    fn lock(&mut self, name: &str, lock: Lock) -> Result<()> {
        let sql = match lock {
            Lock::Shared => "SELECT pg_advisory_xact_lock_shared(?1)",
            Lock::Exclusive => "SELECT pg_advisory_xact_lock(?1)",
        };
        self.execute(sql, &values![secret::fingerprint(name.as_bytes())]).map(drop)
    }

    fn announce_change(&mut self) -> Result<()> {
        self.script("NOTIFY tcx_gateway")
    }

    fn wait_for_change(&mut self) -> Result<()> {
        // Something may have changed between the last read and the start of listening, so the first wait is none.
        if !std::mem::replace(&mut self.listening, true) {
            return self.script("LISTEN tcx_gateway");
        }
        self.driver.runtime().block_on(async { drop(tokio::time::timeout(HEARTBEAT, self.changed.notified()).await) });
        Ok(())
    }

    fn is_open(&mut self) -> bool {
        // One turn to hear that the server has gone, and one for the connection's task to act on it.
        self.driver.runtime().block_on(async {
            tokio::task::yield_now().await;
            tokio::task::yield_now().await;
        });
        !self.client.is_closed()
    }

    fn schema_version(&mut self) -> Result<usize> {
        let db: &mut dyn Connection = self;
        let exists =
            "SELECT count(*) FROM pg_tables WHERE tablename = 'schema_version' AND schemaname = current_schema()";
        if db.one(exists, &[], Row::take)? != Some(true) {
            return Ok(0);
        }
        let version = db.one("SELECT version FROM schema_version", &[], Row::take::<i64>)?;
        version
            .and_then(|version| version.try_into().ok())
            .ok_or_else(|| StoreError::unavailable("schema_version is damaged"))
    }

    fn set_schema_version(&mut self, version: usize) -> Result<()> {
        self.script(&format!("UPDATE schema_version SET version = {version}"))
    }

    fn scrub(&mut self) -> Result<()> {
        self.script("VACUUM FULL apps")
    }
}

type Conversion<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

/// The trait that sends a value demands `Debug`; this one shows nothing.
impl std::fmt::Debug for Value {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Value")
    }
}

impl ToSql for Value {
    fn to_sql(&self, column: &Type, out: &mut BytesMut) -> Conversion<IsNull> {
        match self {
            Self::Null => Ok(IsNull::Yes),
            Self::Integer(number) => number.to_sql_checked(column, out),
            Self::Text(text) => text.to_sql_checked(column, out),
            Self::Blob(bytes) => bytes.to_sql_checked(column, out),
        }
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    to_sql_checked!();
}

impl<'a> FromSql<'a> for Value {
    fn from_sql(column: &Type, raw: &'a [u8]) -> Conversion<Self> {
        match *column {
            Type::INT8 => i64::from_sql(column, raw).map(Self::Integer),
            Type::BYTEA => Vec::from_sql(column, raw).map(Self::Blob),
            _ => String::from_sql(column, raw).map(Self::Text),
        }
    }

    fn from_sql_null(_: &Type) -> Conversion<Self> {
        Ok(Self::Null)
    }

    fn accepts(column: &Type) -> bool {
        matches!(*column, Type::INT8 | Type::BYTEA | Type::TEXT)
    }
}

impl From<tokio_postgres::Error> for StoreError {
    fn from(error: tokio_postgres::Error) -> Self {
        // A server error's detail may quote a row, so only its message is kept.
        match (error.as_db_error(), error.source()) {
            (Some(server), _) => Self::unavailable(format!("PostgreSQL: {}", server.message())),
            (None, Some(cause)) => Self::unavailable(format!("PostgreSQL: {error}: {cause}")),
            (None, None) => Self::unavailable(format!("PostgreSQL: {error}")),
        }
    }
}

//! The memory that a fleet shares. Each call is one atomic command with a deadline; `None` means no answer.

use std::time::{Duration, Instant};

use redis::aio::MultiplexedConnection;
use redis::{Client, RedisResult, Script, TlsCertificates};
use tokio::sync::Mutex;

use super::Key;
use crate::config::{Config, Rate};
use crate::secret::ExposeSecret;
use crate::telemetry::{METRICS, Throttle};

const DEADLINE: Duration = Duration::from_millis(500);
/// After a failure, calls fail at once for this long, so that an outage costs few requests the deadline.
const PAUSE: Duration = Duration::from_millis(250);

pub struct Redis {
    client: Client,
    link: Mutex<Link>,
    rate: Script,
}

enum Link {
    Up(MultiplexedConnection),
    Down { retry_at: Instant },
}

impl Redis {
    pub fn new(config: &Config) -> anyhow::Result<Option<Self>> {
        let Config { source, store, .. } = config;
        let Some(url) = &store.redis else { return Ok(None) };
        let url = url.resolve(source, "store.redis")?;
        let client = match &store.ca_file {
            Some(path) if url.expose_secret().starts_with("rediss:") => {
                let root_cert = Some(source.read_file("store.ca_file", path)?);
                Client::build_with_tls(url.expose_secret(), TlsCertificates { client_tls: None, root_cert })
            }
            _ => Client::open(url.expose_secret()),
        };
        let client = client
            .map_err(|_| source.problem("store.redis", "expected a URL such as redis://HOST:6379 or rediss://HOST"))?;
        let link = Mutex::new(Link::Down { retry_at: Instant::now() });
        Ok(Some(Self { client, link, rate: Script::new(include_str!("rate.lua")) }))
    }

    pub async fn is_first_use(&self, pass: Key, window: Duration) -> Option<bool> {
        let mut set = redis::cmd("SET");
        set.arg(name("pass", pass)).arg(1).arg("NX").arg("PX").arg(window.as_millis() as u64 + 1);
        self.call(async |mut connection| set.query_async::<Option<String>>(&mut connection).await)
            .await
            .map(|set| set.is_some())
    }

    pub async fn count(&self, key: Key, rate: Rate) -> Option<Result<(), Duration>> {
        let mut script = self.rate.key(name("rate", key));
        script.arg(rate.period.as_micros() as u64).arg(rate.count);
        let wait = self.call(async |mut connection| script.invoke_async::<u64>(&mut connection).await).await?;
        Some(if wait == 0 { Ok(()) } else { Err(Duration::from_micros(wait)) })
    }

    async fn call<T>(&self, command: impl AsyncFnOnce(MultiplexedConnection) -> RedisResult<T>) -> Option<T> {
        static LOG: Throttle = Throttle::new();
        let attempt = async {
            let Some(connection) = self.connection().await? else { return Ok(None) };
            command(connection).await.map(Some)
        };
        let error = match tokio::time::timeout(DEADLINE, attempt).await {
            Ok(Ok(Some(answer))) => return Some(answer),
            Ok(Ok(None)) => None,
            Ok(Err(error)) => Some(error.to_string()),
            Err(_) => Some("no answer in time".into()),
        };
        METRICS.redis_errors.inc();
        if let Some(error) = error {
            // Whoever holds the lock is connecting, and will find out for itself.
            if let Ok(mut link) = self.link.try_lock() {
                *link = Link::Down { retry_at: Instant::now() + PAUSE };
            }
            if LOG.allows() {
                tracing::error!(error, "Redis failed");
            }
        }
        None
    }

    async fn connection(&self) -> RedisResult<Option<MultiplexedConnection>> {
        let mut link = self.link.lock().await;
        match &mut *link {
            Link::Up(connection) => Ok(Some(connection.clone())),
            Link::Down { retry_at } if Instant::now() < *retry_at => Ok(None),
            Link::Down { retry_at } => {
                *retry_at = Instant::now() + DEADLINE + PAUSE;
                let connection = self.client.get_multiplexed_async_connection().await?;
                *link = Link::Up(connection.clone());
                Ok(Some(connection))
            }
        }
    }
}

fn name(kind: &str, key: Key) -> String {
    format!("tcx-gateway:{kind}:{}", hex::encode(key.0))
}

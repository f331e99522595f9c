//! What the gateway says about itself: metrics, the access log and its own log.

mod access_log;
mod metrics;
mod routes;
mod sink;

use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, OnceLock};

pub use self::access_log::{AccessLog, Entry};
pub use self::metrics::{METRICS, UpstreamMetrics};
pub use self::routes::{Outcome, RouteMetrics};
use self::sink::Sink;

static EVENTS: OnceLock<Arc<Sink>> = OnceLock::new();

/// Sends the gateway's own events to standard error as JSON lines.
///
/// Pingora's log is not connected: its lines quote whole requests, with their queries and credentials.
pub fn start_logging() -> std::io::Result<()> {
    let sink = Sink::start(Box::new(std::io::stderr()))?;
    let sink = EVENTS.get_or_init(|| sink).clone();
    let events = tracing_subscriber::fmt().json().flatten_event(true).with_target(false).with_writer(sink);
    tracing::subscriber::set_global_default(events.with_max_level(tracing::Level::INFO).finish())
        .map_err(std::io::Error::other)
}

pub fn flush_logging() {
    if let Some(sink) = EVENTS.get() {
        sink.flush_briefly();
    }
}

/// Limits how often an event that every request could cause is logged.
pub struct Throttle {
    period_seconds: i64,
    last_period: AtomicI64,
}

impl Throttle {
    /// At most once a second.
    pub const fn new() -> Self {
        Self::every(1)
    }

    pub const fn every(seconds: i64) -> Self {
        Self { period_seconds: seconds, last_period: AtomicI64::new(0) }
    }

    pub fn allows(&self) -> bool {
        let period = jiff::Timestamp::now().as_second() / self.period_seconds;
        self.last_period.swap(period, Ordering::Relaxed) != period
    }
}

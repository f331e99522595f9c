//! The signal to stop taking work, as connections see it.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use pingora::server::ShutdownWatch;
use tokio::sync::watch;
use tokio::time::Instant;

#[derive(Clone)]
pub struct Drain {
    begin: watch::Sender<bool>,
    pub watch: ShutdownWatch,
    idle_until: Arc<OnceLock<Instant>>,
}

impl Drain {
    pub fn new() -> Self {
        let (begin, watch) = watch::channel(false);
        Self { begin, watch, idle_until: Arc::default() }
    }

    /// An idle connection stays open for `grace`: a request may be on the wire already, and closing would fail it.
    pub fn begin(&self, grace: Duration) {
        self.idle_until.get_or_init(|| Instant::now() + grace);
        self.begin.send_replace(true);
    }

    pub async fn begun(&self) {
        drop(self.watch.clone().wait_for(|&begun| begun).await);
    }

    pub async fn idle_time_is_up(&self) {
        self.begun().await;
        tokio::time::sleep_until(*self.idle_until.get_or_init(Instant::now)).await;
    }
}

//! The signal to stop taking work, as connections see it.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;

#[derive(Clone, Default)]
pub struct Drain(Arc<State>);

#[derive(Default)]
struct State {
    begun: watch::Sender<bool>,
    idle_until: OnceLock<Instant>,
}

impl Drain {
    /// An idle connection stays open for `grace`: a request may be on the wire already, and closing
    /// would fail it.
    pub fn begin(&self, grace: Duration) {
        self.0.idle_until.get_or_init(|| Instant::now() + grace);
        self.0.begun.send_replace(true);
    }

    pub fn has_begun(&self) -> bool {
        self.0.idle_until.get().is_some()
    }

    pub async fn begun(&self) {
        drop(self.0.begun.subscribe().wait_for(|&begun| begun).await);
    }

    pub async fn idle_time_is_up(&self) {
        self.begun().await;
        tokio::time::sleep_until(*self.0.idle_until.get_or_init(Instant::now)).await;
    }
}

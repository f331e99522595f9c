//! The store's background work.

use std::time::Duration;

use jiff::Timestamp;

use crate::store::Store;
use crate::telemetry::Throttle;

const FLUSH_INTERVAL: Duration = Duration::from_secs(1);

pub fn start(store: &Store, prune_interval: Duration) {
    let flushed = store.clone();
    let pruned = store.clone();
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(FLUSH_INTERVAL).await;
            flush_notes(&flushed).await;
        }
    });
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(prune_interval).await;
            match pruned.prune(Timestamp::now()).await {
                Ok(0) => {}
                Ok(tokens) => tracing::info!(tokens, "pruned"),
                Err(error) => tracing::warn!(%error, "cannot prune"),
            }
        }
    });
}

pub async fn flush_notes(store: &Store) {
    static LOG: Throttle = Throttle::every(30);
    if let Err(error) = store.flush_notes(Timestamp::now()).await
        && LOG.allows()
    {
        tracing::warn!(%error, "cannot record last uses and shadow findings");
    }
}

//! Lets concurrent callers with the same question share one slow piece of work.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::watch;

pub struct SingleFlight<K, V> {
    running: Arc<Mutex<HashMap<K, watch::Receiver<Option<V>>>>>,
    capacity: usize,
}

impl<K, V> SingleFlight<K, V>
where
    K: Copy + Eq + Hash + Send + 'static,
    V: Clone + Send + Sync + 'static,
{
    pub fn new(capacity: usize) -> Self {
        Self {
            running: Arc::default(),
            capacity,
        }
    }

    /// The result of the work for `key`, which goes on even if its first caller leaves. `None` if
    /// `capacity` other keys are being worked on.
    pub async fn run(&self, key: K, work: impl Future<Output = V> + Send + 'static) -> Option<V> {
        let mut result = {
            let mut running = self.running.lock();
            match running.get(&key) {
                Some(result) => result.clone(),
                None if running.len() >= self.capacity => return None,
                None => {
                    let (sender, result) = watch::channel(None);
                    running.insert(key, result.clone());
                    let running = self.running.clone();
                    tokio::spawn(async move {
                        let value = work.await;
                        running.lock().remove(&key);
                        sender.send_replace(Some(value));
                    });
                    result
                }
            }
        };
        result.wait_for(Option::is_some).await.ok()?.clone()
    }
}

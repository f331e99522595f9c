//! Steady requests in the background, while a test breaks things.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::{Connection, Request};

const LONGEST: Duration = Duration::from_mins(3);

pub struct Load {
    stop: Arc<AtomicBool>,
    sent: Arc<AtomicUsize>,
    clients: Vec<JoinHandle<Vec<String>>>,
}

impl Load {
    /// For each address, one client keeps its connection for as long as it may, and one opens a new
    /// one each time.
    pub fn start(addresses: &[SocketAddr], request: fn() -> Request) -> Self {
        let stop = Arc::new(AtomicBool::new(false));
        let began = Instant::now();
        let sent = Arc::new(AtomicUsize::new(0));
        let client = |(address, keeps_alive): (SocketAddr, bool)| {
            let stop = stop.clone();
            let sent = sent.clone();
            std::thread::spawn(move || {
                let mut verdicts = Vec::new();
                let mut kept = None;
                while verdicts.is_empty()
                    || (!stop.load(Ordering::Relaxed) && began.elapsed() < LONGEST)
                {
                    let response = kept
                        .take()
                        .map_or_else(|| Connection::try_open(address), Ok)
                        .and_then(|mut connection| {
                            let response = connection.try_send(&request())?;
                            kept = (keeps_alive && response.header("connection") != Some("close"))
                                .then_some(connection);
                            Ok(response)
                        });
                    verdicts.push(
                        response.map_or_else(|_| "no answer".into(), |response| response.verdict()),
                    );
                    sent.fetch_add(1, Ordering::Relaxed);
                    std::thread::sleep(Duration::from_millis(2));
                }
                verdicts
            })
        };
        let clients = addresses
            .iter()
            .flat_map(|&address| [(address, true), (address, false)])
            .map(client)
            .collect();
        Self {
            stop,
            sent,
            clients,
        }
    }

    /// Waits until each client has, on average, finished ten more requests.
    pub fn await_traffic(&self) {
        let wanted = self.sent.load(Ordering::Relaxed) + 10 * self.clients.len();
        super::eventually("more requests are sent", || {
            self.sent.load(Ordering::Relaxed) >= wanted
        });
    }

    /// The distinct verdicts, in order.
    pub fn finish(mut self) -> Vec<String> {
        self.stop.store(true, Ordering::Relaxed);
        let verdicts: BTreeSet<_> = self
            .clients
            .drain(..)
            .flat_map(|client| client.join().unwrap())
            .collect();
        verdicts.into_iter().collect()
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
    }
}

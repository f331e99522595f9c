//! Idle connections to one server, which any client may use.

use std::cell::Cell;
use std::collections::VecDeque;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::net::Socket;

const MAX_IDLE_PER_THREAD: usize = 512;

static THREADS: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static THIS_THREAD: Cell<usize> = const { Cell::new(0) };
}

/// Gives the calling thread its own part of each pool that is made afterwards.
pub fn register_proxy_thread() {
    THIS_THREAD.set(THREADS.fetch_add(1, Ordering::Relaxed));
}

/// A connection to an upstream's server.
pub struct Connection {
    pub socket: Socket,
    /// Whether it has served a request before, so that the server may have closed it meanwhile.
    pub is_reused: bool,
    /// The thread that opened it, whose runtime receives its events.
    home_thread: usize,
}

impl Connection {
    pub fn new(socket: Socket) -> Self {
        Self {
            socket,
            is_reused: false,
            home_thread: THIS_THREAD.get(),
        }
    }
}

/// Each thread prefers the connections that it opened. It takes another thread's before it opens a
/// new one, because a server that handles one connection at a time would otherwise be held by the
/// idle one.
pub struct Pool {
    /// One for each proxy thread, with the oldest connection first.
    lists: Box<[Mutex<VecDeque<Idle>>]>,
    idle_timeout: Duration,
}

struct Idle {
    connection: Connection,
    since: Instant,
}

impl Pool {
    pub fn new(idle_timeout: Duration) -> Self {
        let threads = THREADS.load(Ordering::Relaxed).max(1);
        Self {
            lists: (0..threads).map(|_| Mutex::default()).collect(),
            idle_timeout,
        }
    }

    pub fn take(&self) -> Option<Connection> {
        let now = Instant::now();
        let own = THIS_THREAD.get();
        for thread in own..own + self.lists.len() {
            let mut list = self.list_of(thread).lock();
            while let Some(idle) = list.pop_back() {
                if self.is_usable(&idle, now) {
                    return Some(idle.connection);
                }
            }
        }
        None
    }

    pub fn put(&self, connection: Connection) {
        let mut list = self.list_of(connection.home_thread).lock();
        if list.len() == MAX_IDLE_PER_THREAD {
            list.pop_front();
        }
        list.push_back(Idle {
            connection,
            since: Instant::now(),
        });
    }

    /// Closes the connections that have expired, or that the server has closed or written to.
    pub fn sweep(&self) {
        let now = Instant::now();
        for list in &self.lists {
            list.lock().retain(|idle| self.is_usable(idle, now));
        }
    }

    fn list_of(&self, thread: usize) -> &Mutex<VecDeque<Idle>> {
        &self.lists[thread % self.lists.len()]
    }

    fn is_usable(&self, idle: &Idle, now: Instant) -> bool {
        now.saturating_duration_since(idle.since) < self.idle_timeout
            && idle.connection.socket.is_silent()
    }
}

//! The threads that serve requests.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use futures_util::FutureExt;
use tokio::net::TcpStream;
use tokio::runtime::{Builder, Handle};
use tokio::sync::watch;

use crate::net::ConnectionCount;
use crate::upstream::register_proxy_thread;

/// Each thread has a runtime of its own, and a connection stays on the thread that it was given to.
#[derive(Clone)]
pub struct Workers(Arc<State>);

struct State {
    threads: Box<[Worker]>,
    turn: AtomicUsize,
    /// Each thread has a receiver until it has ended.
    stop: watch::Sender<bool>,
}

struct Worker {
    runtime: Handle,
    connections: ConnectionCount,
}

impl Workers {
    pub fn start(threads: usize) -> io::Result<Self> {
        let stop = watch::Sender::new(false);
        let threads = (0..threads).map(|_| start_thread(stop.subscribe()));
        Ok(Self(Arc::new(State {
            threads: threads.collect::<io::Result<_>>()?,
            turn: AtomicUsize::new(0),
            stop,
        })))
    }

    pub fn spawn_on_first(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.0.threads[0].runtime.spawn(task);
    }

    /// Runs `serve` on the thread that has the fewest connections. Taking turns is not enough: long
    /// connections may come at just the interval that puts them all on one thread. `stream` was
    /// accepted on the first thread.
    pub fn spawn_with<F>(&self, mut stream: TcpStream, serve: impl FnOnce(TcpStream) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let threads = &self.0.threads;
        let turn = self.0.turn.fetch_add(1, Ordering::Relaxed) % threads.len();
        let index = (turn..threads.len())
            .chain(0..turn)
            .min_by_key(|&index| threads[index].connections.get())
            .unwrap_or_default();
        let Worker {
            runtime,
            connections,
        } = &threads[index];
        if index > 0 {
            // A socket's events go to the runtime that it is registered with.
            let _entered = runtime.enter();
            let Ok(moved) = stream.into_std().and_then(TcpStream::from_std) else {
                return;
            };
            stream = moved;
        }
        let counted = connections.add();
        runtime.spawn(serve(stream).map(move |()| drop(counted)));
    }

    /// Drops every connection and request that is left, and returns once the threads have ended.
    pub async fn stop(&self) {
        self.0.stop.send_replace(true);
        self.0.stop.closed().await;
    }
}

fn start_thread(mut stop: watch::Receiver<bool>) -> io::Result<Worker> {
    let runtime = Builder::new_current_thread()
        // Requests that became ready together then go through each step together, while its code is
        // in the CPU's caches.
        .event_interval(255)
        // Large bodies are hashed on the blocking threads, whose number so bounds the memory that
        // this takes.
        .max_blocking_threads(2)
        .thread_name("blocking")
        .enable_all()
        .build()?;
    let handle = runtime.handle().clone();
    let (registered, wait) = std::sync::mpsc::channel();
    std::thread::Builder::new()
        .name("proxy".into())
        .spawn(move || {
            register_proxy_thread();
            registered.send(()).ok();
            runtime.spawn(keep_a_timer_near());
            drop(runtime.block_on(stop.wait_for(|&is_stopped| is_stopped)));
            runtime.shutdown_background();
        })?;
    wait.recv().map_err(io::Error::other)?;
    Ok(Worker {
        runtime: handle,
        connections: ConnectionCount::default(),
    })
}

/// Tokio makes a system call to wake itself whenever a new timer is the earliest, which on a quiet
/// thread is each request's timeout. This one is earlier than nearly all of those.
async fn keep_a_timer_near() {
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use tokio::net::TcpListener;
    use tokio::sync::oneshot;

    use super::*;

    #[tokio::test]
    async fn long_connections_between_short_ones_reach_every_thread() {
        let workers = Workers::start(2).unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mut threads = HashSet::new();
        for (count, is_long) in [(1, true), (1, false), (2, true)] {
            let stream = TcpStream::connect(listener.local_addr().unwrap()).await;
            let (started, thread) = oneshot::channel();
            workers.spawn_with(stream.unwrap(), |_| async move {
                started.send(std::thread::current().id()).unwrap();
                if is_long {
                    std::future::pending().await
                }
            });
            threads.extend(thread.await.ok().filter(|_| is_long));
            let open = || workers.0.threads.iter().map(|own| own.connections.get());
            while open().sum::<usize>() > count {
                tokio::task::yield_now().await;
            }
        }
        assert_eq!(threads.len(), 2);
        workers.stop().await;
    }
}

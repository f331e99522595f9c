//! The threads that serve requests. They last as long as the process.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use tokio::net::TcpStream;
use tokio::runtime::{Builder, Handle};

use crate::upstream::register_proxy_thread;

/// Each thread has a runtime of its own, and a connection stays on the thread that it was given to.
#[derive(Clone)]
pub struct Workers {
    runtimes: Arc<[Handle]>,
    turn: Arc<AtomicUsize>,
}

impl Workers {
    pub fn start(threads: usize) -> io::Result<Self> {
        let runtimes = (0..threads)
            .map(|_| start_thread())
            .collect::<io::Result<_>>()?;
        Ok(Self {
            runtimes,
            turn: Arc::default(),
        })
    }

    pub fn spawn_on_first(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.runtimes[0].spawn(task);
    }

    /// Runs `serve` on the thread whose turn it is. `stream` was accepted on the first thread.
    pub fn spawn_with<F>(&self, mut stream: TcpStream, serve: impl FnOnce(TcpStream) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let thread = self.turn.fetch_add(1, Ordering::Relaxed) % self.runtimes.len();
        let runtime = &self.runtimes[thread];
        if thread > 0 {
            // A socket's events go to the runtime that it is registered with.
            let _entered = runtime.enter();
            let Ok(moved) = stream.into_std().and_then(TcpStream::from_std) else {
                return;
            };
            stream = moved;
        }
        runtime.spawn(serve(stream));
    }
}

fn start_thread() -> io::Result<Handle> {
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
            runtime.block_on(std::future::pending::<()>());
        })?;
    wait.recv().map_err(io::Error::other)?;
    Ok(handle)
}

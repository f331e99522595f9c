//! An HTTP/2 connection: Pingora's loop, with the current limits and an end for a client that says nothing.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use pingora::apps::{HttpServerApp, HttpServerOptions, ReusedHttpStream, ServerApp};
use pingora::protocols::Stream;
use pingora::protocols::http::ServerSession;
use pingora::protocols::http::v2::server::{H2Options, default_h2_options};
use pingora::server::ShutdownWatch;
use tokio::time::sleep;

use super::drain::Drain;
use crate::config::Limits;

struct Connection<A> {
    app: Arc<A>,
    options: HttpServerOptions,
    h2: H2Options,
    begun: AtomicUsize,
    ended: AtomicUsize,
}

pub async fn serve<A: HttpServerApp + Send + Sync + 'static>(
    stream: Stream,
    app: Arc<A>,
    limits: &Limits,
    congested: &AtomicBool,
    drain: &Drain,
) {
    let mut options = HttpServerOptions::default();
    options.h2_idle_timeout = Some(limits.idle_timeout.0);
    let mut h2 = default_h2_options();
    h2.max_header_list_size(limits.max_header_size.0 as u32)
        .initial_window_size(256 << 10)
        .initial_connection_window_size(1 << 20);
    let connection = Arc::new(Connection { app, options, h2, begun: AtomicUsize::new(0), ended: AtomicUsize::new(0) });
    let count = |counter: &AtomicUsize| counter.load(Ordering::Acquire);

    // Pingora waits for the client's preface without a deadline.
    let never_used = async {
        sleep(limits.header_timeout.0).await;
        if count(&connection.begun) > 0 {
            std::future::pending::<()>().await;
        }
    };
    // And for its answer to GOAWAY.
    let drained = async {
        drain.idle_time_is_up().await;
        loop {
            let ended = count(&connection.ended);
            sleep(Duration::from_millis(100)).await;
            if count(&connection.begun) == ended && !congested.load(Ordering::Relaxed) {
                break;
            }
        }
    };
    tokio::select! {
        _ = connection.process_new(stream, &drain.watch) => {}
        () = never_used => {}
        () = drained => {}
    }
}

#[async_trait]
impl<A: HttpServerApp + Send + Sync> HttpServerApp for Connection<A> {
    async fn process_new_http(
        self: &Arc<Self>,
        session: ServerSession,
        shutdown: &ShutdownWatch,
    ) -> Option<ReusedHttpStream> {
        self.begun.fetch_add(1, Ordering::AcqRel);
        self.app.process_new_http(session, shutdown).await;
        self.ended.fetch_add(1, Ordering::AcqRel);
        None
    }

    fn h2_options(&self) -> Option<H2Options> {
        Some(self.h2.clone())
    }

    fn server_options(&self) -> Option<&HttpServerOptions> {
        Some(&self.options)
    }
}

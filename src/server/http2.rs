//! An HTTP/2 connection. One task drives it and all its requests.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::FusedFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use pingora_core::protocols::Digest;
use pingora_core::protocols::http::v2::server::{
    H2Accept, HttpSession, default_h2_options, handshake,
};
use tokio::time::{Instant, sleep};

use super::FINAL_IDLE_TIME;
use crate::http::rejection::Refusal;
use crate::net::within;
use crate::session::{Connection, Service, Session};
use crate::state::Gateway;

const MAX_STREAMS: u32 = 100;
/// A stream that the client resets no longer counts as open, though its request may not have ended
/// yet.
const MAX_RUNNING_REQUESTS: usize = 4 * MAX_STREAMS as usize;
const MAX_MALFORMED_STREAMS: usize = 32;

pub async fn serve(connection: &Arc<Connection>, service: &impl Service, gateway: &Gateway) {
    let limits = gateway.snapshot.load().config.limits.clone();
    let mut options = default_h2_options();
    options
        .max_concurrent_streams(MAX_STREAMS)
        .max_header_list_size(limits.max_header_size as u32)
        .initial_window_size(256 << 10)
        .initial_connection_window_size(1 << 20);
    let mut closing = pin!(connection.drain.idle_time_is_up().fuse());
    let handshake = handshake(connection.socket.as_stream(), Some(options));
    let handshake_result = tokio::select! {
        result = within(limits.header_timeout, handshake) => result,
        () = &mut closing => return,
    };
    let Ok(Ok(mut streams)) = handshake_result else {
        return;
    };

    let digest = Arc::new(Digest::default());
    let mut requests = FuturesUnordered::new();
    let mut draining = pin!(connection.drain.begun().fuse());
    let mut idle_timer = pin!(sleep(limits.header_timeout));
    let mut malformed = 0;
    while malformed < MAX_MALFORMED_STREAMS && requests.len() < MAX_RUNNING_REQUESTS {
        let idle_time = |is_closing| {
            if is_closing {
                FINAL_IDLE_TIME
            } else {
                limits.idle_timeout
            }
        };
        tokio::select! {
            biased;
            Some(()) = requests.next(), if !requests.is_empty() => {
                if requests.is_empty() {
                    idle_timer.as_mut().reset(Instant::now() + idle_time(closing.is_terminated()));
                }
            }
            // This also reads and writes the connection.
            accepted = HttpSession::from_h2_conn(&mut streams, digest.clone()) => match accepted {
                Ok(Some(H2Accept::Session(stream))) => {
                    requests.push(serve_stream(stream, connection, service, limits.body_timeout));
                }
                Ok(Some(H2Accept::Rejected)) => {
                    malformed += 1;
                    gateway.count_unread(Refusal::MalformedRequest.into());
                }
                Ok(None) | Err(_) => break,
            },
            () = &mut draining => streams.graceful_shutdown(),
            () = &mut closing => idle_timer.as_mut().reset(Instant::now() + FINAL_IDLE_TIME),
            () = &mut idle_timer, if requests.is_empty() => {
                // The end of a response may still be waiting for the client to read.
                if !closing.is_terminated() || !connection.socket.is_congested() {
                    break;
                }
                idle_timer.as_mut().reset(Instant::now() + FINAL_IDLE_TIME);
            }
        }
    }
    // The requests that are left see their streams end, and are recorded.
    drop(streams);
    while requests.next().await.is_some() {}
}

async fn serve_stream(
    stream: HttpSession,
    connection: &Arc<Connection>,
    service: &impl Service,
    timeout: Duration,
) {
    service
        .serve(&mut Session::from_http2(
            stream,
            connection.clone(),
            timeout,
        ))
        .await;
}

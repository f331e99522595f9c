//! An HTTP/1 connection. Each request's head is read here, within a size and a deadline that
//! Pingora lacks, and then handed to Pingora to parse. Pipelined requests are served one after the
//! other.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use futures_util::FutureExt;
use futures_util::future::FusedFuture;
use tokio::time::{Instant, Sleep, sleep};

use super::FINAL_IDLE_TIME;
use crate::http::rejection::Refusal;
use crate::net::{Socket, within};
use crate::proxy;
use crate::session::{Connection, MAX_HEADER_COUNT, Service, Session};
use crate::state::Gateway;

#[derive(Clone, Copy)]
struct Limits {
    max_header_size: usize,
    header_timeout: Duration,
    body_timeout: Duration,
    idle_timeout: Duration,
}

impl Limits {
    fn current(gateway: &Gateway) -> Self {
        let limits = &gateway.snapshot.load().config.limits;
        Self {
            max_header_size: limits.max_header_size,
            header_timeout: limits.header_timeout,
            body_timeout: limits.body_timeout,
            idle_timeout: limits.idle_timeout,
        }
    }
}

pub async fn serve(connection: &Arc<Connection>, service: &impl Service, gateway: &Gateway) {
    let mut limits = Limits::current(gateway);
    let mut idle_timer = pin!(sleep(limits.header_timeout));
    let mut closing = pin!(connection.drain.idle_time_is_up().fuse());
    while request_begins(&connection.socket, idle_timer.as_mut(), closing.as_mut()).await {
        // Boxed, so that an idle connection does not hold a request's memory. With the box made
        // first, its kilobytes are not copied from the stack.
        let place = Box::new_uninit();
        let request = Box::write(place, serve_request(connection, service, gateway, limits));
        if !Box::into_pin(request).await {
            return;
        }
        limits = Limits::current(gateway);
        let idle_time = if closing.is_terminated() {
            FINAL_IDLE_TIME
        } else {
            limits.idle_timeout
        };
        idle_timer.as_mut().reset(Instant::now() + idle_time);
    }
}

/// Waits for a request's first byte. Old clients send a line end after a body, which is not one.
async fn request_begins(
    socket: &Socket,
    mut idle_timer: Pin<&mut Sleep>,
    mut closing: Pin<&mut impl FusedFuture<Output = ()>>,
) -> bool {
    loop {
        if socket.skip_unread(|byte| matches!(byte, b'\r' | b'\n')) > 0 {
            // A run of pipelined requests must not keep the thread from other connections.
            tokio::task::consume_budget().await;
            return true;
        }
        if idle_timer.is_elapsed() {
            return false;
        }
        tokio::select! {
            biased;
            read = socket.read_ahead() => if !read.is_ok_and(|count| count > 0) { return false },
            () = &mut idle_timer => return false,
            () = &mut closing => idle_timer.as_mut().reset(Instant::now() + FINAL_IDLE_TIME),
        }
    }
}

/// Returns whether the connection can take another request.
async fn serve_request(
    connection: &Arc<Connection>,
    service: &impl Service,
    gateway: &Gateway,
    limits: Limits,
) -> bool {
    let parsed = match within(
        limits.header_timeout,
        read_head(&connection.socket, limits.max_header_size),
    )
    .await
    {
        Ok(Ok(Some(head))) => {
            Session::parse_http1(head, connection.clone(), limits.body_timeout).await
        }
        Ok(Ok(None)) => return false,
        Ok(Err(refusal)) => Err(refusal),
        Err(_) => Err(Refusal::HeaderTimeout),
    };
    match parsed {
        Ok(mut session) => {
            service.serve(&mut session).await;
            session.finish().await
        }
        Err(refusal) => {
            Box::pin(proxy::refuse(gateway, connection, refusal.into())).await;
            false
        }
    }
}

/// Everything up to an empty line, or `None` if the client has gone.
async fn read_head(socket: &Socket, max_size: usize) -> Result<Option<BytesMut>, Refusal> {
    let mut scan = Scan::default();
    loop {
        if let Some(length) = socket.inspect_unread(|unread| scan.advance(unread, max_size))? {
            return Ok(Some(socket.take_unread(length)));
        }
        if !socket.read_ahead().await.is_ok_and(|count| count > 0) {
            return Ok(None);
        }
    }
}

/// Looks at each byte once, however the head is cut up.
#[derive(Default)]
struct Scan {
    scanned: usize,
    line_start: usize,
    lines: usize,
}

impl Scan {
    /// The head's length, once it is complete.
    fn advance(&mut self, received: &[u8], max_size: usize) -> Result<Option<usize>, Refusal> {
        // Such as a TLS hello on a plain port, which would otherwise wait for the deadline.
        if !received.first().is_some_and(u8::is_ascii_graphic) {
            return Err(Refusal::MalformedRequest);
        }
        let allowed = &received[..received.len().min(max_size)];
        for offset in memchr::memchr_iter(b'\n', &allowed[self.scanned..]) {
            let line_end = self.scanned + offset;
            if matches!(&allowed[self.line_start..line_end], b"" | b"\r") {
                return Ok(Some(line_end + 1));
            }
            if self.lines > MAX_HEADER_COUNT {
                return Err(Refusal::HeadersTooLarge);
            }
            self.lines += 1;
            self.line_start = line_end + 1;
        }
        self.scanned = allowed.len();
        if allowed.len() == max_size {
            Err(Refusal::HeadersTooLarge)
        } else {
            Ok(None)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_the_end_of_a_head_that_arrives_byte_by_byte() {
        for head in ["GET / HTTP/1.1\r\nA: b\r\n\r\n", "GET / HTTP/1.1\nA: b\n\n"] {
            let mut scan = Scan::default();
            let end = (1..=head.len()).find_map(|length| {
                scan.advance(&head.as_bytes()[..length], head.len())
                    .unwrap()
            });
            assert_eq!(end, Some(head.len()));
            assert_eq!(
                Scan::default().advance(head.as_bytes(), head.len() - 1),
                Err(Refusal::HeadersTooLarge)
            );
        }
    }
}

//! An HTTP/1 connection. Each request's head is read here, within a size and a deadline that Pingora lacks, and then
//! handed to Pingora to parse.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use futures_util::FutureExt;
use futures_util::future::FusedFuture;
use pingora::apps::HttpServerApp;
use pingora::protocols::Stream;
use pingora::protocols::http::ServerSession;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, Sleep, sleep, timeout};

use super::drain::Drain;
use crate::config::Dialect;
use crate::gateway::Gateway;
use crate::proxy::respond::LINGER;
use crate::rejection::{Refusal, Rejection};
use crate::reply::Reply;
use crate::telemetry::Outcome;

/// Pingora's own limit. Past it, it would answer a bare 400.
const MAX_HEADER_COUNT: usize = 256;
/// How long a connection may idle if its answer promised keep-alive, and ended after the drain's own grace.
const LAST_CHANCE: Duration = Duration::from_millis(100);

pub async fn serve<A: HttpServerApp + Send + Sync>(mut stream: Stream, app: Arc<A>, gateway: &Gateway, drain: &Drain) {
    let mut timer = pin!(sleep(Duration::ZERO));
    let mut closing = pin!(drain.idle_time_is_up().fuse());
    let mut is_first = true;
    loop {
        let (max_size, header_timeout, idle_timeout) = {
            let limits = &gateway.snapshot.load().config.limits;
            (limits.max_header_size.0, limits.header_timeout.0, limits.idle_timeout.0)
        };
        let patience = if std::mem::take(&mut is_first) { header_timeout } else { idle_timeout };
        timer.as_mut().reset(Instant::now() + if closing.is_terminated() { LAST_CHANCE } else { patience });
        let mut head = BytesMut::with_capacity(4096);
        loop {
            tokio::select! {
                biased;
                read = stream.read_buf(&mut head) => if read.is_ok_and(|count| count > 0) { break } else { return },
                () = &mut timer => return,
                () = &mut closing => timer.as_mut().reset(Instant::now() + LAST_CHANCE),
            }
        }
        match read_rest(&mut stream, &mut head, max_size, header_timeout, timer.as_mut()).await {
            Ok(()) => {}
            Err(Some(refusal)) => return Box::pin(refuse(stream, refusal.into(), gateway)).await,
            Err(None) => return,
        }

        let mut session = ServerSession::new_http1(stream);
        session.set_pipelined_prefix(head);
        let Some(reused) = app.process_new_http(session, &drain.watch).await else { return };
        (stream, _) = reused.consume();
    }
}

/// Reads until `head` holds an empty line. The error is `None` if the client has gone.
async fn read_rest(
    stream: &mut Stream,
    head: &mut BytesMut,
    max_size: usize,
    deadline: Duration,
    mut timer: Pin<&mut Sleep>,
) -> Result<(), Option<Refusal>> {
    let (mut scan, mut is_timed) = (Scan::default(), false);
    while !scan.advance(head, max_size)? {
        if !std::mem::replace(&mut is_timed, true) {
            timer.as_mut().reset(Instant::now() + deadline);
        }
        head.reserve(4096);
        tokio::select! {
            biased;
            () = &mut timer => return Err(Some(Refusal::HeaderTimeout)),
            read = stream.read_buf(head) => read.ok().filter(|&count| count > 0).ok_or(None)?,
        };
    }
    Ok(())
}

/// Looks at each byte once, however the head is cut up.
#[derive(Default)]
struct Scan {
    scanned: usize,
    line_start: usize,
    lines: usize,
}

impl Scan {
    /// Whether the head is complete.
    fn advance(&mut self, head: &[u8], max_size: usize) -> Result<bool, Refusal> {
        // Such as a TLS hello on a plain port, which would otherwise wait for the deadline.
        if !head.first().is_some_and(|byte| byte.is_ascii_graphic() || matches!(byte, b'\r' | b'\n')) {
            return Err(Refusal::MalformedRequest);
        }
        let within = &head[..head.len().min(max_size)];
        for end in memchr::memchr_iter(b'\n', &within[self.scanned..]).map(|at| self.scanned + at) {
            match &within[std::mem::replace(&mut self.line_start, end + 1)..end] {
                // Empty lines before a request are allowed.
                b"" | b"\r" if self.lines == 0 => {}
                b"" | b"\r" => return Ok(true),
                _ if self.lines > MAX_HEADER_COUNT => return Err(Refusal::HeadersTooLarge),
                _ => self.lines += 1,
            }
        }
        self.scanned = within.len();
        if within.len() == max_size { Err(Refusal::HeadersTooLarge) } else { Ok(false) }
    }
}

/// Answers where there is no request for Pingora to answer, and closes.
pub async fn refuse(mut stream: Stream, rejection: Rejection, gateway: &Gateway) {
    count_refusal(&rejection, gateway);
    let Reply { status, headers, body } = Reply::rejecting(&rejection, Dialect::Documented, None);
    let mut answer =
        format!("HTTP/1.1 {status}\r\nConnection: close\r\nContent-Length: {}\r\n", body.len()).into_bytes();
    for (name, value) in headers {
        answer.extend([name.as_bytes(), b": ", value.as_bytes(), b"\r\n"].concat());
    }
    let farewell = async {
        stream.write_all(&[&answer, &b"\r\n"[..], &body].concat()).await?;
        AsyncWriteExt::shutdown(&mut stream).await?;
        tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
    };
    drop(timeout(LINGER, farewell).await);
}

pub fn count_refusal(rejection: &Rejection, gateway: &Gateway) {
    gateway.snapshot.load().unrouted.record(Outcome::Rejected, Some(rejection.label()), Duration::ZERO);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_the_end_of_a_head_that_arrives_byte_by_byte() {
        for head in ["\r\n\r\nGET / HTTP/1.1\r\nA: b\r\n\r\n", "GET / HTTP/1.1\nA: b\n\n"] {
            let mut scan = Scan::default();
            let end = (1..=head.len()).find(|&length| scan.advance(&head.as_bytes()[..length], head.len()).unwrap());
            assert_eq!(end, Some(head.len()));
            assert_eq!(Scan::default().advance(head.as_bytes(), head.len() - 1), Err(Refusal::HeadersTooLarge));
        }
    }
}

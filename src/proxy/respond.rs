//! Writes an answer of the gateway's own, whatever state the request's body is in.

use std::time::Duration;

use bytes::Bytes;
use http::StatusCode;
use http::header::{CONTENT_LENGTH, EXPECT};
use pingora::Result;
use pingora::http::ResponseHeader;
use pingora::protocols::http::ServerSession;

use super::body::declared_length;
use crate::reply::Reply;

/// Closing a socket with unread data resets it, and the client may never see the answer. So reading goes on this long.
pub const LINGER: Duration = Duration::from_secs(2);
/// An unread body up to this size is skipped, and the connection kept.
const SKIPPABLE: usize = 16 << 10;

pub fn header_of(reply: &Reply) -> Result<ResponseHeader> {
    let mut response = ResponseHeader::build(reply.status, Some(reply.headers.len() + 4))?;
    for (name, value) in &reply.headers {
        response.append_header(*name, value.clone())?;
    }
    if reply.status != StatusCode::NO_CONTENT {
        response.insert_header(CONTENT_LENGTH, reply.body.len())?;
    }
    Ok(response)
}

pub async fn send(session: &mut ServerSession, response: ResponseHeader, body: Bytes) -> Result<()> {
    let request = session.req_header();
    let is_skippable = !request.headers.contains_key(EXPECT)
        && declared_length(&request.headers).is_some_and(|length| length <= SKIPPABLE);
    let body = if request.method == http::Method::HEAD { Bytes::new() } else { body };
    session.set_close_on_response_before_downstream_finish(!is_skippable);
    session.set_total_drain_timeout(Some(LINGER));

    session.write_response_header(Box::new(response)).await?;
    if !body.is_empty() {
        session.write_response_body(body, true).await?;
    }
    session.finish_body().await?;
    if !session.is_http2() && session.get_keepalive().is_none() && !session.is_body_done() {
        session.shutdown().await;
        drop(session.drain_request_body().await);
    }
    Ok(())
}

//! A login route: the API's answer is held back until it is known whether tokens go with it.

use std::io::Read;

use bytes::Bytes;
use http::HeaderMap;
use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_LENGTH, ETAG, TRANSFER_ENCODING};
use jiff::Timestamp;
use pingora::http::ResponseHeader;
use pingora::protocols::http::HttpTask;
use pingora::proxy::Session;
use pingora::{Error, ErrorType, Result};

use super::body::Buffer;
use super::{Context, detour, respond};
use crate::auth::guard::{Issued, login};
use crate::auth::without_stalling;
use crate::config::Login;
use crate::headers::{ACCESS_TOKEN, REFRESH_TOKEN};
use crate::rejection::{Fault, GuardFailure, Rejection};
use crate::secret::ExposeSecret;
use crate::store::{Store, StoreError};
use crate::text::header_value;

/// A longer answer, before or after it is decompressed, is not taken for a login's success.
const MAX_ANSWER: usize = 1 << 20;

pub async fn forward(store: &Store, config: &Login, session: &mut Session, context: &mut Context) -> Result<()> {
    session.req_header_mut().remove_header(&ACCEPT_ENCODING);
    let mut answer = Answer { budget: context.snapshot.config.limits.max_buffered.0, ..Answer::default() };
    let piped = detour::run(session, context, |task| answer.filter(task)).await;
    let body = Bytes::from_owner(answer.body);
    let completed = match (answer.fault, answer.held) {
        (Some(fault), _) => Err(fault.into()),
        (None, Some(mut response)) => {
            piped?;
            complete(store, config, context, &mut response, body).await.map(|body| (response, body))
        }
        (None, None) if piped.is_err() || body.is_empty() => return piped,
        (None, None) => return session.write_response_body(Some(body), true).await,
    };
    match completed {
        Ok((response, body)) => respond::send(session, *response, body).await,
        Err(rejection) => {
            let reply = context.reject(rejection);
            context.send(session, reply).await
        }
    }
}

/// What the client has not been sent of the upstream's answer.
#[derive(Default)]
struct Answer {
    held: Option<Box<ResponseHeader>>,
    body: Buffer,
    budget: usize,
    fault: Option<Fault>,
}

impl Answer {
    /// Holds back a 2xx for as long as it may be a success. Each call can release only one piece.
    fn filter(&mut self, task: HttpTask) -> Result<Option<HttpTask>> {
        let waiting = !self.body.as_ref().is_empty();
        match task {
            HttpTask::Failed(error) => Err(error),
            HttpTask::Header(response, _) if response.status.is_success() => {
                self.held = Some(response);
                Ok(None)
            }
            HttpTask::Body(chunk, is_last) if self.held.is_some() || waiting => {
                if let Err(fault) = self.body.push(&chunk.unwrap_or_default(), MAX_ANSWER, self.budget) {
                    self.fault = self.held.is_some().then_some(fault);
                    return Error::err(ErrorType::InternalError);
                }
                Ok(match self.held.take_if(|_| self.body.as_ref().len() > MAX_ANSWER) {
                    Some(response) => Some(HttpTask::Header(response, false)),
                    None if self.held.is_some() => None,
                    None => Some(HttpTask::Body(Some(Bytes::from_owner(std::mem::take(&mut self.body))), is_last)),
                })
            }
            other => Ok((self.held.is_none() && !waiting).then_some(other)),
        }
    }
}

/// The body to send. Unless the login succeeded, it and `response` stay as they were.
async fn complete(
    store: &Store,
    config: &Login,
    context: &Context,
    response: &mut ResponseHeader,
    body: Bytes,
) -> std::result::Result<Bytes, Rejection> {
    let (headers, own, sent) = (response.headers.clone(), config.clone(), body.clone());
    let work = if headers.contains_key(CONTENT_ENCODING) { MAX_ANSWER } else { body.len() };
    let read = without_stalling(work, move || {
        decompress(&headers, sent).map(|plain| (login::success(&own, &headers, &plain), plain))
    });
    let Some((Some((subject, order)), plain)) = read.await? else { return Ok(body) };

    let now = Timestamp::now();
    let issued = match context.snapshot.guards[&config.guard].issue(store, &subject, order, now).await {
        Ok((issued, ..)) => issued,
        Err(StoreError::Conflict(_)) => return Err(GuardFailure::SubjectDisabled.into()),
        Err(error) => return Err(error.into()),
    };
    let json = login::with_tokens(config, &plain, issued.to_json(now));
    add_tokens(response, &issued, json.as_deref()).map_err(|_| Fault::Internal)?;
    Ok(json.map_or(body, Bytes::from))
}

/// Describes the new body `json`. An answer that is no JSON object keeps its body, and carries the tokens in headers.
fn add_tokens(response: &mut ResponseHeader, issued: &Issued, json: Option<&[u8]>) -> Result<()> {
    response.insert_header("Cache-Control", "no-store")?;
    let Some(json) = json else {
        for (name, token) in [(ACCESS_TOKEN, &issued.access), (REFRESH_TOKEN, &issued.refresh)] {
            token.iter().try_for_each(|token| response.insert_header(name, header_value(token.expose_secret())))?;
        }
        return Ok(());
    };
    for outdated in [CONTENT_ENCODING, TRANSFER_ENCODING, ETAG] {
        response.remove_header(&outdated);
    }
    response.insert_header(CONTENT_LENGTH, json.len())
}

/// The upstream was asked not to compress, but some always do.
fn decompress(headers: &HeaderMap, body: Bytes) -> Option<Bytes> {
    let coding = headers.get(CONTENT_ENCODING).map(|coding| coding.as_bytes().to_ascii_lowercase()).unwrap_or_default();
    let reader: Box<dyn Read> = match (coding.as_slice(), &body[..]) {
        (b"" | b"identity", _) | (_, []) => return Some(body),
        (b"gzip" | b"x-gzip", packed) => Box::new(flate2::read::MultiGzDecoder::new(packed)),
        (b"deflate", packed @ [first, ..]) if first & 0x0f == 8 => Box::new(flate2::read::ZlibDecoder::new(packed)),
        (b"deflate", packed) => Box::new(flate2::read::DeflateDecoder::new(packed)),
        (b"br", packed) => Box::new(brotli::Decompressor::new(packed, 4096)),
        (b"zstd", packed) => Box::new(zstd::Decoder::new(packed).ok()?),
        _ => return None,
    };
    let mut plain = Vec::new();
    reader
        .take(MAX_ANSWER as u64 + 1)
        .read_to_end(&mut plain)
        .ok()
        .filter(|&length| length <= MAX_ANSWER)
        .map(|_| plain.into())
}

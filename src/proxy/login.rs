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

/// The most that a 2xx answer may have, before and after it is decompressed.
const MAX_ANSWER: usize = 1 << 20;

pub async fn forward(store: &Store, config: &Login, session: &mut Session, context: &mut Context) -> Result<()> {
    session.req_header_mut().remove_header(&ACCEPT_ENCODING);
    let budget = context.snapshot.config.limits.max_buffered.0;
    let (mut held, mut body, mut fault) = (None, Buffer::default(), None);
    let hold_success = |task| match task {
        HttpTask::Header(response, _) if response.status.is_success() => {
            held = Some(response);
            Ok(None)
        }
        HttpTask::Body(chunk, _) if held.is_some() => {
            fault = body.push(&chunk.unwrap_or_default(), MAX_ANSWER, budget).err();
            fault = fault.or((body.as_ref().len() > MAX_ANSWER).then_some(Fault::LoginAnswerTooLarge));
            fault.map_or(Ok(None), |_| Error::err(ErrorType::InternalError))
        }
        HttpTask::Failed(error) => Err(error),
        other => Ok(held.is_none().then_some(other)),
    };
    let piped = detour::run(session, context, hold_success).await;

    let answer = match (fault, piped.map(|()| held)) {
        (Some(fault), _) => Err(fault.into()),
        (None, held) => {
            let Some(mut response) = held? else { return Ok(()) };
            complete(store, config, context, &mut response, Bytes::from_owner(body)).await.map(|body| (response, body))
        }
    };
    match answer {
        Ok((response, body)) => respond::send(session, *response, body).await,
        Err(rejection) => {
            let reply = context.reject(rejection);
            context.send(session, reply).await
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

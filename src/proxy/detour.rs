//! Forwards a request whose body is already in memory, through a subrequest.
//!
//! Pingora resends at most 64 KiB of a body that was read early, and cannot hold an answer back. A subrequest does
//! both. That API is alpha, so Pingora's version is pinned and only this file uses it.

use std::time::Instant;

use http::Version;
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use pingora::http::RequestHeader;
use pingora::protocols::http::HttpTask;
use pingora::proxy::Session;
use pingora::proxy::subrequest::pipe::{InputBody, InputBodyType, pipe_subrequest};
use pingora::proxy::subrequest::{BodyMode, Ctx};
use pingora::{Error, ErrorType, Result};

use super::Context;
use super::forward::Forwarding;

const CHUNK: usize = 64 << 10;

/// What the subrequest takes over from the request that was admitted.
struct Luggage(Option<(RequestHeader, Forwarding)>);

pub fn is_needed(session: &mut Session, context: &Context) -> bool {
    context.has_replaced_credential || (session.retry_buffer_truncated() && session.is_body_done())
}

pub async fn forward(session: &mut Session, context: &mut Context) -> Result<()> {
    run(session, context, |task| Ok(Some(task))).await
}

/// `filter` sees each piece of the answer, and returns those that go to the client now.
pub async fn run(
    session: &mut Session,
    context: &mut Context,
    mut filter: impl FnMut(HttpTask) -> Result<Option<HttpTask>>,
) -> Result<()> {
    let internal = || Error::new_in(ErrorType::InternalError);
    let body = context.held.take();
    // Pingora builds a subrequest by parsing the request as HTTP/1 again, which fails for HTTP/2.
    let own = std::mem::replace(session.req_header_mut(), RequestHeader::build("POST", b"/", None)?);
    let mut request = own.clone();
    request.set_version(Version::HTTP_11);
    request.set_raw_path(own.raw_path())?;
    request.remove_header(&http::header::UPGRADE);
    if request.remove_header(&TRANSFER_ENCODING).is_some() || !body.is_empty() {
        request.insert_header(CONTENT_LENGTH, body.len())?;
    }
    let luggage = Box::new(Luggage(context.forwarding.take().map(|forwarding| (request, forwarding))));
    let inner = Ctx::builder().body_mode(BodyMode::ExpectBody).user_ctx(luggage).build();
    let created = session.subrequest_spawner.as_ref().map(|spawner| spawner.create_subrequest(session, inner));
    *session.req_header_mut() = own;
    let (subrequest, handle) = created.ok_or_else(internal)?;

    let chunks = (0..body.len()).step_by(CHUNK).map(|start| body.slice(start..body.len().min(start + CHUNK))).collect();
    let (began, mut is_whole) = (Instant::now(), false);
    let decorating = |mut task| {
        match &mut task {
            HttpTask::Header(response, _) if response.status.is_informational() => return Ok(None),
            HttpTask::Header(response, _) => {
                context.upstream_took = Some(began.elapsed());
                context.decorate_forwarded(response)?;
            }
            _ => {}
        }
        is_whole |= task.is_end();
        filter(task)
    };
    match pipe_subrequest(session, subrequest, handle, decorating, InputBodyType::Preset(InputBody::Bytes(chunks)))
        .await
    {
        Ok(_) if is_whole => Ok(()),
        // An answer that was cut short must not be given a proper end.
        Ok(_) => Err(Error::new_up(ErrorType::ConnectionClosed)),
        Err(failure) => {
            failure.state.join_handle.iter().for_each(tokio::task::JoinHandle::abort);
            Err(failure.error)
        }
    }
}

/// Unpacks, inside the subrequest.
pub fn arrive(session: &mut Session) -> Option<Forwarding> {
    let (request, forwarding) = session.subrequest_ctx.as_mut()?.user_ctx_mut()?.downcast_mut::<Luggage>()?.0.take()?;
    *session.req_header_mut() = request;
    Some(forwarding)
}

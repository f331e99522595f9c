//! Starts the upstream's response to the client, while the request may still be under way.

use std::time::Duration;

use futures_util::FutureExt;
use http::header::SEC_WEBSOCKET_PROTOCOL;
use http::{HeaderMap, StatusCode};
use tokio::sync::SetOnce;

use super::failure::Failure;
use super::login::LoginResponse;
use super::{Context, login, response_head};
use crate::admission::Permit;
use crate::auth::Services;
use crate::http::headers;
use crate::http::rejection::Fault;
use crate::net::{BodyReader, Socket, TimedOut, within};
use crate::session::{Buffer, Responder, ResponseHead};
use crate::upstream::{RequestKind, Response, Server, UpstreamError, continues_sign_in};

const MAX_INFORMATIONAL: usize = 1000;

pub struct Download<'d, 'a> {
    pub permit: &'d Permit<'a>,
    pub services: &'d Services,
    pub context: &'d mut Context<'a>,
    pub server: &'d Server,
    pub socket: &'d Socket,
    /// The host that the client asked for.
    pub public_host: &'d [u8],
    pub request_headers: &'d HeaderMap,
    pub client: &'d mut Responder,
    /// Set when the upload has ended.
    pub upload_succeeded: &'d SetOnce<bool>,
    pub is_pinned: bool,
    pub kind: RequestKind,
    /// Whether the response began before the whole request had been sent.
    pub began_early: bool,
}

impl<'d, 'a> Download<'d, 'a> {
    /// Returns once the response has started and the upload has ended, or the response has. A
    /// login's response is held whole instead.
    pub async fn run(&mut self) -> Result<(Response, Option<Box<LoginResponse>>), Failure> {
        let mut response = self.read_final_head().await?;
        if self.client.is_http2() {
            response.body.use_smaller_pieces();
        }
        let status = response.head.status;
        self.record(status);
        self.began_early = self.upload_succeeded.get() != Some(&true);
        if self.began_early && !self.wants_rest_of_body(&response) {
            self.client.close_after();
        }
        // Any status of 400 or more, since an API may send one that HTTP does not define.
        if status.as_u16() >= 400 {
            self.context.release_delivery(self.services).await;
        } else {
            self.context.record.facts.details.claimed.confirm_delivery();
        }

        if status.is_server_error() {
            self.context.refund(self.permit, self.services, true).await;
        }

        let mut login = None;
        if status == StatusCode::SWITCHING_PROTOCOLS {
            self.switch_protocols(&response)?;
        } else if self.permit.login.is_some() && status.is_success() {
            login = Box::pin(self.hold_login(&mut response)).await?;
        } else {
            self.start_response(&response)?;
        }
        if !self.upload_succeeded.initialized() {
            Box::pin(self.copy_during_upload(&mut response.body)).await?;
        }
        Ok((response, login))
    }

    /// Whether the upload should go on after a response that came early. An API may acknowledge
    /// first and read then, and NTLM's challenge needs the connection kept.
    pub fn wants_rest_of_body(&self, response: &Response) -> bool {
        let head = &response.head;
        let is_challenge = || self.is_pinned && continues_sign_in(head);
        !self.upload_succeeded.initialized()
            && self.permit.login.is_none()
            && (head.status.is_success() || is_challenge())
    }

    async fn read_final_head(&mut self) -> Result<Response, Failure> {
        for _ in 0..MAX_INFORMATIONAL {
            let read = Response::read(self.socket, self.kind);
            let response = wait_for(read, self.client, self.timeout(), self.uploaded()).await?;
            if response.is_final() {
                return Ok(response);
            }
            // The gateway has sent its own 100 Continue, if the client asked for one.
            if response.head.status != StatusCode::CONTINUE {
                let head = response_head::end_to_end(&response.head);
                Box::pin(self.client.inform(&head))
                    .await
                    .map_err(Failure::ClientGone)?;
            }
        }
        Err(UpstreamError::Invalid("it has too many 1xx responses").into())
    }

    async fn copy_during_upload(&mut self, body: &mut BodyReader) -> Result<(), Failure> {
        while !self.upload_succeeded.initialized()
            && copy_piece(body, self.client, self.timeout(), self.uploaded(), || ()).await?
        {
        }
        Ok(())
    }

    fn record(&mut self, status: StatusCode) {
        let queued = self.context.record.queued.unwrap_or_default();
        let took = self
            .context
            .record
            .decided()
            .elapsed()
            .saturating_sub(queued);
        self.context.record.upstream_took = Some(took);
        self.permit
            .route
            .upstream
            .metrics
            .record(status.as_u16(), took);
        self.server.set_reachable(true);
        if self.context.snapshot.config.admin.has_console() {
            if status.is_server_error() {
                let cause = format_args!("the server responded with {status}");
                self.server.requests.note_failure(&cause);
            } else {
                self.server.requests.note_success();
            }
        }
    }

    fn head_for_client<'h>(&self, response: &'h Response) -> ResponseHead<'h>
    where
        'd: 'h,
    {
        response_head::for_client(
            &response.head,
            self.permit.route,
            self.server,
            self.public_host,
        )
    }

    fn start_response(&mut self, response: &Response) -> Result<(), Failure> {
        let mut head = self.head_for_client(response);
        self.context.add_headers(&mut head);
        self.client
            .start(&head, response.length)
            .map_err(Failure::ClientGone)
    }

    /// Reads the whole response. If it turns out too long for a login's, starts to send it and
    /// returns `None`.
    async fn hold_login(
        &mut self,
        response: &mut Response,
    ) -> Result<Option<Box<LoginResponse>>, Failure> {
        let budget = self.context.snapshot.config.limits.max_buffered;
        let mut body = Buffer::default();
        while let Some(piece) = wait_for(
            response.body.read(),
            self.client,
            self.timeout(),
            self.uploaded(),
        )
        .await?
        {
            body.push(&piece, login::MAX_RESPONSE, budget)?;
            if body.as_ref().len() > login::MAX_RESPONSE {
                self.start_response(response)?;
                self.client
                    .write(body.as_ref())
                    .await
                    .map_err(Failure::ClientGone)?;
                return Ok(None);
            }
        }
        Ok(Some(Box::new(LoginResponse {
            head: self.head_for_client(response).into_owned(),
            headers: response.head.to_map(),
            body: bytes::Bytes::from_owner(body),
        })))
    }

    fn switch_protocols(&mut self, response: &Response) -> Result<(), Failure> {
        if self.began_early {
            return Err(
                UpstreamError::Invalid("it switches protocols before the request's end").into(),
            );
        }
        let mut head = self.head_for_client(response);
        head.append("Upgrade", "websocket".as_bytes());
        // A browser that offered subprotocols fails unless one is chosen.
        let policy = &self.permit.route.policy;
        if !response.head.has("sec-websocket-protocol")
            && let Some(protocol) =
                headers::items(self.request_headers, SEC_WEBSOCKET_PROTOCOL, b',')
                    .find(|protocol| policy.is_credential_protocol(protocol))
        {
            head.append("Sec-WebSocket-Protocol", protocol);
        }
        self.context.add_headers(&mut head);
        self.client.switch_protocols(&head).ok_or(Fault::Internal)?;
        Ok(())
    }

    fn timeout(&self) -> Duration {
        self.permit.route.policy.upstream_timeout
    }

    fn uploaded(&self) -> impl Future<Output = ()> + use<'d, 'a> {
        self.upload_succeeded.wait().map(drop)
    }
}

/// Passes the body's next piece to the client. Returns false at the body's end. `at_end` is called
/// before the client can learn of that.
pub async fn copy_piece(
    body: &mut BodyReader,
    client: &mut Responder,
    timeout: Duration,
    uploaded: impl Future<Output = ()>,
    at_end: impl FnOnce(),
) -> Result<bool, Failure> {
    let piece = wait_for(body.read(), client, timeout, uploaded).await?;
    if body.is_done() {
        at_end();
    }
    if let Some(piece) = piece {
        client.write(&piece).await.map_err(Failure::ClientGone)?;
    }
    Ok(!body.is_done())
}

/// Waits for the upstream. Meanwhile the client gets what has been written for it, and once the
/// request has been `uploaded`, the timeout runs and the client is watched.
async fn wait_for<T>(
    read: impl Future<Output = Result<T, impl Into<UpstreamError>>>,
    client: &mut Responder,
    timeout: Duration,
    uploaded: impl Future<Output = ()>,
) -> Result<T, Failure> {
    let interrupted = async {
        if let Err(error) = client.flush().await {
            return Failure::ClientGone(error);
        }
        uploaded.await;
        match within(timeout, client.client_gone()).await {
            Ok(()) => Failure::ClientGone(std::io::ErrorKind::ConnectionAborted.into()),
            Err(TimedOut) => UpstreamError::Timeout.into(),
        }
    };
    tokio::select! {
        biased;
        result = read => result.map_err(|error| Failure::Upstream(error.into())),
        failure = interrupted => Err(failure),
    }
}

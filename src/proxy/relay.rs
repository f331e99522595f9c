//! Carries an admitted request to its upstream, and the response back.

use std::pin::pin;
use std::sync::Arc;

use http::{Method, StatusCode};
use tokio::sync::SetOnce;

use super::download::Download;
use super::failure::Failure;
use super::login::LoginResponse;
use super::request_head::RequestHead;
use super::transfer::{Afterwards, Places, Transfer};
use super::upload::Upload;
use super::{Context, login, renewed, waiting};
use crate::admission::Permit;
use crate::auth::Services;
use crate::config::Buffering;
use crate::http::headers;
use crate::http::rejection::Rejection;
use crate::net::{BodyReader, Writer};
use crate::session::{BodyLength, Session, host_of};
use crate::upstream::{
    Connection, RequestKind, Response, Server, UpstreamError, continues_sign_in,
    signs_in_connection,
};

struct Relay<'r, 'a> {
    permit: &'r Permit<'a>,
    services: &'r Services,
    session: &'r mut Session,
    context: &'r mut Context<'a>,
    upload: Upload,
    /// The server that is being tried.
    server: Option<Arc<Server>>,
    /// Whether the upstream connection belongs to this client's connection.
    is_pinned: bool,
    places: Places,
}

/// The request has been sent, as far as it will be, and the response has begun.
struct Exchanged {
    body: BodyReader,
    afterwards: Afterwards,
    /// Set if the client has been sent nothing yet.
    login: Option<Box<LoginResponse>>,
}

/// Returns the rest of the response, unless it has ended.
pub async fn forward<'a>(
    permit: &Permit<'a>,
    services: &Services,
    session: &mut Session,
    context: &mut Context<'a>,
) -> Option<Transfer> {
    context.record.decided();
    let limits = &context.snapshot.config.limits;
    let replaced = renewed::replace_expired_credential(permit, session, limits).await;
    let mut relay = Relay {
        permit,
        services,
        upload: Upload::new(&mut session.body, session.request.method.is_idempotent()),
        server: None,
        is_pinned: signs_in_connection(&session.request.headers),
        places: Places {
            _of_app: context.record.facts.charge.running.take(),
            _of_upstream: None,
        },
        session,
        context,
    };
    let result = match replaced {
        Ok(()) => relay.run().await,
        Err(fault) => Err(fault.into()),
    };
    match result {
        Ok(transfer) => transfer,
        Err(failure) => {
            Box::pin(relay.fail(failure)).await;
            None
        }
    }
}

impl Relay<'_, '_> {
    async fn run(&mut self) -> Result<Option<Transfer>, Failure> {
        if self.must_buffer() {
            let limits = &self.context.snapshot.config.limits;
            Box::pin(self.upload.read_to_end(self.session, limits)).await?;
        }
        if let Some(queue) = &self.permit.route.queue {
            let (client, record) = (&mut self.session.response, &mut *self.context.record);
            let waiting = waiting::for_place(queue, &self.permit.identity, client, record);
            self.places._of_upstream = Some(Box::pin(waiting).await?);
        }
        let policy = &self.permit.route.policy;
        if let Some(app) = self.permit.identity.app().filter(|_| policy.may_wait) {
            let charge = &mut self.context.record.facts.charge;
            charge.note_forwarding(self.services, app, &policy.name);
        }
        self.session
            .send_continue()
            .await
            .map_err(Failure::ClientGone)?;

        let mut connection = match self.take_idle_connection() {
            Some(connection) => connection,
            None => Box::pin(self.connect()).await?,
        };
        let exchanged = loop {
            match self.exchange(&connection).await {
                Err(Failure::Upstream(error))
                    if connection.is_reused && self.can_retry_after(&error) =>
                {
                    tracing::debug!(cause = %error, "a pooled connection was closed, so the \
                        request is sent again");
                    connection = Box::pin(self.connect()).await?;
                }
                result => break result?,
            }
        };
        let route = self.permit.route;
        let mut transfer = Transfer {
            body: exchanged.body,
            connection: Some(connection),
            upstream: Arc::downgrade(&route.upstream),
            server: self.server.as_ref().map(Arc::downgrade).unwrap_or_default(),
            afterwards: exchanged.afterwards,
            timeout: match exchanged.afterwards {
                Afterwards::Tunnel => self.context.snapshot.config.limits.websocket_idle_timeout,
                _ => route.policy.upstream_timeout,
            },
            places: std::mem::take(&mut self.places),
        };
        let Some(response) = exchanged.login else {
            return Ok(Some(transfer));
        };
        transfer.release(self.session);
        let store = &self.services.store;
        let completed = login::complete(*response, store, self.permit, self.session, self.context);
        Box::pin(completed).await.map_err(Failure::Rejected)?;
        Ok(None)
    }

    fn must_buffer(&self) -> bool {
        match self.permit.route.upstream.config.buffer_requests {
            Buffering::Off => false,
            Buffering::WithoutLength => self.upload.length() == BodyLength::Unknown,
            Buffering::All => self.upload.has_body(),
        }
    }

    /// Chooses the server, and takes the client's own connection to it or one from its pool.
    fn take_idle_connection(&mut self) -> Option<Connection> {
        let upstream = &self.permit.route.upstream;
        if let Some((server, connection)) = self
            .session
            .connection
            .pinned
            .take(upstream, self.context.record.client.address)
        {
            self.is_pinned = true;
            self.server = Some(server);
            return Some(connection);
        }
        self.server = upstream.pick(&[]);
        self.server.as_ref()?.pool.take()
    }

    /// Tries the chosen server and then the others. Nothing has been sent, so even a POST may move
    /// on.
    async fn connect(&mut self) -> Result<Connection, Failure> {
        let descriptor = self.session.descriptor().or_else(|_| {
            // Idle connections to other servers may be what has used them up.
            for upstream in self.context.snapshot.upstreams.values() {
                upstream.close_idle_connections();
            }
            self.session.descriptor()
        })?;
        let upstream = &self.permit.route.upstream;
        let mut unreachable = Vec::new();
        loop {
            let server = self.server.as_ref().ok_or(UpstreamError::NoAddress)?;
            let error = match server.connect().await {
                Ok(mut connection) => {
                    connection.descriptor = Some(descriptor);
                    return Ok(connection);
                }
                Err(error) => error,
            };
            tracing::debug!(
                upstream = upstream.name,
                address = %server.address,
                cause = %error,
                "cannot connect"
            );
            upstream.metrics.connect_failures.inc();
            server.set_reachable(false);
            server.requests.note_failure(&error);
            unreachable.push(server.clone());
            self.server = Some(upstream.pick(&unreachable).ok_or(error)?);
        }
    }

    /// Sends the request and reads the response at the same time, since an API may respond while it
    /// reads.
    async fn exchange(&mut self, connection: &Connection) -> Result<Exchanged, Failure> {
        let server = self.server.as_deref().ok_or(UpstreamError::NoAddress)?;
        tracing::debug!(
            upstream = self.permit.route.upstream.name,
            address = %server.address,
            is_reused = connection.is_reused,
            is_pinned = self.is_pinned,
            "forwarding",
        );
        let kind = request_kind(self.session);
        let mut writer = Writer::new(
            connection.socket.clone(),
            self.permit.route.policy.upstream_timeout,
        );
        let head = RequestHead {
            session: self.session,
            permit: self.permit,
            context: self.context,
            server,
            kind,
            body_length: self.upload.length(),
        };
        head.write(&mut writer);

        if self.is_pinned {
            self.upload.watch_for_requests();
        }
        let upload_succeeded = SetOnce::new();
        let (response, login, began_early) = {
            let body = &mut self.session.body;
            let mut uploading = pin!(self.upload.send(body, &mut writer, &upload_succeeded));
            let mut download = Download {
                permit: self.permit,
                services: self.services,
                context: self.context,
                server,
                socket: &connection.socket,
                public_host: host_of(&self.session.request).unwrap_or_default(),
                request_headers: &self.session.request.headers,
                client: &mut self.session.response,
                upload_succeeded: &upload_succeeded,
                is_pinned: self.is_pinned,
                kind,
                began_early: false,
            };
            let (response, login) = tokio::select! {
                biased;
                Err(failure) = &mut uploading => return Err(failure),
                downloaded = download.run() => downloaded?,
            };
            let began_early = download.began_early;
            if download.wants_rest_of_body(&response) {
                let finished = self.session.response.finish().await;
                finished.map_err(Failure::ClientGone)?;
                // The client has its whole response, so a failure now only ends the connections.
                drop(uploading.await);
            }
            (response, login, began_early)
        };

        let is_request_whole = upload_succeeded.get() == Some(&true);
        let afterwards = self.afterwards(&response, is_request_whole, began_early);
        tracing::debug!(
            status = response.head.status.as_u16(),
            began_early,
            is_reusable = matches!(afterwards, Afterwards::Pool { .. } | Afterwards::Pin { .. }),
            "the upstream has responded"
        );
        Ok(Exchanged {
            body: response.body,
            afterwards,
            login,
        })
    }

    /// The rules for using a connection again.
    fn afterwards(
        &self,
        response: &Response,
        is_request_whole: bool,
        began_early: bool,
    ) -> Afterwards {
        let status = response.head.status;
        if status == StatusCode::SWITCHING_PROTOCOLS {
            return Afterwards::Tunnel;
        }
        // An API that has not read a body would take it for the next request.
        let may_have_unread_body = began_early || (self.upload.has_body() && !status.is_success());
        let is_in_doubt = may_have_unread_body || response.announces_unsent_body;
        // A server that signs in connections must read such a body, or no browser could post to it.
        let is_needed_for_sign_in =
            self.is_pinned && continues_sign_in(&response.head) && !self.upload.may_hold_request();
        let is_reusable = is_request_whole
            && (!is_in_doubt || is_needed_for_sign_in)
            && self.permit.route.upstream.config.keepalive;
        match response.idle_limit.filter(|_| is_reusable) {
            None => Afterwards::Close,
            Some(idle_limit) if self.is_pinned => Afterwards::Pin {
                idle_limit,
                client: self.context.record.client.address,
            },
            Some(idle_limit) => Afterwards::Pool { idle_limit },
        }
    }

    /// A server may close an idle connection just as a request is sent on it.
    fn can_retry_after(&self, error: &UpstreamError) -> bool {
        error.is_disconnect()
            && self.context.record.upstream_took.is_none()
            && self.upload.is_repeatable()
    }

    async fn fail(&mut self, failure: Failure) {
        self.places = Places::default();
        self.context.release_delivery(self.services).await;
        let route = self.permit.route;
        let (upstream, server) = (Some(&*route.upstream), self.server.as_deref());
        let rejection = failure.log(
            &route.policy.name,
            &self.context.record.id,
            upstream,
            server,
        );
        let is_fault = matches!(rejection, Some(Rejection::Fault(_)));
        // A client cannot have its request served for nothing by leaving, or by damaging its body.
        let has_reached_api = self.server.is_some();
        if self.session.response.status().is_none() && (is_fault || !has_reached_api) {
            self.context
                .refund(self.permit, self.services, is_fault)
                .await;
        }
        if is_fault && !has_reached_api {
            let claimed = &mut self.context.record.facts.details.claimed;
            claimed.release_passes(&self.services.limiter).await;
        }
        match rejection.map(|rejection| self.context.reject(rejection)) {
            Some(reply) if self.session.response.status().is_none() => {
                self.context.send(self.session, &reply).await;
            }
            _ => self.session.response.abort().await,
        }
    }
}

fn request_kind(session: &Session) -> RequestKind {
    let request = &session.request;
    let upgrade = headers::lines(&request.headers, &http::header::UPGRADE).next();
    if request.method == Method::HEAD {
        RequestKind::Head
    } else if request.version == http::Version::HTTP_11
        && upgrade.is_some_and(|protocol| protocol.as_bytes().eq_ignore_ascii_case(b"websocket"))
    {
        RequestKind::WebSocket
    } else {
        RequestKind::Ordinary
    }
}

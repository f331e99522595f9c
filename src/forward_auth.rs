//! The decision alone, for nginx's `auth_request`, Traefik and Caddy.
//!
//! Their proxy forwards the request as it came, so whatever the gateway would have corrected is refused.

use std::sync::Arc;

use bytes::Bytes;
use http::header::HOST;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};

use crate::auth::{IdentityHeader, Request};
use crate::config::Dialect;
use crate::gateway::{Gateway, Head, Snapshot, Target};
use crate::headers::{self, ABILITIES, APP_NAME, FORWARDED_HOST, METHOD, PARENT_ID, SUBJECT};
use crate::proxy::{Context, request_id};
use crate::rejection::{Refusal, Rejection};
use crate::reply::Reply;
use crate::routing::path;
use crate::session::client::claimed;
use crate::session::{ResponseHead, Service, Session};

pub struct ForwardAuth {
    pub gateway: Arc<Gateway>,
}

/// The client's request, as the proxy describes it.
struct Described<'a> {
    method: Method,
    target: &'a [u8],
    host: &'a [u8],
    headers: &'a HeaderMap,
}

impl Service for ForwardAuth {
    async fn serve(&self, session: &mut Session) {
        let snapshot = self.gateway.snapshot.load_full();
        let headers = &session.request.headers;
        // Whoever can reach this listener is the proxy.
        let client = claimed(headers, &snapshot.config.server.trusted_proxies);
        let client = client.unwrap_or(session.connection.peer.address);
        let mut context = Context::new(&snapshot, request_id(headers), client);

        let described = Described::read(headers);
        let (method, target) = match &described {
            Ok(request) => (request.method.clone(), request.target.to_vec()),
            Err(_) => (session.request.method.clone(), session.target().to_vec()),
        };
        let verdict = match described {
            Ok(request) => self.decide(&snapshot, request, &mut context).await,
            Err(refusal) => Err(refusal.into()),
        };
        let (reply, identity) = match verdict {
            Ok(identity) => (Reply::empty(StatusCode::OK), identity),
            Err(rejection) => {
                let judge = self.gateway.judge(&snapshot, context.client);
                judge.release_pass_after(&rejection, &mut context.evidence).await;
                context.reject(rejection.clone());
                let reply = snapshot.reply_to(&rejection, context.target, Dialect::Documented);
                (with_real_status(&rejection, reply), Vec::new())
            }
        };
        context.decided();
        let mut head = ResponseHead::of(&reply);
        context.add_headers(&mut head);
        for (name, value) in &identity {
            head.set(name, value.as_bytes());
        }
        session.send(&head, &reply.body).await;
        context.record(method.as_str(), &target, &session.response);
    }
}

impl ForwardAuth {
    async fn decide(
        &self,
        snapshot: &Snapshot,
        mut request: Described<'_>,
        context: &mut Context<'_>,
    ) -> Result<Vec<IdentityHeader>, Rejection> {
        let Described { target, host, headers, .. } = request;
        let located = snapshot.locate(Head { method: &request.method, target, host, headers })?;
        let Target::Route(index) = *context.target.insert(located.target) else { return Err(Refusal::NoRoute.into()) };
        let policy = &snapshot.routes[index].policy;

        let misleads = |name: &HeaderName| headers::misleads(name.as_str(), snapshot.config.tcx.app_id_header.as_str());
        if !snapshot.is_plainly_spelt(index, target) || headers.keys().any(misleads) {
            return Err(Refusal::NeedsRewriting.into());
        }
        let judge = self.gateway.judge(snapshot, context.client);
        let (identity, overruled) = judge.admit(policy, &mut request, &mut context.evidence).await?;
        snapshot.settle(&located, judge, &mut request).await?;

        // Caddy copies a header that is absent as its own placeholder, so each is sent, if only empty.
        let always = [APP_NAME, PARENT_ID, METHOD, SUBJECT, ABILITIES].map(|name| Bytes::from_static(name.as_bytes()));
        let empty =
            always.into_iter().chain([snapshot.app_id_header.clone()]).map(|name| (name, HeaderValue::from_static("")));
        let headers = empty.chain(identity.headers(&snapshot.app_id_header)).collect();
        context.admit(&identity, overruled.as_ref());
        Ok(headers)
    }
}

/// Any 2xx would admit, and nginx turns all but 401 and 403 into a 500 of its own.
fn with_real_status(rejection: &Rejection, reply: Reply) -> Reply {
    let status = match rejection {
        Rejection::Request(_) | Rejection::Guard(crate::rejection::GuardFailure::AbilityMissing) => {
            StatusCode::FORBIDDEN
        }
        Rejection::Tcx(_) | Rejection::Guard(_) => StatusCode::UNAUTHORIZED,
        _ => reply.status,
    };
    Reply { status, ..reply }
}

impl<'a> Described<'a> {
    fn read(headers: &'a HeaderMap) -> Result<Self, Refusal> {
        // A proxy sets one name of each pair, and may pass the other on from the client.
        let either = |names: &[&str]| {
            let mut values = names.iter().flat_map(|&name| headers.get_all(name)).map(HeaderValue::as_bytes);
            values.next().filter(|&first| values.all(|other| other == first))
        };
        let method =
            either(&["x-forwarded-method", "x-original-method"]).and_then(|method| Method::from_bytes(method).ok());
        let host = headers::single(headers, FORWARDED_HOST).map_err(|_| Refusal::BadHost)?;
        Ok(Self {
            method: method.ok_or(Refusal::MalformedRequest)?,
            target: either(&["x-forwarded-uri", "x-original-uri"]).ok_or(Refusal::BadTarget)?,
            host: host.or(headers.get(HOST).map(HeaderValue::as_bytes)).ok_or(Refusal::BadHost)?,
            headers,
        })
    }
}

impl Request for Described<'_> {
    fn headers(&self) -> &HeaderMap {
        self.headers
    }

    fn query(&self) -> &[u8] {
        path::query_of(self.target)
    }

    async fn body(&mut self, _: usize) -> Result<Bytes, Rejection> {
        Err(Refusal::BodyUnseen.into())
    }
}

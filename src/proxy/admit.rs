//! Decides what happens to a request: the gateway answers it, rejects it, or admits it to an upstream.

use http::header::ORIGIN;
use http::{HeaderValue, Method, StatusCode};

use super::{Context, renewed, screen};
use crate::auth::{Identity, Judge, Request};
use crate::gateway::{EndpointKind, Head, Located, Route, Target};
use crate::rejection::{Fault, Refusal, Rejection};
use crate::reply::Reply;
use crate::session::client::Client;
use crate::session::{Incoming, Session};
use crate::{config, cors};

pub enum Decision<'a> {
    Reply(Reply),
    Forward(Admitted<'a>),
}

/// The permission to forward a request. Nothing reaches an upstream without one.
pub struct Admitted<'a> {
    pub route: &'a Route,
    pub identity: Identity,
    pub client: Client,
    /// The target for the upstream, where it is not the one that was sent.
    pub rewritten_target: Option<Vec<u8>>,
    /// Set where a successful response gets tokens.
    pub login: Option<&'a config::Login>,
}

pub async fn decide<'a>(
    judge: Judge<'_>,
    client: Client,
    session: &mut Session,
    context: &mut Context<'a>,
) -> Result<Decision<'a>, Rejection> {
    let snapshot = context.snapshot;
    let head = match screen::head(session, snapshot) {
        Ok(head) => head,
        Err(refusal) => {
            session.response.close_after();
            return Err(refusal.into());
        }
    };
    if let Some(reply) = preflight(head, context)? {
        return Ok(Decision::Reply(reply));
    }
    let located = snapshot.locate(head)?;
    set_target(context, located.target, head.headers.get(ORIGIN));
    match located.target {
        Target::Endpoint(_) if head.method != Method::POST => Err(Refusal::MethodNotAllowed.into()),
        Target::Endpoint(index) => {
            let reply = Box::pin(serve_endpoint(judge, &snapshot.endpoints[index].kind, session, context)).await?;
            Ok(Decision::Reply(reply))
        }
        Target::Route(index) => {
            let admitted = admit(judge, &snapshot.routes[index], located, client, session, context).await?;
            Ok(Decision::Forward(admitted))
        }
    }
}

async fn admit<'a>(
    judge: Judge<'_>,
    route: &'a Route,
    located: Located,
    client: Client,
    session: &mut Session,
    context: &mut Context<'a>,
) -> Result<Admitted<'a>, Rejection> {
    let limits = &context.snapshot.config.limits;
    let settings = &route.policy.route;
    if let Some(max_body) = route.policy.max_body {
        session.body.limit_to(max_body)?;
    }
    let mut request = Incoming { session, limits };
    let (identity, overruled) = judge.admit(&route.policy, &mut request, &mut context.evidence).await?;
    context.snapshot.settle(&located, judge, &mut request).await?;

    let login = settings.login.as_deref().filter(|_| overruled.is_none());
    if login.is_some() {
        request.body(limits.max_signed_body).await?;
    }
    if let Some(user) = identity.user().filter(|_| settings.forward_credentials)
        && let Some(token) = &user.replacement
    {
        Box::pin(renewed::replace_credential(session, &user.guard.config.source, token, limits)).await?;
    }
    context.admit(&identity, overruled.as_ref());
    Ok(Admitted { route, identity, client, rewritten_target: located.rewritten, login })
}

async fn serve_endpoint(
    judge: Judge<'_>,
    endpoint: &EndpointKind,
    session: &mut Session,
    context: &mut Context<'_>,
) -> Result<Reply, Rejection> {
    let config = judge.config;
    let mut request = Incoming { session, limits: &config.limits };
    let served = match endpoint {
        EndpointKind::Tcx(endpoint) => {
            judge.serve_tcx(*endpoint, &mut request, &mut context.evidence).await.and_then(|grant| {
                let grant = grant.ok_or(Fault::Internal)?;
                Ok(Reply::granting(*endpoint, &grant, config.tcx.dialect, &config.tcx.timezone))
            })
        }
        EndpointKind::Guard(guard, endpoint) => {
            judge.serve_guard(guard, *endpoint, &mut request).await.map(|answer| match answer {
                Some(tokens) => Reply::json(StatusCode::OK, &tokens.into()),
                None => Reply::empty(StatusCode::NO_CONTENT),
            })
        }
    };
    match served {
        Ok(reply) => Ok(reply),
        Err(rejection) => Err(judge.limit_failures(rejection, config.limits.failed_auth_limit).await),
    }
}

/// Answers a browser's preflight, if the request that it asks about has a CORS policy.
fn preflight(head: Head<'_>, context: &mut Context<'_>) -> Result<Option<Reply>, Refusal> {
    let snapshot = context.snapshot;
    let Some(method) = cors::preflight_method(head.method, head.headers) else { return Ok(None) };
    let target = snapshot.locate(Head { method: &method, ..head }).map(|located| located.target);
    let Some(target) = target.ok().filter(|&target| !snapshot.cors(target).is_empty()) else { return Ok(None) };
    let origin = &head.headers[ORIGIN];
    set_target(context, target, Some(origin));
    let cors =
        snapshot.cors(target).iter().find(|cors| cors.grant(origin).is_some()).ok_or(Refusal::OriginNotAllowed)?;
    let mut reply = Reply::empty(StatusCode::NO_CONTENT);
    reply.headers.extend(cors.preflight(&method));
    Ok(Some(reply))
}

fn set_target(context: &mut Context<'_>, target: Target, origin: Option<&HeaderValue>) {
    let policies = context.snapshot.cors(target);
    context.target = Some(target);
    if !policies.is_empty() {
        context.cors = Some(policies.iter().find_map(|cors| cors.grant(origin?)).unwrap_or_default());
    }
}

//! Takes a request from its headers to an answer of the gateway's own, or to the upstream's door.

use http::header::ORIGIN;
use http::{HeaderValue, Method, StatusCode, Version};
use pingora::proxy::Session;

use super::body::Incoming;
use super::client::Client;
use super::forward::Forwarding;
use super::{Context, detour, login, renewed, request_id, screen};
use crate::auth::Judge;
use crate::gateway::{EndpointKind, Gateway, Head, Located, Snapshot, Target};
use crate::rejection::{Fault, Refusal, Rejection};
use crate::reply::Reply;
use crate::{config, cors};

enum Next<'a> {
    Answer(Reply),
    Forward(Option<&'a config::Login>),
}

/// Returns whether the request has been answered.
pub async fn handle(gateway: &Gateway, session: &mut Session, context: &mut Context) -> pingora::Result<bool> {
    let snapshot = context.snapshot.clone();
    let client = Client::of(session, &snapshot.config.server.trusted_proxies);
    (context.id, context.client) = (request_id(&session.req_header().headers), client.address);
    context.is_http_10 = session.req_header().version == Version::HTTP_10;
    let body_timeout = Some(snapshot.config.limits.body_timeout.0);
    session.set_read_timeout(body_timeout);
    session.set_write_timeout(body_timeout);

    let judge = gateway.judge(&snapshot, client.address);
    let reply = match decide(judge, &snapshot, client, session, context).await {
        Ok(Next::Forward(None)) if !detour::is_needed(session, context) => return Ok(false),
        Ok(Next::Forward(None)) => return Box::pin(detour::forward(session, context)).await.map(|()| true),
        Ok(Next::Forward(Some(config))) => {
            return Box::pin(login::forward(&judge.services.store, config, session, context)).await.map(|()| true);
        }
        Ok(Next::Answer(reply)) => reply,
        Err(rejection) => {
            judge.release_pass_after(&rejection, &mut context.evidence).await;
            context.reject(rejection)
        }
    };
    Box::pin(context.send(session, reply)).await.map(|()| true)
}

async fn decide<'a>(
    judge: Judge<'_>,
    snapshot: &'a Snapshot,
    client: Client,
    session: &mut Session,
    context: &mut Context,
) -> Result<Next<'a>, Rejection> {
    let head = match screen::head(session, snapshot) {
        Ok(head) => head,
        Err(refusal) => {
            session.set_keepalive(None);
            return Err(refusal.into());
        }
    };
    if let Some(reply) = preflight(snapshot, head, context)? {
        return Ok(Next::Answer(reply));
    }
    let located = snapshot.locate(head)?;
    aim(context, located.target, head.headers.get(ORIGIN));
    match located.target {
        Target::Endpoint(_) if head.method != Method::POST => Err(Refusal::MethodNotAllowed.into()),
        Target::Endpoint(index) => {
            Box::pin(serve(judge, &snapshot.endpoints[index].kind, session, context)).await.map(Next::Answer)
        }
        Target::Route(index) => admit(judge, snapshot, index, located, client, session, context).await,
    }
}

async fn admit<'a>(
    judge: Judge<'_>,
    snapshot: &'a Snapshot,
    index: usize,
    located: Located,
    client: Client,
    session: &mut Session,
    context: &mut Context,
) -> Result<Next<'a>, Rejection> {
    let (route, limits) = (&snapshot.routes[index], &snapshot.config.limits);
    let max_body = route.policy.route.max_body.unwrap_or(limits.max_body).0.map(|size| size.0);
    let mut request = Incoming::new(session, &mut context.held, limits, max_body);
    request.check_declared_length()?;
    let (identity, overruled) = judge.admit(&route.policy, &mut request, &mut context.evidence).await?;
    snapshot.settle(&located, judge, &mut request).await?;
    let login = route.policy.route.login.as_ref().filter(|_| overruled.is_none());
    if login.is_some() {
        Box::pin(request.hold_all(limits.max_signed_body.0)).await?;
    }
    request.send_continue().await?;
    if let Some(user) = identity.user().filter(|_| route.policy.route.forward_credentials)
        && let Some(token) = &user.replacement
    {
        let source = &user.guard.config.source;
        Box::pin(renewed::replace_credential(session.req_header_mut(), &mut context.held, source, token, limits))
            .await?;
        context.has_replaced_credential = matches!(source, config::CredentialSource::Json(_));
    }

    context.admit(&identity, overruled.as_ref());
    let forwarding = Forwarding::prepare(session, context, route, located.rewritten, client, identity, max_body);
    context.forwarding = Some(forwarding.map_err(|_| Refusal::BadTarget)?);
    Ok(Next::Forward(login))
}

async fn serve(
    judge: Judge<'_>,
    endpoint: &EndpointKind,
    session: &mut Session,
    context: &mut Context,
) -> Result<Reply, Rejection> {
    let config = judge.config;
    let mut request = Incoming::new(session, &mut context.held, &config.limits, None);
    let served = match endpoint {
        EndpointKind::Tcx(endpoint) => {
            judge.serve_tcx(*endpoint, &mut request, &mut context.evidence).await.and_then(|grant| {
                Ok(Reply::granting(
                    *endpoint,
                    &grant.ok_or(Fault::Internal)?,
                    config.tcx.dialect,
                    &config.tcx.timezone.0,
                ))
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
        Err(rejection) => Err(judge.limit_failures(rejection, config.limits.failed_auth_limit.0).await),
    }
}

/// Answers a browser's preflight, if the request that it asks about has a CORS policy.
fn preflight(snapshot: &Snapshot, head: Head<'_>, context: &mut Context) -> Result<Option<Reply>, Refusal> {
    let Some(method) = cors::preflight_method(head.method, head.headers) else { return Ok(None) };
    let target = snapshot.locate(Head { method: &method, ..head }).map(|located| located.target);
    let Some(target) = target.ok().filter(|&target| !snapshot.cors(target).is_empty()) else { return Ok(None) };
    let origin = &head.headers[ORIGIN];
    aim(context, target, Some(origin));
    let cors =
        snapshot.cors(target).iter().find(|cors| cors.grant(origin).is_some()).ok_or(Refusal::OriginNotAllowed)?;
    let mut reply = Reply::empty(StatusCode::NO_CONTENT);
    reply.headers.extend(cors.preflight(&method));
    Ok(Some(reply))
}

fn aim(context: &mut Context, target: Target, origin: Option<&HeaderValue>) {
    let policies = context.snapshot.cors(target);
    context.target = Some(target);
    context.cors =
        (!policies.is_empty()).then(|| policies.iter().find_map(|cors| cors.grant(origin?)).unwrap_or_default());
}

//! The token endpoints, which the gateway serves itself.

use http::StatusCode;

use crate::auth::{Evidence, Judge, Request};
use crate::gateway::EndpointKind;
use crate::rejection::Rejection;
use crate::reply::Reply;

/// A logout succeeds with an empty 204. So does any dry run, since it issues nothing.
pub async fn serve(
    endpoint: &EndpointKind,
    judge: Judge<'_>,
    request: &mut impl Request,
    evidence: &mut Evidence,
) -> Result<Reply, Rejection> {
    match call(endpoint, judge, request, evidence).await {
        Ok(Some(reply)) => Ok(reply),
        Ok(None) => Ok(Reply::empty(StatusCode::NO_CONTENT)),
        Err(rejection) => Err(judge.limit_failures(rejection, judge.config.limits.failed_auth_limit).await),
    }
}

async fn call(
    endpoint: &EndpointKind,
    judge: Judge<'_>,
    request: &mut impl Request,
    evidence: &mut Evidence,
) -> Result<Option<Reply>, Rejection> {
    match endpoint {
        EndpointKind::Tcx(endpoint) => {
            let grant = judge.serve_tcx(*endpoint, request, evidence).await?;
            Ok(grant.map(|grant| super::response::granted(*endpoint, &grant, &judge.config.tcx)))
        }
        EndpointKind::Guard(guard, endpoint) => {
            let tokens = judge.serve_guard(guard, *endpoint, request).await?;
            Ok(tokens.map(|tokens| Reply::json(StatusCode::OK, &tokens.into())))
        }
    }
}

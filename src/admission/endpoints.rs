//! The token endpoints, which the gateway serves itself.

use http::StatusCode;

use crate::auth::{AuthDetails, Authenticator, Request};
use crate::http::rejection::Rejection;
use crate::http::reply::Reply;
use crate::state::EndpointKind;

/// A logout succeeds with an empty 204. So does any dry run, since it issues nothing.
pub async fn serve(
    endpoint: &EndpointKind,
    authenticator: Authenticator<'_>,
    request: &mut impl Request,
    details: &mut AuthDetails,
) -> Result<Reply, Rejection> {
    match call(endpoint, authenticator, request, details).await {
        Ok(Some(reply)) => Ok(reply),
        Ok(None) => Ok(Reply::empty(StatusCode::NO_CONTENT)),
        Err(rejection) => Err(authenticator
            .limit_failures(rejection, authenticator.config.limits.failed_auth_limit)
            .await),
    }
}

async fn call(
    endpoint: &EndpointKind,
    authenticator: Authenticator<'_>,
    request: &mut impl Request,
    details: &mut AuthDetails,
) -> Result<Option<Reply>, Rejection> {
    match endpoint {
        EndpointKind::Tcx(endpoint) => {
            let grant = authenticator.serve_tcx(*endpoint, request, details).await?;
            Ok(grant.map(|grant| {
                super::response::granted(*endpoint, &grant, &authenticator.config.tcx)
            }))
        }
        EndpointKind::Guard(guard, endpoint) => {
            let tokens = authenticator
                .serve_guard(guard, *endpoint, request, details)
                .await?;
            Ok(tokens.map(|tokens| Reply::json(StatusCode::OK, &tokens.into())))
        }
    }
}

//! Finds a request's route or endpoint, and makes sure that the upstream cannot take it for another
//! route's.

use super::Head;
use crate::auth::{Authenticator, Request, offload_if_large};
use crate::http::headers::{METHOD_OVERRIDES, is_same_in_cgi};
use crate::http::params::{BodyKind, ParamError, ParameterBody, Params};
use crate::http::rejection::{Refusal, Rejection};
use crate::routing::{Destination, host_name, path};
use crate::state::{Snapshot, Target};

pub struct Located {
    pub target: Target,
    /// The target for the upstream, where it is not the one that was sent.
    pub rewritten: Option<Vec<u8>>,
    /// Set where a `_method` in the body could still select another route.
    pending: Option<PendingCheck>,
}

struct PendingCheck {
    route: usize,
    host: String,
    path: Vec<u8>,
}

pub fn target_of(snapshot: &Snapshot, head: Head<'_>) -> Result<Located, Refusal> {
    let (sent_path, query) = path::split_target(head.target).ok_or(Refusal::BadTarget)?;
    // C strings end at a NUL, so some servers would see a shorter path.
    if path::decoded(sent_path).contains(&0) {
        return Err(Refusal::BadTarget);
    }
    let path = path::normalise(sent_path);
    let host = host_name(head.host.unwrap_or_default()).ok_or(Refusal::BadHost)?;
    if let Some(index) = snapshot.endpoint_at(&path) {
        return Ok(Located {
            target: Target::Endpoint(index),
            rewritten: None,
            pending: None,
        });
    }

    let table = &snapshot.table;
    let destination = Destination { host, path: &path };
    let route = table.find(destination, head.method)?;
    let mut pending = None;
    if table.names_methods() {
        check_method_in_head(snapshot, head, destination, route)?;
        let is_post = head.method.as_str().eq_ignore_ascii_case("POST");
        if is_post
            && BodyKind::of(head.headers) != Ok(None)
            && table.method_matters(destination, route)
        {
            pending = Some(PendingCheck {
                route,
                host: host.to_owned(),
                path: path.to_vec(),
            });
        }
    }
    let upstream_path = table.upstream_path(route, &path, sent_path)?;
    let is_as_sent = head.target.strip_suffix(query) == Some(&upstream_path);
    let rewritten = if is_as_sent {
        None
    } else {
        Some([&upstream_path, query].concat())
    };
    Ok(Located {
        target: Target::Route(route),
        rewritten,
        pending,
    })
}

/// Frameworks let a header or a `_method` parameter replace the request's method.
fn check_method_in_head(
    snapshot: &Snapshot,
    head: Head<'_>,
    destination: Destination<'_>,
    route: usize,
) -> Result<(), Refusal> {
    let table = &snapshot.table;
    // Symfony takes `get` for `GET`.
    if head
        .method
        .as_str()
        .bytes()
        .any(|byte| byte.is_ascii_lowercase())
    {
        table.check_override(destination, route, head.method.as_str().as_bytes())?;
    }
    for (name, value) in head.headers {
        if METHOD_OVERRIDES
            .iter()
            .any(|known| is_same_in_cgi(name.as_str(), known))
        {
            for method in value.as_bytes().split(|&byte| byte == b',') {
                table.check_override(destination, route, method)?;
            }
        }
    }
    let methods = match methods_in(
        path::query_of(head.target),
        None,
        snapshot.config.limits.max_parameters.get(),
    ) {
        Ok(methods) => methods,
        Err(_) if table.method_matters(destination, route) => {
            return Err(Refusal::TooManyParameters);
        }
        Err(_) => Vec::new(),
    };
    for method in &methods {
        table.check_override(destination, route, method)?;
    }
    Ok(())
}

/// Looks for `_method` in the body, which is read only where that could change the route.
pub async fn check_method_in_body(
    snapshot: &Snapshot,
    located: &Located,
    authenticator: Authenticator<'_>,
    request: &mut impl Request,
) -> Result<(), Rejection> {
    let Some(pending) = &located.pending else {
        return Ok(());
    };
    let limits = &snapshot.config.limits;
    let Some(body) = authenticator
        .parameter_body(request, limits.max_signed_body, Refusal::AmbiguousMethod)
        .await?
    else {
        return Ok(());
    };
    let is_json_list =
        body.kind == BodyKind::Json && body.bytes.trim_ascii_start().starts_with(b"[");
    if is_json_list {
        return Ok(());
    }
    let limit = limits.max_parameters.get();
    let methods = offload_if_large(body.bytes.len(), move || {
        methods_in(b"", Some(&body), limit)
    })
    .await?;
    let methods = methods.map_err(|error| Rejection::of_params(error, Refusal::AmbiguousMethod))?;
    let destination = Destination {
        host: &pending.host,
        path: &pending.path,
    };
    for method in &methods {
        snapshot
            .table
            .check_override(destination, pending.route, method)?;
    }
    Ok(())
}

fn methods_in(
    query: &[u8],
    body: Option<&ParameterBody>,
    limit: usize,
) -> Result<Vec<Vec<u8>>, ParamError> {
    let params = Params::parse(query, body, limit)?;
    Ok(params
        .named("_method")
        .map(|param| param.php_value().into_owned())
        .collect())
}

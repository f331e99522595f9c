//! From a request to its route. The proxy, forward-auth and `explain` all come this way.

use http::{HeaderMap, Method};

use super::{Snapshot, Target};
use crate::auth::{Judge, Request, without_stalling};
use crate::headers::{METHOD_OVERRIDES, spells};
use crate::params::{BodyKind, ParamError, Params};
use crate::rejection::{Refusal, Rejection};
use crate::routing::{Destination, host_name, path};

#[derive(Clone, Copy)]
pub struct Head<'a> {
    pub method: &'a Method,
    pub target: &'a [u8],
    pub host: &'a [u8],
    pub headers: &'a HeaderMap,
}

pub struct Located {
    pub target: Target,
    /// The target for the upstream, where it is not the one that was sent.
    pub rewritten: Option<Vec<u8>>,
    /// The host and path, where a `_method` in the body could still select another route.
    unsettled: Option<(String, Vec<u8>)>,
}

impl Snapshot {
    pub fn locate(&self, head: Head<'_>) -> Result<Located, Refusal> {
        let (sent, query) = path::split_target(head.target).ok_or(Refusal::BadTarget)?;
        // C strings end at a NUL, so some servers would see a shorter path.
        if path::decoded(sent).contains(&0) {
            return Err(Refusal::BadTarget);
        }
        let path = path::normalise(sent);
        let to = Destination { host: host_name(head.host).ok_or(Refusal::BadHost)?, path: &path };
        if let Some(&index) = self.endpoint_paths.get(path.strip_suffix(b"/").unwrap_or(&path)) {
            return Ok(Located { target: Target::Endpoint(index), rewritten: None, unsettled: None });
        }

        let found = self.table.find(to, head.method)?;
        let mut unsettled = None;
        if self.table.names_methods() {
            self.check_overrides(head, query.get(1..).unwrap_or_default(), to, found)?;
            let may_override =
                head.method.as_str().eq_ignore_ascii_case("POST") && BodyKind::of(head.headers) != Ok(None);
            unsettled =
                (may_override && self.table.method_matters(to, found)).then(|| (to.host.to_owned(), path.to_vec()));
        }
        let path = self.table.upstream_path(found, &path, sent)?;
        let is_as_sent = head.target.strip_suffix(query) == Some(&path);
        Ok(Located {
            target: Target::Route(found),
            rewritten: (!is_as_sent).then(|| [&path, query].concat()),
            unsettled,
        })
    }

    /// Whether `target` needs no correcting on its way to the route `found`.
    pub fn is_plainly_spelt(&self, found: usize, target: &[u8]) -> bool {
        target.starts_with(b"/")
            && path::split_target(target).is_some_and(|(path, _)| self.table.is_plainly_spelt(found, path))
    }

    /// Looks for `_method` in the body, which is read only where that could change the route.
    pub async fn settle(
        &self,
        located: &Located,
        judge: Judge<'_>,
        request: &mut impl Request,
    ) -> Result<(), Rejection> {
        let (Target::Route(found), Some((host, path))) = (located.target, &located.unsettled) else { return Ok(()) };
        let limits = &self.config.limits;
        let Some((kind, body)) =
            judge.parameter_body(request, limits.max_signed_body, Refusal::AmbiguousMethod).await?
        else {
            return Ok(());
        };
        let limit = limits.max_parameters.get();
        let methods = without_stalling(body.len(), move || match body.trim_ascii_start() {
            [b'[', ..] if kind == BodyKind::Json => Ok(Vec::new()),
            _ => methods_in(b"", Some((&kind, &body)), limit),
        });
        let methods = methods.await?.map_err(|error| Rejection::of_params(error, Refusal::AmbiguousMethod))?;
        Ok(methods
            .iter()
            .try_for_each(|method| self.table.check_override(Destination { host, path }, found, method))?)
    }

    fn check_overrides(&self, head: Head<'_>, query: &[u8], to: Destination<'_>, found: usize) -> Result<(), Refusal> {
        let check = |method: &[u8]| self.table.check_override(to, found, method);
        // Symfony takes `get` for `GET`.
        if head.method.as_str().bytes().any(|byte| byte.is_ascii_lowercase()) {
            check(head.method.as_str().as_bytes())?;
        }
        let overrides =
            head.headers.iter().filter(|(name, _)| METHOD_OVERRIDES.iter().any(|known| spells(name.as_str(), known)));
        overrides.flat_map(|(_, value)| value.as_bytes().split(|&byte| byte == b',')).try_for_each(check)?;
        match methods_in(query, None, self.config.limits.max_parameters.get()) {
            Ok(methods) => methods.iter().try_for_each(|method| check(method)),
            Err(_) if self.table.method_matters(to, found) => Err(Refusal::TooManyParameters),
            Err(_) => Ok(()),
        }
    }
}

fn methods_in(query: &[u8], body: Option<(&BodyKind, &[u8])>, limit: usize) -> Result<Vec<Vec<u8>>, ParamError> {
    let params = Params::parse(query, body, limit)?;
    Ok(params.named("_method").map(|param| param.php_value().into_owned()).collect())
}

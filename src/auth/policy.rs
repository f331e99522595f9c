//! A route, as the decision sees it.

use std::sync::Arc;
use std::time::Duration;

use super::methods::Methods;
use super::{Location, Method, RouteSettings};
use crate::config;
use crate::config::{Buffering, Config, CredentialSource, GuardKind, Mode, Rules};
use crate::cors::Origins;

/// What the route leaves to `[limits]`, `[tcx]` or its upstream is resolved here, once.
pub struct Policy {
    pub name: String,
    /// The route as it is written.
    pub route: config::Route,
    pub settings: RouteSettings,
    /// Set in shadow mode.
    pub fingerprint: Option<i64>,
    /// Tried in order. There is at least one.
    pub entries: Vec<Entry>,
    /// For every caller, whichever entry identifies them.
    pub rules: Option<Box<Rules>>,
    /// The names of the captures that some rule looks at.
    pub owned_captures: Vec<String>,
    pub max_body: Option<usize>,
    pub upstream_timeout: Duration,
    /// Whether an admitted request may wait, for its body or for a place, before it is forwarded.
    pub may_wait: bool,
    /// Whether the upstream gets the client's credentials.
    pub forwards_credentials: bool,
    /// Whether TCX stands beside another way for apps, so that `report` should tell who has moved.
    pub is_moving_apps: bool,
    /// Whether a browser can sign in for it.
    pub has_sign_in: bool,
    /// Those of all its methods, and those that must not stand beside them.
    pub sources: Vec<CredentialSource>,
    /// Those where the API's own credentials are.
    pub sources_of_api: Vec<CredentialSource>,
}

/// One entry of the route's `auth`.
#[derive(Default)]
pub struct Entry {
    /// Each must succeed. With none, the caller is nobody.
    pub methods: Vec<Arc<dyn Method>>,
    pub rules: Option<Box<Rules>>,
}

impl Policy {
    pub fn new(route: &config::Route, config: &Config, methods: &Methods) -> Self {
        let requirements = route.auth.requirements();
        let entry = |requirement: &config::Requirement| Entry {
            methods: methods.of_entry(requirement),
            rules: requirement.rules.clone(),
        };
        let mut entries: Vec<Entry> = requirements.iter().map(entry).collect();
        if entries.is_empty() || route.optional {
            entries.push(Entry::default());
        }
        let all_methods = || entries.iter().flat_map(|entry| &entry.methods);
        let takes_other_apps = |own: &config::Requirement| {
            let is_oauth = own
                .guard
                .as_ref()
                .is_some_and(|name| config.guards[name].oauth);
            !own.takes_tcx() && (own.app.is_some() || is_oauth)
        };
        let upstream = &config.upstreams[&route.upstream];
        Self {
            name: route.name(),
            route: route.clone(),
            fingerprint: (route.mode == Mode::Shadow).then(|| route.fingerprint(config)),
            settings: RouteSettings {
                name: route.name(),
                has_host: route.host.is_some(),
                mode: route.mode,
                signature: route.signature.unwrap_or(config.tcx.signature),
                replay: route.replay,
                token_type: route.token_type.clone(),
                takes_method_override: upstream.method_override,
                has_several_entries: entries.len() > 1,
                takes_jwts: all_methods().any(|method| method.takes_jwts()),
                sites_with_cookies: route
                    .cors
                    .as_ref()
                    .filter(|cors| cors.credentials)
                    .map(|cors| Box::new(Origins::new(&cors.origins))),
            },
            rules: route.rules().boxed(),
            owned_captures: route.owned_captures(),
            max_body: route.max_body.unwrap_or(config.limits.max_body),
            upstream_timeout: route.timeout.unwrap_or(upstream.timeout),
            may_wait: upstream.max_concurrent.is_some()
                || upstream.buffer_requests != Buffering::Off,
            forwards_credentials: route.forward_credentials || route.mode == Mode::Shadow,
            is_moving_apps: requirements.iter().any(config::Requirement::takes_tcx)
                && requirements.iter().any(takes_other_apps),
            has_sign_in: route
                .auth
                .guards()
                .any(|name| matches!(config.guards[name].kind, GuardKind::SignIn(_))),
            sources: all_methods()
                .flat_map(|method| method.location().sources())
                .cloned()
                .chain(rival_sources(route, config))
                .collect(),
            sources_of_api: route
                .auth
                .guards()
                .map(|name| &config.guards[name])
                .filter(|guard| guard.kind.asks_the_api())
                .map(|guard| guard.source.clone())
                .collect(),
            entries,
        }
    }

    pub fn methods(&self) -> impl Iterator<Item = &dyn Method> {
        let entries = self.entries.iter();
        entries.flat_map(|entry| entry.methods.iter().map(Arc::as_ref))
    }

    /// Whether one of its methods has this header for its own. `name` is in lower case.
    pub fn is_own_header(&self, name: &str) -> bool {
        self.methods().any(|method| match method.location() {
            Location::Headers(own) => own.has(name),
            Location::Sources(_) => false,
        })
    }

    /// Whether a guard reads its credential from this WebSocket subprotocol.
    pub fn is_credential_protocol(&self, protocol: &[u8]) -> bool {
        self.sources.iter().any(|source| match source {
            CredentialSource::WebSocketProtocol(prefix) => protocol.starts_with(prefix.as_bytes()),
            _ => false,
        })
    }
}

/// Where a second credential could make the API act as another user than a `whoami` guard found.
fn rival_sources(route: &config::Route, config: &Config) -> Vec<CredentialSource> {
    let is_on_route = |name: &str| route.auth.guards().any(|own| own == name);
    let on_route = config.whoami_guards().filter(|(name, _)| is_on_route(name));
    let mut asked: Vec<&String> = on_route.map(|(_, guard)| &guard.upstream).collect();
    if asked.is_empty() {
        return Vec::new();
    }
    asked.push(&route.upstream);
    let others = config
        .whoami_guards()
        .filter(|(name, guard)| !is_on_route(name) && asked.contains(&&guard.upstream));
    let sources = others.map(|(name, _)| config.guards[name].source.clone());
    sources.chain([CredentialSource::Bearer]).collect()
}

//! A running gateway's state: its store, and the current version of its configuration.

mod admin_tokens;
mod background;
mod certificate_routes;
mod endpoints;
mod learnt;
mod loaded;
mod series;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use arc_swap::{ArcSwap, ArcSwapOption};
use bytes::Bytes;
use foldhash::HashMap;
use jiff::Timestamp;

pub use self::admin_tokens::{AdminToken, AdminTokens};
pub use self::background::Background;
use self::certificate_routes::CertificateRoutes;
use self::endpoints::Endpoint;
pub use self::endpoints::EndpointKind;
pub use self::learnt::Learnt;
use self::loaded::Loaded;
use crate::auth::guard::Guards;
use crate::auth::methods::Methods;
use crate::auth::methods::oidc::{Oidc, Provider};
use crate::auth::methods::sign_in::SignIn;
use crate::auth::methods::stated::Statement;
use crate::auth::{AuthContext, Policy, Services};
use crate::config::Config;
use crate::cors::Cors;
use crate::http::headers;
use crate::http::rejection::Rejection;
use crate::limits::{Limiter, Queue};
use crate::net::tls::certificates::Certificates;
use crate::net::tls::handshakes::Handshakes;
use crate::routing::{PrefixRestorer, Table};
use crate::store::{Role, Store};
use crate::telemetry::{AccessLog, Outcome, RouteMetrics};
use crate::traces::Tracer;
use crate::upstream::Upstream;
use crate::util::occupancy::Occupancy;

/// What every listener shares. `services` last as long as the process. `snapshot` is replaced whole
/// by a reload, so a request never sees half of one.
pub struct Gateway {
    pub services: Services,
    pub snapshot: ArcSwap<Snapshot>,
    pub is_stopping: AtomicBool,
    pub connections_per_address: Occupancy<IpAddr>,
    /// Set while the file is not what the gateway runs.
    pub reload_problem: ArcSwapOption<ReloadProblem>,
}

pub struct ReloadProblem {
    pub at: Timestamp,
    /// Otherwise it was applied, but for the keys in `cause`, which need a restart.
    pub is_refused: bool,
    pub cause: String,
}

impl Gateway {
    pub async fn open(snapshot: Snapshot, role: Role) -> anyhow::Result<Self> {
        let limiter = Limiter::new(&snapshot.config)?;
        let store = Store::open(&snapshot.config, role).await?;
        let services = Services::new(store, limiter);
        Ok(Self {
            services,
            snapshot: ArcSwap::from_pointee(snapshot),
            is_stopping: AtomicBool::new(false),
            connections_per_address: Occupancy::default(),
            reload_problem: ArcSwapOption::empty(),
        })
    }

    pub fn auth_context<'a>(&'a self, snapshot: &'a Snapshot, client: IpAddr) -> AuthContext<'a> {
        AuthContext {
            services: &self.services,
            config: &snapshot.config,
            now: Timestamp::now(),
            client,
            dry_run: false,
        }
    }

    /// Counts a request or a connection that was refused before anything of it was read.
    pub fn count_unread(&self, rejection: Rejection) {
        self.snapshot.load().unrouted.record(
            Outcome::Rejected,
            Some(rejection.label()),
            Duration::ZERO,
        );
    }
}

/// One version of the configuration, with every file and secret that it names. A request keeps the
/// one it began with.
pub struct Snapshot {
    pub config: Config,
    pub table: Table,
    /// In the table's order.
    pub routes: Vec<Route>,
    /// By their paths.
    endpoint_paths: HashMap<Vec<u8>, usize>,
    pub endpoints: Vec<Endpoint>,

    pub guards: Guards,
    methods: Methods,
    pub upstreams: BTreeMap<String, Arc<Upstream>>,
    /// Those of the upstreams that have `max_concurrent`.
    queues: BTreeMap<String, Arc<Queue>>,
    pub unrouted: RouteMetrics,
    pub app_id_header: Bytes,
    /// The names in every guard's `forward`.
    pub forwarded_headers: Vec<Bytes>,
    /// How the names of the cookies of `sign_in` guards begin. No upstream gets those.
    pub own_cookies: Vec<String>,
    pub credential_headers: Vec<http::HeaderName>,
    pub certificates: Arc<Certificates>,
    pub tls: Option<Handshakes>,
    certificate_routes: CertificateRoutes,
    pub admin_tokens: AdminTokens,
    pub access_log: Option<AccessLog>,
    pub tracer: Option<Tracer>,
}

pub struct Route {
    pub policy: Policy,
    pub upstream: Arc<Upstream>,
    pub queue: Option<Arc<Queue>>,
    pub cors: Option<Arc<Cors>>,
    pub prefix_restorer: Option<Box<PrefixRestorer>>,
    metrics: RouteMetrics,
}

/// Where a request leads, as an index into one snapshot.
#[derive(Clone, Copy, PartialEq)]
pub enum Target {
    Route(usize),
    Endpoint(usize),
}

impl Snapshot {
    /// Reads what the configuration names, and touches nothing. What has not changed carries over
    /// from `previous`.
    pub fn new(config: Config, previous: Option<&Self>) -> anyhow::Result<Self> {
        let loaded = Loaded::read(&config, previous)?;
        Self::assemble(config, loaded)
    }

    /// Reads nothing. It can judge requests, and serve none: each method believes `statement`.
    pub fn offline(mut config: Config, statement: &Statement) -> anyhow::Result<Self> {
        let loaded = Loaded::nothing(&mut config, statement)?;
        Self::assemble(config, loaded)
    }

    fn assemble(config: Config, loaded: Loaded) -> anyhow::Result<Self> {
        let Loaded {
            upstreams,
            queues,
            guards,
            methods,
            certificates,
            admin_tokens,
            tracer,
        } = loaded;
        let mut route_cors: Vec<Arc<Cors>> = Vec::new();
        let mut shared = |cors: Cors| {
            let known = route_cors.iter().find(|known| ***known == cors).cloned();
            known.unwrap_or_else(|| route_cors.push_mut(Arc::new(cors)).clone())
        };
        let routes = config.routes.iter().map(|route| Route {
            policy: Policy::new(route, &config, &methods),
            upstream: upstreams[&route.upstream].clone(),
            queue: queues.get(&route.upstream).cloned(),
            cors: route
                .cors
                .as_ref()
                .map(|cors| shared(Cors::new(cors, &config))),
            prefix_restorer: route
                .restore_prefix
                .then(|| Box::new(PrefixRestorer::new(&route.pattern()))),
            metrics: RouteMetrics::new(route.name()),
        });
        let routes: Vec<Route> = routes.collect();
        let certificate_routes = CertificateRoutes::new(&routes);
        let endpoints = endpoints::all(&config, &guards, &methods, &route_cors);
        let paths = endpoints
            .iter()
            .map(|endpoint| endpoint.metrics.name().as_bytes().to_vec());

        Ok(Self {
            table: config.route_table(),
            routes,
            certificate_routes,
            endpoint_paths: paths.zip(0..).collect(),
            endpoints,
            guards,
            methods,
            upstreams,
            queues,
            unrouted: RouteMetrics::new("none".into()),
            app_id_header: headers::title_case(&config.tcx.app_id_header),
            forwarded_headers: forwarded_headers(&config),
            own_cookies: config
                .sign_in_guards()
                .map(|(name, own)| own.cookie_prefix(name))
                .collect(),
            credential_headers: config.credential_headers(),
            tls: Handshakes::new(&certificates)?,
            certificates,
            admin_tokens,
            access_log: None,
            tracer,
            config,
        })
    }

    /// Resolves the upstreams and opens the access log. Once this has succeeded, the snapshot must
    /// become the current one.
    pub async fn open(mut self, previous: Option<&Self>) -> anyhow::Result<Self> {
        let prepare = async |upstream: &Arc<Upstream>| match previous
            .and_then(|old| old.upstreams.get(&upstream.name))
        {
            Some(old) if Arc::ptr_eq(old, upstream) => {}
            Some(old) => {
                upstream.resolve().await;
                upstream.inherit(&old.known_servers());
            }
            None => upstream.resolve().await,
        };
        futures_util::future::join_all(self.upstreams.values().map(prepare)).await;
        self.access_log = AccessLog::open(&self.config)?;
        self.start_series();
        Ok(self)
    }

    /// Each by its guard's name.
    fn providers(&self) -> impl Iterator<Item = (&String, &Arc<Provider>)> {
        let for_jwts = self.methods.guards_of::<Oidc>();
        let for_browsers = self.methods.guards_of::<SignIn>();
        for_jwts
            .map(|(name, own)| (name, &own.provider))
            .chain(for_browsers.map(|(name, own)| (name, own.provider())))
    }

    pub fn metrics(&self, target: Option<Target>) -> &RouteMetrics {
        match target {
            Some(Target::Route(index)) => &self.routes[index].metrics,
            Some(Target::Endpoint(index)) => &self.endpoints[index].metrics,
            None => &self.unrouted,
        }
    }

    /// The authorities whose certificates some route on this host takes.
    pub fn client_authorities(&self, server_name: Option<&str>) -> Vec<rustls::DistinguishedName> {
        self.certificate_routes
            .authorities(&self.routes, server_name)
    }

    /// `pair` is a cookie's name and value.
    pub fn is_own_cookie(&self, pair: &[u8]) -> bool {
        let mut prefixes = self.own_cookies.iter();
        prefixes.any(|prefix| pair.starts_with(prefix.as_bytes()))
    }

    /// The index of the endpoint at a normalised path, with or without a final slash.
    pub fn endpoint_at(&self, path: &[u8]) -> Option<usize> {
        self.endpoint_paths
            .get(path.strip_suffix(b"/").unwrap_or(path))
            .copied()
    }

    /// The policies that may let a site call `target`. With none, CORS is the upstream's business.
    pub fn cors(&self, target: Target) -> &[Arc<Cors>] {
        match target {
            Target::Route(index) => self.routes[index].cors.as_slice(),
            Target::Endpoint(index) => &self.endpoints[index].cors,
        }
    }
}

fn forwarded_headers(config: &Config) -> Vec<Bytes> {
    let names = config
        .guards
        .values()
        .flat_map(|guard| guard.forward.keys());
    let distinct: BTreeSet<Bytes> = names.map(|name| name.to_bytes()).collect();
    distinct.into_iter().collect()
}

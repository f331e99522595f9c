//! Settings that are valid, and that an operator should know about.

use super::{Auth, Config, Endpoints, Mode, Replay, Signature};

impl Config {
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        for route in &self.routes {
            let name = route.name();
            if route.mode == Mode::Shadow && route.auth != Auth::Public {
                warnings.push(format!(
                    "route {name} is in shadow mode: it forwards requests that fail authentication"
                ));
            }
            if route.abilities.is_some()
                && route
                    .auth
                    .requirements()
                    .iter()
                    .any(|requirement| requirement.guard.is_none())
            {
                warnings.push(format!(
                    "route {name} requires abilities, which a TCX credential alone never has"
                ));
            }
        }
        let uses_time = self
            .routes
            .iter()
            .any(|route| route.signature.unwrap_or(self.tcx.signature) == Signature::Time);
        let rejects_replays = self
            .routes
            .iter()
            .any(|route| route.replay.unwrap_or(self.tcx.replay) == Replay::Reject);
        let conditions = [
            (
                self.tcx.endpoints == Endpoints::Upstream && !self.endpoints_reach_upstream(),
                "tcx.endpoints is \"upstream\", but no public or shadow route covers the token \
                 endpoints",
            ),
            (
                uses_time && rejects_replays && self.tcx.max_clock_skew.is_none(),
                "max_clock_skew is off, so a timed pass can be sent again once replay_window \
                 has passed",
            ),
            (
                self.server.proxy_protocol && self.server.trusted_proxies.is_empty(),
                "server.proxy_protocol is on, but no peer may use it: add the load balancer to \
                 trusted_proxies",
            ),
            (
                self.store.secret.is_none(),
                "store.secret is not set, so app keys are stored in clear",
            ),
            (
                self.store.url.is_some() && self.store.redis.is_none(),
                "store.redis is not set, so replay memory and rate limits are per node",
            ),
            (
                self.admin.token.is_some()
                    && self
                        .admin
                        .listen
                        .is_some_and(|address| !address.ip().is_loopback()),
                "the admin API listens beyond loopback without TLS: keep it on a private network",
            ),
        ];
        for (applies, warning) in conditions {
            if applies {
                warnings.push(warning.to_owned());
            }
        }
        warnings
    }

    fn endpoints_reach_upstream(&self) -> bool {
        let endpoint = self.tcx.endpoint_prefix.join("authorize");
        let covering = self
            .routes
            .iter()
            .filter(|route| endpoint.starts_with(&route.path));
        covering
            .max_by_key(|route| route.path.depth())
            .is_some_and(|route| route.auth == Auth::Public || route.mode == Mode::Shadow)
    }
}

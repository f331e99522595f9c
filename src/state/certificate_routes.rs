//! The routes that take a client certificate, by their host, since each handshake asks.

use foldhash::HashMap;
use rustls::DistinguishedName;

use super::Route;
use crate::util::suffixes::BySuffix;

/// Holds places in the list of routes that it was made from.
#[derive(Default)]
pub(super) struct CertificateRoutes {
    on_any_host: Vec<usize>,
    by_name: HashMap<String, Vec<usize>>,
    by_wildcard: BySuffix<Vec<usize>>,
}

impl CertificateRoutes {
    pub fn new(routes: &[Route]) -> Self {
        let mut index = Self::default();
        for (place, route) in routes.iter().enumerate() {
            if authorities_of(route).next().is_none() {
                continue;
            }
            let places = match &route.policy.route.host {
                None => &mut index.on_any_host,
                Some(host) => match host.suffix() {
                    Some(suffix) => index.by_wildcard.entry(suffix),
                    None => index.by_name.entry(host.to_string()).or_default(),
                },
            };
            // Many routes of a host usually share one guard.
            let is_alike = |&other: &usize| {
                let known = authorities_of(&routes[other]).map(AsRef::as_ref);
                known.eq(authorities_of(route).map(AsRef::as_ref))
            };
            if !places.iter().any(is_alike) {
                places.push(place);
            }
        }
        index
    }

    /// The authorities whose certificates some route on this host takes.
    pub fn authorities(
        &self,
        routes: &[Route],
        server_name: Option<&str>,
    ) -> Vec<DistinguishedName> {
        let mut places = self.on_any_host.clone();
        if let Some(name) = server_name {
            let exact = self.by_name.get(&name.to_ascii_lowercase());
            let lists = exact.into_iter().chain(self.by_wildcard.ending(name));
            places.extend(lists.flatten().filter(|&&place| {
                let host = &routes[place].policy.route.host;
                host.as_ref().is_some_and(|host| host.matches(name))
            }));
        }
        let all = places
            .iter()
            .flat_map(|&place| authorities_of(&routes[place]));
        let mut names: Vec<DistinguishedName> = all.cloned().collect();
        names.sort_by(|one, other| one.as_ref().cmp(other.as_ref()));
        names.dedup_by(|one, other| one.as_ref() == other.as_ref());
        names
    }
}

fn authorities_of(route: &Route) -> impl Iterator<Item = &DistinguishedName> {
    let methods = route.policy.methods();
    methods.flat_map(|method| method.client_authorities())
}

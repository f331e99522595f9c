//! An upstream's `headers`, which usually hold the API's own credential.

use std::sync::Arc;

use crate::config::{Config, is_header_value};
use crate::http::headers::is_same_in_cgi;
use crate::util::secret::{self, ExposeSecret, Secret};

#[derive(Clone, Default)]
pub struct OwnHeaders(Arc<[(String, Secret)]>);

impl OwnHeaders {
    pub(super) fn resolve(upstream: &str, file: &Config) -> anyhow::Result<Self> {
        let mut headers = Vec::new();
        for (name, reference) in &file.upstreams[upstream].headers {
            let key = format!("upstreams.{upstream}.headers.{name}");
            let value = reference.resolve(&file.source, &key)?;
            if !is_header_value(value.expose_secret()) {
                return Err(file.source.problem(
                    &key,
                    "expected a value without line ends or control characters",
                ));
            }
            headers.push((name.clone(), value));
        }
        Ok(Self(headers.into()))
    }

    /// Whether one of them has this name, in any spelling.
    pub fn replaces(&self, name: &str) -> bool {
        self.0.iter().any(|(own, _)| is_same_in_cgi(name, own))
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0
            .iter()
            .map(|(name, value)| (name.as_str(), value.expose_secret()))
    }
}

impl PartialEq for OwnHeaders {
    fn eq(&self, other: &Self) -> bool {
        let is_same = |(own, other): ((&str, &str), (&str, &str))| {
            own.0 == other.0 && secret::same(own.1.as_bytes(), other.1.as_bytes())
        };
        self.0.len() == other.0.len() && self.iter().zip(other.iter()).all(is_same)
    }
}

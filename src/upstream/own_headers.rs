//! The `headers` of an upstream or a provider, which usually hold the gateway's credential there.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::config::{SecretRef, Source, is_header_value};
use crate::http::headers::is_same_in_cgi;
use crate::util::secret::{self, ExposeSecret, Secret};

#[derive(Clone, Default)]
pub struct OwnHeaders(Arc<[(String, Secret)]>);

impl OwnHeaders {
    /// `table` is the place in the file of the table that has them.
    pub fn resolve(
        written: &BTreeMap<String, SecretRef>,
        source: &Source,
        table: &str,
    ) -> anyhow::Result<Self> {
        let mut headers = Vec::new();
        for (name, reference) in written {
            let key = format!("{table}.headers.{name}");
            let value = reference.resolve(source, &key)?;
            if !is_header_value(value.expose_secret()) {
                return Err(source.problem(
                    &key,
                    "expected a value without line ends or control characters",
                ));
            }
            headers.push((name.clone(), value));
        }
        Ok(Self(headers.into()))
    }

    /// The same, with one more, which replaces any of its name.
    pub fn with(&self, name: &str, value: Secret) -> Self {
        let others = self
            .0
            .iter()
            .filter(|(own, _)| !is_same_in_cgi(name, own))
            .cloned();
        Self(others.chain([(name.to_owned(), value)]).collect())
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

//! What a route matches.

use std::fmt;
use std::str::FromStr;

use http::Method;

use super::Prefix;

#[derive(Clone, Debug, PartialEq)]
pub struct Pattern {
    pub host: Option<Host>,
    /// Empty for every method.
    pub methods: Vec<Method>,
    pub prefix: Prefix,
    /// Whether the path must end where the prefix does.
    pub is_exact: bool,
    pub rewrite: Rewrite,
}

/// How the upstream's path differs from the client's.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Rewrite {
    pub strips_prefix: bool,
    /// As it is spelt, without a final slash. Empty if none is added.
    pub added_prefix: String,
    pub keeps_double_slashes: bool,
}

/// How closely a pattern fits a request, among the patterns of one path. Each field counts for more
/// than the next.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Fit {
    is_exact: bool,
    by_host: HostFit,
    by_method: MethodFit,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum HostFit {
    Any,
    Wildcard { length: usize },
    Exact,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum MethodFit {
    Any,
    /// Frameworks serve HEAD with their GET handler.
    GetForHead,
    Exact,
}

impl Pattern {
    /// `None` if the pattern does not take this host and method.
    pub(super) fn fit(&self, host: &str, method: &Method) -> Option<Fit> {
        let by_method = if self.methods.is_empty() {
            MethodFit::Any
        } else if self.methods.contains(method) {
            MethodFit::Exact
        } else if method == Method::HEAD && self.methods.contains(&Method::GET) {
            MethodFit::GetForHead
        } else {
            return None;
        };
        let by_host = match &self.host {
            Some(own) => own.fit(host)?,
            None => HostFit::Any,
        };
        Some(Fit {
            is_exact: self.is_exact,
            by_host,
            by_method,
        })
    }

    /// Two patterns fit some request equally well if, and only if, they share one of these.
    pub fn tie_keys(&self) -> Vec<String> {
        let host = self.host.as_ref().map_or("", |host| &host.0);
        let key =
            |method: &str| format!("{method} {host} {} {}", self.is_exact, self.prefix.shape());
        match &self.methods[..] {
            [] => vec![key("")],
            methods => methods.iter().map(|method| key(method.as_str())).collect(),
        }
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.methods.is_empty() {
            write!(
                f,
                "{} ",
                self.methods
                    .iter()
                    .map(Method::as_str)
                    .collect::<Vec<_>>()
                    .join(",")
            )?;
        }
        write!(
            f,
            "{}{}{}",
            self.host.as_ref().map_or("", |host| &host.0),
            self.prefix,
            if self.is_exact { " (exact)" } else { "" }
        )
    }
}

/// A host name in lower case. A leading `*` stands for one or more labels.
#[derive(Clone, Debug, PartialEq)]
pub struct Host(String);

impl Host {
    /// `None` for a wildcard.
    pub fn name(&self) -> Option<&str> {
        Some(self.0.as_str()).filter(|name| !name.starts_with('*'))
    }

    /// What follows a wildcard's `*`.
    pub fn suffix(&self) -> Option<&str> {
        self.0.strip_prefix('*')
    }

    pub fn matches(&self, host: &str) -> bool {
        self.fit(host).is_some()
    }

    fn fit(&self, host: &str) -> Option<HostFit> {
        match self.suffix() {
            Some(suffix) => is_subdomain(host, suffix).then_some(HostFit::Wildcard {
                length: suffix.len(),
            }),
            None => self.0.eq_ignore_ascii_case(host).then_some(HostFit::Exact),
        }
    }
}

/// Whether `name` is one or more labels and then `suffix`, which begins with a dot.
pub fn is_subdomain(name: &str, suffix: &str) -> bool {
    let Some((labels, end)) = name.split_at_checked(name.len().saturating_sub(suffix.len())) else {
        return false;
    };
    let is_label = |label: &str| {
        !label.is_empty()
            && label
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_'))
    };
    end.eq_ignore_ascii_case(suffix) && labels.split('.').all(is_label)
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl FromStr for Host {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (wildcard, written) = match text.strip_prefix("*.") {
            Some(rest) if !rest.starts_with(['.', '[']) => ("*.", rest),
            _ => ("", text),
        };
        match host_name(written.as_bytes()) {
            Some(name) if !name.is_empty() && name == written.trim_end_matches('.') => {
                Ok(Self(format!("{wildcard}{}", name.to_ascii_lowercase())))
            }
            _ => Err(format!(
                "expected a host name such as \"api.example\" or \"*.api.example\", with no \
                 scheme or port, found {text:?}"
            )),
        }
    }
}

/// The name in a `Host` header, without its port and final dot. `None` if it is not a well-formed
/// one.
pub fn host_name(authority: &[u8]) -> Option<&str> {
    let authority = std::str::from_utf8(authority).ok()?;
    let end = match authority.strip_prefix('[') {
        Some(rest) => {
            rest.split_once(']')
                .filter(|(ip, _)| ip.parse::<std::net::Ipv6Addr>().is_ok())?
                .0
                .len()
                + 2
        }
        None => authority
            .find(|c: char| !c.is_ascii_alphanumeric() && !matches!(c, '-' | '.' | '_'))
            .unwrap_or(authority.len()),
    };
    let (name, port) = authority.split_at(end);
    let port_is_valid = port.is_empty()
        || port
            .strip_prefix(':')?
            .bytes()
            .all(|byte| byte.is_ascii_digit());
    port_is_valid.then(|| name.trim_end_matches('.'))
}

//! Finds the one route that both the gateway and the upstream would take a request for.

pub mod path;
mod pattern;

use std::borrow::Cow;

use foldhash::HashMap;
use http::Method;

use self::path::Habit;
pub use self::pattern::{Host, Pattern, Prefix, host_name, is_subdomain};
use crate::rejection::Refusal;

/// Patterns in a tree of lower-case segments, so a look-up costs the same however many there are.
pub struct Table {
    root: Node,
    patterns: Vec<Pattern>,
    /// Each pattern's prefix as it goes upstream, without a final slash.
    spellings: Vec<String>,
    /// Every method that a pattern names, and one that none does.
    telling_methods: Vec<Method>,
}

#[derive(Default)]
struct Node {
    children: HashMap<Box<[u8]>, Node>,
    patterns: Vec<usize>,
}

/// Where a request is going.
#[derive(Clone, Copy)]
pub struct Destination<'a> {
    /// From [`host_name`].
    pub host: &'a str,
    /// From [`path::normalise`].
    pub path: &'a [u8],
}

impl Table {
    pub fn new(patterns: Vec<Pattern>) -> Self {
        let mut root = Node::default();
        let mut telling_methods = Vec::new();
        for (index, pattern) in patterns.iter().enumerate() {
            let keys = pattern.prefix.segments().iter().map(|segment| segment.to_ascii_lowercase().into_bytes());
            keys.fold(&mut root, |node, key| node.children.entry(key.into()).or_default()).patterns.push(index);
            for method in &pattern.methods {
                if !telling_methods.contains(method) {
                    telling_methods.push(method.clone());
                }
            }
        }
        if !telling_methods.is_empty() {
            telling_methods.push(Method::CONNECT);
        }
        let spellings =
            patterns.iter().map(|pattern| pattern.prefix.to_string().trim_end_matches('/').to_owned()).collect();
        Self { root, patterns, spellings, telling_methods }
    }

    /// The index of the request's pattern, if every common reading of the path agrees on it.
    pub fn find(&self, to: Destination<'_>, method: &Method) -> Result<usize, Refusal> {
        let segments = || path::segments(to.path).map(path::decoded);
        let found = self.best(segments(), to.host, method);
        let own = found.map_or(&[][..], |index| self.patterns[index].prefix.segments());
        if own.iter().zip(segments()).any(|(own, sent)| own.as_bytes() != &*sent) {
            return Err(Refusal::AmbiguousCase);
        }
        for (habit, reading) in path::other_readings(to.path, own.len()) {
            if self.best(reading.iter(), to.host, method) != found {
                return Err(match habit {
                    Habit::Parameters => Refusal::AmbiguousParameters,
                    Habit::EncodedSlash => Refusal::AmbiguousSlash,
                    Habit::Backslash => Refusal::AmbiguousBackslash,
                    Habit::FrontController => Refusal::AmbiguousFrontController,
                });
            }
        }
        found.ok_or(Refusal::NoRoute)
    }

    pub fn names_methods(&self) -> bool {
        !self.telling_methods.is_empty()
    }

    /// Whether any other method would take the request away from the pattern `found`.
    pub fn method_matters(&self, to: Destination<'_>, found: usize) -> bool {
        self.telling_methods.iter().any(|method| self.find(to, method) != Ok(found))
    }

    /// Refuses a method that the upstream might use in place of the real one, if it belongs to another pattern.
    pub fn check_override(&self, to: Destination<'_>, found: usize, method: &[u8]) -> Result<(), Refusal> {
        let method = method.trim_ascii().to_ascii_uppercase();
        match Method::from_bytes(&method) {
            _ if method.is_empty() => Ok(()),
            Ok(method) if self.find(to, &method) == Ok(found) => Ok(()),
            Err(_) if !self.method_matters(to, found) => Ok(()),
            _ => Err(Refusal::AmbiguousMethod),
        }
    }

    /// The path for the upstream: the prefix in its one plain spelling, or stripped, and the rest as it was sent.
    pub fn upstream_path<'a>(&self, found: usize, path: &'a [u8]) -> Cow<'a, [u8]> {
        let (sent, rest) = self.split_prefix(found, path);
        match self.spellings[found].as_bytes() {
            _ if self.patterns[found].strip_prefix => Cow::Borrowed(if rest.is_empty() { b"/" } else { rest }),
            plain if plain == sent => Cow::Borrowed(path),
            plain => Cow::Owned([plain, rest].concat()),
        }
    }

    /// Whether `path` means the pattern `found` even to a server that decodes and resolves nothing.
    pub fn is_plainly_spelt(&self, found: usize, path: &[u8]) -> bool {
        path::normalise(path) == path && self.split_prefix(found, path).0 == self.spellings[found].as_bytes()
    }

    fn split_prefix<'a>(&self, found: usize, path: &'a [u8]) -> (&'a [u8], &'a [u8]) {
        path.split_at(memchr::memchr_iter(b'/', path).nth(self.patterns[found].prefix.depth()).unwrap_or(path.len()))
    }

    /// The longest pattern that fits, ignoring the path's case.
    fn best(&self, mut segments: impl Iterator<Item = impl AsRef<[u8]>>, host: &str, method: &Method) -> Option<usize> {
        let (mut next, mut best) = (Some(&self.root), None);
        while let Some(node) = next {
            let fitting =
                node.patterns.iter().filter_map(|&index| Some((self.patterns[index].fit(host, method)?, index)));
            best = fitting.max().map(|(_, index)| index).or(best);
            next = segments.next().and_then(|segment| match segment.as_ref() {
                mixed if mixed.iter().any(u8::is_ascii_uppercase) => node.children.get(&*mixed.to_ascii_lowercase()),
                lower => node.children.get(lower),
            });
        }
        best
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn table(patterns: &[(&str, &[Method])]) -> Table {
        let pattern = |&(prefix, methods): &(&str, &[Method])| Pattern {
            host: None,
            methods: methods.to_vec(),
            prefix: prefix.parse().unwrap(),
            strip_prefix: false,
        };
        Table::new(patterns.iter().map(pattern).collect())
    }

    fn to(path: &str) -> Destination<'_> {
        Destination { host: "", path: path.as_bytes() }
    }

    #[test]
    fn every_reading_must_agree() {
        let table = table(&[("/", &[]), ("/admin", &[]), ("/files", &[]), ("/index.php/old", &[])]);
        for (path, expected) in [
            ("/administrator", Ok(0)),
            ("/%61dmin/x", Ok(1)),
            ("/files/a%2Fb;v=1", Ok(2)),
            ("/files/README", Ok(2)),
            ("/index.php", Ok(0)),
            ("/index.php/old/x", Ok(3)),
            ("/Admin", Err(Refusal::AmbiguousCase)),
            ("/admin;x", Err(Refusal::AmbiguousParameters)),
            ("/files/..;/admin", Err(Refusal::AmbiguousParameters)),
            ("/files/..%2Fadmin", Err(Refusal::AmbiguousSlash)),
            ("/admin%2F..%2Fx", Err(Refusal::AmbiguousSlash)),
            ("/x%5C..%2FADMIN", Err(Refusal::AmbiguousSlash)),
            ("/admin\\x", Err(Refusal::AmbiguousBackslash)),
            ("/INDEX.php/admin", Err(Refusal::AmbiguousFrontController)),
        ] {
            assert_eq!(table.find(to(path), &Method::GET), expected, "{path}");
        }
    }

    #[test]
    fn an_override_matters_only_where_methods_divide_routes() {
        let table = table(&[("/a", &[]), ("/a", &[Method::DELETE]), ("/b", &[]), ("/c", &[Method::GET])]);
        assert_eq!(table.check_override(to("/a"), 0, b"delete"), Err(Refusal::AmbiguousMethod));
        assert_eq!(table.check_override(to("/a"), 0, b"PUT"), Ok(()));
        assert_eq!(table.check_override(to("/b"), 2, b"DELETE"), Ok(()));
        assert!(table.method_matters(to("/a"), 0) && !table.method_matters(to("/b"), 2));
        assert_eq!(table.find(to("/c"), &Method::HEAD), Ok(3));
        assert_eq!(table.find(to("/c"), &Method::POST), Err(Refusal::NoRoute));
    }

    #[test]
    fn only_the_prefix_is_respelled() {
        let table = table(&[("/api", &[]), ("/", &[])]);
        assert_eq!(table.upstream_path(0, b"/%61pi/%61%2F"), &b"/api/%61%2F"[..]);
        assert_eq!(table.upstream_path(1, b"/%61"), &b"/%61"[..]);
    }
}

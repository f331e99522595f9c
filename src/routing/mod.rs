//! Finds the one route that both the gateway and the upstream would take a request for.

pub mod path;
mod pattern;
mod restore;

use std::borrow::Cow;

use foldhash::HashMap;
use http::Method;
use smallvec::SmallVec;

use self::path::Quirk;
pub use self::pattern::{Host, Pattern, Prefix, Rewrite, host_name, is_subdomain};
pub use self::restore::PrefixRestorer;
use crate::http::rejection::Refusal;

/// Patterns in a tree of lower-case segments, so a look-up costs the same however many there are.
pub struct Table {
    root: Node,
    patterns: Vec<Pattern>,
    /// Every method that a pattern names, and one that none does.
    distinguishing_methods: Vec<Method>,
}

/// Usual segments and lists are stored inline, since in a large table each pointer is a cache miss.
#[derive(Default)]
struct Node {
    children: HashMap<SmallVec<[u8; 16]>, Node>,
    patterns: SmallVec<[usize; 2]>,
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
        let mut distinguishing_methods = Vec::new();
        for (index, pattern) in patterns.iter().enumerate() {
            let keys = pattern
                .prefix
                .segments()
                .iter()
                .map(|segment| segment.to_ascii_lowercase().into_bytes());
            keys.fold(&mut root, |node, key| {
                node.children.entry(SmallVec::from_slice(&key)).or_default()
            })
            .patterns
            .push(index);
            for method in &pattern.methods {
                if !distinguishing_methods.contains(method) {
                    distinguishing_methods.push(method.clone());
                }
            }
        }
        if !distinguishing_methods.is_empty() {
            distinguishing_methods.push(Method::CONNECT);
        }
        Self {
            root,
            patterns,
            distinguishing_methods,
        }
    }

    /// The index of the request's pattern, if every common reading of the path agrees on it.
    pub fn find(&self, to: Destination<'_>, method: &Method) -> Result<usize, Refusal> {
        let segments = || path::segments(to.path).map(path::decoded);
        let found = self.best(segments(), to.host, method);
        let own = found.map_or(&[][..], |index| self.patterns[index].prefix.segments());
        let is_plain = found.is_some_and(|found| self.has_plain_prefix(found, to.path));
        if !is_plain
            && own
                .iter()
                .zip(segments())
                .any(|(own, sent)| own.as_bytes() != &*sent)
        {
            return Err(Refusal::AmbiguousCase);
        }
        for reading in path::other_readings(to.path, own.len()) {
            if self.best(reading.segments.iter(), to.host, method) != found {
                return Err(ambiguity(reading.quirk));
            }
        }
        found.ok_or(Refusal::NoRoute)
    }

    pub fn names_methods(&self) -> bool {
        !self.distinguishing_methods.is_empty()
    }

    /// Whether any other method would take the request away from the pattern `found`.
    pub fn method_matters(&self, to: Destination<'_>, found: usize) -> bool {
        self.distinguishing_methods
            .iter()
            .any(|method| self.find(to, method) != Ok(found))
    }

    /// Refuses a method that the upstream might use in place of the real one, if it belongs to
    /// another pattern.
    pub fn check_override(
        &self,
        to: Destination<'_>,
        found: usize,
        method: &[u8],
    ) -> Result<(), Refusal> {
        let method = method.trim_ascii().to_ascii_uppercase();
        match Method::from_bytes(&method) {
            _ if method.is_empty() => Ok(()),
            Ok(method) if self.find(to, &method) == Ok(found) => Ok(()),
            Err(_) if !self.method_matters(to, found) => Ok(()),
            _ => Err(Refusal::AmbiguousMethod),
        }
    }

    /// The path for the upstream: any added prefix, the route's own in its one plain spelling
    /// unless it is stripped, and the rest as it was sent. `path` is `sent`, normalised.
    pub fn upstream_path<'a>(
        &self,
        found: usize,
        path: &'a [u8],
        sent: &[u8],
    ) -> Result<Cow<'a, [u8]>, Refusal> {
        let Pattern {
            prefix, rewrite, ..
        } = &self.patterns[found];
        let (sent_prefix, rest) = self.split_prefix(found, path);
        let own_prefix = if rewrite.strips_prefix {
            b""
        } else {
            prefix.spelling().as_bytes()
        };
        let keeps_slashes =
            rewrite.keeps_double_slashes && memchr::memmem::find(sent, b"//").is_some();
        let is_plain = rewrite.added_prefix.is_empty() && !keeps_slashes;
        if is_plain && own_prefix == sent_prefix {
            return Ok(Cow::Borrowed(path));
        }
        // Routing has checked where a hidden `..` leads, but not with another prefix or with empty
        // segments before it.
        if !is_plain && let Some(quirk) = path::hidden_parent_segment(path) {
            return Err(ambiguity(quirk));
        }
        let mut rewritten = [rewrite.added_prefix.as_bytes(), own_prefix].concat();
        if keeps_slashes {
            rewritten.extend(path::rest_with_slashes(sent, prefix.depth()));
        } else {
            rewritten.extend(rest);
        }
        Ok(Cow::Owned(path::with_one_leading_slash(&rewritten)))
    }

    /// Whether `path` means the pattern `found` even to a server that decodes and resolves nothing.
    pub fn is_canonical(&self, found: usize, path: &[u8]) -> bool {
        path::normalise(path) == path && self.has_plain_prefix(found, path)
    }

    fn has_plain_prefix(&self, found: usize, path: &[u8]) -> bool {
        let (sent_prefix, _) = self.split_prefix(found, path);
        sent_prefix == self.patterns[found].prefix.spelling().as_bytes()
    }

    fn split_prefix<'a>(&self, found: usize, path: &'a [u8]) -> (&'a [u8], &'a [u8]) {
        path.split_at(
            memchr::memchr_iter(b'/', path)
                .nth(self.patterns[found].prefix.depth())
                .unwrap_or(path.len()),
        )
    }

    /// The longest pattern that fits, ignoring the path's case.
    fn best(
        &self,
        mut segments: impl Iterator<Item = impl AsRef<[u8]>>,
        host: &str,
        method: &Method,
    ) -> Option<usize> {
        let mut next = Some(&self.root);
        let mut best = None;
        while let Some(node) = next {
            let fitting = node
                .patterns
                .iter()
                .filter_map(|&index| Some((self.patterns[index].fit(host, method)?, index)));
            best = fitting.max().map(|(_, index)| index).or(best);
            next = segments.next().and_then(|segment| match segment.as_ref() {
                mixed if mixed.iter().any(u8::is_ascii_uppercase) => {
                    node.children.get(&*mixed.to_ascii_lowercase())
                }
                lower => node.children.get(lower),
            });
        }
        best
    }
}

fn ambiguity(quirk: Quirk) -> Refusal {
    match quirk {
        Quirk::Parameters => Refusal::AmbiguousParameters,
        Quirk::EncodedSlash => Refusal::AmbiguousSlash,
        Quirk::Backslash => Refusal::AmbiguousBackslash,
        Quirk::FrontController => Refusal::AmbiguousFrontController,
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
            rewrite: Rewrite::default(),
        };
        Table::new(patterns.iter().map(pattern).collect())
    }

    fn to(path: &str) -> Destination<'_> {
        Destination {
            host: "",
            path: path.as_bytes(),
        }
    }

    #[test]
    fn every_reading_must_agree() {
        let table = table(&[
            ("/", &[]),
            ("/admin", &[]),
            ("/files", &[]),
            ("/index.php/old", &[]),
        ]);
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
        let table = table(&[
            ("/a", &[]),
            ("/a", &[Method::DELETE]),
            ("/b", &[]),
            ("/c", &[Method::GET]),
        ]);
        assert_eq!(
            table.check_override(to("/a"), 0, b"delete"),
            Err(Refusal::AmbiguousMethod)
        );
        assert_eq!(table.check_override(to("/a"), 0, b"PUT"), Ok(()));
        assert_eq!(table.check_override(to("/b"), 2, b"DELETE"), Ok(()));
        assert!(table.method_matters(to("/a"), 0) && !table.method_matters(to("/b"), 2));
        assert_eq!(table.find(to("/c"), &Method::HEAD), Ok(3));
        assert_eq!(table.find(to("/c"), &Method::POST), Err(Refusal::NoRoute));
    }

    #[test]
    fn only_the_prefix_is_respelled() {
        let table = table(&[("/api", &[]), ("/", &[])]);
        assert_eq!(
            table.upstream_path(0, b"/%61pi/%61%2F", b"").unwrap(),
            &b"/api/%61%2F"[..]
        );
        assert_eq!(table.upstream_path(1, b"/%61", b"").unwrap(), &b"/%61"[..]);
    }
}

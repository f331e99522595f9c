//! Turns the upstream's paths in a response back into the client's.

use super::Pattern;
use super::path::with_one_leading_slash;

/// The inverse of a route's `strip_prefix` and `add_prefix`. Each prefix is spelt without a final
/// slash, and may be empty.
pub struct PrefixRestorer {
    pub stripped: String,
    added: String,
}

impl PrefixRestorer {
    pub fn new(pattern: &Pattern) -> Self {
        let stripped = if pattern.rewrite.strips_prefix {
            pattern.prefix.spelling()
        } else {
            ""
        };
        Self {
            stripped: stripped.to_owned(),
            added: pattern.rewrite.added_prefix.clone(),
        }
    }

    /// `None` if the URL stays as it is: it is relative, or on another host, or outside the added
    /// prefix. A URL on one of `private_hosts`, which the client cannot reach, loses its scheme and
    /// host.
    pub fn location(
        &self,
        url: &[u8],
        public_host: &[u8],
        private_hosts: &[&str],
    ) -> Option<Vec<u8>> {
        let Some(absolute) = AbsoluteUrl::split(url) else {
            return if url.starts_with(b"/") {
                self.path(url)
            } else {
                None
            };
        };
        let target = with_one_leading_slash(absolute.target);
        if absolute.is_on(public_host) {
            Some([absolute.origin, &self.path(&target)?].concat())
        } else if private_hosts
            .iter()
            .any(|host| absolute.is_on(host.as_bytes()))
        {
            self.path(&target)
        } else {
            None
        }
    }

    /// `None` if the Set-Cookie line stays as it is.
    pub fn cookie(&self, line: &[u8]) -> Option<Vec<u8>> {
        // Browsers refuse such a cookie with any path but `/`.
        if line
            .get(..7)
            .is_some_and(|start| start.eq_ignore_ascii_case(b"__Host-"))
        {
            return None;
        }
        let mut parts: Vec<Vec<u8>> = line.split(|&byte| byte == b';').map(Vec::from).collect();
        for attribute in parts.iter_mut().skip(1) {
            let Some(equals) = memchr::memchr(b'=', attribute) else {
                continue;
            };
            if attribute[..equals]
                .trim_ascii()
                .eq_ignore_ascii_case(b"path")
            {
                let path = self.cookie_path(attribute[equals + 1..].trim_ascii())?;
                attribute.splice(equals + 1.., path);
            }
        }
        Some(parts.join(&b';'))
    }

    fn cookie_path(&self, path: &[u8]) -> Option<Vec<u8>> {
        if !path.starts_with(b"/") {
            return None;
        }
        let covers_whole_route = after_prefix(
            self.added.as_bytes(),
            path.strip_suffix(b"/").unwrap_or(path),
        )
        .is_some();
        // Without a final slash, so that the cookie is also sent to the prefix itself.
        if covers_whole_route {
            Some(with_one_leading_slash(self.stripped.as_bytes()))
        } else {
            self.path(path)
        }
    }

    fn path(&self, target: &[u8]) -> Option<Vec<u8>> {
        let rest = after_prefix(target, self.added.as_bytes())?;
        // An API that reads X-Forwarded-Prefix has put the prefix back itself.
        if self.added.is_empty() && after_prefix(target, self.stripped.as_bytes()).is_some() {
            return None;
        }
        let restored = with_one_leading_slash(&[self.stripped.as_bytes(), rest].concat());
        // Browsers read `/\` as `//`, and drop tabs: either would make the next segment a host.
        (!matches!(restored.get(1), Some(b'\\' | b'\t'))).then_some(restored)
    }
}

/// What follows `prefix`, if `target` begins with it in whole segments.
fn after_prefix<'a>(target: &'a [u8], prefix: &[u8]) -> Option<&'a [u8]> {
    target
        .strip_prefix(prefix)
        .filter(|rest| matches!(rest.first(), None | Some(b'/' | b'?' | b'#')))
}

struct AbsoluteUrl<'a> {
    /// The scheme and the authority.
    origin: &'a [u8],
    authority: &'a [u8],
    target: &'a [u8],
}

impl<'a> AbsoluteUrl<'a> {
    fn split(url: &'a [u8]) -> Option<Self> {
        let begins_with = |start: &&str| {
            url.get(..start.len())
                .is_some_and(|own| own.eq_ignore_ascii_case(start.as_bytes()))
        };
        let start = ["http://", "https://", "//"]
            .into_iter()
            .find(begins_with)?
            .len();
        let length = url[start..]
            .iter()
            .take_while(|byte| !matches!(byte, b'/' | b'?' | b'#'))
            .count();
        let (origin, target) = url.split_at(start + length);
        Some(Self {
            origin,
            authority: &origin[start..],
            target,
        })
    }

    fn is_on(&self, host: &[u8]) -> bool {
        without_default_port(self.authority).eq_ignore_ascii_case(without_default_port(host))
    }
}

fn without_default_port(authority: &[u8]) -> &[u8] {
    authority
        .strip_suffix(b":80")
        .or(authority.strip_suffix(b":443"))
        .unwrap_or(authority)
}

//! A request's target as the gateway reads it, and as other servers might.

use std::borrow::Cow;

use percent_encoding::percent_decode;

/// Splits a target into its path and its query, which keeps the `?`. An absolute target loses its
/// scheme and host.
pub fn split_target(target: &[u8]) -> Option<(&[u8], &[u8])> {
    if target.contains(&b'#') {
        return None;
    }
    let (path, query) = target.split_at(memchr::memchr(b'?', target).unwrap_or(target.len()));
    if path.starts_with(b"/") {
        return Some((path, query));
    }
    let (scheme, rest) = path.split_at(memchr::memmem::find(path, b"://")?);
    let is_http = scheme.eq_ignore_ascii_case(b"http") || scheme.eq_ignore_ascii_case(b"https");
    let path = memchr::memchr(b'/', &rest[3..]).map_or(&b"/"[..], |start| &rest[3 + start..]);
    is_http.then_some((path, query))
}

/// Without its `?`.
pub fn query_of(target: &[u8]) -> &[u8] {
    memchr::memchr(b'?', target).map_or(&[], |at| &target[at + 1..])
}

/// Resolves dot segments and doubled slashes, and leaves every other byte as it was sent.
pub fn normalise(path: &[u8]) -> Cow<'_, [u8]> {
    let inner = path.strip_suffix(b"/").unwrap_or(path);
    if inner
        .split(|&byte| byte == b'/')
        .skip(1)
        .all(|segment| !segment.is_empty() && dots(segment) == 0)
    {
        return Cow::Borrowed(path);
    }
    let mut normal = Vec::with_capacity(path.len());
    for segment in resolve(segments(path), |segment| dots(segment)) {
        normal.push(b'/');
        normal.extend_from_slice(segment);
    }
    let last = path.rsplit(|&byte| byte == b'/').next().unwrap_or_default();
    if normal.is_empty() || last.is_empty() || dots(last) > 0 {
        normal.push(b'/');
    }
    Cow::Owned(normal)
}

/// What follows the first `depth` segments of the normalised path, where each segment keeps all the
/// slashes before it.
pub fn rest_with_slashes(path: &[u8], depth: usize) -> Vec<u8> {
    let pieces: Vec<&[u8]> = path
        .chunk_by(|&before, &byte| before == b'/' || byte != b'/')
        .collect();
    let dots_in = |piece: &&[u8]| segments(piece).next().map_or(0, dots);
    let ends_in_dots = pieces.last().is_some_and(|last| dots_in(last) > 0);
    let mut rest: Vec<u8> = resolve(pieces, dots_in)
        .into_iter()
        .skip(depth)
        .flatten()
        .copied()
        .collect();
    if ends_in_dots {
        rest.push(b'/');
    }
    rest
}

/// URL parsers take what follows two leading slashes for a host.
pub fn with_one_leading_slash(path: &[u8]) -> Vec<u8> {
    let slashes = path.iter().take_while(|&&byte| byte == b'/').count();
    [b"/", &path[slashes..]].concat()
}

pub fn segments(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/')
        .filter(|segment| !segment.is_empty())
}

pub fn decoded(segment: &[u8]) -> Cow<'_, [u8]> {
    percent_decode(segment).into()
}

/// 1 for `.`, 2 for `..`, in any spelling; otherwise 0.
fn dots(segment: &[u8]) -> usize {
    match segment {
        [b'.' | b'%', ..] if segment.len() <= 6 => literal_dots(&decoded(segment)),
        _ => 0,
    }
}

fn literal_dots(segment: &[u8]) -> usize {
    if matches!(segment, b"." | b"..") {
        segment.len()
    } else {
        0
    }
}

fn resolve<S>(segments: impl IntoIterator<Item = S>, dots: impl Fn(&S) -> usize) -> Vec<S> {
    let mut kept = Vec::new();
    for segment in segments {
        match dots(&segment) {
            0 => kept.push(segment),
            1 => {}
            _ => drop(kept.pop()),
        }
    }
    kept
}

/// Quirks of upstream servers that change what a path means.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Quirk {
    /// Servlet containers drop `;params` from each segment.
    Parameters,
    /// Laravel and others decode `%2F` before they route.
    EncodedSlash,
    /// IIS and URL parsers take a backslash for a slash.
    Backslash,
    /// PHP frameworks serve `/index.php/x` as `/x`.
    FrontController,
}

impl Quirk {
    fn applies_to(self, segment: &[u8]) -> bool {
        match self {
            Self::Parameters => segment.contains(&b';'),
            Self::EncodedSlash => segment.contains(&b'/'),
            Self::Backslash => segment.contains(&b'\\'),
            Self::FrontController => segment
                .windows(9)
                .any(|window| window.eq_ignore_ascii_case(b"index.php")),
        }
    }
}

/// A path as some server would read it.
pub struct Reading {
    /// Decoded.
    pub segments: Vec<Vec<u8>>,
    /// One of the quirks that lead to it.
    pub quirk: Quirk,
}

/// Every other way to read a normalised path.
/// The first `own_depth` segments are a route's own, and stay even where one is `index.php`.
pub fn other_readings(path: &[u8], own_depth: usize) -> Vec<Reading> {
    if !path
        .iter()
        .any(|byte| matches!(byte, b'%' | b';' | b'\\' | b'.'))
    {
        return Vec::new();
    }
    let mut quirks = vec![
        Quirk::Parameters,
        Quirk::EncodedSlash,
        Quirk::Backslash,
        Quirk::FrontController,
    ];
    quirks.retain(|quirk| segments(path).any(|segment| quirk.applies_to(&decoded(segment))));
    let mut readings = Vec::new();
    // Each non-empty subset of the quirks, as a bit mask.
    for subset in 1..1 << quirks.len() {
        let chosen: Vec<Quirk> = quirks
            .iter()
            .enumerate()
            .filter(|(bit, _)| subset >> bit & 1 == 1)
            .map(|(_, quirk)| *quirk)
            .collect();
        for parameters_first in [true, false] {
            let split = split(path, &chosen, parameters_first);
            let resolved = resolve(split.clone(), |segment| literal_dots(segment));
            for mut reading in [split, resolved] {
                let script = reading
                    .iter()
                    .skip(own_depth)
                    .position(|segment| segment.eq_ignore_ascii_case(b"index.php"));
                if let Some(position) = script.filter(|_| chosen.contains(&Quirk::FrontController))
                {
                    reading.remove(own_depth + position);
                }
                readings.push(Reading {
                    segments: reading,
                    quirk: chosen[0],
                });
            }
        }
    }
    readings
}

/// A quirk by which a server would find a `..` in this normalised path.
pub fn hidden_parent_segment(path: &[u8]) -> Option<Quirk> {
    let mut readings = other_readings(path, 0).into_iter();
    readings
        .find(|reading| reading.segments.iter().any(|segment| segment == b".."))
        .map(|reading| reading.quirk)
}

/// Servers differ in whether they drop `;params` before or after they find further slashes.
fn split(path: &[u8], quirks: &[Quirk], parameters_first: bool) -> Vec<Vec<u8>> {
    let is_slash = |byte: &u8| match byte {
        b'/' => quirks.contains(&Quirk::EncodedSlash),
        b'\\' => quirks.contains(&Quirk::Backslash),
        _ => false,
    };
    let length = |segment: &[u8], now: bool| {
        memchr::memchr(b';', segment)
            .filter(|_| now && quirks.contains(&Quirk::Parameters))
            .unwrap_or(segment.len())
    };
    let mut pieces = Vec::new();
    for segment in segments(path).map(decoded) {
        let parts = segment[..length(&segment, parameters_first)].split(is_slash);
        pieces.extend(
            parts
                .map(|part| part[..length(part, true)].to_vec())
                .filter(|part| !part.is_empty()),
        );
    }
    pieces
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn normalises_dots_and_slashes_only() {
        for (sent, normal) in [
            ("/", "/"),
            ("//", "/"),
            ("/a//b/", "/a/b/"),
            ("/a/./b/../c", "/a/c"),
            ("/a/%2e%2E/b", "/b"),
            ("/../../a", "/a"),
            ("/a/b/..", "/a/"),
            ("/a/.../%7Eb%2Fc", "/a/.../%7Eb%2Fc"),
        ] {
            assert_eq!(normalise(sent.as_bytes()), normal.as_bytes(), "{sent}");
        }
    }

    #[test]
    fn absolute_targets_lose_their_host() {
        assert_eq!(
            split_target(b"HTTP://a.example:80/x?y=/z"),
            Some((&b"/x"[..], &b"?y=/z"[..]))
        );
        assert_eq!(
            split_target(b"http://a.example?y"),
            Some((&b"/"[..], &b"?y"[..]))
        );
        for bad in ["*", "x/y", "ftp://a/x", "/a#b"] {
            assert_eq!(split_target(bad.as_bytes()), None, "{bad}");
        }
    }

    proptest! {
        #![proptest_config(crate::util::testing::seeded(2000))]

        #[test]
        fn normalising_twice_changes_nothing(path in r"/(/|\.|%2e|%2E|%2f|%25|%|a|B|;){0,14}") {
            let once = normalise(path.as_bytes());
            prop_assert_eq!(normalise(&once), once.as_ref());
            for segment in segments(&once) {
                prop_assert!(!matches!(&*decoded(segment), b"." | b".."));
            }
        }

        #[test]
        fn keeping_slashes_changes_only_slashes(path in r"/(/|\.|%2e|a|b){0,14}") {
            let kept = rest_with_slashes(path.as_bytes(), 0);
            prop_assert_eq!(normalise(&kept), normalise(path.as_bytes()));
        }
    }
}

//! A response's head as an upstream sent it.

use std::mem::MaybeUninit;
use std::ops::Range;

use compact_str::CompactString;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, Version};

use super::UpstreamError;
use crate::http::headers;

const MAX_HEADERS: usize = 256;
/// What a [`HeaderName`] can hold.
const MAX_NAME: usize = u16::MAX as usize;

/// Keeps the order and the case of the headers. Most are only passed on, so they are in no map.
pub struct ReceivedHead {
    pub version: Version,
    pub status: StatusCode,
    pub reason: CompactString,
    /// Every name and value, one after the other.
    text: Vec<u8>,
    fields: Vec<Field>,
}

/// Places in the text.
struct Field {
    name: Range<usize>,
    value: Range<usize>,
}

impl ReceivedHead {
    /// `None` for the start of a head. Errors never quote it, since it may hold credentials.
    pub(super) fn parse(bytes: &[u8]) -> Result<Option<Self>, UpstreamError> {
        let mut fields = [const { MaybeUninit::uninit() }; MAX_HEADERS];
        let mut parsed = httparse::Response::new(&mut []);
        let status = httparse::ParserConfig::default()
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .parse_response_with_uninit_headers(&mut parsed, bytes, &mut fields)
            .map_err(UpstreamError::parsing)?;
        let Some(code) = parsed.code.filter(|_| status.is_complete()) else {
            return Ok(None);
        };
        let mut head = Self {
            version: match parsed.version {
                Some(0) => Version::HTTP_10,
                _ => Version::HTTP_11,
            },
            status: StatusCode::from_u16(code)
                .or(Err(UpstreamError::Invalid("its status is below 100")))?,
            reason: parsed.reason.unwrap_or_default().into(),
            text: Vec::with_capacity(bytes.len()),
            fields: Vec::with_capacity(parsed.headers.len()),
        };
        for field in parsed.headers {
            if field.name.len() > MAX_NAME {
                return Err(UpstreamError::Invalid("a header is malformed"));
            }
            let name = head.keep(field.name.as_bytes());
            // The parser lets a value have a line end only where an old server has folded it.
            let value = if field.value.contains(&b'\n') {
                head.keep(pingora_http::header_value_from_slice(field.value).as_bytes())
            } else {
                head.keep(field.value)
            };
            head.fields.push(Field { name, value });
        }
        Ok(Some(head))
    }

    fn keep(&mut self, bytes: &[u8]) -> Range<usize> {
        let start = self.text.len();
        self.text.extend_from_slice(bytes);
        start..self.text.len()
    }

    /// Each name with its value.
    pub fn fields(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        let text = |place: &Range<usize>| &self.text[place.clone()];
        let fields = self.fields.iter();
        fields.map(move |field| (text(&field.name), text(&field.value)))
    }

    pub fn lines(&self, name: &'static str) -> impl Iterator<Item = &[u8]> {
        let fields = self.fields();
        let named = fields.filter(move |(sent, _)| sent.eq_ignore_ascii_case(name.as_bytes()));
        named.map(|(_, value)| value)
    }

    pub fn has(&self, name: &'static str) -> bool {
        self.lines(name).next().is_some()
    }

    /// The items of a header that is a list, over all its lines.
    pub fn items(&self, name: &'static str) -> impl Iterator<Item = &[u8]> {
        self.lines(name)
            .flat_map(|line| headers::items_of(line, b','))
    }

    pub fn to_map(&self) -> HeaderMap {
        let typed = self.fields().filter_map(|(name, value)| {
            let name = HeaderName::from_bytes(name).ok()?;
            Some((name, HeaderValue::from_bytes(value).ok()?))
        });
        typed.collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Otherwise `to_map` could lose a header, or a line end could reach the client.
    #[test]
    fn whatever_parses_is_valid_in_http() {
        let mut parsed = 0;
        for byte in 0..=u8::MAX {
            for (before, after) in [
                ("a", "b: c"),
                ("a: b", "c"),
                ("a: b", "\n c"),
                ("a:", "\r\n c"),
            ] {
                let line = [before.as_bytes(), &[byte], after.as_bytes()].concat();
                let sent = [b"HTTP/1.1 200 OK\r\n", &line[..], b"\r\n\r\n"].concat();
                if let Ok(Some(head)) = ReceivedHead::parse(&sent) {
                    assert_eq!(head.to_map().len(), head.fields().count(), "{line:?}");
                    parsed += 1;
                }
            }
        }
        assert!(parsed > 600, "{parsed}");
    }
}

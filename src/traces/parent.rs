//! The `traceparent` header of W3C Trace Context.

use std::fmt;

use http::HeaderMap;

use crate::http::headers;

pub const TRACEPARENT: &str = "traceparent";
pub const TRACESTATE: &str = "tracestate";

const SAMPLED: u8 = 1;

/// Names one span of one trace.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TraceParent {
    pub trace_id: u128,
    pub span_id: u64,
    pub is_sampled: bool,
}

impl TraceParent {
    /// `None` if the header is absent, repeated or malformed, when a new trace begins.
    pub fn of(headers: &HeaderMap) -> Option<Self> {
        Self::parse(headers::single(headers, TRACEPARENT).ok()??)
    }

    fn parse(value: &[u8]) -> Option<Self> {
        let mut fields = value.split(|&byte| byte == b'-');
        let [version] = lower_hex(fields.next()?)?;
        let trace_id = u128::from_be_bytes(lower_hex(fields.next()?)?);
        let span_id = u64::from_be_bytes(lower_hex(fields.next()?)?);
        let [flags] = lower_hex(fields.next()?)?;
        // Later versions may add fields.
        let is_known_form = match version {
            0 => fields.next().is_none(),
            _ => version != 0xff,
        };
        (is_known_form && trace_id != 0 && span_id != 0).then_some(Self {
            trace_id,
            span_id,
            is_sampled: flags & SAMPLED != 0,
        })
    }
}

impl fmt::Display for TraceParent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let flags = if self.is_sampled { SAMPLED } else { 0 };
        write!(
            f,
            "00-{:032x}-{:016x}-{flags:02x}",
            self.trace_id, self.span_id
        )
    }
}

fn lower_hex<const N: usize>(digits: &[u8]) -> Option<[u8; N]> {
    let mut bytes = [0; N];
    let length = base16ct::lower::decode(digits, &mut bytes).ok()?.len();
    (length == N).then_some(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    const IDS: &str = "0123456789abcdef0123456789abcdef-00000000000000a1";

    #[test]
    fn later_versions_and_unknown_flags_are_written_as_version_zero() {
        for (sent, flags) in [
            (format!("00-{IDS}-01"), "01"),
            (format!("00-{IDS}-fe"), "00"),
            (format!("7a-{IDS}-09-more"), "01"),
        ] {
            let parent = TraceParent::parse(sent.as_bytes()).unwrap();
            assert_eq!(parent.to_string(), format!("00-{IDS}-{flags}"));
        }
    }

    #[test]
    fn malformed_values_name_no_parent() {
        for sent in [
            String::new(),
            format!("00-{IDS}"),
            format!("00-{IDS}-1"),
            format!("00-{IDS}-01-"),
            format!("ff-{IDS}-01"),
            format!("00-{}-01", IDS.to_uppercase()),
            format!("00-{}-01", &IDS[2..]),
            format!("00-{:032}-{:016}-01", 0, 1),
            format!("00-{:032}-{:016}-01", 1, 0),
        ] {
            assert_eq!(TraceParent::parse(sent.as_bytes()), None, "{sent}");
        }
    }
}

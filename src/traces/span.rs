//! A request's span, in OpenTelemetry's conventions for HTTP servers. It has no query and no
//! credential.

use http::Version;
use http::header::USER_AGENT;
use http::uri::Authority;

use super::otlp::{Attribute, KIND_SERVER, STATUS_ERROR, Span, Status};
use super::parent::TraceParent;
use crate::http::Head;
use crate::telemetry::Entry;

const KNOWN_METHODS: [&str; 9] = [
    "CONNECT", "DELETE", "GET", "HEAD", "OPTIONS", "PATCH", "POST", "PUT", "TRACE",
];
/// The most that is kept of a header that the client chose.
const MAX_HEADER_TEXT: usize = 256;

/// How a request reached the gateway.
#[derive(Clone, Copy)]
pub struct Transfer {
    pub is_tls: bool,
    pub version: Version,
}

/// A span that has begun. One that is not sampled still has ids, for the upstream and the log.
pub struct RequestSpan {
    own: TraceParent,
    parent_span_id: Option<u64>,
    head_attributes: Vec<Attribute>,
}

impl RequestSpan {
    /// A caller's sampling decision stands, so that its trace has no gap.
    pub(super) fn new(head: &Head<'_>, transfer: Transfer, sample_ratio: f64) -> Self {
        let parent = TraceParent::of(head.headers);
        let span_id = fastrand::u64(1..);
        let own = match parent {
            Some(parent) => TraceParent { span_id, ..parent },
            None => TraceParent {
                trace_id: fastrand::u128(1..),
                span_id,
                is_sampled: fastrand::f64() < sample_ratio,
            },
        };
        Self {
            own,
            parent_span_id: parent.map(|parent| parent.span_id),
            head_attributes: if own.is_sampled {
                attributes_of(head, transfer)
            } else {
                Vec::new()
            },
        }
    }

    pub fn trace_id(&self) -> String {
        format!("{:032x}", self.own.trace_id)
    }

    /// The header that makes the upstream's span a child of this one.
    pub fn traceparent(&self) -> String {
        self.own.to_string()
    }

    pub fn continues_a_trace(&self) -> bool {
        self.parent_span_id.is_some()
    }

    /// `None` if it is not sampled.
    pub(super) fn finish(&self, entry: &Entry<'_>, route_path: Option<&str>) -> Option<Span> {
        if !self.own.is_sampled {
            return None;
        }
        let method = Some(entry.method).filter(|method| KNOWN_METHODS.contains(method));
        let mut attributes = self.head_attributes.clone();
        attributes.extend([
            Attribute::text("http.request.method", method.unwrap_or("_OTHER")),
            Attribute::text("url.path", entry.path),
            Attribute::text("client.address", entry.client.to_string()),
            Attribute::number("http.response.status_code", entry.status),
            Attribute::text("tcx.request_id", entry.request_id),
            Attribute::text("tcx.outcome", <&str>::from(entry.outcome)),
        ]);
        for (key, text) in [
            ("http.route", route_path),
            ("tcx.route", entry.route),
            ("tcx.app", entry.app),
            ("tcx.reason", entry.reason),
        ] {
            if let Some(text) = text {
                attributes.push(Attribute::text(key, text));
            }
        }
        let is_error = entry.status >= 500;
        if is_error {
            attributes.push(Attribute::text("error.type", entry.status.to_string()));
        }

        let verb = method.unwrap_or("HTTP");
        let end = u64::try_from(entry.time.as_nanosecond()).unwrap_or_default();
        Some(Span {
            trace_id: self.own.trace_id.to_be_bytes().into(),
            span_id: self.own.span_id.to_be_bytes().into(),
            parent_span_id: self.parent_span_id.map(|id| id.to_be_bytes().into()),
            name: route_path.map_or_else(|| verb.to_owned(), |path| format!("{verb} {path}")),
            kind: KIND_SERVER,
            start_time_unix_nano: end.saturating_sub(entry.total_us.saturating_mul(1_000)),
            end_time_unix_nano: end,
            attributes,
            status: is_error.then_some(Status { code: STATUS_ERROR }),
        })
    }
}

fn attributes_of(head: &Head<'_>, transfer: Transfer) -> Vec<Attribute> {
    let version = match transfer.version {
        Version::HTTP_10 => "1.0",
        Version::HTTP_2 => "2",
        _ => "1.1",
    };
    let (scheme, default_port) = if transfer.is_tls {
        ("https", 443)
    } else {
        ("http", 80)
    };
    let mut attributes = vec![
        Attribute::text("url.scheme", scheme),
        Attribute::text("network.protocol.version", version),
    ];
    if let Some(host) = head.host.filter(|host| host.len() <= MAX_HEADER_TEXT)
        && let Ok(authority) = Authority::try_from(host)
    {
        let port = authority.port_u16().unwrap_or(default_port);
        attributes.push(Attribute::text("server.address", authority.host()));
        attributes.push(Attribute::number("server.port", port));
    }
    if let Some(agent) = head.headers.get(USER_AGENT) {
        let start = &agent.as_bytes()[..agent.len().min(MAX_HEADER_TEXT)];
        attributes.push(Attribute::text(
            "user_agent.original",
            String::from_utf8_lossy(start),
        ));
    }
    attributes
}

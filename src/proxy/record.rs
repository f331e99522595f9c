//! What is known about one request, from its first header to its log line.

use std::borrow::Cow;
use std::time::{Duration, Instant};

use compact_str::ToCompactString;
use http::{HeaderMap, HeaderName, HeaderValue};
use jiff::Timestamp;
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};
use tracing::Span;

use crate::admission::Facts;
use crate::http::headers;
use crate::http::rejection::Rejection;
use crate::routing::path;
use crate::session::Responder;
use crate::session::client::Client;
use crate::state::{Snapshot, Target};
use crate::telemetry::activity::ACTIVITY;
use crate::telemetry::{Entry, METRICS, Outcome};
use crate::traces::RequestSpan;

/// Logged when no response was sent, as nginx does for a client that has left.
const NO_RESPONSE: u16 = 499;
const ESCAPED_IN_LOG: &AsciiSet = &CONTROLS.add(b' ');
const MAX_LOGGED_PATH: usize = 2048;

/// It refers to no snapshot, so it can outlive the request's own.
pub struct Record {
    started: Instant,
    pub id: HeaderValue,
    pub client: Client,
    pub facts: Facts,
    pub outcome: Outcome,
    pub reason: Option<&'static str>,
    decided_at: Option<Instant>,
    /// Set if it had to wait for a place at the upstream.
    pub queued: Option<Duration>,
    pub upstream_took: Option<Duration>,
    /// Set while tracing is on.
    pub trace: Option<Box<RequestSpan>>,
    /// The name of a route that a reload has removed meanwhile.
    pub removed_route: Option<String>,
}

impl Record {
    pub fn new(id: HeaderValue, client: Client) -> Self {
        Self {
            started: Instant::now(),
            id,
            client,
            facts: Facts::default(),
            outcome: Outcome::Answered,
            reason: None,
            decided_at: None,
            queued: None,
            upstream_took: None,
            trace: None,
            removed_route: None,
        }
    }

    /// Marks the end of the decision, unless it is marked already, and returns that instant.
    pub fn decided(&mut self) -> Instant {
        *self.decided_at.get_or_insert_with(Instant::now)
    }

    /// Gives the request's id to each event in the debug log. Below that level it does nothing.
    pub fn span(&self) -> Span {
        tracing::debug_span!(
            "request",
            request_id = self.id.to_str().unwrap_or_default(),
            client = %self.client.address
        )
    }

    pub fn note_rejection(&mut self, rejection: &Rejection) {
        self.outcome = if matches!(rejection, Rejection::Fault(_)) {
            Outcome::Failed
        } else {
            Outcome::Rejected
        };
        self.reason = Some(rejection.label());
    }

    /// Counts the request, and describes it to the access log, the console and the tracer. Its
    /// target must be one of `snapshot`.
    pub fn publish(&self, snapshot: &Snapshot, method: &str, target: &[u8], response: &Responder) {
        let took = self.started.elapsed();
        let decision_took = self
            .decided_at
            .map_or(took, |decided_at| decided_at - self.started);
        let metrics = snapshot.metrics(self.facts.target);
        if self.removed_route.is_none() {
            metrics.record(self.outcome, self.reason, took);
        }
        METRICS
            .decision_duration
            .observe(decision_took.as_secs_f64());

        let has_console = snapshot.config.admin.has_console();
        if has_console && let Some(app) = &self.facts.details.app {
            ACTIVITY
                .apps
                .count(&app.id, app.created_at, self.outcome, self.reason);
        }

        let max_apps = snapshot.config.usage.apps_in_metrics;
        if let Some(app) = self.facts.details.app.as_ref().filter(|_| max_apps > 0) {
            METRICS.apps.count(&app.id, self.outcome, max_apps);
        }

        let console_reason = self.reason.filter(|_| has_console);
        let access_log = snapshot
            .access_log
            .as_ref()
            .filter(|_| match self.facts.target {
                Some(Target::Route(index)) => snapshot.routes[index].policy.route.is_logged(),
                Some(Target::Endpoint(_)) | None => true,
            });
        if access_log.is_none() && self.trace.is_none() && console_reason.is_none() {
            return;
        }
        let (path, _query) = path::split_target(target).unwrap_or_default();
        let path = Cow::from(percent_encode(path, ESCAPED_IN_LOG));
        let route = self.facts.target.map(|_| metrics.name());
        let credentials = &self.facts.details.credentials;
        let entry = Entry {
            time: Timestamp::now(),
            request_id: self.id.to_str().unwrap_or_default(),
            client: self.client.address,
            method,
            path: &path[..path.len().min(MAX_LOGGED_PATH)],
            status: response.status().map_or(NO_RESPONSE, u16::from),
            route: route.or(self.removed_route.as_deref()),
            app: self.facts.details.app.as_ref().map(|app| app.id.as_str()),
            unknown_app: self.facts.details.unknown_app.as_deref(),
            subject: self.facts.details.subject.as_deref(),
            credential_id: (!credentials.is_empty()).then(|| credentials.to_compact_string()),
            outcome: self.outcome,
            reason: self.reason,
            bytes_sent: response.body_bytes_sent(),
            decision_us: decision_took.as_micros() as u64,
            queue_us: self.queued.map(|waited| waited.as_micros() as u64),
            upstream_us: self.upstream_took.map(|took| took.as_micros() as u64),
            total_us: took.as_micros() as u64,
            trace_id: self.trace.as_deref().map(RequestSpan::trace_id),
        };
        if let Some(log) = access_log {
            log.write(&entry);
        }
        if let Some(reason) = console_reason {
            ACTIVITY.rejections.keep(&entry, reason);
        }
        if let Some(tracer) = &snapshot.tracer
            && let Some(span) = &self.trace
        {
            tracer.end(span, &entry, self.matched_path(snapshot).as_deref());
        }
    }

    fn matched_path(&self, snapshot: &Snapshot) -> Option<String> {
        Some(match self.facts.target? {
            Target::Route(index) => snapshot.routes[index].policy.route.path.to_string(),
            endpoint => snapshot.metrics(Some(endpoint)).name().to_owned(),
        })
    }
}

/// The client's own id if it is a plain one, or else a new one. It is no secret.
pub fn request_id(headers: &HeaderMap) -> HeaderValue {
    const NAME: HeaderName = HeaderName::from_static("x-request-id");
    let is_plain = |id: &&HeaderValue| {
        (1..=128).contains(&id.len())
            && id
                .as_bytes()
                .iter()
                .all(|byte| byte.is_ascii_alphanumeric() || b"-_.:=".contains(byte))
    };
    headers::lines(headers, &NAME)
        .next()
        .filter(is_plain)
        .cloned()
        .unwrap_or_else(new_request_id)
}

pub fn new_request_id() -> HeaderValue {
    let mut digits = [0; 32];
    base16ct::lower::encode(&fastrand::u128(..).to_ne_bytes(), &mut digits)
        .expect("two digits to a byte");
    HeaderValue::from_bytes(&digits).expect("hex digits are printable")
}

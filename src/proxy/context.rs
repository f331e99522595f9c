//! What is known about one request, from its first header to its log line.

use std::borrow::Cow;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::{HeaderMap, HeaderValue};
use jiff::Timestamp;
use percent_encoding::{CONTROLS, percent_encode};
use pingora::http::ResponseHeader;
use pingora::protocols::http::ServerSession;

use super::body::Held;
use super::forward::Forwarding;
use super::respond;
use crate::auth::{Evidence, Identity};
use crate::gateway::{Snapshot, Target};
use crate::headers::{REFRESHED_TOKEN, REQUEST_ID};
use crate::rejection::Rejection;
use crate::reply::Reply;
use crate::routing::path;
use crate::secret::ExposeSecret;
use crate::telemetry::{Entry, METRICS, Outcome};
use crate::text::header_value;

/// Logged when the client left before any answer, as nginx does.
const CLIENT_LEFT: u16 = 499;

pub struct Context {
    pub snapshot: Arc<Snapshot>,
    started: Instant,
    pub id: HeaderValue,
    pub client: IpAddr,
    pub target: Option<Target>,
    /// The client's target, where the upstream's has replaced it.
    pub sent_target: Option<Vec<u8>>,
    /// Set where the gateway speaks for the route about CORS; empty if this origin gets nothing.
    pub cors: Option<Vec<(&'static str, HeaderValue)>>,
    pub is_http_10: bool,
    pub has_replaced_credential: bool,
    pub evidence: Evidence,
    /// Kept only for the access log.
    subject: Option<String>,
    pub outcome: Outcome,
    pub reason: Option<&'static str>,
    pub(super) held: Held,
    pub(super) forwarding: Option<Forwarding>,
    decision_took: Option<Duration>,
    pub upstream_took: Option<Duration>,
}

impl Context {
    pub fn new(snapshot: Arc<Snapshot>) -> Self {
        Self {
            snapshot,
            started: Instant::now(),
            id: HeaderValue::from_static(""),
            client: Ipv4Addr::UNSPECIFIED.into(),
            target: None,
            sent_target: None,
            cors: None,
            is_http_10: false,
            has_replaced_credential: false,
            evidence: Evidence::default(),
            subject: None,
            outcome: Outcome::Answered,
            reason: None,
            held: Held::default(),
            forwarding: None,
            decision_took: None,
            upstream_took: None,
        }
    }

    /// Marks the end of the decision, and returns that instant.
    pub fn decided(&mut self) -> Instant {
        let now = Instant::now();
        self.decision_took.get_or_insert(now - self.started);
        now
    }

    /// Notes how the decision went. `overruled` is the rejection that shadow mode set aside.
    pub fn admit(&mut self, identity: &Identity, overruled: Option<&Rejection>) {
        self.outcome = match overruled {
            Some(_) => Outcome::Shadowed,
            None if identity.app().is_none() && identity.user().is_none() => Outcome::Public,
            None => Outcome::Admitted,
        };
        self.reason = overruled.map(Rejection::label);
        self.subject = identity.user().filter(|_| self.snapshot.access_log.is_some()).map(|user| user.id().to_owned());
    }

    /// Notes the rejection, and returns its answer.
    pub fn reject(&mut self, rejection: Rejection) -> Reply {
        self.outcome = if matches!(rejection, Rejection::Fault(_)) { Outcome::Failed } else { Outcome::Rejected };
        self.reason = Some(rejection.label());
        self.snapshot.reply_to(&rejection, self.target, self.snapshot.config.tcx.dialect)
    }

    pub async fn send(&mut self, session: &mut ServerSession, reply: Reply) -> pingora::Result<()> {
        self.decided();
        let mut response = respond::header_of(&reply)?;
        self.decorate(&mut response)?;
        respond::send(session, response, reply.body).await
    }

    pub fn decorate_forwarded(&mut self, response: &mut ResponseHeader) -> pingora::Result<()> {
        // The API may have logged the old JWT out, and a new one would revive the session.
        if response.status == http::StatusCode::UNAUTHORIZED {
            self.evidence.refreshed = None;
        }
        self.decorate(response)
    }

    /// Adds what every answer carries, the upstream's and the gateway's own alike.
    pub fn decorate(&self, response: &mut ResponseHeader) -> pingora::Result<()> {
        response.insert_header(REQUEST_ID, self.id.clone())?;
        // Pingora sends chunks whoever asks. Without this header, it ends the body by closing.
        if self.is_http_10 {
            response.remove_header(&http::header::TRANSFER_ENCODING);
        }
        if let Some(token) = &self.evidence.refreshed {
            response.insert_header(REFRESHED_TOKEN, header_value(token.expose_secret()))?;
            response.insert_header("Cache-Control", "no-store")?;
            // For a route whose upstream does its own CORS.
            if self.cors.is_none() {
                response.append_header("Access-Control-Expose-Headers", REFRESHED_TOKEN)?;
            }
        }
        if let Some(granted) = &self.cors {
            response.remove_header(&http::header::ACCESS_CONTROL_ALLOW_ORIGIN);
            response.remove_header(&http::header::ACCESS_CONTROL_ALLOW_CREDENTIALS);
            response.append_header("Vary", "Origin")?;
            for (name, value) in granted {
                response.append_header(*name, value.clone())?;
            }
        }
        Ok(())
    }

    /// `method` is that of the request that was judged, where it is not the session's own.
    pub fn record(&self, session: &ServerSession, method: Option<&str>) {
        let (took, metrics) = (self.started.elapsed(), self.snapshot.metrics(self.target));
        let decision_took = self.decision_took.unwrap_or(took);
        metrics.record(self.outcome, self.reason, took);
        METRICS.decision_duration.observe(decision_took.as_secs_f64());

        let Some(log) = &self.snapshot.access_log else { return };
        let request = session.req_header();
        let target = self.sent_target.as_deref().unwrap_or(request.raw_path());
        let path = Cow::from(percent_encode(path::split_target(target).map_or(&[], |(path, _)| path), CONTROLS));
        let status = session.response_written().map(|response| response.status.as_u16());
        log.write(&Entry {
            time: Timestamp::now(),
            request_id: self.id.to_str().unwrap_or_default(),
            client: self.client,
            method: method.unwrap_or(request.method.as_str()),
            path: &path[..path.len().min(2048)],
            status: status.filter(|&status| status != 100).unwrap_or(CLIENT_LEFT),
            route: self.target.map(|_| metrics.name()),
            app: self.evidence.app.as_ref().map(|app| app.id.as_str()),
            subject: self.subject.as_deref(),
            outcome: self.outcome,
            reason: self.reason,
            bytes_sent: session.body_bytes_sent(),
            decision_us: decision_took.as_micros() as u64,
            upstream_us: self.upstream_took.map(|took| took.as_micros() as u64),
            total_us: took.as_micros() as u64,
        });
    }
}

/// The client's own id if it is a plain one, or else a new one. It is no secret.
pub fn request_id(headers: &HeaderMap) -> HeaderValue {
    let is_plain = |id: &&HeaderValue| {
        (1..=128).contains(&id.len())
            && id.as_bytes().iter().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:=".contains(byte))
    };
    headers.get(REQUEST_ID).filter(is_plain).cloned().unwrap_or_else(|| {
        let mut digits = [0; 32];
        hex::encode_to_slice(fastrand::u128(..).to_ne_bytes(), &mut digits).expect("two digits to a byte");
        HeaderValue::from_bytes(&digits).expect("hex digits are printable")
    })
}

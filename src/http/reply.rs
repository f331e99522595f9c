//! A response that the gateway makes itself.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, StatusCode};
use serde_json::{Value, json};

/// Never cached, unless a header says otherwise.
pub struct Reply {
    pub status: StatusCode,
    pub headers: Vec<(&'static str, HeaderValue)>,
    pub body: Bytes,
}

impl Reply {
    pub fn empty(status: StatusCode) -> Self {
        Self {
            status,
            headers: vec![("Cache-Control", HeaderValue::from_static("no-store"))],
            body: Bytes::new(),
        }
    }

    pub fn new(status: StatusCode, content_type: &'static str, body: impl Into<Bytes>) -> Self {
        Self {
            body: body.into(),
            ..Self::empty(status)
        }
        .with("Content-Type", HeaderValue::from_static(content_type))
    }

    pub fn json(status: StatusCode, body: &Value) -> Self {
        Self::new(status, "application/json", body.to_string())
    }

    pub fn error(status: StatusCode, error: &str, message: &str) -> Self {
        Self::json(status, &json!({ "error": error, "message": message }))
    }

    pub fn with(mut self, name: &'static str, value: HeaderValue) -> Self {
        self.headers.retain(|(other, _)| *other != name);
        self.headers.push((name, value));
        self
    }

    pub fn retry_after(self, wait: Duration) -> Self {
        self.with(
            "Retry-After",
            (wait.as_secs() + u64::from(wait.subsec_nanos() > 0)).into(),
        )
    }
}

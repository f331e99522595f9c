//! OpenTelemetry traces: one span for each request, sent to a collector in the background.

mod exporter;
mod otlp;
mod parent;
mod span;

use std::sync::Arc;

use self::exporter::Exporter;
pub use self::parent::{TRACEPARENT, TRACESTATE};
pub use self::span::{RequestSpan, Transfer};
use crate::config::{Source, Tracing};
use crate::http::Head;
use crate::telemetry::Entry;

/// Starts and ends spans. Neither waits for the collector.
pub struct Tracer {
    sample_ratio: f64,
    exporter: Arc<Exporter>,
}

impl Tracer {
    pub fn new(config: &Tracing, source: &Source) -> anyhow::Result<Self> {
        Ok(Self {
            sample_ratio: config.sample_ratio,
            exporter: Arc::new(Exporter::new(config, source)?),
        })
    }

    /// Exports until this tracer is dropped and its last span has left.
    pub fn start(&self) {
        tokio::spawn(self.exporter.clone().run());
    }

    pub fn begin(&self, head: &Head<'_>, transfer: Transfer) -> RequestSpan {
        RequestSpan::new(head, transfer, self.sample_ratio)
    }

    /// `route_path` is the prefix or the endpoint that the request matched.
    pub fn end(&self, span: &RequestSpan, entry: &Entry<'_>, route_path: Option<&str>) {
        if let Some(finished) = span.finish(entry, route_path) {
            self.exporter.add(&finished);
        }
    }

    pub async fn flush(&self) {
        self.exporter.send_waiting().await;
    }
}

impl Drop for Tracer {
    fn drop(&mut self) {
        self.exporter.close();
    }
}

//! Each route's requests and their durations.
//!
//! The prometheus crate spreads a counter and a histogram over six allocations. With thousands of
//! routes each of them is a cache miss, so a route's numbers are kept together here, and converted
//! at a scrape.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use prometheus::Opts;
use prometheus::core::{Collector, Desc, Describer};
use prometheus::proto::{Bucket, Counter, Histogram, LabelPair, Metric, MetricFamily, MetricType};
use serde::Serialize;
use strum::{EnumCount, IntoStaticStr, VariantArray};

use super::activity::Counts;
use super::metrics::{LATENCIES, METRICS};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, IntoStaticStr, EnumCount, VariantArray)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Outcome {
    /// Authenticated and forwarded.
    Admitted,
    /// Forwarded with no check.
    Public,
    /// Forwarded though the check failed.
    Shadowed,
    /// By the gateway itself: a token endpoint or a preflight.
    Answered,
    Rejected,
    /// The gateway, the store or the upstream failed.
    Failed,
}

pub struct RouteMetrics {
    name: String,
    numbers: Arc<Numbers>,
}

#[derive(Default)]
struct Numbers {
    requests: [AtomicU64; Outcome::COUNT],
    total_micros: AtomicU64,
    /// Requests by the first of [`LATENCIES`] that they did not exceed. The last is for the longer
    /// ones.
    by_duration: [AtomicU64; LATENCIES.len() + 1],
    is_shown_at_zero: [AtomicBool; Outcome::COUNT],
}

impl RouteMetrics {
    /// Continues the numbers that a route of this name had before a reload.
    pub fn new(name: String) -> Self {
        let numbers = METRICS
            .routes
            .by_name
            .lock()
            .entry(name.clone())
            .or_default()
            .clone();
        Self { name, numbers }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Starts the series of the outcomes that the route can have at 0. `rate` misses the event that
    /// creates a series.
    pub fn start_at_zero(&self, successes: &[Outcome]) {
        for &outcome in successes
            .iter()
            .chain(&[Outcome::Rejected, Outcome::Failed])
        {
            self.numbers.is_shown_at_zero[outcome as usize].store(true, Ordering::Relaxed);
        }
    }

    pub fn record(&self, outcome: Outcome, reason: Option<&'static str>, took: Duration) {
        let seconds = took.as_secs_f64();
        let bucket = LATENCIES
            .iter()
            .position(|&bound| seconds <= bound)
            .unwrap_or(LATENCIES.len());
        self.numbers.requests[outcome as usize].fetch_add(1, Ordering::Relaxed);
        self.numbers.by_duration[bucket].fetch_add(1, Ordering::Relaxed);
        self.numbers
            .total_micros
            .fetch_add((seconds * 1e6).round() as u64, Ordering::Relaxed);
        if let Some(reason) = reason {
            let counters = if outcome == Outcome::Shadowed {
                &METRICS.shadow_rejections
            } else {
                &METRICS.rejections
            };
            counters
                .with_label_values(&[self.name.as_str(), reason])
                .inc();
        }
    }
}

#[derive(Clone)]
pub(super) struct RouteCollector {
    requests: Desc,
    durations: Desc,
    by_name: Arc<Mutex<HashMap<String, Arc<Numbers>>>>,
}

impl RouteCollector {
    pub fn new(requests: Opts, durations: Opts) -> prometheus::Result<Self> {
        Ok(Self {
            requests: requests.describe()?,
            durations: durations.describe()?,
            by_name: Arc::default(),
        })
    }

    pub fn totals(&self) -> Counts {
        let mut totals = Counts::default();
        for numbers in self.by_name.lock().values() {
            let outcomes = totals.by_outcome.iter_mut().zip(&numbers.requests);
            let durations = totals.by_duration.iter_mut().zip(&numbers.by_duration);
            for (total, count) in outcomes.chain(durations) {
                *total += count.load(Ordering::Relaxed);
            }
        }
        totals
    }
}

impl Collector for RouteCollector {
    fn desc(&self) -> Vec<&Desc> {
        vec![&self.requests, &self.durations]
    }

    fn collect(&self) -> Vec<MetricFamily> {
        let mut requests = Vec::new();
        let mut durations = Vec::new();
        for (route, numbers) in self.by_name.lock().iter() {
            requests.extend(
                Outcome::VARIANTS
                    .iter()
                    .filter_map(|&outcome| numbers.requests_of(route, outcome)),
            );
            durations.extend(numbers.durations_of(route));
        }
        vec![
            family(&self.requests, MetricType::COUNTER, requests),
            family(&self.durations, MetricType::HISTOGRAM, durations),
        ]
    }
}

impl Numbers {
    fn requests_of(&self, route: &str, outcome: Outcome) -> Option<Metric> {
        let count = self.requests[outcome as usize].load(Ordering::Relaxed);
        if count == 0 && !self.is_shown_at_zero[outcome as usize].load(Ordering::Relaxed) {
            return None;
        }
        let mut counter = Counter::default();
        counter.set_value(count as f64);
        let mut metric = Metric::from_label(vec![
            label("outcome", outcome.into()),
            label("route", route),
        ]);
        metric.set_counter(counter);
        Some(metric)
    }

    /// `None` until the route has had a request.
    fn durations_of(&self, route: &str) -> Option<Metric> {
        let mut buckets = Vec::new();
        let mut count = 0;
        for (index, requests) in self.by_duration.iter().enumerate() {
            count += requests.load(Ordering::Relaxed);
            if let Some(&bound) = LATENCIES.get(index) {
                let mut bucket = Bucket::default();
                bucket.set_upper_bound(bound);
                bucket.set_cumulative_count(count);
                buckets.push(bucket);
            }
        }
        if count == 0 {
            return None;
        }
        let mut histogram = Histogram::default();
        histogram.set_bucket(buckets);
        histogram.set_sample_count(count);
        histogram.set_sample_sum(self.total_micros.load(Ordering::Relaxed) as f64 / 1e6);
        let mut metric = Metric::from_label(vec![label("route", route)]);
        metric.set_histogram(histogram);
        Some(metric)
    }
}

fn label(name: &str, value: &str) -> LabelPair {
    let mut pair = LabelPair::default();
    pair.set_name(name.to_owned());
    pair.set_value(value.to_owned());
    pair
}

fn family(description: &Desc, kind: MetricType, metrics: Vec<Metric>) -> MetricFamily {
    let mut family = MetricFamily::default();
    family.set_name(description.fq_name.clone());
    family.set_help(description.help.clone());
    family.set_field_type(kind);
    family.set_metric(metrics);
    family
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_routes_series_continue_after_a_reload() {
        RouteMetrics::new("unit".into()).record(Outcome::Admitted, None, Duration::from_millis(1));
        RouteMetrics::new("unit".into()).record(Outcome::Admitted, None, Duration::from_secs(100));
        let text = METRICS.render();
        for line in [
            r#"requests_total{outcome="admitted",route="unit"} 2"#,
            r#"request_duration_seconds_bucket{route="unit",le="0.0005"} 0"#,
            r#"request_duration_seconds_bucket{route="unit",le="0.001"} 1"#,
            r#"request_duration_seconds_bucket{route="unit",le="60"} 1"#,
            r#"request_duration_seconds_bucket{route="unit",le="+Inf"} 2"#,
            r#"request_duration_seconds_sum{route="unit"} 100.001"#,
            r#"request_duration_seconds_count{route="unit"} 2"#,
        ] {
            assert!(text.contains(&format!("\ntcx_gateway_{line}\n")), "{line}");
        }
    }
}

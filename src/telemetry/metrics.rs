//! Every Prometheus series. Label values are constants, route patterns, HTTP statuses or names from the settings, so
//! their number is bounded.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use prometheus_client::encoding::EncodeLabelSet;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::{Metric, Registry};

use super::log_limits::dropped_lines;

type Labels<const N: usize> = [(&'static str, &'static str); N];
type Named<const N: usize> = [(&'static str, String); N];
type Timings<L> = Family<L, Histogram, fn() -> Histogram>;

const SECONDS: [f64; 12] = [
    0.0005, 0.001, 0.005, 0.01, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0,
];

/// The labels by which HTTP requests are counted.
#[derive(Clone, Debug, PartialEq, Eq, Hash, EncodeLabelSet)]
pub struct Answered {
    pub route: String,
    pub status: u16,
}

pub struct Metrics {
    pub requests: Family<Answered, Counter>,
    pub request_seconds: Timings<Named<1>>,
    pub verdicts: Family<Labels<1>, Counter>,
    pub undecided: Family<Labels<1>, Counter>,
    pub stale_answers: Counter,
    pub cache_hits: Counter,
    pub cache_misses: Counter,
    pub cache_bytes: Gauge,
    pub upstream_requests: Family<Labels<2>, Counter>,
    /// The total of failed requests to Microsoft, for the report of `/v1/jobs/run`. It is not exported as a series.
    pub failed_upstream_requests: Counter,
    pub upstream_seconds: Timings<Labels<1>>,
    pub breaker_open: Family<Labels<1>, Gauge>,
    pub store_answers: Family<Labels<2>, Counter>,
    pub vanished_answers: Counter,
    pub empty_answers_distrusted: Family<Labels<1>, Gauge>,
    pub unreadable_records: Counter,
    pub database_queries: Counter,
    pub database_errors: Counter,
    pub backlog: Family<Labels<1>, Gauge>,
    pub oldest_due_seconds: Family<Labels<1>, Gauge<f64, AtomicU64>>,
    pub customer_jobs: Counter,
    pub consume_jobs: Counter,
    pub catalogue_number: Gauge,
    pub catalogue_held_back: Gauge,
    pub outdated_customers: Gauge,
    pub updated_customers: Counter,
    pub webhook_attempts: Family<Named<2>, Counter>,
    pub failing_deliveries: Family<Named<1>, Gauge>,
    pub refund_messages: Family<Labels<1>, Counter>,
    pub pending_consumes: Gauge,
    pub oldest_pending_consume_seconds: Gauge<f64, AtomicU64>,
    pub abandoned_consumes: Counter,
    pub job_panics: Family<Labels<1>, Counter>,
    dropped_log_lines: Counter,
    registry: Registry,
}

impl Default for Metrics {
    fn default() -> Self {
        fn add<M: Metric + Clone + Default>(registry: &mut Registry, name: &str, help: &str) -> M {
            add_built(registry, name, help, M::default())
        }
        fn add_built<M: Metric + Clone>(
            registry: &mut Registry,
            name: &str,
            help: &str,
            metric: M,
        ) -> M {
            registry.register(name, help, metric.clone());
            metric
        }
        fn timings<L: Clone + Eq + std::hash::Hash>() -> Timings<L> {
            Family::new_with_constructor(|| Histogram::new(SECONDS))
        }
        let mut registry = Registry::with_prefix("entitled");
        let r = &mut registry;
        Self {
            requests: add(r, "http_requests", "Requests by route and status"),
            request_seconds: add_built(
                r,
                "http_request_duration_seconds",
                "Time to answer, by route",
                timings(),
            ),
            verdicts: add(r, "verdicts", "Verdicts given, by status"),
            undecided: add(
                r,
                "undecided",
                "Entitlements that could not be decided, by cause",
            ),
            stale_answers: add(r, "stale_answers", "Yeses given from stale records"),
            cache_hits: add(r, "cache_hits", "Keys whose records were fresh enough"),
            cache_misses: add(r, "cache_misses", "Keys that needed the Store"),
            cache_bytes: add(r, "cache_bytes", "Estimated size of the cached records"),
            upstream_requests: add(
                r,
                "upstream_requests",
                "Requests to Microsoft, by API and outcome",
            ),
            failed_upstream_requests: Counter::default(),
            upstream_seconds: add_built(
                r,
                "upstream_duration_seconds",
                "Time Microsoft took, by API",
                timings(),
            ),
            breaker_open: add(
                r,
                "breaker_open",
                "1 while an API's circuit breaker is open",
            ),
            store_answers: add(
                r,
                "store_answers",
                "Complete answers, by API and content: items or empty",
            ),
            vanished_answers: add(
                r,
                "vanished_answers",
                "Empty answers for users who held a purchase",
            ),
            empty_answers_distrusted: add(
                r,
                "empty_answers_distrusted",
                "1 while no empty answer from an API is believed",
            ),
            unreadable_records: add(
                r,
                "unreadable_records",
                "Records of listed products that could not be read",
            ),
            database_queries: add(r, "database_queries", "SQL statements sent"),
            database_errors: add(
                r,
                "database_errors",
                "SQL statements that failed or timed out",
            ),
            backlog: add(r, "backlog", "Work that is due and not started, by queue"),
            oldest_due_seconds: add(
                r,
                "oldest_due_seconds",
                "How long the oldest due work has waited, by queue",
            ),
            customer_jobs: add(
                r,
                "customer_jobs",
                "Customers looked at by this replica's jobs",
            ),
            consume_jobs: add(
                r,
                "consume_jobs",
                "Unsettled consumes taken up by this replica's jobs",
            ),
            catalogue_number: add(
                r,
                "catalogue_number",
                "The number of the catalogue that this replica answers by",
            ),
            catalogue_held_back: add(
                r,
                "catalogue_held_back",
                "1 if this replica started with entitlements that it has not put in force",
            ),
            outdated_customers: add(
                r,
                "outdated_customers",
                "Customers not looked at since the entitlements changed, up to a million",
            ),
            updated_customers: add(
                r,
                "updated_customers",
                "Customers that this replica has looked at because the entitlements changed",
            ),
            webhook_attempts: add(
                r,
                "webhook_attempts",
                "Deliveries tried, by webhook and outcome",
            ),
            failing_deliveries: add(
                r,
                "failing_deliveries",
                "Deliveries whose last attempt failed, by webhook, up to 10,000",
            ),
            refund_messages: add(
                r,
                "refund_messages",
                "Messages read from the Clawback queue, by outcome",
            ),
            pending_consumes: add(
                r,
                "pending_consumes",
                "Consumes whose outcome is not known yet",
            ),
            oldest_pending_consume_seconds: add(
                r,
                "oldest_pending_consume_seconds",
                "How long ago the first of the pending consumes began",
            ),
            abandoned_consumes: add(
                r,
                "abandoned_consumes",
                "Consumes that this replica has given up on, with their outcome unknown",
            ),
            job_panics: add(r, "job_panics", "Times that a job has met a bug, by task"),
            dropped_log_lines: add(
                r,
                "dropped_log_lines",
                "Log lines that came too fast, or that nobody was reading",
            ),
            registry,
        }
    }
}

impl Metrics {
    /// Renders every series in the OpenMetrics text format.
    pub fn render(&self) -> Result<String, std::fmt::Error> {
        let dropped = self.dropped_log_lines.inner();
        dropped.store(dropped_lines(), Relaxed);
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &self.registry)?;
        Ok(text)
    }
}

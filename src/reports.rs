//! Analytics reports, cached for some minutes: Microsoft throttles this API hard, and its figures change daily.

use std::sync::Arc;

use moka::future::Cache;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::clock::Clock;
use crate::microsoft::{AnalyticsRow, Failure, Fault, Report, Store};
use crate::problem::{Code, Problem};
use crate::settings;
use crate::time::Time;

/// A row with its texts, roughly.
const ROW_BYTES: u64 = size_of::<AnalyticsRow>() as u64 + 128;

pub struct Reports {
    settings: settings::Analytics,
    store: Arc<Store>,
    clock: Clock,
    cache: Cache<Report, (Time, Arc<[AnalyticsRow]>)>,
    /// Microsoft has asked not to be called before this.
    throttled_until: Mutex<Time>,
}

impl Reports {
    pub fn new(
        settings: settings::Analytics,
        cache_bytes: u64,
        store: Arc<Store>,
        clock: Clock,
    ) -> Self {
        let cache = Cache::builder()
            .max_capacity(cache_bytes / ROW_BYTES)
            .weigher(|_, (_, rows): &(Time, Arc<[AnalyticsRow]>)| {
                u32::try_from(rows.len() + 20).unwrap_or(u32::MAX)
            })
            .time_to_live(settings.cache);
        Self {
            cache: cache.build(),
            settings,
            store,
            clock,
            throttled_until: Mutex::new(Time::EARLIEST),
        }
    }

    pub fn default_application_id(&self) -> Option<String> {
        self.settings.application_id.clone()
    }

    pub fn today(&self) -> chrono::NaiveDate {
        self.clock.now().to_utc().date_naive()
    }

    pub async fn rows(&self, report: &Report) -> Result<Arc<[AnalyticsRow]>, Problem> {
        let now = self.clock.now();
        if self
            .cache
            .get(report)
            .await
            .is_some_and(|(fetched_at, _)| now.since(fetched_at) >= self.settings.cache)
        {
            self.cache.invalidate(report).await;
        }
        let fetch = async { Ok((now, self.fetch(report, now).await?.into())) };
        let fetched = self.cache.try_get_with_by_ref(report, fetch).await;
        fetched
            .map(|(_, rows)| rows)
            .map_err(|failure| problem(&failure))
    }

    async fn fetch(&self, report: &Report, now: Time) -> Result<Vec<AnalyticsRow>, Failure> {
        let wait = self.throttled_until.lock().since(now);
        if !wait.is_zero() {
            return Err(Fault::Throttled(wait).because("HTTP 429"));
        }
        self.store
            .analytics(report, Instant::now() + self.settings.deadline)
            .await
            .inspect_err(|failure| {
                if let Fault::Throttled(wait) = failure.fault {
                    *self.throttled_until.lock() = self.clock.now() + wait;
                }
            })
    }
}

fn problem(failure: &Failure) -> Problem {
    match failure.fault {
        Fault::Refused(400) => Code::InvalidRequest
            .because(format!("Microsoft refused the report ({failure}). Check application_id, the dates and filter.")),
        Fault::Unauthorized | Fault::Refused(403) => Code::StoreUnavailable.because(format!(
            "Partner Center refused this service's token ({failure}). Add its Entra app there with the Manager role."
        )),
        _ => failure.problem(),
    }
}

//! Analytics reports, cached for some minutes: Microsoft throttles this API hard, and its figures change daily.
//!
//! A long report takes minutes. Its fetch goes on when the caller stops waiting, and a later request collects it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use moka::future::Cache;
use parking_lot::Mutex;
use tokio::time::timeout;

use crate::clock::Clock;
use crate::domain::problem::{Code, Problem};
use crate::domain::time::{MINUTE, SECOND};
use crate::microsoft::{AnalyticsRow, Failure, Fault, Report, Store};
use crate::settings;

/// Roughly the memory that one row takes, with its strings.
const ROW_BYTES: u64 = size_of::<AnalyticsRow>() as u64 + 128;

const MOST_FETCHES: usize = 8;
const LEAST_TIME_PER_PAGE: Duration = Duration::from_secs(30);

/// The rows, and when the last of them came.
type Fetched = (Instant, Arc<[AnalyticsRow]>);
type Fetch = Shared<BoxFuture<'static, Result<Fetched, Problem>>>;

pub struct Reports {
    settings: settings::Analytics,
    store: Arc<Store>,
    clock: Clock,
    cache: Cache<Report, Fetched>,
    /// The fetches that are under way, or finished and not yet collected. A finished one is kept here because its
    /// report may be too large for the cache.
    fetches: Mutex<HashMap<Report, Fetch>>,
    /// Microsoft has asked not to be called before this.
    throttled_until: Mutex<Instant>,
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
            .weigher(|_, (_, rows): &Fetched| u32::try_from(rows.len() + 20).unwrap_or(u32::MAX))
            .time_to_live(settings.cache);
        Self {
            cache: cache.build(),
            fetches: Mutex::default(),
            settings,
            store,
            throttled_until: Mutex::new(clock.instant()),
            clock,
        }
    }

    pub fn default_application_id(&self) -> Option<String> {
        self.settings.application_id.clone()
    }

    pub fn today(&self) -> chrono::NaiveDate {
        self.clock.now().to_utc().date_naive()
    }

    pub async fn rows(self: &Arc<Self>, report: &Report) -> Result<Arc<[AnalyticsRow]>, Problem> {
        if let Some((fetched_at, rows)) = self.cache.get(report).await
            && self.clock.instant().duration_since(fetched_at) < self.settings.cache
        {
            return Ok(rows);
        }
        let Ok(outcome) = timeout(self.settings.deadline, self.fetch_of(report)?).await else {
            return Err(come_back("The report is still being fetched."));
        };
        self.fetches.lock().remove(report);
        outcome.map(|(_, rows)| rows)
    }

    /// Joins the existing fetch of `report`, or starts one.
    fn fetch_of(self: &Arc<Self>, report: &Report) -> Result<Fetch, Problem> {
        let now = self.clock.instant();
        let mut fetches = self.fetches.lock();
        fetches.retain(|_, fetch| match fetch.peek() {
            None => true,
            Some(Ok((fetched_at, _))) => now.duration_since(*fetched_at) < 5 * MINUTE,
            Some(Err(_)) => false,
        });
        if let Some(fetch) = fetches.get(report) {
            return Ok(fetch.clone());
        }
        if fetches.len() >= MOST_FETCHES {
            return Err(come_back("Eight other reports are being fetched."));
        }
        let fetch = Arc::clone(self).fetch(report.clone()).boxed().shared();
        tokio::spawn(fetch.clone());
        fetches.insert(report.clone(), fetch.clone());
        Ok(fetch)
    }

    async fn fetch(self: Arc<Self>, report: Report) -> Result<Fetched, Problem> {
        let wait = self
            .throttled_until
            .lock()
            .duration_since(self.clock.instant());
        if !wait.is_zero() {
            return Err(problem(&Fault::Throttled(wait).because("HTTP 429")));
        }
        let time_per_page = self.settings.deadline.max(LEAST_TIME_PER_PAGE);
        let outcome = self.store.analytics(&report, time_per_page).await;
        let now = self.clock.instant();
        if let Err(Failure {
            fault: Fault::Throttled(wait),
            ..
        }) = outcome
        {
            *self.throttled_until.lock() = now + wait;
        }
        let fetched: Fetched = (now, outcome.map_err(|failure| problem(&failure))?.into());
        self.cache.insert(report, fetched.clone()).await;
        Ok(fetched)
    }
}

fn come_back(cause: &str) -> Problem {
    Code::StoreUnavailable
        .because(format!("{cause} Ask again after Retry-After."))
        .retry_after(5 * SECOND)
}

fn problem(failure: &Failure) -> Problem {
    match failure.fault {
        Fault::Refused(400) => Code::InvalidRequest
            .because(format!("Microsoft refused the report ({failure}). Check application_id, the dates and filter.")),
        Fault::Unauthorized | Fault::Refused(403) => Code::StoreUnavailable.because(format!(
            "Partner Center refused this service's token ({failure}). Add its Entra app there with the Manager role."
        )),
        Fault::NoToken => Code::StoreUnavailable.because(format!(
            "Entra gives no token for analytics ({failure}). Check analytics.client_id and its secret, if they are set."
        )),
        _ => failure.problem(),
    }
}

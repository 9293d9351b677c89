//! Partner Center's subscription analytics. The API gives only aggregates, and needs its own Entra token.

use std::time::Duration;

use chrono::NaiveDate;
use futures_util::future::join_all;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value;
use tokio::time::{Instant, sleep};

use super::call::{Call, Effect};
use super::fields::Item;
use super::reply::Reply;
use super::{Api, Audience, Failure, Fault, Need, Store};
use crate::text::scalar_as_text;

const ROWS_PER_PAGE: usize = 100;
const MOST_ROWS: usize = 50_000;
pub const TOO_MANY_ROWS: &str =
    "the report has over 50,000 rows; ask for fewer days, or group them";
const PAGES_AT_ONCE: usize = 5;
/// How many times a page waits out a 429 and tries again, so that the pages before it are not lost.
const MOST_WAITS: usize = 3;
const LONGEST_WAIT: Duration = Duration::from_mins(2);

/// The report to fetch: all of the API's parameters except those for paging.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Report {
    pub application_id: String,
    pub subscription_product_id: Option<String>,
    pub start_date: Option<NaiveDate>,
    pub end_date: Option<NaiveDate>,
    pub aggregation_level: Option<&'static str>,
    pub filter: Option<String>,
    pub orderby: Option<String>,
    pub groupby: Option<String>,
}

macro_rules! row {
    ($($reader:literal => $kind:ty: $($field:ident),+;)+) => {
        /// One row of the report. A field that Microsoft left out is null.
        #[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
        #[serde(default, rename_all(deserialize = "camelCase"))]
        pub struct AnalyticsRow {
            $($(#[serde(deserialize_with = $reader)] pub $field: Option<$kind>,)+)+
        }

        impl AnalyticsRow {
            pub const COLUMNS: &[&str] = &[$($(stringify!($field),)+)+];
        }
    };
}

row! {
    "scalar_as_text" => String: date, application_id, application_name, subscription_product_id, subscription_product_name,
        sku_id, market, device_type, currency_code;
    "amount" => f64: gross_sales_before_tax;
    "count" => i64: new_count, renew_count, total_active_count, good_standing_active_count, pending_grace_active_count,
        grace_active_count, locked_active_count, total_churn_count, billing_churn_count, non_renewal_churn_count,
        refund_churn_count, chargeback_churn_count, early_churn_count, other_churn_count;
}

fn amount<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<f64>, D::Error> {
    let number = |text: String| {
        text.trim()
            .parse()
            .ok()
            .filter(|number: &f64| number.is_finite())
    };
    scalar_as_text(deserializer)?
        .map(|text| number(text).ok_or_else(|| serde::de::Error::custom("expected a number")))
        .transpose()
}

fn count<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<i64>, D::Error> {
    Ok(amount(deserializer)?.map(|number| number.round() as i64))
}

pub(super) struct Page {
    pub rows: Vec<AnalyticsRow>,
    total: Option<usize>,
    /// Whether the page has an `@nextLink`. The link is never followed, since it could name any host.
    has_next_link: bool,
}

impl Page {
    pub fn parse(body: &Value) -> Result<Self, &'static str> {
        let body = Item(body);
        let total = body.count("TotalCount");
        let rows = match body.get("Value") {
            Some(rows) => Vec::deserialize(rows).map_err(|_| "its JSON has an unexpected shape")?,
            None if total.is_some() || body.is_bare() => Vec::new(),
            None => return Err("it has neither Value nor TotalCount"),
        };
        Ok(Self {
            rows,
            total: total.and_then(|total| total.try_into().ok()),
            has_next_link: body.get("@nextLink").is_some(),
        })
    }
}

/// The rows so far, and what their pages have said of the rest.
#[derive(Default)]
struct Progress {
    rows: Vec<AnalyticsRow>,
    total: Option<usize>,
    page_size: usize,
    is_complete: bool,
}

impl Progress {
    /// The `skip` of each page to fetch next. Until the total is known, pages are fetched one at a time.
    fn next_skips(&self) -> Vec<usize> {
        let end = self.total.unwrap_or(0).max(self.rows.len() + 1);
        (self.rows.len()..end)
            .step_by(self.page_size.max(1))
            .take(PAGES_AT_ONCE)
            .collect()
    }

    fn add(&mut self, reply: &Reply) -> Result<(), Failure> {
        let Page {
            rows,
            total,
            has_next_link,
        } = Page::parse(&reply.value()?).map_err(|cause| reply.invalid(cause))?;
        let is_varied = rows.iter().any(|row| Some(row) != rows.first());
        if is_varied && self.rows.ends_with(&rows) {
            return Err(reply.invalid("its pages repeat"));
        }
        self.total = total;
        self.page_size = rows.len();
        self.rows.extend(rows);

        if total.unwrap_or(0).max(self.rows.len()) > MOST_ROWS {
            return Err(Fault::InvalidReply.because(TOO_MANY_ROWS));
        }
        let is_short = total.is_some_and(|total| self.rows.len() < total);
        if is_short && self.page_size == 0 {
            return Err(reply.invalid("it ends before its TotalCount"));
        }
        let may_go_on = total.is_none() && self.page_size == ROWS_PER_PAGE;
        self.is_complete = self.page_size == 0 || !(is_short || has_next_link || may_go_on);
        Ok(())
    }
}

impl Store {
    /// Fetches every row of the report.
    pub async fn analytics(
        &self,
        report: &Report,
        time_per_page: Duration,
    ) -> Result<Vec<AnalyticsRow>, Failure> {
        let rows = self.all_rows(report, time_per_page).await;
        // A 400 is the caller's mistake, so it does not count against the API's health.
        let failure = rows
            .as_ref()
            .err()
            .filter(|it| it.fault != Fault::Refused(400));
        self.health
            .note(Need::Analytics, failure, None, self.clock.now());
        rows
    }

    async fn all_rows(
        &self,
        report: &Report,
        time_per_page: Duration,
    ) -> Result<Vec<AnalyticsRow>, Failure> {
        let mut progress = Progress::default();
        while !progress.is_complete {
            let skips = progress.next_skips();
            let pages = skips
                .iter()
                .map(|&skip| self.page_despite_throttling(report, skip, time_per_page));
            for (&skip, reply) in skips.iter().zip(join_all(pages).await) {
                // After a page of another size, the later ones start in the wrong place and are asked for again.
                if skip == progress.rows.len() && !progress.is_complete {
                    progress.add(&reply?)?;
                }
            }
        }
        Ok(progress.rows)
    }

    async fn page_despite_throttling(
        &self,
        report: &Report,
        skip: usize,
        time: Duration,
    ) -> Result<Reply, Failure> {
        for _ in 0..MOST_WAITS {
            match self.page(report, skip, time).await {
                Err(Failure {
                    fault: Fault::Throttled(wait),
                    ..
                }) if skip > 0 && wait <= LONGEST_WAIT => sleep(wait).await,
                outcome => return outcome,
            }
        }
        self.page(report, skip, time).await
    }

    async fn page(&self, report: &Report, skip: usize, time: Duration) -> Result<Reply, Failure> {
        let url = self
            .settings
            .analytics_url
            .join(["v1.0", "my", "analytics", "subscriptions"]);
        let call = Call {
            api: Api::Analytics,
            entra: &self.analytics_entra,
            audience: Audience::Analytics,
            deadline: Instant::now() + time,
            effect: Effect::None,
        };
        let paging = [("top", ROWS_PER_PAGE), ("skip", skip)];
        let request = |http: &reqwest::Client, token: &super::Token| {
            http.get(url.clone())
                .query(report)
                .query(&paging)
                .bearer_auth(token.expose())
        };
        self.transport.call(call, request).await
    }
}

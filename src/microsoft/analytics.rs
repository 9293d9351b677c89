//! Partner Center's subscription analytics: aggregates only, under a token of their own.

use chrono::NaiveDate;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value;
use tokio::time::Instant;

use super::call::{Call, Effect};
use super::{Api, Audience, Failure, Fault, Store};

const ROWS_PER_PAGE: usize = 100;
const MOST_ROWS: usize = 50_000;

/// The API's parameters, bar those of paging.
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
        /// A field that Microsoft left out is null.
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
    "text" => String: date, application_id, application_name, subscription_product_id, subscription_product_name,
        sku_id, market, device_type, currency_code;
    "amount" => f64: gross_sales_before_tax;
    "count" => i64: new_count, renew_count, total_active_count, good_standing_active_count, pending_grace_active_count,
        grace_active_count, locked_active_count, total_churn_count, billing_churn_count, non_renewal_churn_count,
        refund_churn_count, chargeback_churn_count, early_churn_count, other_churn_count;
}

fn text<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<String>, D::Error> {
    Ok(match Value::deserialize(deserializer)? {
        Value::Null => None,
        Value::String(text) => Some(text),
        other => Some(other.to_string()),
    })
}

fn amount<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<f64>, D::Error> {
    let number = |text: String| {
        text.trim()
            .parse()
            .ok()
            .filter(|number: &f64| number.is_finite())
    };
    text(deserializer)?
        .map(|text| number(text).ok_or_else(|| serde::de::Error::custom("expected a number")))
        .transpose()
}

fn count<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<i64>, D::Error> {
    Ok(amount(deserializer)?.map(|number| number.round() as i64))
}

#[derive(Deserialize)]
pub(super) struct Page {
    #[serde(rename = "Value", alias = "value")]
    pub rows: Option<Vec<AnalyticsRow>>,
    #[serde(rename = "TotalCount", alias = "totalCount")]
    total: Option<usize>,
    /// Only its presence counts. It is never followed, since it could name any host.
    #[serde(rename = "@nextLink")]
    next_link: Option<String>,
}

impl Store {
    /// Every row of the report.
    pub async fn analytics(
        &self,
        report: &Report,
        deadline: Instant,
    ) -> Result<Vec<AnalyticsRow>, Failure> {
        let url = self
            .settings
            .analytics_url
            .join(["v1.0", "my", "analytics", "subscriptions"]);
        let call = Call {
            api: Api::Analytics,
            entra: &self.analytics_entra,
            audience: Audience::Analytics,
            deadline,
            effect: Effect::None,
        };
        let mut all: Vec<AnalyticsRow> = Vec::new();
        loop {
            let paging = [("top", ROWS_PER_PAGE), ("skip", all.len())];
            let request = |http: &reqwest::Client, token: &super::Token| {
                http.get(url.clone())
                    .query(report)
                    .query(&paging)
                    .bearer_auth(token.expose())
            };
            let reply = self.transport.call(call, request).await?;
            let Page {
                rows,
                total,
                next_link,
            } = reply.json()?;
            let rows = rows
                .or(total.map(|_| Vec::new()))
                .ok_or_else(|| reply.invalid("it has neither Value nor TotalCount"))?;
            if !rows.is_empty()
                && all.ends_with(&rows)
                && rows.iter().any(|row| Some(row) != rows.first())
            {
                return Err(reply.invalid("its pages repeat"));
            }
            let size = rows.len();
            let is_linked = next_link.is_some_and(|link| !link.is_empty());
            all.extend(rows);
            let is_short = total.is_some_and(|total| all.len() < total);
            if total.unwrap_or(0).max(all.len()) > MOST_ROWS {
                return Err(Fault::InvalidReply.because(
                    "the report has over 50,000 rows; ask for fewer days, or group them",
                ));
            } else if size == 0 && is_short {
                return Err(reply.invalid("it ends before its TotalCount"));
            } else if size == 0
                || !(is_linked || is_short || total.is_none() && size == ROWS_PER_PAGE)
            {
                return Ok(all);
            }
        }
    }
}

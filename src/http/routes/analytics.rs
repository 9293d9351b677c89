//! Subscription analytics, in this API's snake case.

use actix_web::web::Data;
use actix_web::{HttpResponse, get};
use chrono::NaiveDate;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::problems::AnalyticsProblems;
use crate::analytics::Reports;
use crate::domain::problem::{Code, Problem};
use crate::http::Parts;
use crate::http::access::{ServiceCaller, Support};
use crate::http::downloads::{CSV, attachment};
use crate::http::extract::Query;
use crate::http::lenient;
use crate::http::reply::json;
use crate::microsoft::{AnalyticsRow, Report};
use crate::spreadsheet;

/// The fields that can filter, order or group a report, each as our name and Microsoft's.
const DIMENSIONS: [(&str, &str); 6] = [
    ("date", "date"),
    ("subscription_product_name", "subscriptionProductName"),
    ("application_name", "applicationName"),
    ("sku_id", "skuId"),
    ("market", "market"),
    ("device_type", "deviceType"),
];

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct AnalyticsQuery {
    /// The app's Store ID. Required unless `analytics.application_id` is set.
    #[param(example = "9NBLGGH4R315")]
    application_id: Option<String>,
    subscription_product_id: Option<String>,
    /// The report's first day. Today if left out.
    #[param(value_type = Option<NaiveDate>)]
    start_date: Option<String>,
    /// The report's last day. Today if left out.
    #[param(value_type = Option<NaiveDate>)]
    end_date: Option<String>,
    #[param(inline)]
    aggregation_level: Option<Level>,
    /// A condition that uses `eq`, `ne`, `and` and `or` on the fields date, subscription_product_name,
    /// application_name, sku_id, market and device_type.
    #[param(example = "market eq 'US' and device_type ne 'PC'")]
    filter: Option<String>,
    /// The fields to sort by, from those that `filter` takes, separated by commas. Each may end in `asc` or `desc`.
    #[serde(alias = "order_by")]
    #[param(example = "date desc")]
    orderby: Option<String>,
    /// The fields to group by, from those that `filter` takes, separated by commas.
    #[serde(alias = "group_by")]
    #[param(example = "market")]
    groupby: Option<String>,
    /// The most rows to return, counted across all of Microsoft's pages. All rows if left out.
    #[param(format = Int64, maximum = 4_294_967_295_u32)]
    #[serde(default, deserialize_with = "lenient::whole")]
    top: Option<u32>,
    /// How many rows to skip at the start.
    #[param(format = Int64, maximum = 4_294_967_295_u32)]
    #[serde(default, deserialize_with = "lenient::whole")]
    skip: Option<u32>,
    #[param(inline)]
    format: Option<Format>,
}

#[derive(Clone, Copy, Deserialize, ToSchema, strum::IntoStaticStr)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
enum Level {
    Day,
    Week,
    Month,
}

#[derive(Clone, Copy, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
enum Format {
    Json,
    Csv,
}

#[derive(Serialize, ToSchema)]
struct AnalyticsReply<'a> {
    rows: &'a [AnalyticsRow],
    /// How many rows the report has before `top` and `skip` are applied.
    total_count: usize,
}

/// Get subscription analytics
///
/// The rows come from Microsoft. This service never adds them up.
#[utoipa::path(
    tag = "Support",
    params(AnalyticsQuery),
    responses(
        (status = OK, description = "The report", content((AnalyticsReply = "application/json"), (String = "text/csv"))),
        AnalyticsProblems,
    ),
    security(("bearer" = ["support"])),
)]
#[get("/v1/analytics/subscriptions")]
pub async fn subscriptions(
    _: ServiceCaller<Support>,
    Query(query): Query<AnalyticsQuery>,
    parts: Data<Parts>,
) -> Result<HttpResponse, Problem> {
    let all = parts.reports.rows(&query.report(&parts.reports)?).await?;
    let rest = all
        .get(query.skip.unwrap_or(0) as usize..)
        .unwrap_or_default();
    let rows = query
        .top
        .and_then(|top| rest.get(..top as usize))
        .unwrap_or(rest);
    match query.format {
        None | Some(Format::Json) => json(&AnalyticsReply {
            rows,
            total_count: all.len(),
        }),
        Some(Format::Csv) => Ok(attachment(&["subscriptions"], "csv", CSV)
            .body(spreadsheet::write(AnalyticsRow::COLUMNS, rows).map_err(Problem::internal)?)),
    }
}

impl AnalyticsQuery {
    fn report(&self, reports: &Reports) -> Result<Report, Problem> {
        let given = |text: &Option<String>| {
            text.as_deref()
                .map(str::trim)
                .filter(|text| !text.is_empty())
                .map(str::to_owned)
        };
        let application_id =
            given(&self.application_id).or_else(|| reports.default_application_id());
        let start_date = parse_day("start_date", self.start_date.as_deref())?;
        let end_date = parse_day("end_date", self.end_date.as_deref())?;
        if end_date.unwrap_or(reports.today()) < start_date.unwrap_or(reports.today()) {
            return Err(Code::InvalidRequest.because(
                "end_date: expected a day on or after start_date. Each is today if left out.",
            ));
        }
        Ok(Report {
            application_id: application_id.ok_or_else(|| {
                Code::InvalidRequest.because("application_id: expected the app's Store ID.")
            })?,
            subscription_product_id: given(&self.subscription_product_id),
            start_date,
            end_date,
            aggregation_level: self.aggregation_level.map(Into::into),
            filter: given(&self.filter).map(|filter| translate_filter(&filter)),
            orderby: given(&self.orderby)
                .map(|terms| translate_list("orderby", &terms, &["asc", "desc"]))
                .transpose()?,
            groupby: given(&self.groupby)
                .map(|terms| translate_list("groupby", &terms, &[]))
                .transpose()?,
        })
    }
}

pub fn parse_day(parameter: &str, day: Option<&str>) -> Result<Option<NaiveDate>, Problem> {
    let invalid = |_| {
        Code::InvalidRequest.because(format!("{parameter}: expected a day such as 2027-01-31."))
    };
    day.map(str::parse).transpose().map_err(invalid)
}

/// Translates a filter's field names to Microsoft's, and leaves quoted values alone.
fn translate_filter(filter: &str) -> String {
    let translate = |(index, part): (usize, &str)| {
        let names = DIMENSIONS.iter().filter(|_| index % 2 == 0);
        names.fold(part.to_owned(), |part, (ours, theirs)| {
            part.replace(ours, theirs)
        })
    };
    filter
        .split('\'')
        .enumerate()
        .map(translate)
        .collect::<Vec<_>>()
        .join("'")
}

fn translate_list(parameter: &str, terms: &str, suffixes: &[&str]) -> Result<String, Problem> {
    let translate = |term: &str| {
        let (field, suffix) = term
            .trim()
            .split_once(' ')
            .map_or((term.trim(), ""), |(field, suffix)| (field, suffix.trim()));
        let (_, theirs) = DIMENSIONS
            .iter()
            .find(|(ours, theirs)| field == *ours || field == *theirs)?;
        (suffix.is_empty() || suffixes.contains(&suffix))
            .then(|| format!("{theirs} {suffix}").trim_end().to_owned())
    };
    let translated: Option<Vec<_>> = terms.split(',').map(translate).collect();
    translated.map(|terms| terms.join(",")).ok_or_else(|| {
        let fields = DIMENSIONS.map(|(ours, _)| ours).join(", ");
        Code::InvalidRequest.because(format!(
            "{parameter}: expected some of {fields}, separated by commas."
        ))
    })
}

//! The analytics page. Microsoft is always asked by day, so that one report serves every view and a missing day shows.

mod chart;
mod measures;
mod periods;
mod table;

use std::collections::BTreeSet;
use std::sync::Arc;

use chart::Bar;
use chrono::{Days, NaiveDate};
use maud::{Markup, html};
use measures::{ACTIVE, GAINED, LOST, Measure, sales};
use periods::{Calendar, Period, Split, Sum, first_day_needed, market_of, product_of};
use serde::Deserialize;
use strum::VariantArray;
use table::Table;

use super::form::{Field, Form};
use super::page::{self, Tone, banner};
use super::visit::{Reply, Visit};
use super::words::{self, count_of, thousands};
use crate::domain::problem::{Code, Problem};
use crate::http::downloads::{CSV, attachment};
use crate::http::routes::parse_day;
use crate::microsoft::{AnalyticsRow, Report, TOO_MANY_ROWS};

const LONGEST_RANGE_IN_DAYS: i64 = 3660;

/// The page's query string. An empty value means the default.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Query {
    application_id: String,
    start_date: String,
    end_date: String,
    period: Period,
    split: Split,
    market: String,
    product: String,
    format: String,
}

pub async fn show(visit: &Visit) -> Reply {
    let mut query: Query = visit.query()?;
    let today = visit.reports.today();
    if query.application_id.trim().is_empty() {
        query.application_id = visit.reports.default_application_id().unwrap_or_default();
    }
    let (first, last) = match query.range(today) {
        Ok(range) => range,
        Err(problem) => {
            return Ok(page::failure(
                visit,
                Some(&visit.session),
                &problem,
                query.form(&[]),
            ));
        }
    };
    (query.start_date, query.end_date) = (first.to_string(), last.to_string());
    let heading = |rows: &[AnalyticsRow]| html! { h1 { "Subscriptions" } (query.form(rows)) };
    if query.application_id.is_empty() {
        let hint = html! { p.muted { "Enter the app's Store ID, or set " code { "analytics.application_id" } "." } };
        return page::show(visit, "Analytics", html! { (heading(&[])) (hint) });
    }
    let (rows, detail) = match fetch(visit, &query, first, last).await {
        Ok(fetched) => fetched,
        Err(problem) if query.format == "csv" => return Err(problem),
        Err(problem) => {
            return page::show(
                visit,
                "Analytics",
                html! { (heading(&[])) (trouble(&problem)) },
            );
        }
    };

    let wanted: Vec<_> = rows.iter().filter(|row| query.wants(row)).collect();
    let calendar_of = |rows: &[_]| Calendar::new(rows.iter().copied(), first, last, today);
    let calendar = calendar_of(&wanted);
    let table = Table::new(&query.split.sums(&wanted, query.period, calendar_of));
    if query.format == "csv" {
        let name = [
            "subscriptions",
            &query.market,
            &query.product,
            &first.to_string(),
            &last.to_string(),
        ];
        return Ok(attachment(&name, "csv", CSV).body(table.csv()?));
    }
    let content = html! {
        (heading(if detail == Detail::Whole { &rows } else { &[] }))
        @if detail == Detail::AsShown && !query.needs_markets() {
            (banner(Tone::Warn, "These days have too many rows to fetch by market. So a market whose figures are late is not noticed, and the last days may be too low."))
        }
        (figures(&calendar, query.period))
        section.card #rows {
            div.heading {
                h2 { "By " (query.period) }
                a.button href={ "/console/analytics?" (visit.request.query_string()) "&format=csv" } { "Download CSV" }
            }
            (table.draw())
        }
    };
    page::show(visit, "Analytics", content)
}

/// How finely the fetched rows are broken down.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Detail {
    /// The rows are split by market and product. With `AsShown`, they are split only as far as this view needs.
    Whole,
    AsShown,
}

/// Fetches daily rows by market and product. A year in many markets exceeds the limit on rows, so the fallback asks
/// Microsoft to filter and add up as much as this view allows.
async fn fetch(
    visit: &Visit,
    query: &Query,
    first: NaiveDate,
    last: NaiveDate,
) -> Result<(Arc<[AnalyticsRow]>, Detail), Problem> {
    let mut report = Report {
        application_id: query.application_id.trim().to_owned(),
        start_date: Some(first_day_needed(first)),
        end_date: Some(last),
        groupby: Some("date,market,subscriptionProductName".into()),
        ..Report::default()
    };
    match visit.reports.rows(&report).await {
        Err(problem) if problem.code == Code::StoreReplyInvalid => {}
        whole => return Ok((whole?, Detail::Whole)),
    }
    let mut groups = vec!["date"];
    groups.extend(query.needs_markets().then_some("market"));
    groups.extend(query.needs_products().then_some("subscriptionProductName"));
    report.groupby = Some(groups.join(","));
    if !query.market.is_empty() {
        report.filter = Some(format!("market eq '{}'", query.market.replace('\'', "''")));
    }
    match visit.reports.rows(&report).await {
        Err(problem) if problem.detail.contains(TOO_MANY_ROWS) => Err(Code::InvalidRequest
            .because("This view needs over 50,000 rows. Choose fewer days or one market, or do not split the rows.")),
        rows => Ok((rows?, Detail::AsShown)),
    }
}

fn trouble(problem: &Problem) -> Markup {
    match problem.retry_after {
        Some(wait) => banner(
            Tone::Warn,
            format!(
                "Microsoft needs more time for these figures. Press Show again in {}.",
                words::span(wait)
            ),
        ),
        None => banner(
            Tone::Bad,
            format!(
                "Microsoft gave no figures. Players are not affected. {}",
                problem.detail
            ),
        ),
    }
}

impl Query {
    fn range(&self, today: NaiveDate) -> Result<(NaiveDate, NaiveDate), Problem> {
        let day =
            |name, written: &str| parse_day(name, Some(written.trim()).filter(|it| !it.is_empty()));
        let last = day("last day", &self.end_date)?.map_or(today, |last| last.min(today));
        let month_before = last.checked_sub_days(Days::new(29)).unwrap_or(last);
        let first = day("first day", &self.start_date)?.unwrap_or(month_before);
        if !(0..LONGEST_RANGE_IN_DAYS).contains(&(last - first).num_days()) {
            return Err(Code::InvalidRequest.because("The first day must not be after the last or after today, nor over ten years before."));
        }
        Ok((first, last))
    }

    fn needs_markets(&self) -> bool {
        !self.market.is_empty() || matches!(self.split, Split::Market | Split::MarketAndProduct)
    }

    fn needs_products(&self) -> bool {
        !self.product.is_empty() || matches!(self.split, Split::Product | Split::MarketAndProduct)
    }

    fn wants(&self, row: &AnalyticsRow) -> bool {
        (self.market.is_empty() || market_of(row) == self.market)
            && (self.product.is_empty() || product_of(row) == self.product)
    }

    fn form(&self, rows: &[AnalyticsRow]) -> Markup {
        let among = |name, label, chosen: &str, value_of: fn(&AnalyticsRow) -> &str| {
            // With no rows to take the choices from, show a text field.
            if rows.is_empty() {
                return Field::text(name, label, chosen);
            }
            let values: BTreeSet<_> = rows
                .iter()
                .map(value_of)
                .chain([chosen])
                .filter(|it| !it.is_empty())
                .collect();
            Field::choice(name, label, chosen, values.into_iter().map(|it| (it, it))).or_any()
        };
        let splits = Split::VARIANTS
            .iter()
            .map(|it| (it, words::name(&it.to_string())));
        Form::get("analytics")
            .class("filters")
            .field(
                Field::text("application_id", "The app's Store ID", &self.application_id)
                    .required(),
            )
            .field(Field::date("start_date", "From", &self.start_date))
            .field(Field::date("end_date", "To", &self.end_date))
            .field(Field::choice(
                "period",
                "By",
                self.period,
                Period::VARIANTS.iter().map(|it| (it, it)),
            ))
            .field(among("market", "Market", &self.market, market_of))
            .field(among("product", "Product", &self.product, product_of))
            .field(Field::choice(
                "split",
                "Split the rows by",
                self.split,
                splits,
            ))
            .primary("Show")
    }
}

fn figures(calendar: &Calendar, period: Period) -> Markup {
    let Some(closing_day) = calendar.closing_day(calendar.by_day.keys().copied()) else {
        return banner(
            Tone::Warn,
            "Microsoft has no figures for this app in these days.",
        );
    };
    let closing = calendar.rows_on(closing_day);
    let all: Vec<_> = calendar.by_day.values().flatten().copied().collect();
    let sums = calendar.sums(period);
    let mut on_day = format!("on {}", closing_day.format("%-d %b"));
    if !calendar.complete.contains(&closing_day) {
        on_day += ", which is incomplete";
    }
    let in_range = format!("in {}", count_of(calendar.by_day.len() as i64, "day"));
    let of_active = chart(&ACTIVE, &sums, |sum| &sum.closing, closing, &on_day);
    let of_flow = |measure| chart(measure, &sums, |sum| &sum.rows, &all, &in_range);
    let tiles = [
        (thousands(ACTIVE.of(closing)), format!("active {on_day}")),
        (
            thousands(GAINED.of(&all)),
            format!("new or renewed {in_range}"),
        ),
        (thousands(LOST.of(&all)), format!("lost {in_range}")),
    ];
    let sales = sales(&all);
    let incomplete = sums.iter().filter(|sum| !sum.is_complete).count() as i64;
    html! {
        div.tiles { @for (figure, label) in tiles { div.card { strong { (figure) } span.muted { (label) } } } }
        @if incomplete > 0 {
            p.muted #incomplete {
                "Incomplete, and drawn faintly: " (count_of(incomplete, &period.to_string()))
                ". Such a one is not over, is partly outside the range, or lacks Microsoft's figures for some day or market."
            }
        }
        (of_active)
        div.columns { (of_flow(&GAINED)) (of_flow(&LOST)) }
        @if !sales.is_empty() {
            section.card #sales {
                h3 { "Sales before tax, " (in_range) }
                div.counts { @for (currency, amount) in sales { strong { (thousands(amount.round() as i64)) " " (currency) } } }
            }
        }
    }
}

fn chart<'a>(
    measure: &Measure,
    sums: &'a [Sum<'a>],
    rows_of: fn(&'a Sum<'a>) -> &'a [&'a AnalyticsRow],
    for_legend: &[&AnalyticsRow],
    covering: &str,
) -> Markup {
    let bar = |sum: &'a Sum| Bar {
        start: sum.start,
        is_complete: sum.is_complete,
        parts: measure.breakdown(rows_of(sum)),
    };
    let bars: Vec<_> = sums.iter().map(bar).collect();
    chart::draw(
        measure.title,
        &bars,
        &measure.breakdown(for_legend),
        covering,
    )
}

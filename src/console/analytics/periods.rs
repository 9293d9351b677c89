//! Sums Microsoft's daily rows by period. It never adds up different currencies, or the active counts of two days.

use std::collections::{BTreeMap, BTreeSet};

use chrono::{Datelike, Days, NaiveDate, Weekday};
use serde::Deserialize;

use crate::microsoft::AnalyticsRow;

/// A market that had subscribers within this many days is expected to have a row. A day without it is incomplete.
const REMEMBERED_DAYS: Days = Days::new(7);

#[derive(Clone, Copy, Default, PartialEq, Eq, Deserialize, strum::Display, strum::VariantArray)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Period {
    #[default]
    Day,
    Week,
    Month,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Deserialize, strum::Display, strum::VariantArray)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Split {
    #[default]
    Nothing,
    Market,
    Product,
    MarketAndProduct,
}

/// The figures of one period, for one market and product or for all.
pub struct Sum<'a> {
    pub start: NaiveDate,
    pub market: &'a str,
    pub product: &'a str,
    pub is_complete: bool,
    /// The rows of all the period's days, for the figures that can be added up.
    pub rows: Vec<&'a AnalyticsRow>,
    /// The rows for the active counts: those of the period's last complete day, or else of its last day with rows.
    pub closing: Vec<&'a AnalyticsRow>,
}

/// Microsoft's rows for each day of a range, and which of those days have complete figures.
pub struct Calendar<'a> {
    pub by_day: BTreeMap<NaiveDate, Vec<&'a AnalyticsRow>>,
    pub complete: BTreeSet<NaiveDate>,
}

pub fn market_of(row: &AnalyticsRow) -> &str {
    row.market.as_deref().unwrap_or_default()
}

pub fn product_of(row: &AnalyticsRow) -> &str {
    row.subscription_product_name
        .as_deref()
        .or(row.subscription_product_id.as_deref())
        .unwrap_or_default()
}

/// The first day to fetch. The week before a range shows which markets should have rows on its first days.
pub fn first_day_needed(first: NaiveDate) -> NaiveDate {
    first.checked_sub_days(REMEMBERED_DAYS).unwrap_or(first)
}

impl Period {
    fn start_of(self, day: NaiveDate) -> NaiveDate {
        let start = match self {
            Self::Day => Some(day),
            Self::Week => day.week(Weekday::Mon).checked_first_day(),
            Self::Month => day.with_day(1),
        };
        start.unwrap_or(day)
    }

    fn days_from(self, start: NaiveDate) -> impl Iterator<Item = NaiveDate> {
        start
            .iter_days()
            .take_while(move |&day| self.start_of(day) == start)
    }
}

impl<'a> Calendar<'a> {
    pub fn new(
        rows: impl Iterator<Item = &'a AnalyticsRow>,
        first: NaiveDate,
        last: NaiveDate,
        today: NaiveDate,
    ) -> Self {
        let days = first_day_needed(first)
            .iter_days()
            .take_while(|&day| day <= last);
        let mut by_day: BTreeMap<_, Vec<_>> = days.map(|day| (day, Vec::new())).collect();
        for row in rows {
            let day = row
                .date
                .as_deref()
                .and_then(|date| date.get(..10)?.parse().ok());
            if let Some(rows) = day.and_then(|day: NaiveDate| by_day.get_mut(&day)) {
                rows.push(row);
            }
        }
        let mut complete = BTreeSet::new();
        let mut expected_until = BTreeMap::new();
        for (&day, rows) in &by_day {
            let series = |row: &&'a AnalyticsRow| (market_of(row), product_of(row));
            let present: BTreeSet<_> = rows.iter().map(series).collect();
            expected_until.retain(|it, until| day <= *until && !present.contains(it));
            if expected_until.is_empty() && !rows.is_empty() && day < today {
                complete.insert(day);
            }
            let with_subscribers = rows
                .iter()
                .filter(|row| super::measures::ACTIVE.of(&[row]) > 0);
            expected_until.extend(with_subscribers.map(|row| (series(row), day + REMEMBERED_DAYS)));
        }
        Self {
            by_day: by_day.split_off(&first),
            complete: complete.split_off(&first),
        }
    }

    /// The day whose active counts stand for `days`: the last complete one, or else the last one with rows.
    pub fn closing_day(&self, days: impl Iterator<Item = NaiveDate>) -> Option<NaiveDate> {
        let with_rows = days.filter(|day| !self.rows_on(*day).is_empty());
        with_rows.max_by_key(|day| (self.complete.contains(day), *day))
    }

    pub fn rows_on(&self, day: NaiveDate) -> &[&'a AnalyticsRow] {
        self.by_day.get(&day).map_or(&[], Vec::as_slice)
    }

    /// One sum for each period, in order, so that a gap shows.
    pub fn sums(&self, period: Period) -> Vec<Sum<'a>> {
        let starts: BTreeSet<_> = self
            .by_day
            .keys()
            .map(|&day| period.start_of(day))
            .collect();
        let sum_from = |start| Sum {
            start,
            market: "",
            product: "",
            is_complete: period
                .days_from(start)
                .all(|day| self.complete.contains(&day)),
            rows: period
                .days_from(start)
                .flat_map(|day| self.rows_on(day))
                .copied()
                .collect(),
            closing: self
                .closing_day(period.days_from(start))
                .map_or(Vec::new(), |day| self.rows_on(day).to_vec()),
        };
        starts.into_iter().map(sum_from).collect()
    }
}

impl Split {
    /// One sum for each period and group, ordered by period, market and product. Each group gets its own calendar, so
    /// its figures are the same as if the page were filtered to it.
    pub fn sums<'a>(
        self,
        rows: &[&'a AnalyticsRow],
        period: Period,
        calendar_of: impl Fn(&[&'a AnalyticsRow]) -> Calendar<'a>,
    ) -> Vec<Sum<'a>> {
        let mut groups: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for &row in rows {
            groups.entry(self.group_of(row)).or_default().push(row);
        }
        let mut sums = calendar_of(rows).sums(period);
        // A period without any rows keeps its one empty sum.
        sums.retain(|sum| sum.rows.is_empty());
        for ((market, product), rows) in groups {
            let own = calendar_of(&rows)
                .sums(period)
                .into_iter()
                .filter(|sum| !sum.rows.is_empty());
            sums.extend(own.map(|sum| Sum {
                market,
                product,
                ..sum
            }));
        }
        sums.sort_by_key(|sum| (sum.start, sum.market, sum.product));
        sums
    }

    fn group_of(self, row: &AnalyticsRow) -> (&str, &str) {
        match self {
            Self::Nothing => ("", ""),
            Self::Market => (market_of(row), ""),
            Self::Product => ("", product_of(row)),
            Self::MarketAndProduct => (market_of(row), product_of(row)),
        }
    }
}

//! The three things that are counted, each with its breakdown.

use std::collections::BTreeMap;

use crate::microsoft::AnalyticsRow;

type Field = fn(&AnalyticsRow) -> Option<i64>;

pub struct Measure {
    pub title: &'static str,
    /// Reads the measure's total from a row. A row may have a total but no parts.
    total: Field,
    parts: &'static [(&'static str, Field)],
}

pub const ACTIVE: Measure = Measure {
    title: "Active subscribers by standing",
    total: |row| row.total_active_count,
    parts: &[
        ("In good standing", |row| row.good_standing_active_count),
        ("Pending grace", |row| row.pending_grace_active_count),
        ("In grace", |row| row.grace_active_count),
        ("Locked", |row| row.locked_active_count),
    ],
};
pub const GAINED: Measure = Measure {
    title: "New and renewed",
    total: |_| None,
    parts: &[
        ("Renewed", |row| row.renew_count),
        ("New", |row| row.new_count),
    ],
};
pub const LOST: Measure = Measure {
    title: "Churn by cause",
    total: |row| row.total_churn_count,
    parts: &[
        ("Not renewed", |row| row.non_renewal_churn_count),
        ("Cancelled early", |row| row.early_churn_count),
        ("Billing failed", |row| row.billing_churn_count),
        ("Refund", |row| row.refund_churn_count),
        ("Chargeback", |row| row.chargeback_churn_count),
        ("Other", |row| row.other_churn_count),
    ],
};

pub fn add_up(rows: &[&AnalyticsRow], field: impl Fn(&AnalyticsRow) -> Option<i64>) -> i64 {
    rows.iter()
        .filter_map(|row| field(row))
        .fold(0, i64::saturating_add)
}

impl Measure {
    pub fn of(&self, rows: &[&AnalyticsRow]) -> i64 {
        let of_parts = |row: &AnalyticsRow| {
            self.parts
                .iter()
                .filter_map(|(_, part)| part(row))
                .reduce(i64::saturating_add)
        };
        add_up(rows, |row| (self.total)(row).max(of_parts(row)))
    }

    /// The sum of each part over `rows`. The last entry is the remainder, which the rows count only in their totals.
    pub fn breakdown(&self, rows: &[&AnalyticsRow]) -> Vec<(&'static str, i64)> {
        let mut parts: Vec<_> = self
            .parts
            .iter()
            .map(|&(name, part)| (name, add_up(rows, part)))
            .collect();
        let rest = parts.iter().fold(self.of(rows), |rest, (_, count)| {
            rest.saturating_sub(*count)
        });
        parts.push(("Not broken down", rest));
        parts
    }
}

/// Gross sales by currency. An amount without a currency is left out, since it cannot be added to anything.
pub fn sales<'a>(rows: &[&'a AnalyticsRow]) -> BTreeMap<&'a str, f64> {
    let mut sales = BTreeMap::new();
    for row in rows {
        if let (Some(currency), Some(amount)) = (&row.currency_code, row.gross_sales_before_tax) {
            *sales.entry(currency.as_str()).or_default() += amount;
        }
    }
    sales
}

//! The rows under the charts, and the same as CSV.

use std::collections::BTreeSet;

use maud::{Markup, html};
use serde_json::{Value, json};

use super::measures::{ACTIVE, LOST, add_up, sales};
use super::periods::Sum;
use crate::console::words::{self, thousands};
use crate::domain::problem::Problem;
use crate::spreadsheet;

const MOST_SHOWN: usize = 500;

pub struct Table {
    columns: Vec<String>,
    rows: Vec<Value>,
}

impl Table {
    pub fn new(sums: &[Sum]) -> Self {
        let mut columns = vec!["period"];
        columns.extend(
            sums.iter()
                .any(|sum| !sum.market.is_empty())
                .then_some("market"),
        );
        columns.extend(
            sums.iter()
                .any(|sum| !sum.product.is_empty())
                .then_some("product"),
        );
        columns.extend(["figures", "active", "new", "renewed", "lost"]);
        let currencies: BTreeSet<_> = sums
            .iter()
            .flat_map(|sum| sales(&sum.rows).into_keys())
            .collect();
        let columns = columns
            .into_iter()
            .map(String::from)
            .chain(currencies.into_iter().map(sales_column));
        Self {
            columns: columns.collect(),
            rows: sums.iter().map(row).collect(),
        }
    }

    pub fn csv(&self) -> Result<Vec<u8>, Problem> {
        let columns: Vec<_> = self.columns.iter().map(String::as_str).collect();
        spreadsheet::write(&columns, &self.rows).map_err(Problem::internal)
    }

    /// Draws the table, with the newest period first.
    pub fn draw(&self) -> Markup {
        let periods = self
            .rows
            .chunk_by(|one, other| one.get("period") == other.get("period"));
        html! {
            div.scroll tabindex="0" role="region" aria-label="The figures" {
                table {
                    thead { tr { @for column in &self.columns { th scope="col" { (words::name(column)) } } } }
                    tbody {
                        @for row in periods.rev().flatten().take(MOST_SHOWN) {
                            tr { @for column in &self.columns { td { (cell(row.get(column))) } } }
                        }
                    }
                }
            }
            @if self.rows.len() > MOST_SHOWN { p.muted { "These are the latest " (MOST_SHOWN) " rows. The CSV has all " (self.rows.len()) "." } }
        }
    }
}

/// The name of a currency's column. Only letters are kept, since CSV headings, unlike cells, are not guarded
/// against spreadsheet formulas.
fn sales_column(currency: &str) -> String {
    format!(
        "sales_{}",
        currency.replace(|letter: char| !letter.is_ascii_alphabetic(), "")
    )
}

fn row(sum: &Sum) -> Value {
    // A period without rows has no figures, which is not the same as zeros.
    let known = |count: i64| Some(count).filter(|_| !sum.rows.is_empty());
    let mut row = json!({
        "period": sum.start,
        "market": sum.market,
        "product": sum.product,
        "figures": if sum.is_complete { "complete" } else { "incomplete" },
        "active": Some(ACTIVE.of(&sum.closing)).filter(|_| !sum.closing.is_empty()),
        "new": known(add_up(&sum.rows, |row| row.new_count)),
        "renewed": known(add_up(&sum.rows, |row| row.renew_count)),
        "lost": known(LOST.of(&sum.rows)),
    });
    if let Some(cells) = row.as_object_mut() {
        let in_cents = |(currency, amount): (&str, f64)| {
            (
                sales_column(currency),
                json!((amount * 100.0).round() / 100.0),
            )
        };
        cells.extend(sales(&sum.rows).into_iter().map(in_cents));
    }
    row
}

fn cell(value: Option<&Value>) -> Markup {
    html! {
        @match value {
            Some(Value::String(text)) if text == "incomplete" => span.badge.warn { (text) },
            Some(Value::String(text)) => (text),
            Some(Value::Number(number)) => @match number.as_i64() {
                Some(whole) => (thousands(whole)),
                None => (format!("{:.2}", number.as_f64().unwrap_or_default())),
            },
            _ => {}
        }
    }
}

//! Stacked bars by day, in SVG. The labels are HTML, so that they keep their size on a phone.

use chrono::NaiveDate;
use maud::{Markup, html};

pub struct Series {
    pub name: &'static str,
    pub by_day: Vec<i64>,
    /// What the legend shows.
    pub figure: i64,
}

pub struct Chart<'a> {
    pub title: &'static str,
    pub calendar: &'a [NaiveDate],
    pub series: Vec<Series>,
}

impl Chart<'_> {
    pub fn total(&self) -> i64 {
        self.series
            .iter()
            .map(|series| series.figure)
            .fold(0, i64::saturating_add)
    }

    /// Each series' count on a day, with the height at which its bar ends.
    fn stack(&self, day: usize) -> impl Iterator<Item = (&Series, i64, i64)> {
        self.series.iter().scan(0_i64, move |height, series| {
            let count = series.by_day.get(day).copied().unwrap_or(0).max(0);
            *height = height.saturating_add(count);
            Some((series, count, *height))
        })
    }

    /// `period` says what the legend's figures cover.
    pub fn draw(&self, period: &str) -> Markup {
        let highest = (0..self.calendar.len())
            .flat_map(|day| self.stack(day))
            .map(|(.., height)| height)
            .max();
        let top = round_up(highest.unwrap_or(0));
        let percent = |count: i64| format!("{:.2}", 100.0 * count as f64 / top as f64);
        html! {
            figure.card.chart {
                h2 { (self.title) }
                div.plot {
                    div.y { @for mark in [top, top / 2, 0] { span { (thousands(mark)) } } }
                    svg viewBox=(format!("0 0 {} 100", self.calendar.len())) preserveAspectRatio="none" role="img" aria-label=(self.title) {
                        @for y in [0, 50, 100] { line x1="0" x2=(self.calendar.len()) y1=(y) y2=(y) {} }
                        @for (day, date) in self.calendar.iter().enumerate() {
                            @for (index, (series, count, height)) in self.stack(day).enumerate().filter(|(_, (_, count, _))| *count > 0) {
                                rect class=(format!("series{index}")) x=(format!("{day}.1")) width="0.8" y=(percent(top - height)) height=(percent(count)) {
                                    title { (date) ": " (series.name) ", " (thousands(count)) }
                                }
                            }
                        }
                    }
                    div.x { @for date in [self.calendar.first(), self.calendar.last()].into_iter().flatten() { span { (date.format("%-d %b")) } } }
                }
                figcaption.legend {
                    @for (index, series) in self.series.iter().enumerate() {
                        span { i class=(format!("series{index}")) {} (series.name) " " strong { (thousands(series.figure)) } }
                    }
                    span.muted { (period) }
                }
            }
        }
    }
}

/// The next even number with about two significant digits, so that the axis reads well.
fn round_up(highest: i64) -> i64 {
    let step = (10_i64.pow(highest.max(1).ilog10()) / 5).max(2);
    (highest / step + 1).saturating_mul(step)
}

pub fn thousands(number: i64) -> String {
    let digits = number.unsigned_abs().to_string();
    let groups: Vec<_> = digits
        .as_bytes()
        .rchunks(3)
        .rev()
        .map(String::from_utf8_lossy)
        .collect();
    format!("{}{}", if number < 0 { "-" } else { "" }, groups.join(","))
}

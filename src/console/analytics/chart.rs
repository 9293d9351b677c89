//! Stacked bars by period, in SVG. The labels are HTML, so that they keep their size on a phone.

use chrono::NaiveDate;
use maud::{Markup, html};

use crate::console::words::thousands;

/// The segments of a bar or the entries of a legend, each with its name and count.
type Parts = Vec<(&'static str, i64)>;

pub struct Bar {
    pub start: NaiveDate,
    pub is_complete: bool,
    pub parts: Parts,
}

impl Bar {
    /// Each part's name and count, with the height at which it ends.
    fn stack(&self) -> impl Iterator<Item = (&str, i64, i64)> {
        self.parts.iter().scan(0_i64, |height, &(name, count)| {
            *height = height.saturating_add(count.max(0));
            Some((name, count, *height))
        })
    }
}

/// Draws one chart. `covering` says which days the legend's figures cover, such as "in 30 days".
pub fn draw(title: &str, bars: &[Bar], legend: &Parts, covering: &str) -> Markup {
    let highest = bars
        .iter()
        .flat_map(Bar::stack)
        .map(|(.., height)| height)
        .max();
    let top = round_up(highest.unwrap_or(0));
    let percent = |count: i64| format!("{:.2}", 100.0 * count as f64 / top as f64);
    // The last part is the remainder that is not broken down, which has its own style.
    let class = |index: usize| {
        if index + 1 == legend.len() {
            "rest".into()
        } else {
            format!("series{index}")
        }
    };
    html! {
        figure.card.chart {
            h2 { (title) }
            div.plot {
                div.y { @for mark in [top, top / 2, 0] { span { (thousands(mark)) } } }
                svg viewBox=(format!("0 0 {} 100", bars.len())) preserveAspectRatio="none" role="img" aria-label=(title) {
                    @for y in [0, 50, 100] { line x1="0" x2=(bars.len()) y1=(y) y2=(y) {} }
                    @for (place, bar) in bars.iter().enumerate() {
                        @for (index, (name, count, height)) in bar.stack().enumerate().filter(|(_, (_, count, _))| *count > 0) {
                            rect.(class(index)).faint[!bar.is_complete] x=(format!("{place}.1")) width="0.8" y=(percent(top - height)) height=(percent(count)) {
                                title { (bar.start) ": " (name) ", " (thousands(count)) @if !bar.is_complete { " (incomplete)" } }
                            }
                        }
                    }
                }
                div.x { @for bar in [bars.first(), bars.last()].into_iter().flatten() { span { (bar.start.format("%-d %b %Y")) } } }
            }
            figcaption.legend {
                @for (index, &(name, count)) in legend.iter().enumerate() {
                    @if count > 0 || index + 1 < legend.len() { span { i.(class(index)) {} (name) " " strong { (thousands(count)) } } }
                }
                span.muted { (covering) }
            }
        }
    }
}

/// The top of the axis: the next even number above `highest` with about two significant digits, so that it reads well.
fn round_up(highest: i64) -> i64 {
    let step = (10_i64.pow(highest.max(1).ilog10()) / 5).max(2);
    (highest / step + 1).saturating_mul(step)
}

//! Dates as people read them.

use maud::{Markup, html};

use super::words;
use crate::domain::time::{MINUTE, Time};

pub fn date(at: Time) -> Markup {
    html! { time datetime=(at) title=(at) { (date_as_text(at)) } }
}

pub fn date_as_text(at: Time) -> String {
    at.to_utc().format("%-d %b %Y").to_string()
}

pub fn moment(at: Time) -> Markup {
    html! { time datetime=(at) { (moment_as_text(at)) } }
}

pub fn moment_as_text(at: Time) -> String {
    at.to_utc().format("%-d %b %Y, %H:%M UTC").to_string()
}

/// A time relative to `now`, such as `3 days ago` or `in 2 hours`.
pub fn relative(at: Time, now: Time) -> Markup {
    let span = at.since(now).max(now.since(at));
    let text = match (span < MINUTE, at <= now) {
        (true, true) => "just now".into(),
        (true, false) => "within a minute".into(),
        (false, true) => format!("{} ago", words::span(span)),
        (false, false) => format!("in {}", words::span(span)),
    };
    html! { time datetime=(at) title=(at) { (text) } }
}

//! The overview's "Is it working?" card, based on the results that this replica's callers have really had.

mod check;
mod launches;
mod microsoft;
mod part;

pub use check::check_now;
use maud::{Markup, html};
use serde::Deserialize;
use strum::VariantArray;

use super::dates::relative;
use super::form::Form;
use super::page::{Tone, banner};
use super::visit::Visit;
use crate::domain::time::Time;
use crate::microsoft::Need;
use part::Part;

#[derive(Default, Deserialize)]
struct Query {
    /// When "Check now" was pressed, in milliseconds.
    checked: Option<i64>,
}

pub fn show(visit: &Visit) -> Markup {
    let checked_at = visit
        .query::<Query>()
        .unwrap_or_default()
        .checked
        .map(Time::from_millis);
    let mut parts = vec![launches::part(visit)];
    parts.extend(
        Need::VARIANTS
            .iter()
            .map(|&need| microsoft::part(visit, need, checked_at)),
    );
    html! {
        section.card #health {
            div.heading { h2 { "Is it working?" } (Form::post("check", Some(&visit.session)).button("Check now")) }
            @for part in &parts {
                @if let Some((tone, story)) = &part.alarm { (banner(*tone, html! { strong { (part.name) ": " } (story) })) }
            }
            @if visit.authenticator.is_sign_in_failing() {
                (banner(Tone::Warn, "The keys of your players' sign-in could not be fetched, so players may be turned away. Run entitled doctor."))
            }
            @if let Some(why) = visit.catalogue.why_held_back() { (banner(Tone::Warn, why)) }
            div.counts { @for part in &parts { (badge(visit, part)) } }
            @for part in &parts { @if let Some(why) = part.not_checked { p.muted { (part.name) ": not checked, since " (why) "." } } }
            p.muted { "By what this replica's callers have got in the last 2 minutes. Check now asks Entra, and asks the Store about a payer." }
        }
    }
}

fn badge(visit: &Visit, part: &Part) -> Markup {
    let (tone, word) = part.badge;
    html! {
        span {
            (part.name) " " span.badge.(tone.map(|it| it.to_string()).unwrap_or_default()) { (word) }
            @if let Some(at) = part.last_at { " " span.muted { (relative(at, visit.now())) } }
        }
    }
}

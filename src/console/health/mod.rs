//! Whether it is working, by what this replica's callers have really got.

mod check;
mod launches;
mod microsoft;
mod part;

pub use check::check_now;
use maud::{Markup, html};
use strum::VariantArray;

use super::dates::relative;
use super::form::Form;
use super::page::{Tone, banner};
use super::visit::Visit;
use crate::microsoft::Need;
use part::Part;

pub fn show(visit: &Visit) -> Markup {
    let mut parts = vec![launches::part(visit)];
    parts.extend(
        Need::VARIANTS
            .iter()
            .map(|&need| microsoft::part(visit, need)),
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
            p.muted { "By what this replica's callers have got. Check now asks Entra, and asks the Store about a customer with access, if there is one." }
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

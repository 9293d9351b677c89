//! What the preview of an erasure says about the things that stay.

use maud::{Markup, html};

use crate::console::page::{Tone, banner, customer_link};
use crate::console::visit::Visit;
use crate::console::words;
use crate::domain::customer::{Customer, Names};
use crate::domain::problem::Problem;

const MOST_REASONS_SHOWN: i64 = 50;

pub(super) async fn warn_of_other_ids(
    visit: &Visit,
    customer: &Customer,
) -> Result<Markup, Problem> {
    let guests = visit.database.read().await?.guests_beside(customer).await?;
    Ok(html! {
        @for former in &customer.state.former_ids { p { "Their former id " bdi { (former) } " is erased too." } }
        @for guest in &guests {
            (banner(Tone::Warn, html! {
                "The guest " (customer_link(guest.as_str())) " has the same purchase, and stays. If that is the same person, erase them too."
            }))
        }
        @if customer.id.is_guest() { p { "If they start the app again, they become a new guest." } }
    })
}

pub(super) fn what_an_erasure_leaves(visit: &Visit) -> Markup {
    let kept = words::span(visit.retention);
    html! {
        p { strong { "What stays" } }
        ul.effects {
            li { "Their purchases in the Store." }
            li { "The actions on them, with their reasons. Their id, their label and e-mail addresses are taken out of those. Other words for them, such as an earlier label, are not. Nor is what was written on another customer's actions." }
            li { "Their id, for " (kept) ". No page shows it, but a search for it says when it was erased, and your other systems are told." }
            li { "The order numbers of refunds, for at least " (kept) ", and the tracking ids of consumes. Neither is tied to them." }
        }
    }
}

/// Lists the reasons on the customer's actions as they would read after the erasure, so that the admin can see whether
/// one still names the person.
pub(super) async fn reasons_that_stay(
    visit: &Visit,
    customer: &Customer,
) -> Result<Markup, Problem> {
    let mut connection = visit.database.read().await?;
    let reasons = connection
        .different_reasons(customer.id.as_str(), MOST_REASONS_SHOWN)
        .await?;
    let names = Names::of([customer]);
    Ok(html! {
        @if !reasons.is_empty() {
            p { strong { "These reasons stay, unless you clear them" } }
            ul.effects #reasons { @for reason in &reasons { li { q { (names.erased_from(reason)) } } } }
            @if reasons.len() as i64 == MOST_REASONS_SHOWN { p.muted { "There may be more." } }
        }
    })
}

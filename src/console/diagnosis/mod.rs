//! What a customer's page leads with: why they are most likely locked out, what support can do, and a reply to paste.

mod cause;
mod double_charge;
mod ending;
mod finding;
mod wording;

use std::collections::{BTreeMap, BTreeSet};

pub use cause::Cause;
use finding::latest_failed_link;
use maud::{Markup, html};

use super::actions::{self, Verb};
use super::dates::relative;
use super::page::url;
use super::visit::Visit;
use super::words;
use crate::domain::customer::FailedLink;
use crate::support::View;

/// Each cause, with the names of the entitlements that it keeps from the player.
type Causes<'a> = BTreeMap<Cause<'a>, Vec<&'a str>>;

/// The cards at the top of a customer's page. Empty if they show no sign of being locked out or of paying twice.
pub fn lead(visit: &Visit, view: &View) -> Markup {
    html! { (why_locked_out(visit, view)) (double_charge::card(view)) }
}

/// The diagnosis for a player who never became a customer, because their first link failed.
pub fn never_got_in(visit: &Visit, id: &str, link: &FailedLink) -> Markup {
    let about = html! { "for a player who tried " (relative(link.failed_at, visit.now())) ", and has never got in" };
    let grant =
        html! { div.actions { a.button href=(url("new", &[("id", id)])) { "Grant access…" } } };
    card(
        &Causes::from([(Cause::of_a_link(link), Vec::new())]),
        about,
        |_| grant.clone(),
        html! {},
    )
}

/// Advice and a reply to paste, shown collapsed under an entitlement that the player lacks.
pub fn help(cause: &Cause) -> Markup {
    html! { details { summary { "If they say they have paid" } p { (cause.advice()) } blockquote tabindex="0" { (cause.reply()) } } }
}

fn why_locked_out(visit: &Visit, view: &View) -> Markup {
    let mut causes = Causes::new();
    let mut has_something = false;
    for entitlement in visit.rules.current_entitlements() {
        let own = Cause::all_of(entitlement, view);
        has_something |= own.is_empty();
        for cause in own {
            causes.entry(cause).or_default().push(&entitlement.name);
        }
    }
    if has_something || causes.keys().any(Cause::is_noteworthy) {
        causes.retain(|cause, _| cause.is_noteworthy());
    }
    if causes.is_empty() {
        return html! {};
    }

    let now = visit.now();
    let blames_the_link = causes
        .keys()
        .any(|it| matches!(it, Cause::LinkFailed { .. }));
    let failed_link = latest_failed_link(view);
    let checked_at = view.keys.iter().filter_map(|key| key.checked_at).min();
    let names: BTreeSet<_> = causes.values().flatten().copied().collect();
    let about = html! {
        @if has_something { "if they expect " } @else { "for " }
        (Vec::from_iter(names).join(", "))
        @match (failed_link, checked_at) {
            (Some(link), _) if blames_the_link => { ", " (relative(link.failed_at, now)) }
            (_, Some(at)) => { ", by what the Store said " (relative(at, now)) }
            _ => {}
        }
    };
    let note = html! {
        @if let Some(link) = failed_link.filter(|_| !blames_the_link) {
            p.muted { "Their launch " (relative(link.failed_at, now)) " also failed (" (words::name(&link.code)) "). If they have paid with another Store account, their next launch will show it." }
        }
    };
    let button = |cause: &Cause| {
        html! {
            @if let Cause::HeldByAnother { purchase_id, .. } = cause {
                div.actions { (actions::button(visit, Verb::GiveClaim, view.customer_id.as_str(), purchase_id)) }
            }
        }
    };
    card(&causes, about, button, note)
}

/// The "Most likely cause" card. `about` ends its heading, and names the entitlements and the time.
fn card(
    causes: &Causes,
    about: Markup,
    button_for: impl Fn(&Cause) -> Markup,
    note: Markup,
) -> Markup {
    html! {
        section.card #diagnosis {
            h2 { "Most likely cause " span.muted { (about) } }
            @for (cause, names) in in_order(causes) {
                p.lead { @if causes.len() > 1 { strong { (names.join(", ")) ": " } } (cause.finding()) }
                p { (cause.advice()) }
                (button_for(cause))
            }
            (note)
            h3.muted { "A reply to paste" }
            blockquote #reply tabindex="0" { (reply(causes)) }
        }
    }
}

/// The reply to paste, with one paragraph for each distinct reply among the causes.
fn reply(causes: &Causes) -> Markup {
    let mut replies: Vec<(&str, Vec<&str>)> = Vec::new();
    for (cause, names) in in_order(causes) {
        match replies
            .iter_mut()
            .find(|(reply, _)| *reply == cause.reply())
        {
            Some((_, earlier)) => earlier.extend(names),
            None => replies.push((cause.reply(), names.clone())),
        }
    }
    html! { @for (reply, names) in &replies { p { @if replies.len() > 1 { "About " (names.join(" and ")) ": " } (reply) } } }
}

/// An ending outside the Store comes first, since it is only listed if it was the last.
fn in_order<'a, 'c>(causes: &'c Causes<'a>) -> Vec<(&'c Cause<'a>, &'c Vec<&'a str>)> {
    let mut all = Vec::from_iter(causes);
    all.sort_by_key(|(cause, _)| !cause.is_outside_the_store());
    all
}

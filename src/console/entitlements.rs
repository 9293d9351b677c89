//! Each of a customer's entitlements in plain words, and the records behind it.

use maud::{Markup, html};

use super::actions::{self, Verb};
use super::dates::{moment, relative};
use super::diagnosis::{self, Cause};
use super::form::Field;
use super::page::url;
use super::timeline;
use super::visit::Visit;
use crate::domain::customer::GrantDetails;
use crate::domain::verdict::{Entitlement, Note, Role, Source, Status, Verdict};
use crate::support::{Explained, View};

/// A card for each entitlement. Those for which the customer has a relevant record come first.
pub fn show_all(visit: &Visit, view: &View) -> Markup {
    let mut all = Vec::new();
    for definition in visit.rules.current_entitlements() {
        all.extend(
            view.entitlements
                .get(&definition.name)
                .map(|explained| (definition, explained)),
        );
    }
    all.sort_by_key(|(_, explained)| {
        explained
            .records
            .iter()
            .all(|note| note.role == Role::Ignored)
    });
    html! { @for (definition, explained) in all { (entitlement(visit, definition, explained, view)) } }
}

fn entitlement(
    visit: &Visit,
    definition: &Entitlement,
    explained: &Explained,
    view: &View,
) -> Markup {
    let (id, now) = (view.customer_id.as_str(), visit.now());
    let name = definition.name.as_str();
    let grant = definition.names().find_map(|name| view.grants.get(name));
    let is_unconfirmed = |verdict: &Verdict| {
        let mut failing = view.keys.iter().filter(|key| key.failing_since.is_some());
        failing.any(|key| Some(key.kind.source()) == verdict.source)
    };
    let (tone, label) = match &explained.verdict {
        Some(verdict)
            if verdict.entitled
                && (verdict.stale
                    || is_unconfirmed(verdict)
                    || verdict.status != Status::Active) =>
        {
            ("warn", "Entitled")
        }
        Some(verdict) if verdict.entitled => ("good", "Entitled"),
        Some(_) => ("bad", "Not entitled"),
        None => ("warn", "Could not find out"),
    };
    let decisive = explained
        .records
        .iter()
        .find(|note| note.role == Role::Decisive);
    let deciding_grant = decisive.and_then(|note| grant_behind(note, visit, view));
    let typed = actions::typed(visit, Verb::Grant).filter(|it| it.target == name);
    let until = last_day(typed.as_ref().map_or("", |it| &it.until));
    html! {
        section.card.entitlement data-name=(name) {
            div.heading { h2 { (name) } span.badge.(tone) { (label) } }
            @if let Some(verdict) = explained.verdict.as_ref().filter(|it| it.entitled) { p.lead { (in_words(verdict, deciding_grant)) } }
            @for cause in Cause::all_of(definition, view) { p.lead { (cause.finding()) } (diagnosis::help(&cause)) }
            @if let Some(verdict) = explained.verdict.as_ref().filter(|verdict| verdict.stale) {
                p.banner.warn { "The Store gives no answer now. This rests on its last one, " (relative(verdict.checked_at, now)) "." }
            }
            @if explained.verdict.as_ref().is_some_and(|it| it.billing_issue && !matches!(it.status, Status::InGrace | Status::OnHold)) {
                p.banner.warn { "A Store subscription of theirs has a failed payment. They should check their payment method." }
            }
            @if explained.verdict.as_ref().is_some_and(|it| it.paying_twice) {
                p.banner.warn { "They are paying twice: two of the plans below will each renew. The top of this page has the dates, and a reply." }
            }
            @if let Some(note) = decisive { (timeline::draw(note, now)) }
            ul.rows { @for note in &explained.records { li { (record(note)) (buttons(visit, view, note)) } } }
            div.actions {
                details open[typed.is_some()] { summary { "Grant access…" } (actions::form(Verb::Grant, id, name).field(until).primary("Grant…")) }
                @if grant.is_some() { (actions::button(visit, Verb::RemoveGrant, id, name)) }
            }
        }
    }
}

/// The grant that `note` describes. It may be a grant of a higher tier, or be stored under a former name.
fn grant_behind<'a>(note: &Note, visit: &Visit, view: &'a View) -> Option<&'a GrantDetails> {
    let granted = visit.rules.find(&note.product_id)?;
    if note.grant_name.is_none() {
        return granted.names().find_map(|name| view.grants.get(name));
    }
    let mut named = view
        .named_grants
        .iter()
        .filter(|it| it.name == note.grant_name);
    named
        .find(|it| granted.names().any(|name| it.entitlements.contains(name)))?
        .details()
}

pub fn last_day(typed: &str) -> Field {
    Field::date("until", "Last day (empty: no end)", typed)
}

fn buttons(visit: &Visit, view: &View, note: &Note) -> Markup {
    let id = view.customer_id.as_str();
    let button = |verb, target: &str| actions::button(visit, verb, id, target);
    let is_live_subscription =
        note.source == Source::Subscription && note.status.is_some_and(Status::is_live);
    let purchase_id = note
        .purchase_id
        .as_ref()
        .filter(|_| note.role != Role::Ignored);
    let typed = actions::typed(visit, Verb::Extend)
        .filter(|it| purchase_id.is_some_and(|id| *id == it.target));
    let days = Field::number("days", "Days", typed.as_ref().map_or("7", |it| &it.days));
    html! {
        @if let Some(name) = &note.grant_name {
            div.actions { (button(Verb::RemoveNamedGrant, &format!("{}/{name}", note.product_id))) }
        }
        @if let Some(purchase_id) = purchase_id {
            @if note.status == Some(Status::Claimed) { div.actions { (button(Verb::GiveClaim, purchase_id)) } }
            @if view.is_guest && view.claimed_by.contains_key(&purchase_id.to_lowercase()) {
                div.actions { "A signed-in customer holds this purchase, so it can be changed only on their page." a href=(url("customers", &[("q", purchase_id)])) { "Search for it" } }
            } @else if is_live_subscription && visit.session.is_admin {
                div.actions {
                    details open[typed.is_some()] {
                        summary { "Extend…" }
                        (actions::form(Verb::Extend, id, purchase_id).field(days).primary("Extend…"))
                    }
                    @if note.will_renew { (button(Verb::StopRenewal, purchase_id)) }
                    @for verb in [Verb::Cancel, Verb::Refund] { (button(verb, purchase_id)) }
                }
            }
        }
    }
}

fn record(note: &Note) -> Markup {
    let role = match note.role {
        Role::Decisive => "Decides",
        Role::Counted => "Counted",
        Role::Unreadable => "Unreadable",
        Role::Ignored => "Ignored",
    };
    html! {
        span.role { (role) }
        div {
            @match note.source {
                Source::Grant => strong { "Grant" @if let Some(name) = &note.grant_name { " " (name) } },
                Source::Subscription => strong { "Subscription " (note.product_id) },
                Source::Product => strong { "Product " (note.product_id) },
            }
            @if !note.sku_id.is_empty() { "/" (note.sku_id) }
            br;
            @match note.until.and_then(|until| Some((until, note.reason.split_once(&until.to_string())?))) {
                Some((until, (before, after))) => { (before) (moment(until)) (after) }
                None => (note.reason),
            }
            @if note.source == Source::Grant && note.will_renew { ", and set to renew" }
            @if note.stale { " (stale)" }
            @if let Some(purchase_id) = &note.purchase_id { br; code.muted { (purchase_id) } }
        }
    }
}

/// Says what a yes rests on, and how long it lasts.
fn in_words(verdict: &Verdict, grant: Option<&GrantDetails>) -> Markup {
    let until = html! { @if let Some(until) = verdict.entitled_until { "until " (moment(until)) } @else { "with no end" } };
    let grant = grant.filter(|_| verdict.source == Some(Source::Grant));
    html! {
        @if verdict.trial { "A trial. " }
        @match (verdict.status, grant, verdict.period_end) {
            (Status::Active, Some(grant), _) => {
                "Granted by " (grant.granted_by) @if let Some(name) = &verdict.grant_name { " under the name " (name) "," }
                " " (until) ": " q { (grant.reason) }
                @if let Some(end) = verdict.period_end.filter(|_| verdict.will_renew) { ". It renews on " (moment(end)) "." }
            }
            (Status::Active, _, Some(end)) if verdict.will_renew => { "Paid up, and renews on " (moment(end)) "." }
            (Status::Active, _, Some(_)) => { "Paid up " (until) ". It will not renew." }
            (Status::Active, _, None) if verdict.entitled_until.is_some() => { "Held for now, as through Game Pass or a trial. Trusted " (until) "." }
            (Status::Active, _, None) => "Owned, with no end.",
            (Status::Renewing, ..) => { "The period is over and the Store is renewing it. Access goes on " (until) "." }
            _ => { "The renewal payment failed. Access goes on " (until) " while the Store tries again. The customer should check their payment method." }
        }
    }
}

//! The other ids of one person: those that have been merged into theirs, and the guests of their Store accounts.

use maud::{Markup, html};

use super::actions::{self, Verb};
use super::form::Field;
use super::page::customer_link;
use super::visit::Visit;
use crate::support::View;

pub fn show(visit: &Visit, view: &View) -> Markup {
    let id = view.customer_id.as_str();
    let typed = actions::typed(visit, Verb::Merge)
        .map(|it| it.target)
        .unwrap_or_default();
    let merge = actions::form(Verb::Merge, id, "").field(
        Field::text("target", "Their other id", &typed)
            .required()
            .compact(),
    );
    html! {
        section.card #ids {
            h2 { "Other ids" }
            @if view.is_guest { p.muted { "A guest is one Store account that has been checked without a sign-in, on any PC." } }
            ul.rows {
                @for former in &view.former_ids {
                    li { span.role { "Former id" } div { bdi { (former) } } }
                }
                @for guest in &view.guests_with_same_purchase {
                    li {
                        span.role { "Guest" }
                        div { (customer_link(guest.as_str())) " has the same purchase. On a shared PC, that may be someone else." }
                        (actions::button(visit, Verb::Merge, id, guest.as_str()))
                    }
                }
            }
            @if visit.session.is_admin { (merge.button("Merge into this customer…")) }
        }
    }
}

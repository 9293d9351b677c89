//! The form that confirms an action, and the page that says why one was refused. Both keep all that was typed.

use actix_web::HttpResponse;
use maud::{Markup, html};

use super::Verb;
use super::proposal::Proposal;
use crate::console::form::{Field, Form};
use crate::console::page;
use crate::console::visit::Visit;
use crate::domain::problem::{Code, Problem};

/// The confirmation form. With `is_repeat`, it has a checkbox that must be ticked to do the action again.
pub(super) fn form(visit: &Visit, proposal: &Proposal, key: &str, is_repeat: bool) -> Markup {
    let verb = proposal.verb;
    let mut form = Form::post("action", Some(&visit.session))
        .sent_to(proposal.url_of("action"))
        .class("stack")
        .hidden("verb", verb)
        .hidden("id", &proposal.id)
        .hidden("target", &proposal.target)
        .hidden("until", &proposal.until)
        .hidden("days", &proposal.days)
        .hidden("key", key)
        .field(Field::text("reason", "Reason, for the record", &proposal.reason).required());
    if verb == Verb::Erase {
        form = form.field(Field::tick(
            "clear_reasons",
            "Clear the reasons of their earlier actions too",
            proposal.clear_reasons,
        ));
    }
    if is_repeat {
        form = form.field(Field::tick("again", "Yes, do this a second time", false).required());
    }
    form.submit(
        verb.label(),
        if verb.is_grave() {
            "primary danger"
        } else {
            "primary"
        },
    )
}

pub(super) fn refusal(visit: &Visit, proposal: &Proposal, problem: &Problem) -> HttpResponse {
    let was_confirmed = !proposal.key.is_empty();
    let next = html! {
        @if problem.code == Code::StoreUnavailable { p { "Nothing was changed." } }
        @if was_confirmed { section.card.narrow.confirm { (form(visit, proposal, &proposal.key, proposal.again)) } }
        p { a href=(proposal.origin()) { "Go back" } }
    };
    page::failure(visit, Some(&visit.session), problem, next)
}

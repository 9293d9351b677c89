//! Tells support that a player pays for two plans, on which dates, and what to answer.

use maud::{Markup, html};

use crate::console::dates::date_as_text;
use crate::domain::verdict::{Note, Role, Source, Status};
use crate::support::View;

/// The "They are paying twice" card. Empty unless some verdict has `paying_twice`.
pub fn card(view: &View) -> Markup {
    let plans = renewing_plans(view);
    if plans.is_empty() {
        return html! {};
    }
    html! {
        section.card #paying-twice {
            h2 { "They are paying twice" }
            ul.effects {
                @for plan in &plans {
                    li {
                        @match &plan.grant_name {
                            Some(name) => { "A plan outside the Store, " strong { (name) } "," }
                            None => { "The Store subscription " strong { (plan.product_id) } }
                        }
                        " " (next_charge(plan)) "."
                    }
                }
            }
            p { "The Store has no change of plan, so each goes on until it is cancelled. Ask which one they want to keep." }
            h3.muted { "A reply to paste" }
            blockquote tabindex="0" { (reply(&plans)) }
        }
    }
}

/// The renewing plans behind those verdicts. Each is listed once, even if it gives several entitlements.
fn renewing_plans(view: &View) -> Vec<&Note> {
    let paid_twice = view
        .entitlements
        .values()
        .filter(|it| it.verdict.as_ref().is_some_and(|it| it.paying_twice));
    let mut plans: Vec<_> = paid_twice.flat_map(|it| &it.records).collect();
    plans.retain(|note| {
        note.will_renew && note.role != Role::Ignored && note.status.is_some_and(Status::is_live)
    });
    let identity = |note: &Note| {
        (
            note.product_id.clone(),
            note.purchase_id.clone(),
            note.grant_name.clone(),
        )
    };
    plans.sort_by_key(|note| (note.period_end, identity(note)));
    plans.dedup_by_key(|note| identity(note));
    plans
}

fn reply(plans: &[&Note]) -> String {
    let describe = |plan: &&Note| {
        let seller = if plan.source == Source::Grant {
            "outside"
        } else {
            "in"
        };
        format!(
            "one {seller} the Microsoft Store, which {}",
            next_charge(plan)
        )
    };
    let list = Vec::from_iter(plans.iter().map(describe)).join("; and ");
    format!(
        "You have more than one plan for the same thing: {list}. Please cancel the one that you do not need. You can cancel a plan \
        from the Microsoft Store at account.microsoft.com/services, and you keep your access through the other."
    )
}

fn next_charge(plan: &Note) -> String {
    match (plan.status, plan.period_end) {
        (Some(Status::Active), Some(at)) => format!("renews on {}", date_as_text(at)),
        (Some(Status::InGrace | Status::OnHold | Status::Renewing), _) => {
            "has a payment due, which may be collected any day".into()
        }
        _ => "will renew".into(),
    }
}

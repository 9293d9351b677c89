//! The page that says what an action will change, and asks first.

use aws_lc_rs::digest::{SHA256, digest};
use maud::{Markup, html};

use super::Verb;
use super::confirmation::{self, refusal};
use super::effects::{NO_EFFECT, effects};
use super::erasure::{reasons_that_stay, warn_of_other_ids, what_an_erasure_leaves};
use super::proposal::{Proposal, in_its_own_words};
use super::shift::Shift;
use crate::console::dates::relative;
use crate::console::history::outcome_badge;
use crate::console::page::{self, Tone, banner, customer_link};
use crate::console::visit::{Reply, Visit};
use crate::console::words;
use crate::customers::Actor;
use crate::directory::{CustomerAction, Filter};
use crate::domain::customer::{Change, Customer, Edit, Merge, Moves};
use crate::domain::problem::Problem;
use crate::domain::time::DAY;
use crate::storage::{Action, ActionFilter, ActionOutcome};
use crate::text;

/// What an action would do now, and the key under which it may be carried out.
pub(super) struct Preview {
    changes: Markup,
    /// The latest actions of the same kind on this customer, except those that failed.
    earlier: Vec<CustomerAction>,
    /// The idempotency key. It changes when such an action is recorded, or when different customers would lose access.
    /// So two people who confirm the same page act only once, and nobody confirms what they have not seen.
    pub key: String,
}

/// An action's predicted effects: `changes` is shown, and `facts` goes into the idempotency key. The facts leave out
/// dates that move with the clock.
struct Foreseen {
    changes: Markup,
    facts: String,
}

pub async fn preview(visit: &Visit) -> Reply {
    let proposal: Proposal = visit.query()?;
    proposal.require_allowed(visit)?;
    match Preview::of(visit, &proposal).await {
        Ok(preview) => preview.show(visit, &proposal),
        Err(problem) => Ok(refusal(visit, &proposal, &problem)),
    }
}

impl Preview {
    pub async fn of(visit: &Visit, proposal: &Proposal) -> Result<Self, Problem> {
        let Proposal {
            verb,
            id,
            target,
            until,
            days,
            ..
        } = proposal;
        let (customer_id, Foreseen { changes, facts }) = match verb {
            Verb::Resend => (String::new(), of_a_resend(visit, proposal).await?),
            _ => (
                proposal.customer_id()?.to_string(),
                of_a_customer(visit, proposal).await?,
            ),
        };
        let alike = ActionFilter {
            action: Some(verb.action()),
            customer_id: Some(customer_id),
            ..ActionFilter::default()
        };
        let mut earlier = visit.directory.actions(&alike, "", 20).await?.actions;
        if verb.changes_the_store() {
            // One purchase can show under a guest and under several customers.
            let by_anyone = ActionFilter {
                customer_id: None,
                since: Some(visit.now() - DAY),
                ..alike
            };
            let mut today = visit.directory.actions(&by_anyone, "", 1000).await?.actions;
            today.retain(|it| {
                proposal.is_named_in(&it.action.detail) && earlier.iter().all(|own| own.id != it.id)
            });
            earlier.extend(today);
        }
        earlier.retain(|it| it.action.outcome != ActionOutcome::Failed);
        let earlier_ids: Vec<_> = earlier.iter().map(|it| &it.id).collect();
        let all = format!("{verb} {:?}", (id, target, until, days, earlier_ids, facts));
        let key = text::hex(digest(&SHA256, all.as_bytes()).as_ref());
        Ok(Self {
            changes,
            earlier,
            key,
        })
    }

    pub fn show(&self, visit: &Visit, proposal: &Proposal) -> Reply {
        let verb = proposal.verb;
        let repeated = self.repeated_action(visit, proposal);
        let content = html! {
            section.card.narrow.confirm {
                h1 { (verb.label()) "?" }
                @if !proposal.key.is_empty() && proposal.key != self.key {
                    (banner(Tone::Warn, "This has not been done, since something changed after you looked. Here is what it would do now."))
                }
                p { (verb.explanation()) }
                (self.changes)
                @if let Some(last) = repeated { (warn_of_repeat(visit, last)) }
                (confirmation::form(visit, proposal, &self.key, self.needs_a_tick(visit, proposal)))
                a href=(proposal.origin()) { "Go back" }
            }
        };
        page::show(visit, verb.label(), content)
    }

    /// Whether the user must tick a checkbox, because the action would repeat something that cannot be undone.
    pub fn needs_a_tick(&self, visit: &Visit, proposal: &Proposal) -> bool {
        proposal.verb.changes_the_store() && self.repeated_action(visit, proposal).is_some()
    }

    /// The same action, if it was done within the last day.
    fn repeated_action(&self, visit: &Visit, proposal: &Proposal) -> Option<&Action> {
        let mut actions = self.earlier.iter().map(|it| &it.action);
        actions.find(|it| visit.now().since(it.at) < DAY && proposal.is_named_in(&it.detail))
    }
}

fn warn_of_repeat(visit: &Visit, last: &Action) -> Markup {
    let now = visit.now();
    let content = html! {
        strong { "This was done " (relative(last.at, now)) ", by " (last.service) "." } (outcome_badge(last.outcome))
        " " (last.effect.as_ref().unwrap_or(&last.detail)) " Go on only if it should be done again."
    };
    banner(Tone::Warn, content)
}

async fn of_a_resend(visit: &Visit, proposal: &Proposal) -> Result<Foreseen, Problem> {
    visit.webhooks.require(&proposal.id)?;
    let failing = visit
        .database
        .read()
        .await?
        .delivery_counts(&proposal.id)
        .await?
        .failing;
    let count = if proposal.target.is_empty() {
        failing
    } else {
        failing.min(1)
    };
    Ok(Foreseen {
        changes: html! { p.lead { (words::count_of(count, "failed delivery")) " to " strong { (proposal.id) } " will be sent again." } },
        facts: String::new(),
    })
}

async fn of_a_customer(visit: &Visit, proposal: &Proposal) -> Result<Foreseen, Problem> {
    let customer = proposal.load(visit).await?;
    let mut facts = format!("{:?}", customer.erased_at);
    if proposal.verb == Verb::Erase && !customer.is_stored() {
        let changes = html! { (whose(&customer)) p { "Only the note of their failed link is held." } (what_an_erasure_leaves(visit)) };
        return Ok(Foreseen { changes, facts });
    }
    let actor = Actor::new(&visit.session.name, Some("preview"))?;
    let change = proposal.change(visit, &customer, &actor).await?;
    let repository = &visit.customers.repository;
    let plan = repository.plan(customer.clone(), &change).await;
    let mut plan = plan.map_err(|error| in_its_own_words(error.into()))?;
    // Hide the removal of other ids: an id that is merged in loses nothing, and a former id has nothing of its own.
    plan.edits
        .retain(|edit| edit.after.is_some() || edit.before.id == customer.id);
    for edit in plan
        .edits
        .iter()
        .filter(|edit| shortens_access(visit, edit))
    {
        facts += &format!(" {:?}", edit.before.id.as_str());
    }
    let newest_link_wins = visit.rules.sharing.transfer_after.is_zero();
    let warning = match proposal.verb {
        Verb::Create if customer.erased_at.is_some() => banner(
            Tone::Warn,
            "A customer with this id was erased. This brings the id back.",
        ),
        Verb::Create => warn_of_namesakes(visit, customer.id.as_str()).await?,
        Verb::GiveClaim if newest_link_wins => banner(
            Tone::Warn,
            "It will not stay here: by the setting sharing.transfer_after, whoever starts the game next with that Store account takes it.",
        ),
        Verb::Erase => warn_of_other_ids(visit, &customer).await?,
        _ => html! {},
    };
    let changes = html! {
        @if plan.edits.is_empty() { (whose(&customer)) (banner(Tone::Warn, "It is so already, and nothing would change.")) }
        @for edit in &plan.edits { (of_an_edit(visit, edit, proposal)) }
        @if let Change::Merge(merge) = &change { (what_a_merge_moves(merge)) }
        (warning)
        @if proposal.verb == Verb::Erase { (what_an_erasure_leaves(visit)) (reasons_that_stay(visit, &customer).await?) }
    };
    Ok(Foreseen { changes, facts })
}

fn shifts_of(visit: &Visit, Edit { before, after, .. }: &Edit) -> Vec<Shift> {
    let nobody = Customer::new(before.id.clone(), visit.now());
    let after = after.as_ref().unwrap_or(&nobody);
    Shift::between(before, after, &visit.rules, visit.now())
}

fn shortens_access(visit: &Visit, edit: &Edit) -> bool {
    shifts_of(visit, edit).iter().any(Shift::shortens_access)
}

fn whose(customer: &Customer) -> Markup {
    html! {
        h2 {
            @if customer.is_stored() { (customer_link(customer.id.as_str())) } @else { bdi { (customer.id) } }
            @if let Some(label) = &customer.state.label { " " span.muted { bdi { (label) } } }
        }
    }
}

fn of_an_edit(visit: &Visit, edit: &Edit, proposal: &Proposal) -> Markup {
    let Edit { before, after, .. } = edit;
    let now = visit.now();
    let nobody = Customer::new(before.id.clone(), now);
    let after = after.as_ref().unwrap_or(&nobody);
    let sentences = effects(visit, before, after, &proposal.target);
    let is_given_to = proposal.verb.is_meant_to_give() && before.id.as_str() == proposal.id;
    let shifts = shifts_of(visit, edit);
    let is_in_doubt = shifts.iter().any(|it| it.before.is_none());
    let whom = html! { "the access of " bdi { (before.id) } ", who last played " (relative(before.used_at, now)) "." };
    html! {
        (whose(before))
        ul.effects {
            @for sentence in &sentences { li { (sentence) } }
            @if sentences.is_empty() { li { (NO_EFFECT) } }
        }
        @if shifts.iter().any(Shift::shortens_access) {
            (banner(Tone::Warn, html! { "This shortens " (whom) }))
        } @else if is_in_doubt && !is_given_to {
            (banner(Tone::Warn, html! { "This may shorten " (whom) }))
        }
    }
}

/// Warns if a search for the new `id` finds existing customers, since the user may mean one of them.
async fn warn_of_namesakes(visit: &Visit, id: &str) -> Result<Markup, Problem> {
    let filter = Filter {
        q: id.into(),
        ..Filter::default()
    };
    let found = visit.directory.find(&filter, "", 5).await?.customers;
    let content = html! {
        "A search for this finds a customer already: "
        @for other in &found {
            (customer_link(&other.customer_id)) @if let Some(label) = &other.label { " (" bdi { (label) } ")" } ". "
        }
        "If you mean them, grant on their page. A grant under a name or an order number reaches nobody."
    };
    Ok(html! { @if !found.is_empty() { (banner(Tone::Warn, content)) } })
}

fn what_a_merge_moves(merge: &Merge) -> Markup {
    let state = &merge.from.state;
    html! {
        @if merge.moves == Moves::OnlyGrants {
            p { "Only the guest's grants move. The guest stays, with their purchases." }
        } @else {
            (whose(&merge.from))
            p {
                "Their " (words::count_of(state.accounts.len() as i64, "Store account")) ", "
                (words::count_of(state.grants.len() as i64, "grant")) ", claims and history move. "
                "This id then stands for the other."
            }
        }
    }
}

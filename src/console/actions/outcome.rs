//! The banner that shows the outcome of the action that led to this page.

use maud::{Markup, html};
use serde::Deserialize;

use super::proposal::stored_key;
use crate::console::dates::relative;
use crate::console::history::past_tense;
use crate::console::page::{Tone, banner};
use crate::console::visit::Visit;
use crate::domain::problem::Problem;
use crate::storage::{Action, ActionName, ActionOutcome, Before, StoredAction};

#[derive(Deserialize)]
struct Query {
    /// The idempotency key under which the action was recorded.
    did: Option<String>,
}

/// The banner for the action that the URL names. Empty if `belongs_here` rejects the action, since an edited URL
/// could show it on another page.
pub async fn outcome(
    visit: &Visit,
    belongs_here: impl Fn(&StoredAction) -> bool,
) -> Result<Markup, Problem> {
    let Some(key) = visit.query::<Query>()?.did else {
        return Ok(html! {});
    };
    let mut connection = visit.database.read().await?;
    let Some(stored) = connection.action_under(&stored_key(&key)).await? else {
        return Ok(banner(
            Tone::Warn,
            "Nothing was changed, since it was so already.",
        ));
    };
    if !belongs_here(&stored) {
        return Ok(html! {});
    }
    let action = stored.action;
    let is_done = action.outcome == ActionOutcome::Done;
    // The browser's Back button leads to old forms and their outcomes, so check for a later action.
    let latest = connection
        .actions_on(&stored.customer_id, &Before::NOW, 1)
        .await?;
    drop(connection);
    let is_outdated =
        !stored.customer_id.is_empty() && latest.iter().any(|(_, it)| it.at > action.at);
    if is_undone(visit, &stored.customer_id, &action).await? {
        let content = html! {
            "This was done " (relative(action.at, visit.now())) ", but they have linked or been granted something since. "
            strong { "It has not been done again." } " For that, start from their page."
        };
        return Ok(banner(Tone::Warn, content));
    }
    let content = html! {
        @if is_done {
            strong { (past_tense(action.action)) " " (relative(action.at, visit.now())) ", by " (action.service) ". " }
        } @else {
            strong { "The Store's answer was lost, so this may or may not have happened. " }
        }
        (action.effect.unwrap_or_default())
        @if !is_done { " Refresh from the Store in a few minutes, and look at the dates before you try again." }
        @if is_outdated { strong { " More has been done to them since, so that may no longer hold." } }
    };
    Ok(banner(
        if is_done && !is_outdated {
            Tone::Good
        } else {
            Tone::Warn
        },
        content,
    ))
}

/// Whether an erasure or an account's removal has since been undone. The player's own launch can do that, and a launch
/// is not in the record of actions.
async fn is_undone(visit: &Visit, id: &str, action: &Action) -> Result<bool, Problem> {
    let (Ok(id), ActionName::Erase | ActionName::RemoveAccount) = (id.parse(), action.action)
    else {
        return Ok(false);
    };
    let customer = visit.customers.repository.find(&id).await?;
    if action.action == ActionName::Erase {
        return Ok(customer.is_stored());
    }
    // An account gets a new id when it is linked again, so any newer key may belong to the removed account.
    let mut keys = customer.state.keys();
    Ok(keys.any(|key| key.linked_at.0 > action.at))
}

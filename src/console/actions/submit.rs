//! Carrying an action out once, and noting what it has changed.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::Verb;
use super::confirmation::refusal;
use super::effects::{NO_EFFECT, effects};
use super::preview::Preview;
use super::proposal::{Proposal, stored_key};
use crate::checker::Reload;
use crate::console::page;
use crate::console::visit::{Reply, Visit};
use crate::console::words;
use crate::customers::Actor;
use crate::domain::problem::{Code, Problem};
use crate::storage::ActionOutcome;
use crate::support;

/// How long the second request of a double click waits for the first to finish.
const LONGEST_WAIT: Duration = Duration::from_secs(30);

pub async fn submit(visit: &Visit) -> Reply {
    let proposal: Proposal = visit.body.form()?;
    proposal.require_allowed(visit)?;
    // Act in a separate task, since a second click makes the browser cancel the first request.
    let (own_visit, own_proposal) = (visit.clone(), proposal.clone());
    let acting = actix_web::rt::spawn(async move { act_once(&own_visit, &own_proposal).await });
    match acting.await.map_err(Problem::internal)? {
        Ok(Submitted::Settled) => Ok(page::redirect(&proposal.destination()).finish()),
        Ok(Submitted::Unconfirmed(preview)) => preview.show(visit, &proposal),
        Err(problem) => Ok(refusal(visit, &proposal, &problem)),
    }
}

enum Submitted {
    /// This request or another has dealt with the action. The record of actions has the outcome.
    Settled,
    /// The action would no longer do what was confirmed, or it is a repeat and the checkbox was not ticked.
    Unconfirmed(Preview),
}

async fn act_once(visit: &Visit, proposal: &Proposal) -> Result<Submitted, Problem> {
    if proposal.key.is_empty() {
        return Err(Code::InvalidRequest
            .because("This form is not whole. Go back, and press the button again."));
    }
    let key = stored_key(&proposal.key);
    let actor = Actor::new(&visit.session.name, Some(&proposal.reason))?.under(key.clone());
    actor.required_reason()?;
    // Build the preview before checking the record of actions. In the other order, the other request of a double click
    // could finish in between, and make the preview look outdated.
    let preview = Preview::of(visit, proposal).await;
    if is_recorded(visit, &key).await? {
        return Ok(Submitted::Settled);
    }
    let preview = preview?;
    let lacks_its_tick = preview.needs_a_tick(visit, proposal) && !proposal.again;
    if preview.key != proposal.key || lacks_its_tick {
        return Ok(Submitted::Unconfirmed(preview));
    }
    match act(visit, proposal, &actor, &key).await {
        Ok(Some(effect)) => {
            // The action has happened, so a failure to note its effect must not be shown as an error.
            let noting = async {
                visit
                    .database
                    .write()
                    .await?
                    .note_effect(&key, &effect)
                    .await
            };
            let _ = noting.await;
        }
        Ok(None) => {}
        // The other request of a double click has come first.
        Err(_) if is_recorded(visit, &key).await? => {}
        Err(problem) => return Err(problem),
    }
    Ok(Submitted::Settled)
}

/// Carries out the action, and returns its effect in words. Returns `None` if there is no effect to note: another
/// request did it, a resend had nothing to do, or the customer could not be read afterwards.
async fn act(
    visit: &Visit,
    proposal: &Proposal,
    actor: &Actor,
    key: &str,
) -> Result<Option<String>, Problem> {
    if proposal.verb == Verb::Resend {
        return resend(visit, proposal, actor).await;
    }
    if proposal.verb.changes_the_store() {
        // Refresh from the Store first, so that a renewal since the preview is not reported as this action's effect.
        let _ = support::view(&visit.customers, &proposal.customer_id()?, Reload::Always).await;
    }
    // Load the customer before checking the record of actions, so that `before` cannot include a change by the other
    // request of a double click.
    let before = proposal.load(visit).await?;
    if is_recorded(visit, key).await? {
        return Ok(None);
    }
    let is_unclear = match proposal.carry_out(visit, &before, actor).await {
        Err(problem) if problem.code == Code::OutcomeUnknown => true,
        outcome => outcome.map(|()| false)?,
    };
    if proposal.verb == Verb::Erase {
        return Ok(Some("The customer is erased.".into()));
    }
    if is_unclear {
        // The Store's answer was lost, but a new query may show whether the change happened.
        let _ = support::view(&visit.customers, &before.id, Reload::Always).await;
    }
    let Ok(after) = visit.customers.repository.find(&before.id).await else {
        return Ok(None);
    };
    let mut sentences = effects(visit, &before, &after, &proposal.target);
    if sentences.is_empty() {
        let unchanged = if is_unclear {
            "No change has shown so far."
        } else {
            NO_EFFECT
        };
        sentences.push(unchanged.into());
    }
    // The other customer is not named, since this text goes into the player's export.
    if proposal.verb == Verb::GiveClaim && before.waiting_for.len() > after.waiting_for.len() {
        sentences.push("The customer who held it has lost it.".into());
    }
    Ok(Some(sentences.join(" ")))
}

async fn resend(
    visit: &Visit,
    proposal: &Proposal,
    actor: &Actor,
) -> Result<Option<String>, Problem> {
    let event_id = Some(proposal.target.as_str()).filter(|it| !it.is_empty());
    let was_stopped = visit
        .database
        .read()
        .await?
        .webhook_state(&proposal.id)
        .await?
        .is_stopped;
    let count = visit
        .webhooks
        .resend(&visit.database, &proposal.id, event_id, actor, visit.now())
        .await?;
    let deliveries = words::count_of(count as i64, "delivery");
    let started = if was_stopped {
        " The webhook is started again."
    } else {
        ""
    };
    let effect = format!(
        "{deliveries} to {} went back into the queue.{started}",
        proposal.id
    );
    Ok((count > 0 || was_stopped).then_some(effect))
}

/// Whether an action is recorded under `key`. Waits for an action that is still under way. An action that has certainly
/// failed releases its key, so that it can be tried again.
async fn is_recorded(visit: &Visit, key: &str) -> Result<bool, Problem> {
    let deadline = Instant::now() + LONGEST_WAIT;
    loop {
        let Some(stored) = visit.database.read().await?.action_under(key).await? else {
            return Ok(false);
        };
        let is_under_way =
            stored.action.outcome == ActionOutcome::Sent || stored.action.effect.is_none();
        let is_abandoned =
            visit.now().since(stored.action.at) > LONGEST_WAIT || Instant::now() > deadline;
        if !is_under_way || is_abandoned {
            return Ok(true);
        }
        sleep(Duration::from_millis(100)).await;
    }
}

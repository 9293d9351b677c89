//! An action as a form describes it: what it would change, and how it is carried out.

use chrono::NaiveDate;
use maud::{Markup, html};
use serde::Deserialize;

use super::Verb;
use crate::console::form::Form;
use crate::console::page::url;
use crate::console::visit::Visit;
use crate::customers::{Actor, CustomerId};
use crate::domain::customer::{AccountId, Change, Customer, Notice};
use crate::domain::problem::{Code, Problem};
use crate::domain::time::{DAY, SECOND, Time};
use crate::http::routes::parse_change;
use crate::purchases::SubscriptionChange;
use crate::text;

#[derive(Clone, Deserialize)]
pub struct Proposal {
    pub verb: Verb,
    /// The customer's id. For a resend, the webhook's name.
    #[serde(default)]
    pub id: String,
    /// What the action applies to: an entitlement, a purchase, an account, an event, or the id to merge in.
    #[serde(default)]
    pub target: String,
    #[serde(default)]
    pub until: String,
    #[serde(default)]
    pub days: String,
    #[serde(default)]
    pub reason: String,
    /// The idempotency key from the preview. The action is carried out only once per key.
    #[serde(default)]
    pub key: String,
    /// The checkbox that confirms repeating an action that cannot be undone.
    #[serde(default)]
    pub again: bool,
    /// The checkbox that makes an erasure also clear the reasons on the customer's actions.
    #[serde(default)]
    pub clear_reasons: bool,
}

/// A form that opens the preview of an action.
pub fn form(verb: Verb, id: &str, target: &str) -> Form {
    Form::get("action")
        .hidden("verb", verb)
        .hidden("id", id)
        .hidden("target", target)
}

/// What was typed for this kind of action, if the page was reached by "Go back" from its preview.
pub fn typed(visit: &Visit, verb: Verb) -> Option<Proposal> {
    visit.query().ok().filter(|it: &Proposal| it.verb == verb)
}

/// A button that opens the preview of an action. Empty if the signed-in user may not do it.
pub fn button(visit: &Visit, verb: Verb, id: &str, target: &str) -> Markup {
    let class = if verb.is_grave() { "danger" } else { "" };
    html! {
        @if visit.session.is_admin || !verb.needs_admin() { (form(verb, id, target).submit(&format!("{}…", verb.label()), class)) }
    }
}

pub fn export_or_erase(visit: &Visit, id: &str) -> Markup {
    html! {
        div.actions {
            a.button href=(url("export", &[("id", id)])) { "Export all data" }
            (button(visit, Verb::Erase, id, ""))
        }
    }
}

/// The idempotency key as the record of actions stores it, in the same form as the API's keys.
pub fn stored_key(key: &str) -> String {
    format!("Idempotency-Key {}", text::excerpt(key, 100))
}

/// Makes the page show a conflict's own detail. A refused merge says what to do there, while the console's usual text
/// for a conflict only asks for another try.
pub fn in_its_own_words(problem: Problem) -> Problem {
    match problem.code {
        Code::Conflict => Code::InvalidRequest.because(problem.detail.to_string()),
        _ => problem,
    }
}

impl Proposal {
    pub fn require_allowed(&self, visit: &Visit) -> Result<(), Problem> {
        if self.verb.needs_admin() {
            visit.session.require_admin()?;
        }
        Ok(())
    }

    pub fn customer_id(&self) -> Result<CustomerId, Problem> {
        // Only a new customer's id is typed in, and a pasted id often comes with a space.
        if self.verb == Verb::Create {
            return text::as_seen(&self.id).parse();
        }
        self.id.parse()
    }

    /// Loads the customer to act on. `Create` needs an unused id, so that its grant cannot go to an existing customer.
    /// Other actions need a known id, so that a typo cannot create a customer.
    pub async fn load(&self, visit: &Visit) -> Result<Customer, Problem> {
        let (repository, id) = (&visit.customers.repository, self.customer_id()?);
        match self.verb {
            Verb::Create => match repository.find(&id).await? {
                customer if customer.is_stored() => Err(Code::InvalidRequest
                    .because("A customer with this id exists. Grant on their page.")),
                nobody => Ok(nobody),
            },
            Verb::Erase => repository.find_known(&id).await,
            _ => repository.load(&id).await,
        }
    }

    /// Whether `detail`, from a recorded action of the same kind, names this proposal's target.
    pub fn is_named_in(&self, detail: &str) -> bool {
        match self.verb {
            Verb::Erase => true,
            // Only a resend of all events ends with the webhook's name. A resend of one event names the event last.
            Verb::Resend if self.target.is_empty() => detail.ends_with(&format!(" to {}", self.id)),
            _ => detail
                .split(' ')
                .any(|word| word.eq_ignore_ascii_case(&self.target)),
        }
    }

    /// The URL of the page where the action was begun, with all that was typed there.
    pub fn origin(&self) -> String {
        match self.verb {
            Verb::Create => self.url_of("new"),
            Verb::Resend => url("webhook", &[("name", &self.id)]),
            _ => self.url_of("customer"),
        }
    }

    /// The URL of the console page `name`, with this proposal in its query, except the reason, key and checkboxes.
    pub fn url_of(&self, name: &str) -> String {
        let verb = self.verb.to_string();
        let parameters = [
            ("id", &self.id),
            ("verb", &verb),
            ("target", &self.target),
            ("until", &self.until),
            ("days", &self.days),
        ];
        url(
            name,
            &parameters.map(|(name, value)| (name, value.as_str())),
        )
    }

    /// The URL of the page that shows the action's outcome.
    pub fn destination(&self) -> String {
        let did = ("did", self.key.as_str());
        match self.verb {
            Verb::Erase => url("actions", &[did]),
            Verb::Resend => url("webhook", &[("name", &self.id), did]),
            Verb::Create => url("customer", &[("id", &text::as_seen(&self.id)), did]),
            _ => url("customer", &[("id", &self.id), did]),
        }
    }

    /// The `Change` that this action makes. For an action in the Store it is only a prediction, for the preview.
    pub async fn change(
        &self,
        visit: &Visit,
        customer: &Customer,
        actor: &Actor,
    ) -> Result<Change, Problem> {
        let now = visit.now();
        let target = self.target.clone();
        Ok(match self.verb {
            Verb::Grant | Verb::Create => {
                let details = actor.grant(self.end_of_last_day(now)?, now)?;
                Change::Grant(Notice::unnamed(&target, Some(details)))
            }
            Verb::RemoveGrant | Verb::RemoveNamedGrant => {
                Change::Grant(Notice::about(&target, None)?)
            }
            Verb::GiveClaim => Change::GiveClaim(target),
            Verb::RemoveAccount => Change::RemoveAccount(self.account(customer)?),
            Verb::Merge => {
                let change = visit
                    .customers
                    .merge_into(customer, &text::as_seen(&target).parse()?)
                    .await;
                change.map_err(in_its_own_words)?.ok_or_else(|| {
                    Code::NotFound.because("There is nothing to merge: the two are one already, or the guest has no grant.")
                })?
            }
            Verb::Erase => Change::Erase,
            Verb::Extend | Verb::StopRenewal | Verb::Cancel | Verb::Refund | Verb::Resend => {
                let record = customer
                    .records()
                    .find(|it| it.purchase_id.as_deref() == Some(&target));
                let record = record.ok_or_else(|| {
                    Code::NotFound.because("They no longer have this subscription.")
                })?;
                Change::Requery {
                    changed: Some(self.in_the_store()?.applied_to(record)),
                }
            }
        })
    }

    pub async fn carry_out(
        &self,
        visit: &Visit,
        customer: &Customer,
        actor: &Actor,
    ) -> Result<(), Problem> {
        let id = &customer.id;
        if self.verb == Verb::Erase && self.clear_reasons {
            while visit
                .database
                .write()
                .await?
                .clear_some_reasons(id.as_str())
                .await?
            {}
        }
        match self.change(visit, customer, actor).await? {
            Change::Merge(merge) => visit
                .customers
                .merge(id, &merge.from.id, actor)
                .await
                .map(drop)
                .map_err(in_its_own_words),
            Change::Requery { .. } => {
                let changing = visit.purchases.change_subscription(
                    id,
                    self.in_the_store()?,
                    actor,
                    &visit.rules,
                );
                changing.await.map(drop)
            }
            change => visit.customers.act(id, change, actor).await.map(drop),
        }
    }

    fn account(&self, customer: &Customer) -> Result<AccountId, Problem> {
        let id = AccountId(self.target.as_str().into());
        let account = customer.state.account(&id);
        account
            .map(|account| account.id.clone())
            .ok_or_else(|| Code::NotFound.because("They no longer have this Store account."))
    }

    /// The change to a subscription that this action asks of the Store.
    fn in_the_store(&self) -> Result<SubscriptionChange, Problem> {
        let days = self
            .days
            .trim()
            .parse()
            .ok()
            .filter(|days| (1..=3650).contains(days));
        if self.verb == Verb::Extend && days.is_none() {
            return Err(
                Code::InvalidRequest.because("Please give a number of days from 1 to 3,650.")
            );
        }
        Ok(SubscriptionChange {
            purchase_id: self.target.clone(),
            change: parse_change(&self.verb.to_string(), days)?,
            idempotency_key: Some(text::excerpt(&self.key, 100)),
        })
    }

    fn end_of_last_day(&self, now: Time) -> Result<Option<Time>, Problem> {
        let written = self.until.trim();
        if written.is_empty() {
            return Ok(None);
        }
        let end = written
            .parse::<NaiveDate>()
            .ok()
            .map(|day| Time::start_of(day) + DAY - SECOND);
        match end {
            Some(end) if now < end => Ok(Some(end)),
            Some(_) => Err(Code::InvalidRequest.because(
                "That day is past. Choose today or a later one. To end a grant, remove it.",
            )),
            None => Err(Code::InvalidRequest
                .because("Please write the last day as year, month and day, such as 2030-01-31.")),
        }
    }
}

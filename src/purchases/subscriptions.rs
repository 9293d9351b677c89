//! Changing a customer's subscription in the Store.

use std::sync::Arc;

use super::Purchases;
use super::attempt::{explain_failure, outcome_unknown, uncancellable};
use crate::checker::{CheckOptions, Reload};
use crate::customers::{Actor, CustomerId, UpToDate};
use crate::domain::customer::{self, Customer, LinkedKey, purchase_name, unknown_customer};
use crate::domain::problem::{Code, Problem, Reason};
use crate::domain::store_key::{KeyKind, StoreKey};
use crate::domain::time::Time;
use crate::domain::verdict::{Decisions, Record, Rulebook, Source, SubscriptionState, Terms};
use crate::microsoft::RecurrenceChange;
use crate::storage::{
    self, Action, ActionName, ActionOutcome, Error, Holders, LEASE, StoredAction, retrying,
};

const REMEDY: &str = "Read the customer with refresh=true to see, before you send it again under a new Idempotency-Key.";

pub struct SubscriptionChange {
    pub purchase_id: String,
    pub change: RecurrenceChange,
    pub idempotency_key: Option<String>,
}

impl SubscriptionChange {
    fn action(&self, actor: &Actor, now: Time) -> Action {
        let purchase_id = self.purchase_id.clone();
        let (name, detail) = match self.change {
            RecurrenceChange::Extend { days } => {
                (ActionName::Extend, format!("{purchase_id} by {days} days"))
            }
            RecurrenceChange::StopRenewal => (ActionName::StopRenewal, purchase_id),
            RecurrenceChange::Cancel => (ActionName::Cancel, purchase_id),
            RecurrenceChange::Refund => (ActionName::Refund, purchase_id),
        };
        actor.action(name, detail, ActionOutcome::Sent, now)
    }

    /// The subscription as the Store is expected to leave it.
    pub fn applied_to(&self, record: &Record) -> Record {
        let mut record = record.clone();
        let Terms::Subscription(terms) = &mut record.terms else {
            return record;
        };
        match self.change {
            RecurrenceChange::Extend { days } => {
                let later = |at: Time| Time::from_seconds(at.seconds() + i64::from(days) * 86_400);
                record.end = record.end.map(later);
                terms.grace_end = terms.grace_end.map(later);
            }
            RecurrenceChange::StopRenewal => terms.auto_renew = false,
            RecurrenceChange::Cancel | RecurrenceChange::Refund => {
                terms.state = SubscriptionState::Canceled
            }
        }
        record
    }

    /// The idempotency key as it is stored.
    fn request_key(&self) -> Option<String> {
        Some(format!(
            "Idempotency-Key {}",
            self.idempotency_key.as_ref()?
        ))
    }
}

impl Purchases {
    pub async fn change_subscription<'a>(
        self: &'a Arc<Self>,
        id: &CustomerId,
        request: SubscriptionChange,
        actor: &Actor,
        rules: &'a Arc<Rulebook>,
    ) -> Result<Decisions<'a>, Problem> {
        let after_a_change = CheckOptions::new(rules, Reload::Always);
        let action = request.action(actor, self.clock.now());
        if let Some(key) = request.request_key()
            && let Some(earlier) = self.action_under(&key).await?
        {
            let customer = self.repository.find(id).await?;
            require_done(&earlier, &customer.id, &action)?;
            return Ok(self
                .customers
                .decide_after_write(customer, CheckOptions::new(rules, Reload::WhenOld))
                .await);
        }

        let (customer, key) = self.find_subscription(id, &request.purchase_id).await?;
        let sending = Arc::clone(self).send_change(customer, key, request, action);
        let (customer, is_saved) = uncancellable(sending).await?;
        if !is_saved {
            // The change could not be saved, so the decisions come from the Store's own reply.
            let options = CheckOptions::new(rules, Reload::WhenOld);
            return Ok(self.customers.begin_check(&customer, options).decide());
        }
        Ok(self
            .customers
            .decide_after_write(customer, after_a_change)
            .await)
    }

    async fn action_under(&self, key: &str) -> storage::Result<Option<StoredAction>> {
        self.database.read().await?.action_under(key).await
    }

    /// Sends the change to the Store. Returns the customer as the change leaves them, and whether that has been saved.
    async fn send_change(
        self: Arc<Self>,
        mut loaded: Customer,
        key: StoreKey,
        request: SubscriptionChange,
        action: Action,
    ) -> Result<(Customer, bool), Problem> {
        let action_id = self
            .note_sent(&loaded.id, &action, request.request_key())
            .await?;
        let result = self
            .store
            .change(&key, &request.purchase_id, request.change)
            .await;
        let outcome = match &result {
            Ok(_) => ActionOutcome::Done,
            Err(failure) if failure.fault.leaves_outcome_unknown() => ActionOutcome::Unknown,
            Err(_) => ActionOutcome::Failed,
        };
        // If this fails, the action stays `sent`.
        let saved =
            retrying(|| self.note_outcome(&loaded.id, &action_id, outcome, result.as_ref().ok()))
                .await;
        let changed = result.map_err(|failure| explain_failure(&failure, REMEDY))?;
        if let Ok(Some(saved)) = saved {
            return Ok((saved, true));
        }
        loaded.state.replace_record(&changed);
        Ok((loaded, false))
    }

    /// Records the action as `sent`, before the Store is asked. Returns the action's id.
    async fn note_sent(
        &self,
        id: &CustomerId,
        action: &Action,
        key: Option<String>,
    ) -> Result<String, Problem> {
        let (mut connection, locked) =
            self.lock_customer(id).await?.ok_or_else(unknown_customer)?;
        let action_id = match connection
            .add_action(locked.id().as_str(), action, key.as_deref())
            .await
        {
            Err(Error::Contended) => return Err(under_way()),
            added => added?,
        };
        connection.commit().await?;
        Ok(action_id)
    }

    /// Records the action's outcome. Unless it failed, the customer is made due, so that the jobs follow the change up.
    /// `changed` is the purchase as it now stands, if the Store returned it.
    async fn note_outcome(
        &self,
        id: &CustomerId,
        action_id: &str,
        outcome: ActionOutcome,
        changed: Option<&Record>,
    ) -> storage::Result<Option<Customer>> {
        let mut transaction = self.repository.begin().await?;
        let locked = transaction.connection.lock_customer(id).await?;
        transaction
            .connection
            .end_action(action_id, outcome)
            .await?;
        let mut saved = None;
        if let Some(locked) = locked.filter(|_| outcome != ActionOutcome::Failed) {
            let requery = customer::Change::Requery {
                changed: changed.cloned(),
            };
            saved = self
                .repository
                .change_within(&mut transaction, &locked, &requery, None)
                .await?;
        }
        transaction.commit().await?;
        Ok(saved)
    }

    /// The customer, and their own key that shows the subscription.
    async fn find_subscription(
        &self,
        id: &CustomerId,
        purchase_id: &str,
    ) -> Result<(Customer, StoreKey), Problem> {
        let loaded = self.repository.load(id).await?;
        // A subscription that no key shows may have been bought since the last query, so refresh. Otherwise nothing is
        // queried, and the read only takes a claim that is free.
        let rules = self.repository.rules();
        let options = match key_showing(&loaded, purchase_id) {
            None => CheckOptions::new(&rules, Reload::Refresh),
            Some(_) => CheckOptions {
                entitlements: &[],
                ..CheckOptions::new(&rules, Reload::WhenOld)
            },
        };
        let UpToDate {
            customer, check, ..
        } = self.customers.bring_up_to_date(loaded, options).await?;
        let Some(linked) = key_showing(&customer, purchase_id) else {
            let query_failure = check.evidence().failure_of(Source::Subscription);
            return Err(query_failure.unwrap_or_else(not_theirs));
        };
        // The holders are looked up here, since an ended subscription is not among the purchases that the customer
        // waits for.
        let sharing = rules.sharing;
        let name = purchase_name(purchase_id);
        let mut connection = self.database.read().await?;
        let holders = connection
            .holders(Holders::NotFreed, &[&name], sharing.slots)
            .await?;
        let others = holders.values().flatten().filter(|it| **it != customer.id);
        if sharing.is_limited() && others.count() as i64 >= sharing.slots {
            return Err(held_by_another());
        }
        let key = self.live_key(&customer, linked)?;
        Ok((customer, key))
    }
}

/// Answers a request that repeats an idempotency key. A repeat is never sent, so it succeeds only if the first request
/// did.
fn require_done(earlier: &StoredAction, id: &CustomerId, repeat: &Action) -> Result<(), Problem> {
    let first = &earlier.action;
    if earlier.customer_id != id.as_str()
        || first.action != repeat.action
        || first.detail != repeat.detail
    {
        return Err(Reason::OtherBody
            .because("This Idempotency-Key was used for another request. Make a new one."));
    }
    let is_recent = repeat.at.since(first.at) < LEASE && !first.at.is_far_ahead_of(repeat.at);
    match first.outcome {
        ActionOutcome::Done => Ok(()),
        ActionOutcome::Sent if is_recent => Err(under_way()),
        _ => Err(outcome_unknown(
            "the first request with this Idempotency-Key got no clear answer",
            REMEDY,
        )),
    }
}

fn key_showing<'a>(customer: &'a Customer, purchase_id: &str) -> Option<&'a LinkedKey> {
    let is_it = |record: &Record| record.purchase_id.as_deref() == Some(purchase_id);
    customer
        .state
        .keys()
        .filter(|key| key.kind == KeyKind::Purchase && key.records().any(is_it))
        .max_by_key(|key| key.dies_at)
}

fn under_way() -> Problem {
    Reason::UnderWay.because(
        "A request with this Idempotency-Key is still under way. Send it again in a moment.",
    )
}

fn not_theirs() -> Problem {
    Code::NotFound
        .because("None of this customer's keys shows a subscription with this purchase_id.")
}

fn held_by_another() -> Problem {
    Reason::Refused.because(
        "Another customer holds this subscription, so nothing was changed. Act on the holder, whom \
         GET /v1/customers/{id} names under claimed_by.",
    )
}

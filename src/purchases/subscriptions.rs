//! Changing a customer's subscription in the Store.

use std::sync::Arc;

use super::Purchases;
use super::attempt::{
    AttemptEnd, IdempotencyKey, explain_failure, outcome_of, outcome_unknown, uncancellable,
};
use crate::checker::{CheckOptions, Reload};
use crate::customers::{Actor, CustomerId, UpToDate};
use crate::domain::customer::{Customer, LinkedKey, purchase_name};
use crate::domain::problem::{Code, Problem, Reason};
use crate::domain::store_key::{KeyKind, StoreKey};
use crate::domain::time::Time;
use crate::domain::verdict::{Decisions, Record, Rulebook, Source, SubscriptionState, Terms};
use crate::microsoft::Change;
use crate::storage::{Action, ActionName, ActionOutcome, Holders, LEASE};

const REMEDY: &str = "Read the customer with refresh=true to see, before you send it again under a new Idempotency-Key.";

pub struct SubscriptionChange {
    pub purchase_id: String,
    pub change: Change,
    pub idempotency_key: Option<String>,
}

impl SubscriptionChange {
    fn action(&self, actor: &Actor, now: Time) -> Action {
        let purchase_id = self.purchase_id.clone();
        let (name, detail) = match self.change {
            Change::Extend { days } => {
                (ActionName::Extend, format!("{purchase_id} by {days} days"))
            }
            Change::StopRenewal => (ActionName::StopRenewal, purchase_id),
            Change::Cancel => (ActionName::Cancel, purchase_id),
            Change::Refund => (ActionName::Refund, purchase_id),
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
            Change::Extend { days } => {
                let later = |at: Time| Time::from_seconds(at.seconds() + i64::from(days) * 86_400);
                record.end = record.end.map(later);
                terms.grace_end = terms.grace_end.map(later);
            }
            Change::StopRenewal => terms.auto_renew = false,
            Change::Cancel | Change::Refund => terms.state = SubscriptionState::Canceled,
        }
        record
    }

    fn idempotency_key(&self) -> Option<IdempotencyKey> {
        Some(IdempotencyKey {
            field: "Idempotency-Key",
            value: self.idempotency_key.clone()?,
        })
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
        if let Some(key) = request.idempotency_key()
            && let Some(earlier) = self.earlier_attempt(id, &action, &key).await?
        {
            require_done(&earlier.action, &key, action.at)?;
            let customer = self.repository.load(id).await?;
            return Ok(self
                .customers
                .decide_after_write(customer, CheckOptions::new(rules, Reload::WhenOld))
                .await);
        }

        let (customer, key) = self.find_subscription(id, &request.purchase_id).await?;
        let sending = Arc::clone(self).send_change(customer, key, request, action);
        let customer = uncancellable(sending).await?;
        Ok(self
            .customers
            .decide_after_write(customer, after_a_change)
            .await)
    }

    async fn send_change(
        self: Arc<Self>,
        customer: Customer,
        key: StoreKey,
        request: SubscriptionChange,
        action: Action,
    ) -> Result<Customer, Problem> {
        let idempotency_key = request.idempotency_key();
        let action_id = self
            .begin_attempt(&customer.id, &action, idempotency_key.as_ref())
            .await?;
        let result = self
            .store
            .change(&key, &request.purchase_id, request.change)
            .await;

        let outcome = match &result {
            Ok(_) => ActionOutcome::Done,
            Err(failure) => outcome_of(failure),
        };
        let end = AttemptEnd {
            action_id,
            outcome,
            changed: result.clone().ok(),
        };
        let customer = self.end_attempt(customer, end).await;
        result.map_err(|failure| explain_failure(&failure, REMEDY))?;
        Ok(customer)
    }

    /// The customer, and their own key that shows the subscription.
    async fn find_subscription(
        &self,
        id: &CustomerId,
        purchase_id: &str,
    ) -> Result<(Customer, StoreKey), Problem> {
        let loaded = self.repository.load(id).await?;
        // One that no key shows may have been bought since the last query. Otherwise this only takes an open claim.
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
        // Asked here, since one that has ended is not among those that the customer waits for.
        let sharing = rules.sharing;
        let name = purchase_name(purchase_id);
        let mut connection = self.database.read().await?;
        let holders = connection
            .holders(Holders::NotFreed, &[&name], sharing.slots)
            .await?;
        let others = holders.values().flatten().filter(|it| *it != id);
        if sharing.is_limited() && others.count() as i64 >= sharing.slots {
            return Err(held_by_another());
        }
        let key = self.live_key(&customer, linked)?;
        Ok((customer, key))
    }
}

/// A repeat is never sent, so it succeeds only if the first request did.
fn require_done(first: &Action, key: &IdempotencyKey, now: Time) -> Result<(), Problem> {
    let is_recent = now.since(first.at) < LEASE && !first.at.is_far_ahead_of(now);
    match first.outcome {
        ActionOutcome::Done => Ok(()),
        ActionOutcome::Sent if is_recent => Err(key.in_progress()),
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

//! Changing a customer's subscription in the Store.

use std::sync::Arc;

use super::attempt::{Idempotency, judge, outcome_unknown};
use super::read::Answer;
use super::state::{LinkedKey, State};
use super::{Actor, Customer, CustomerId, Customers};
use crate::checker::{Ask, Reload};
use crate::microsoft::{Change, KeyKind, StoreKey};
use crate::problem::{Code, Problem};
use crate::storage::{Action, ActionName, ActionOutcome, LEASE};
use crate::time::Time;
use crate::verdict::{Record, Snapshot};

const REMEDY: &str = "Read the customer with refresh=true to see, before you send it again under a new Idempotency-Key.";

impl Customers {
    pub async fn change_subscription<'a>(
        self: &'a Arc<Self>,
        id: &CustomerId,
        (purchase_id, change): (&str, Change),
        idempotency_key: Option<&str>,
        actor: &Actor,
    ) -> Answer<'a> {
        let (name, detail) = match change {
            Change::Extend { days } => {
                (ActionName::Extend, format!("{purchase_id} by {days} days"))
            }
            Change::StopRenewal => (ActionName::StopRenewal, purchase_id.to_owned()),
            Change::Cancel => (ActionName::Cancel, purchase_id.to_owned()),
            Change::Refund => (ActionName::Refund, purchase_id.to_owned()),
        };
        let action = actor.action(name, detail, ActionOutcome::Sent, self.now());
        let once = idempotency_key.map(|key| Idempotency {
            field: "Idempotency-Key",
            value: key.to_owned(),
        });
        let entitlements = &self.checker.rules.entitlements;
        if let Some(once) = &once
            && let Some(earlier) = self.earlier(id, &action, once).await?
        {
            return match earlier.action.outcome {
                ActionOutcome::Done => Ok(self
                    .after_write(
                        self.load(id).await?,
                        Ask::new(entitlements, Reload::WhenOld),
                    )
                    .await),
                ActionOutcome::Sent if action.at.since(earlier.action.at) < LEASE => {
                    Err(once.in_progress())
                }
                _ => Err(outcome_unknown(
                    "the first request with this Idempotency-Key got no clear answer",
                    REMEDY,
                )),
            };
        }
        let (customer, key) = self.key_for_subscription(id, purchase_id).await?;
        let purchase_id = purchase_id.to_owned();
        let send = async move |customers: Arc<Self>| {
            customers
                .send_change(customer, &key, (&purchase_id, change), &action, once)
                .await
        };
        let customer = self.detached(send).await?;
        Ok(self
            .after_write(customer, Ask::new(entitlements, Reload::Always))
            .await)
    }

    async fn send_change(
        &self,
        customer: Customer,
        key: &StoreKey,
        (purchase_id, change): (&str, Change),
        action: &Action,
        once: Option<Idempotency>,
    ) -> Result<Customer, Problem> {
        let action_id = self
            .open_action(&customer.id, action, once.as_ref(), None)
            .await?;
        match self.checker.store.change(key, purchase_id, change).await {
            Ok(record) => {
                let edit = |state: &mut State, now| {
                    state
                        .keys
                        .iter_mut()
                        .for_each(|key| key.amend(&record, now))
                };
                Ok(self
                    .close_action(customer, (&action_id, ActionOutcome::Done, None), edit)
                    .await)
            }
            Err(failure) => {
                let (outcome, problem) = judge(&failure, REMEDY);
                self.close_action(customer, (&action_id, outcome, None), |_, _| ())
                    .await;
                Err(problem)
            }
        }
    }

    /// The customer's own key that shows the subscription. One bought since the last query is looked for.
    async fn key_for_subscription(
        self: &Arc<Self>,
        id: &CustomerId,
        purchase_id: &str,
    ) -> Result<(Customer, StoreKey), Problem> {
        let now = self.now();
        let showing = |customer: &Customer| {
            let shows = |key: &&LinkedKey| {
                key.records()
                    .any(|record| record.purchase_id.as_deref() == Some(purchase_id))
            };
            let keys = customer
                .state
                .keys
                .iter()
                .filter(|key| key.kind == KeyKind::Purchase);
            keys.filter(shows).max_by_key(|key| key.expires_at).cloned()
        };
        let mut customer = self.load(id).await?;
        let mut gap = None;
        if showing(&customer).is_none() {
            let inquiry;
            (customer, inquiry) = self
                .consult(
                    customer,
                    Ask::new(&self.checker.rules.entitlements, Reload::Refresh),
                )
                .await?;
            let readings = inquiry
                .case()
                .readings
                .iter()
                .filter(|reading| reading.source == KeyKind::Purchase.source());
            gap = readings
                .filter_map(|reading| reading.failure.clone())
                .next();
        }
        let not_theirs = || {
            Code::NotFound
                .because("None of this customer's keys shows a subscription with this purchase_id.")
        };
        let linked = showing(&customer).ok_or_else(|| gap.unwrap_or_else(not_theirs))?;
        let key = self.unseal_live(id, &linked, now).await?;
        Ok((customer, key))
    }

    pub(super) async fn unseal_live(
        &self,
        id: &CustomerId,
        key: &LinkedKey,
        now: Time,
    ) -> Result<StoreKey, Problem> {
        if key.is_dead(now) {
            return Err(key.kind.expired(key.expires_at));
        }
        let replaced = || {
            Code::Conflict
                .because("The customer's key has just been replaced. Send the request again.")
        };
        self.unseal(id, &[key.digest])
            .await?
            .pop()
            .ok_or_else(replaced)
    }
}

impl LinkedKey {
    /// Puts the Store's reply to a change in place of the old record, in case the next query fails.
    fn amend(&mut self, changed: &Record, now: Time) {
        let is_old = |record: &Record| record.purchase_id == changed.purchase_id;
        if let Some(snapshot) = self
            .snapshot
            .as_mut()
            .filter(|snapshot| snapshot.records.iter().any(is_old))
        {
            let Snapshot {
                asked_at, records, ..
            } = Arc::make_mut(snapshot);
            *asked_at = now;
            records
                .iter_mut()
                .filter(|record| is_old(record))
                .for_each(|record| *record = changed.clone());
        }
    }
}

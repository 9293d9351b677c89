//! Spending a consumable in the Store, once per tracking id.
//!
//! An attempt is recorded, with its key, before it is sent. It stays pending until the Store's answer is known, and
//! every repeat goes with that key: the Store knows a tracking id only within one account.

use std::sync::Arc;

use serde::Serialize;
use smol_str::SmolStr;
use tokio::time::Instant;
use uuid::Uuid;

use super::Purchases;
use super::attempt::{IdempotencyKey, explain_failure, outcome_of, outcome_unknown, uncancellable};
use super::balances::{as_consumable, key_linked_last};
use super::pending::{Memo, Pending, Settlement};
use crate::checker::Reload;
use crate::customers::model::Customer;
use crate::customers::{Actor, CustomerId};
use crate::events::{OrderLine, Spending};
use crate::microsoft::{Failure, Fault, Receipt};
use crate::problem::{Code, Problem};
use crate::storage::{Action, ActionName, ActionOutcome};
use crate::store_key::{KeyKind, StoreKey};
use crate::verdict::{Decisions, Listing, ProductKind, Record};

const REMEDY: &str = "Send it again with the same tracking_id: it is then applied once at most.";

#[derive(Clone)]
pub struct Consumption {
    pub product: Listing,
    pub quantity: u32,
    pub tracking_id: Uuid,
}

#[derive(Serialize, utoipa::ToSchema)]
pub struct Consumed {
    #[schema(value_type = String, example = "9N0297GK108W")]
    product_id: SmolStr,
    quantity: u32,
    #[schema(value_type = String, format = "uuid")]
    tracking_id: Uuid,
    /// The orders that it drew on, by which a refund is traced.
    order_lines: Vec<OrderLine>,
    /// The balance that was left, if the Store said.
    #[schema(required)]
    new_quantity: Option<u64>,
}

impl Consumption {
    fn spending(&self) -> Spending {
        Spending {
            product_id: self.product.product_id.clone(),
            quantity: self.quantity.into(),
            tracking_id: self.tracking_id.to_string(),
            order_lines: Vec::new(),
        }
    }
}

impl Purchases {
    pub async fn consume<'a>(
        self: &'a Arc<Self>,
        id: &CustomerId,
        request: Consumption,
        actor: &Actor,
    ) -> Result<(Consumed, Decisions<'a>), Problem> {
        let asked_at = Instant::now();
        let customer = self.repository.load(id).await?;
        let spending = Arc::clone(self).spend(customer.clone(), request.clone(), actor.clone());
        let (receipt, mut reload) = uncancellable(spending).await?;
        if !self.rules.lists_product(&request.product.product_id) {
            reload = Reload::WhenOld;
        }
        let consumed = Consumed {
            product_id: request.product.product_id,
            quantity: request.quantity,
            tracking_id: request.tracking_id,
            order_lines: receipt.order_lines,
            new_quantity: receipt.new_quantity,
        };
        let decisions = self
            .customers
            .decide_after_write(customer, reload, asked_at)
            .await;
        Ok((consumed, decisions))
    }

    /// Also says whether the customer's records may have changed.
    async fn spend(
        self: Arc<Self>,
        customer: Customer,
        request: Consumption,
        actor: Actor,
    ) -> Result<(Receipt, Reload), Problem> {
        let detail = format!("{} of {}", request.quantity, request.product.product_id);
        let action = actor.action(
            ActionName::Consume,
            detail,
            ActionOutcome::Sent,
            self.clock.now(),
        );
        let name = IdempotencyKey {
            field: "tracking_id",
            value: request.tracking_id.to_string(),
        };

        let Some(earlier) = self.earlier_attempt(&customer.id, &action, &name).await? else {
            let receipt = self.send_first(&customer, &request, &action, &name).await?;
            return Ok((receipt, Reload::Always));
        };
        if earlier.action.outcome == ActionOutcome::Done {
            return Ok((self.stored_receipt(&earlier).await?, Reload::WhenOld));
        }
        let receipt = self
            .send_again(&customer, earlier.id, request.spending())
            .await?;
        Ok((receipt, Reload::Always))
    }

    async fn send_first(
        self: &Arc<Self>,
        customer: &Customer,
        request: &Consumption,
        action: &Action,
        name: &IdempotencyKey,
    ) -> Result<Receipt, Problem> {
        let (key, memo) = self.find_balance(customer, &request.product).await?;
        if memo.kind == ProductKind::UnmanagedConsumable && request.quantity != 1 {
            return Err(Code::InvalidRequest
                .because("quantity: expected 1, since this consumable is developer-managed."));
        }
        let stored_memo = memo.stored_form()?;
        let (mut transaction, action_id) = self
            .begin_attempt(&customer.id, action, Some(name), Some(&stored_memo))
            .await?;
        let pending = Pending {
            customer_id: customer.id.clone(),
            action_id,
            spending: request.spending(),
            memo,
        };
        pending.store(&mut transaction, &key).await?;
        transaction.commit().await?;

        let result = self.send(&pending, &key).await;
        let settlement = match &result {
            Ok(receipt) => Settlement::Applied(receipt.clone()),
            Err(failure) if outcome_of(failure) == ActionOutcome::Failed => {
                Settlement::FirstWasRefused
            }
            Err(_) => Settlement::StillUnknown,
        };
        let outcome = self.settle(pending, settlement).await;
        result.map_err(|failure| explain(&failure, outcome))
    }

    /// For a caller who repeats a request, and for the job that finishes those that nobody repeats.
    pub(super) async fn send_again(
        self: &Arc<Self>,
        customer: &Customer,
        action_id: String,
        spending: Spending,
    ) -> Result<Receipt, Problem> {
        let unsent = |problem: Problem| match problem.code {
            Code::UnknownCustomer | Code::Conflict => problem,
            code => outcome_unknown(
                &format!("the repeat could not be sent: {}", code.name()),
                REMEDY,
            ),
        };
        let (pending, held_key) = self
            .resume(&customer.id, action_id, spending)
            .await
            .map_err(unsent)?;
        let mut result =
            Err(Fault::KeyRejected.because("the account of the first attempt has no live key"));
        if let Some(key) = held_key.filter(|key| self.clock.now() < key.expires_at) {
            result = self.send(&pending, &key).await;
        }
        let is_key_dead = result
            .as_ref()
            .is_err_and(|failure| failure.fault == Fault::KeyRejected);
        if is_key_dead && let Some(key) = self.find_first_account(customer, &pending).await {
            result = self.send(&pending, &key).await;
        }

        let settlement = match &result {
            Ok(receipt) => Settlement::Applied(receipt.clone()),
            // Had the Store applied this tracking id, it would have said so whatever the balance.
            Err(failure)
                if failure.is_too_low_a_balance()
                    && pending.memo.kind == ProductKind::Consumable =>
            {
                Settlement::NeverApplied
            }
            // That a repeat failed says nothing of the first attempt.
            Err(_) => Settlement::StillUnknown,
        };
        let outcome = self.settle(pending, settlement).await;
        result.map_err(|failure| explain(&failure, outcome))
    }

    async fn send(&self, pending: &Pending, key: &StoreKey) -> Result<Receipt, Failure> {
        let spending = &pending.spending;
        let amount = (pending.memo.kind == ProductKind::Consumable).then_some(spending.quantity);
        self.store
            .consume(key, &spending.product_id, amount, &spending.tracking_id)
            .await
    }

    /// The key to spend with, and what is known of its consumable.
    async fn find_balance(
        &self,
        customer: &Customer,
        product: &Listing,
    ) -> Result<(StoreKey, Memo), Problem> {
        let linked = key_linked_last(customer)?;
        let key = self
            .repository
            .unseal_live_key(&customer.id, linked)
            .await?;
        let records = self.records_of(&key, product).await?;
        let found: Vec<_> = records
            .iter()
            .filter_map(|record| Some((record, as_consumable(record)?)))
            .collect();
        if found.is_empty() {
            let holdings = self
                .holdings(linked, &key, std::slice::from_ref(product))
                .await?;
            if holdings
                .iter()
                .any(|holding| holding.record.is_unreadable())
            {
                return Err(Code::StoreReplyInvalid.because(
                    "The Store's record of this consumable cannot be read, so nothing was spent.",
                ));
            }
            return Err(Code::NotFound.because(
                "The Store account that this customer linked last does not show this consumable.",
            ));
        }
        let Some((record, terms)) = found.iter().find(|(_, terms)| !terms.spent) else {
            return Err(Code::Conflict.because("The customer has none of this consumable left."));
        };
        let memo = Memo {
            linked_at: linked.linked_at,
            purchase_id: record.purchase_id.clone(),
            kind: terms.kind,
            new_quantity: None,
        };
        Ok((key, memo))
    }

    /// A live key that has taken the place of the first attempt's, or that shows the same purchase.
    async fn find_first_account(&self, customer: &Customer, pending: &Pending) -> Option<StoreKey> {
        let first = &pending.memo;
        let product = pending.spending.product_id.parse().ok()?;
        let keys = customer.state.keys.iter().rev();
        for linked in keys.filter(|key| key.kind == KeyKind::Collections) {
            let Ok(key) = self.repository.unseal_live_key(&customer.id, linked).await else {
                continue;
            };
            if linked.linked_at == first.linked_at {
                return Some(key);
            }
            let records = self.records_of(&key, &product).await.unwrap_or_default();
            if first.purchase_id.is_some()
                && records
                    .iter()
                    .any(|record| record.purchase_id == first.purchase_id)
            {
                return Some(key);
            }
        }
        None
    }

    async fn records_of(&self, key: &StoreKey, product: &Listing) -> Result<Vec<Record>, Problem> {
        let answer = self.store.consumable(key, product).await;
        match answer.failure {
            Some(failure) => Err(failure.problem()),
            None => Ok(answer.records),
        }
    }
}

/// Only an attempt that is settled as failed is reported as having changed nothing.
fn explain(failure: &Failure, outcome: ActionOutcome) -> Problem {
    match outcome {
        ActionOutcome::Failed => explain_failure(failure, REMEDY),
        _ => outcome_unknown(&failure.cause, REMEDY),
    }
}

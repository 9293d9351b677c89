//! Spending a consumable in the Store, once per tracking id.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use smol_str::SmolStr;
use tokio::time::Instant;
use uuid::Uuid;

use super::Purchases;
use super::attempt::{
    AttemptEnd, IdempotencyKey, explain_failure, outcome_of, outcome_unknown, uncancellable,
};
use crate::checker::Reload;
use crate::customers::model::{Customer, LinkedKey};
use crate::customers::{Actor, CustomerId};
use crate::problem::{Code, Problem};
use crate::storage::{ActionName, ActionOutcome};
use crate::store_key::{KeyKind, StoreKey};
use crate::time::Moment;
use crate::verdict::{Decisions, Listing, Product, ProductKind, ProductState, Record, Terms};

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
    /// The balance that was left, if the Store said.
    #[schema(required)]
    new_quantity: Option<u64>,
}

/// Stored with the action. The Store knows a tracking id per account, so a repeat must reach the same account.
#[derive(Clone, Serialize, Deserialize)]
struct Memo {
    linked_at: Moment,
    purchase_id: Option<SmolStr>,
    kind: ProductKind,
    new_quantity: Option<u64>,
}

impl Memo {
    fn parse(stored: &str) -> Result<Self, Problem> {
        serde_json::from_str(stored).map_err(Problem::internal)
    }

    fn stored_form(&self) -> Result<String, Problem> {
        serde_json::to_string(self).map_err(Problem::internal)
    }
}

/// The key to spend with, and what is known of its consumable.
struct Target {
    key: StoreKey,
    memo: Memo,
}

impl Target {
    fn new(key: &StoreKey, linked: &LinkedKey, record: &Record, terms: Product) -> Self {
        let memo = Memo {
            linked_at: linked.linked_at,
            purchase_id: record.purchase_id.clone(),
            kind: terms.kind,
            new_quantity: None,
        };
        Self {
            key: key.clone(),
            memo,
        }
    }
}

struct Spent {
    customer: Customer,
    new_quantity: Option<u64>,
    /// Whether the customer's records must be queried again.
    reload: Reload,
}

impl Purchases {
    pub async fn consume<'a>(
        self: &'a Arc<Self>,
        id: &CustomerId,
        request: Consumption,
        actor: &Actor,
    ) -> Result<(Consumed, Decisions<'a>), Problem> {
        let asked_at = Instant::now();
        let spending = Arc::clone(self).spend(id.clone(), request.clone(), actor.clone());
        let spent = uncancellable(spending).await?;
        let consumed = Consumed {
            product_id: request.product.product_id,
            quantity: request.quantity,
            tracking_id: request.tracking_id,
            new_quantity: spent.new_quantity,
        };
        let decisions = self
            .customers
            .decide_after_write(spent.customer, spent.reload, asked_at)
            .await;
        Ok((consumed, decisions))
    }

    async fn spend(
        self: Arc<Self>,
        id: CustomerId,
        request: Consumption,
        actor: Actor,
    ) -> Result<Spent, Problem> {
        let detail = format!("{} of {}", request.quantity, request.product.product_id);
        let action = actor.action(
            ActionName::Consume,
            detail,
            ActionOutcome::Sent,
            self.clock.now(),
        );
        let key = IdempotencyKey {
            field: "tracking_id",
            value: request.tracking_id.to_string(),
        };
        let customer = self.repository.load(&id).await?;

        let Some(earlier) = self.earlier_attempt(&id, &action, &key).await? else {
            let target = self.find_balance(&customer, &request.product).await?;
            require_allowed_quantity(&request, target.memo.kind)?;
            let memo = target.memo.stored_form()?;
            let action_id = self
                .begin_attempt(&id, &action, Some(&key), Some(&memo))
                .await?;
            return self
                .send(customer, &request, target, action_id, Attempt::First)
                .await;
        };
        let first = Memo::parse(earlier.memo.as_deref().unwrap_or_default())?;
        if earlier.action.outcome == ActionOutcome::Done {
            return Ok(Spent {
                customer,
                new_quantity: first.new_quantity,
                reload: Reload::WhenOld,
            });
        }
        let target = self
            .find_first_account(&customer, &request.product, first)
            .await?;
        self.send(customer, &request, target, earlier.id, Attempt::Repeat)
            .await
    }

    async fn send(
        &self,
        customer: Customer,
        request: &Consumption,
        target: Target,
        action_id: String,
        attempt: Attempt,
    ) -> Result<Spent, Problem> {
        let Target { key, mut memo } = target;
        let product_id = &request.product.product_id;
        let amount = (memo.kind == ProductKind::Consumable).then_some(request.quantity);
        let result = self
            .store
            .consume(&key, product_id, amount, request.tracking_id)
            .await;

        let outcome = match (&result, attempt) {
            (Ok(_), _) => ActionOutcome::Done,
            (Err(failure), Attempt::First) => outcome_of(failure),
            // That a repeat failed says nothing of the first attempt.
            (Err(_), Attempt::Repeat) => ActionOutcome::Unknown,
        };
        if let Ok(balance) = result {
            memo.new_quantity = balance;
        }
        let end = AttemptEnd {
            action_id,
            outcome,
            memo: Some(memo.stored_form()?),
            changed: None,
        };
        let customer = self.end_attempt(customer, end).await;
        let new_quantity = result.map_err(|failure| explain_failure(&failure, REMEDY))?;

        let is_configured = self
            .rules
            .products()
            .iter()
            .any(|listed| listed.product_id == *product_id);
        let reload = if is_configured {
            Reload::Always
        } else {
            Reload::WhenOld
        };
        Ok(Spent {
            customer,
            new_quantity,
            reload,
        })
    }

    /// Only the account linked last is spent from. An older one may be that of someone who once used this PC.
    async fn find_balance(
        &self,
        customer: &Customer,
        product: &Listing,
    ) -> Result<Target, Problem> {
        let linked = key_linked_last(customer)?;
        let key = self
            .repository
            .unseal_live_key(&customer.id, linked)
            .await?;
        let answer = self
            .store
            .products(&key, std::slice::from_ref(product))
            .await;
        if let Some(failure) = answer.failure {
            return Err(failure.problem());
        }
        let found = consumables(&answer.records, product);
        match found.iter().find(|(_, terms)| !terms.spent) {
            Some(&(record, terms)) => Ok(Target::new(&key, linked, record, terms)),
            None if found.is_empty() => Err(Code::NotFound.because(
                "The Store account that this customer linked last does not show this consumable.",
            )),
            None => Err(Code::Conflict.because("The customer has none of this consumable left.")),
        }
    }

    /// The key of the `first` attempt, or another that shows the same purchase.
    async fn find_first_account(
        &self,
        customer: &Customer,
        product: &Listing,
        first: Memo,
    ) -> Result<Target, Problem> {
        for linked in collections_keys(customer) {
            let Ok(key) = self.repository.unseal_live_key(&customer.id, linked).await else {
                continue;
            };
            if linked.linked_at == first.linked_at {
                return Ok(Target { key, memo: first });
            }
            let answer = self
                .store
                .products(&key, std::slice::from_ref(product))
                .await;
            for (record, terms) in consumables(&answer.records, product) {
                if first.purchase_id.is_some() && first.purchase_id == record.purchase_id {
                    return Ok(Target::new(&key, linked, record, terms));
                }
            }
        }
        Err(outcome_unknown(
            "the account of the first attempt cannot be found among the customer's keys",
            REMEDY,
        ))
    }
}

#[derive(Clone, Copy)]
enum Attempt {
    First,
    Repeat,
}

fn key_linked_last(customer: &Customer) -> Result<&LinkedKey, Problem> {
    if let Some(problem) = customer.state.why_missing(KeyKind::Collections) {
        return Err(problem);
    }

    let last = customer.state.last_key(KeyKind::Collections);
    last.filter(|key| customer.state.is_linked_last(&key.account, key.kind))
        .ok_or_else(|| {
            Code::NotFound.because(
            "No collections key is linked for the Store account that this customer uses. Link one.",
        )
        })
}

/// The newest link first.
fn collections_keys(customer: &Customer) -> impl Iterator<Item = &LinkedKey> {
    customer
        .state
        .keys
        .iter()
        .rev()
        .filter(|key| key.kind == KeyKind::Collections)
}

/// The active records of `product`, if it is a consumable.
fn consumables<'a>(records: &'a [Record], product: &Listing) -> Vec<(&'a Record, Product)> {
    let mut found = Vec::new();
    for record in records.iter().filter(|record| product.matches(record)) {
        if let Terms::Product(terms) = record.terms
            && terms.state == ProductState::Active
            && terms.kind != ProductKind::Durable
        {
            found.push((record, terms));
        }
    }
    found
}

fn require_allowed_quantity(request: &Consumption, kind: ProductKind) -> Result<(), Problem> {
    if kind == ProductKind::UnmanagedConsumable && request.quantity != 1 {
        return Err(Code::InvalidRequest
            .because("quantity: expected 1, since this consumable is developer-managed."));
    }
    Ok(())
}

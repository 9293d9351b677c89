//! Spending a consumable in the Store, once per tracking id.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use smol_str::SmolStr;
use uuid::Uuid;

use super::attempt::{Idempotency, judge, outcome_unknown};
use super::{Actor, Customer, CustomerId, Customers};
use crate::checker::{Ask, Reload};
use crate::microsoft::{Fault, KeyKind, StoreKey};
use crate::problem::{Code, Problem};
use crate::storage::{ActionName, ActionOutcome};
use crate::time::Moment;
use crate::verdict::{Decisions, Listing, Product, ProductKind, ProductState, Terms};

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

impl Customers {
    pub async fn consume<'a>(
        self: &'a Arc<Self>,
        id: &CustomerId,
        consumption: Consumption,
        actor: &Actor,
    ) -> Result<(Consumed, Decisions<'a>), Problem> {
        let customers = self;
        let id = id.clone();
        let actor = actor.clone();
        let request = consumption.clone();
        let spend = async move |customers: Arc<Self>| customers.spend(&id, &request, &actor).await;
        let (customer, new_quantity, reload) = customers.detached(spend).await?;
        let Consumption {
            product,
            quantity,
            tracking_id,
        } = consumption;
        let consumed = Consumed {
            product_id: product.product_id,
            quantity,
            tracking_id,
            new_quantity,
        };
        Ok((
            consumed,
            self.after_write(customer, Ask::new(&self.checker.rules.entitlements, reload))
                .await,
        ))
    }

    /// The customer, the balance, and whether their records need reading again.
    async fn spend(
        &self,
        id: &CustomerId,
        request: &Consumption,
        actor: &Actor,
    ) -> Result<(Customer, Option<u64>, Reload), Problem> {
        let Consumption {
            product,
            quantity,
            tracking_id,
        } = request;
        let detail = format!("{quantity} of {}", product.product_id);
        let action = actor.action(ActionName::Consume, detail, ActionOutcome::Sent, self.now());
        let once = Idempotency {
            field: "tracking_id",
            value: tracking_id.to_string(),
        };
        let customer = self.load(id).await?;
        let earlier = self.earlier(id, &action, &once).await?;
        let first = earlier
            .as_ref()
            .and_then(|earlier| earlier.memo.as_deref())
            .map(serde_json::from_str::<Memo>);
        let first = first.transpose().map_err(Problem::internal)?;
        if earlier
            .as_ref()
            .is_some_and(|earlier| earlier.action.outcome == ActionOutcome::Done)
        {
            return Ok((
                customer,
                first.and_then(|memo| memo.new_quantity),
                Reload::WhenOld,
            ));
        }

        let (key, mut memo) = self
            .key_for_consumable(&customer, product, first.as_ref())
            .await?;
        if memo.kind == ProductKind::UnmanagedConsumable && *quantity != 1 {
            return Err(Code::InvalidRequest
                .because("quantity: expected 1, since this consumable is developer-managed."));
        }
        let written = |memo: &Memo| serde_json::to_string(memo).map_err(Problem::internal);
        let action_id = match earlier {
            Some(earlier) => earlier.id,
            None => {
                self.open_action(id, &action, Some(&once), Some(&written(&memo)?))
                    .await?
            }
        };
        let amount = (memo.kind == ProductKind::Consumable).then_some(*quantity);
        let result = self
            .checker
            .store
            .consume(&key, &product.product_id, amount, *tracking_id)
            .await;
        let result = result
            .map(|balance| memo.new_quantity = balance)
            .map_err(|failure| judge(&failure, REMEDY));
        let outcome = match &result {
            Ok(()) => ActionOutcome::Done,
            // That this repeat failed says nothing of the first attempt.
            Err(_) if first.is_some() => ActionOutcome::Unknown,
            Err((outcome, _)) => *outcome,
        };
        let customer = self
            .close_action(
                customer,
                (&action_id, outcome, Some(&written(&memo)?)),
                |_, _| (),
            )
            .await;
        result.map_err(|(_, problem)| problem)?;
        let is_listed = self
            .checker
            .rules
            .products()
            .iter()
            .any(|listed| listed.product_id == product.product_id);
        Ok((
            customer,
            memo.new_quantity,
            if is_listed {
                Reload::Always
            } else {
                Reload::WhenOld
            },
        ))
    }

    /// The newest of the customer's keys that has a balance; or for a repeat, the key of the `first` attempt's account.
    async fn key_for_consumable(
        &self,
        customer: &Customer,
        product: &Listing,
        first: Option<&Memo>,
    ) -> Result<(StoreKey, Memo), Problem> {
        let mut problem = None;
        for linked in customer
            .state
            .keys
            .iter()
            .rev()
            .filter(|key| key.kind == KeyKind::Collections)
        {
            let key = match self.unseal_live(&customer.id, linked, self.now()).await {
                Ok(key) => key,
                Err(cause) => {
                    problem = Some(cause);
                    continue;
                }
            };
            if let Some(first) = first.filter(|first| first.linked_at == linked.linked_at) {
                return Ok((key, first.clone()));
            }
            let answer = self
                .checker
                .store
                .products(&key, std::slice::from_ref(product))
                .await;
            match answer.failure {
                Some(failure) if failure.fault == Fault::KeyRejected => {
                    problem = Some(failure.problem())
                }
                // This account may have a balance, so another's must not be spent in its place.
                Some(failure) if first.is_none() => return Err(failure.problem()),
                _ => {}
            }
            for record in answer
                .records
                .into_iter()
                .filter(|record| product.matches(record))
            {
                let Terms::Product(Product {
                    kind,
                    spent,
                    state: ProductState::Active,
                    ..
                }) = record.terms
                else {
                    continue;
                };
                let is_first = |first: &Memo| {
                    first.purchase_id.is_some() && first.purchase_id == record.purchase_id
                };
                if kind != ProductKind::Durable && first.map_or(!spent, is_first) {
                    let memo = Memo {
                        linked_at: linked.linked_at,
                        purchase_id: record.purchase_id,
                        kind,
                        new_quantity: None,
                    };
                    return Ok((key, memo));
                } else if spent {
                    problem = problem.or(Some(
                        Code::Conflict.because("The customer has none of this consumable left."),
                    ));
                }
            }
        }
        Err(match (problem, first) {
            (Some(problem), None) => problem,
            (None, None) => Code::NotFound
                .because("None of this customer's collections keys shows this consumable."),
            (_, Some(_)) => outcome_unknown(
                "the account of the first attempt cannot be found among the customer's keys",
                REMEDY,
            ),
        })
    }
}

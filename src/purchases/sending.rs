//! Sending a consume to the Store, and working out what the answer shows.
//!
//! Every repeat goes with the first attempt's key, since the Store knows a tracking id only within one account.

use super::Purchases;
use super::balances::{as_consumable, key_linked_last};
use crate::domain::consume::{BalanceBefore, ConsumeRecord, Finding, Receipt};
use crate::domain::customer::Customer;
use crate::domain::problem::{Code, Problem, Reason};
use crate::domain::store_key::{KeyKind, StoreKey};
use crate::domain::verdict::{Listing, ProductKind};
use crate::microsoft::{Failure, Fault, Holding};

/// What one attempt has shown, and how it failed if it did.
pub(super) type Attempted = (Finding, Option<Failure>);

impl Purchases {
    /// The key to spend with, and what is known of its consumable.
    pub(super) async fn find_source(
        &self,
        customer: &Customer,
        product: &Listing,
        quantity: u32,
    ) -> Result<(StoreKey, BalanceBefore), Problem> {
        let linked = key_linked_last(customer)?;
        let key = self.live_key(customer, linked)?;
        let holdings = self.holdings_of(&key, product).await?;
        let found: Vec<_> = holdings
            .iter()
            .filter_map(|holding| Some((holding, as_consumable(&holding.record)?)))
            .collect();
        if found.is_empty() {
            let all = self
                .holdings(linked, &key, std::slice::from_ref(product))
                .await?;
            return Err(why_not_shown(&all));
        }
        let Some((holding, terms)) = found.iter().find(|(_, terms)| !terms.spent) else {
            return Err(Reason::Refused.because("The customer has none of this consumable left."));
        };
        if terms.kind == ProductKind::UnmanagedConsumable && quantity != 1 {
            return Err(Code::InvalidRequest
                .because("quantity: expected 1, since this consumable is developer-managed."));
        }
        let source = BalanceBefore {
            linked_at: linked.linked_at,
            purchase_id: holding.record.purchase_id.clone(),
            kind: terms.kind,
            old_quantity: holding.quantity,
            new_quantity: None,
        };
        Ok((key, source))
    }

    pub(super) async fn send_first(
        &self,
        record: &ConsumeRecord,
        source: &BalanceBefore,
        key: &StoreKey,
    ) -> Attempted {
        match self.send(record, source, key).await {
            Ok(receipt) => (Finding::Applied(receipt), None),
            Err(failure) if failure.fault.leaves_outcome_unknown() => {
                (Finding::Nothing, Some(failure))
            }
            Err(failure) => (Finding::ThisOneFailed, Some(failure)),
        }
    }

    pub(super) async fn send_again(
        &self,
        record: &ConsumeRecord,
        source: &BalanceBefore,
    ) -> Result<Attempted, Problem> {
        let held = self.held_key(record).await?;
        if let Some(key) = held.filter(|key| self.clock.now() < key.expires_at) {
            let attempted = self.repeat_with(record, source, &key).await;
            if !matches!(&attempted, (_, Some(failure)) if failure.fault == Fault::KeyRejected) {
                return Ok(attempted);
            }
        }
        let customer = self.repository.load(&record.customer_id.parse()?).await?;
        Ok(
            match self.find_first_account(&customer, record, source).await {
                Some(key) => self.repeat_with(record, source, &key).await,
                None => {
                    let failure = Fault::KeyRejected
                        .because("the account of the first attempt has no live key");
                    (Finding::Nothing, Some(failure))
                }
            },
        )
    }

    async fn repeat_with(
        &self,
        record: &ConsumeRecord,
        source: &BalanceBefore,
        key: &StoreKey,
    ) -> Attempted {
        let failure = match self.send(record, source, key).await {
            Ok(receipt) => return (Finding::Applied(receipt), None),
            Err(failure) => failure,
        };
        let finding = match failure.fault {
            // Had the Store applied this tracking id, it would have said so whatever the balance. That is less certain
            // for a developer-managed consumable, which the Store treats differently in other ways.
            _ if failure.is_too_low_a_balance() && source.kind == ProductKind::Consumable => {
                Finding::NeverApplied
            }
            Fault::Refused(400 | 404 | 409) => self.weigh_refusal(record, source, key).await,
            _ => Finding::Nothing,
        };
        (finding, Some(failure))
    }

    /// Works out what a refused repeat shows. The Store should accept the repeat of a consume that it has applied. But
    /// a temporary fault looks like a refusal too, and a wrong "nothing was spent" loses coins. So the balance must
    /// agree.
    async fn weigh_refusal(
        &self,
        record: &ConsumeRecord,
        source: &BalanceBefore,
        key: &StoreKey,
    ) -> Finding {
        let Some(holdings) = self.holdings_for(record, key).await else {
            return Finding::Nothing;
        };
        let empty_answers = self.checker.empty_answers(KeyKind::Collections);
        if holdings.is_empty() && empty_answers.are_distrusted(self.clock.now()) {
            return Finding::Nothing;
        }
        let same_order = holdings
            .iter()
            .find(|it| it.record.purchase_id == source.purchase_id);
        let quantities = same_order
            .and_then(|it| it.quantity)
            .zip(source.old_quantity);
        // A developer-managed consumable shows 1 for as long as any unit is waiting, so its quantity proves nothing.
        match quantities.filter(|_| source.kind == ProductKind::Consumable) {
            // The balance has fallen, so the consume may well have been applied, and is worth more repeats.
            Some((now, before)) if now < before => Finding::Nothing,
            other => Finding::RepeatRefused {
                is_balance_untouched: other.is_some_and(|(now, before)| now == before),
            },
        }
    }

    async fn send(
        &self,
        record: &ConsumeRecord,
        source: &BalanceBefore,
        key: &StoreKey,
    ) -> Result<Receipt, Failure> {
        let spending = &record.spending;
        let amount = (source.kind == ProductKind::Consumable).then_some(spending.quantity);
        self.store
            .consume(key, &spending.product_id, amount, &spending.tracking_id)
            .await
    }

    /// Finds a live key of the first attempt's Store account: one that has replaced that attempt's key, or that shows
    /// the same purchase.
    async fn find_first_account(
        &self,
        customer: &Customer,
        record: &ConsumeRecord,
        first: &BalanceBefore,
    ) -> Option<StoreKey> {
        let keys = customer.state.keys().rev();
        for linked in keys.filter(|key| key.kind == KeyKind::Collections) {
            let Ok(key) = self.live_key(customer, linked) else {
                continue;
            };
            if linked.linked_at == first.linked_at {
                return Some(key);
            }
            let holdings = self.holdings_for(record, &key).await.unwrap_or_default();
            let is_same_purchase =
                |holding: &Holding| holding.record.purchase_id == first.purchase_id;
            if first.purchase_id.is_some() && holdings.iter().any(is_same_purchase) {
                return Some(key);
            }
        }
        None
    }

    /// What `key` holds of the consume's product. `None` if the Store does not answer.
    async fn holdings_for(&self, record: &ConsumeRecord, key: &StoreKey) -> Option<Vec<Holding>> {
        let product = record.spending.product_id.parse().ok()?;
        self.holdings_of(key, &product).await.ok()
    }

    async fn holdings_of(
        &self,
        key: &StoreKey,
        product: &Listing,
    ) -> Result<Vec<Holding>, Problem> {
        let answer = self.store.consumable(key, product).await;
        match answer.failure {
            Some(failure) => Err(failure.problem()),
            None => Ok(answer.records),
        }
    }
}

fn why_not_shown(holdings: &[Holding]) -> Problem {
    if holdings
        .iter()
        .any(|holding| holding.record.is_unreadable())
    {
        Code::StoreReplyInvalid
            .because("The Store's record of this consumable cannot be read, so nothing was spent.")
    } else {
        Code::NotFound.because(
            "The Store account that this customer linked last does not show this consumable.",
        )
    }
}

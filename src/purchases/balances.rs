//! How much of each consumable the Store account linked last holds. An older account may be that of someone who once
//! used this PC, so it is neither counted nor spent from.

use std::collections::{BTreeMap, HashSet};

use serde::Serialize;
use smol_str::SmolStr;
use utoipa::ToSchema;

use super::Purchases;
use crate::customers::CustomerId;
use crate::domain::customer::{Customer, LinkedKey, ids_of};
use crate::domain::problem::{Code, Problem};
use crate::domain::store_key::{KeyKind, StoreKey};
use crate::domain::time::Time;
use crate::domain::verdict::{
    Listing, Product, ProductKind, ProductState, Record, Rulebook, Terms, Vanished,
};
use crate::microsoft::{Api, Holding};
use crate::storage;

/// A consumable purchase that the Store lists for the customer.
#[derive(Serialize, ToSchema)]
pub struct Unspent {
    pub product_id: String,
    #[schema(required)]
    pub quantity: Option<u64>,
    /// Every id by which the Store names the purchase.
    pub order_ids: Vec<String>,
}

impl Purchases {
    pub fn has_consumables(&self) -> bool {
        !self.consumables.is_empty()
    }

    pub fn lists_consumable(&self, product_id: &str) -> bool {
        self.consumables
            .iter()
            .any(|it| it.product_id.eq_ignore_ascii_case(product_id))
    }

    /// The balance of each listed consumable, fresh from the Store. A balance that is in doubt is an error, never a
    /// zero.
    pub async fn balances(&self, id: &CustomerId) -> Result<BTreeMap<SmolStr, u64>, Problem> {
        let customer = self.repository.load(id).await?;
        if !self.has_consumables() {
            return Ok(BTreeMap::new());
        }
        let linked = key_linked_last(&customer)?;
        let key = self.live_key(&customer, linked)?;
        let holdings = self.holdings(linked, &key, &self.consumables).await?;
        // A failure has been logged. It only means that a search by these orders will not find the customer.
        let _ = self.remember_orders(id, &holdings).await;

        let mut balances = BTreeMap::new();
        for product in &self.consumables {
            balances.insert(product.product_id.clone(), balance(&holdings, product)?);
        }
        Ok(balances)
    }

    /// The customer's consumable purchases, fresh from the Store, for their export.
    pub async fn unspent(&self, id: &CustomerId) -> Result<Vec<Unspent>, Problem> {
        let customer = self.repository.find(id).await?;
        if !self.has_consumables() || customer.state.last_key(KeyKind::Collections).is_none() {
            return Ok(Vec::new());
        }
        let linked = key_linked_last(&customer)?;
        let key = self.live_key(&customer, linked)?;
        let mut holdings = self.holdings(linked, &key, &self.consumables).await?;
        holdings.retain(|holding| as_consumable(&holding.record).is_some());
        let describe = |Holding {
                            record, quantity, ..
                        }| Unspent {
            product_id: record.product_id.to_string(),
            quantity,
            order_ids: ids_of(&record).map(String::from).collect(),
        };
        Ok(holdings.into_iter().map(describe).collect())
    }

    /// Asks the Store what the key holds of `products`. Fails if the answer is in doubt.
    pub(super) async fn holdings(
        &self,
        linked: &LinkedKey,
        key: &StoreKey,
        products: &[Listing],
    ) -> Result<Vec<Holding>, Problem> {
        let now = self.clock.now();
        // A Store that lists nothing for anyone looks like an empty wallet. To tell them apart, also ask for a product
        // that the key is known to own.
        let owned = lasting_product(linked, &self.repository.rules(), now);
        let asked: Vec<_> = products.iter().chain(&owned).cloned().collect();
        self.store.admit(Api::Collections, 0)?;
        let answer = self.store.holdings(key, &asked).await;
        if let Some(failure) = answer.failure {
            return Err(failure.problem());
        }
        let is_distrusted = self
            .checker
            .empty_answers(KeyKind::Collections)
            .are_distrusted(now);
        if answer.records.is_empty() && (owned.is_some() || is_distrusted) {
            return Err(Vanished { purchase_id: None }.problem());
        }
        Ok(answer.records)
    }

    /// Stores the consumables' order ids, so that support can find a player who has bought coins and received none.
    async fn remember_orders(&self, id: &CustomerId, holdings: &[Holding]) -> storage::Result<()> {
        let records = holdings.iter().map(|holding| &holding.record);
        let consumables = records.filter(|record| as_consumable(record).is_some());
        let orders: Vec<_> = consumables.flat_map(ids_of).collect();
        if !orders.is_empty()
            && let Some((mut connection, locked)) = self.lock_customer(id).await?
        {
            connection.add_orders(&locked, &orders).await?;
            connection.commit().await?;
        }
        Ok(())
    }
}

/// The collections key that was linked last. Fails unless it is of the Store account that the customer uses now.
pub(super) fn key_linked_last(customer: &Customer) -> Result<&LinkedKey, Problem> {
    if let Some(problem) = customer.state.why_missing(KeyKind::Collections) {
        return Err(problem);
    }
    let last = customer.state.last_key(KeyKind::Collections);
    last.filter(|key| key.used_until.is_none())
        .filter(|key| !customer.state.has_switched_account_since(key))
        .ok_or_else(|| {
            Code::NotFound.because("No collections key is linked for the Store account that this customer uses. Link one.")
        })
}

/// The terms of `record`, if it is a consumable that has not been revoked.
pub(super) fn as_consumable(record: &Record) -> Option<Product> {
    match record.terms {
        Terms::Product(terms)
            if terms.state == ProductState::Active && terms.kind != ProductKind::Durable =>
        {
            Some(terms)
        }
        _ => None,
    }
}

/// A product that the key has shown, and that the Store never stops listing.
fn lasting_product(key: &LinkedKey, rules: &Rulebook, now: Time) -> Option<Listing> {
    let source = key.kind.source();
    let record = key
        .records()
        .find(|record| rules.is_lasting_purchase(source, record, now, now))?;
    record.product_id.parse().ok()
}

fn balance(holdings: &[Holding], product: &Listing) -> Result<u64, Problem> {
    let unreadable = || {
        Code::StoreReplyInvalid.because(format!(
            "The Store's record of {product} gives no balance. Try again later; if it lasts, check that this is a \
             consumable."
        ))
    };
    let mut counted = HashSet::new();
    let mut total = 0_u64;
    for holding in holdings {
        let record = &holding.record;
        // A record without a product id could be of any product.
        let is_of_product = product.matches(record) || record.product_id.is_empty();
        let is_over =
            matches!(record.terms, Terms::Product(terms) if terms.state != ProductState::Active);
        if !is_of_product || is_over || !counted.insert(&holding.item_id) {
            continue;
        }
        let quantity = as_consumable(record).and(holding.quantity);
        total = total.saturating_add(quantity.ok_or_else(unreadable)?);
    }
    Ok(total)
}

//! Queries the Store with a key: a purchase key for subscriptions, and a collections key for products.

use super::{Answer, Need, Store};
use crate::domain::store_key::{KeyKind, StoreKey};
use crate::domain::verdict::{Listing, Record, Rulebook};

impl Store {
    /// Asks the Store what the key's user has. A purchase key gives all their subscriptions. A collections key gives
    /// only those of their products that the settings list.
    pub async fn query(&self, key: &StoreKey, rules: &Rulebook) -> Answer {
        self.query_with(key, rules, &[]).await.0
    }

    /// Like [`Self::query`], but also returns the user's records of `consumables`, separately.
    pub async fn query_with(
        &self,
        key: &StoreKey,
        rules: &Rulebook,
        consumables: &[Listing],
    ) -> (Answer, Vec<Record>) {
        let (answer, consumables) = match key.kind {
            KeyKind::Purchase => (self.subscriptions(key).await, Vec::new()),
            KeyKind::Collections => {
                self.products_and_consumables(key, &rules.products, consumables)
                    .await
            }
        };
        self.health.note(
            Need::querying(key.kind),
            answer.failure.as_ref(),
            Some(key),
            self.clock.now(),
        );
        (answer, consumables)
    }
}

/// One item of a query's reply, as a record.
#[cfg(test)]
pub fn read_record(kind: KeyKind, item: &serde_json::Value) -> Record {
    use super::{collections, fields, recurrences};

    match kind {
        KeyKind::Purchase => recurrences::read(fields::Item(item)),
        KeyKind::Collections => collections::read(fields::Item(item)),
    }
}

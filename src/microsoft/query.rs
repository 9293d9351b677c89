//! The query that each kind of key is for.

use super::{Answer, Need, Store};
use crate::domain::store_key::{KeyKind, StoreKey};
use crate::domain::verdict::Rulebook;

impl Store {
    /// All of a user's subscriptions, or those of their products that some entitlement lists.
    pub async fn query(&self, key: &StoreKey, rules: &Rulebook) -> Answer {
        let answer = match key.kind {
            KeyKind::Purchase => self.subscriptions(key).await,
            KeyKind::Collections => self.products(key, &rules.products).await,
        };
        self.health.note(
            Need::querying(key.kind),
            answer.failure.as_ref(),
            Some(key),
            self.clock.now(),
        );
        answer
    }
}

/// One item of a query's reply, as a record.
#[cfg(test)]
pub fn read_record(kind: KeyKind, item: &serde_json::Value) -> crate::domain::verdict::Record {
    use super::{collections, fields, recurrences};

    match kind {
        KeyKind::Purchase => recurrences::read(fields::Item(item)),
        KeyKind::Collections => collections::read(fields::Item(item)),
    }
}

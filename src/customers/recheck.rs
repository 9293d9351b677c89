//! The job's re-check of a customer who is due: renew old keys, and query what may have changed.

use std::sync::Arc;

use futures_util::future::try_join_all;

use super::{CustomerId, Customers, keys};
use crate::checker::{CheckOptions, Reload};
use crate::domain::customer::{
    Change, Customer, LinkedKey, Pace, QueryResult, Schedule, StoredVerdicts, Task,
};
use crate::domain::problem::Problem;
use crate::domain::store_key::{KeyDigest, KeyKind, StoreKey};
use crate::domain::verdict::Rulebook;

impl Customers {
    pub async fn recheck(&self, id: &CustomerId) -> Result<(), Problem> {
        let began_at = self.clock.now();
        let rules = self.rules();
        let mut customer = self.repository.load(id).await?;
        let mut keys_to_renew = Vec::new();
        let mut kinds_to_query = Vec::new();
        let mut keys_to_query = Vec::new();
        for task in self.due_tasks(&customer, &rules) {
            match task {
                Task::Renew(digest) => keys_to_renew.push(digest),
                Task::Query(kind) => kinds_to_query.push(kind),
                Task::QueryUnasked(digest) => keys_to_query.push(digest),
                Task::Announce => {}
            }
        }

        if !keys_to_renew.is_empty() {
            let old = keys::open(self.repository.vault(), &customer, &keys_to_renew)?;
            let renewed = try_join_all(old.iter().map(|key| self.renew_key(id, key))).await?;
            kinds_to_query.extend(renewed.into_iter().flatten());
            customer = self.repository.load(id).await?;
        }
        let results = self
            .query_for_tasks(&customer, &kinds_to_query, &keys_to_query, &rules)
            .await?;

        // If an answer is not accepted, the schedule asks again.
        let change = Change::Recheck { results, began_at };
        self.repository.change(customer, &change, None).await?;
        Ok(())
    }

    fn due_tasks(&self, customer: &Customer, rules: &Rulebook) -> Vec<Task> {
        let now = self.clock.now();
        let verdicts = StoredVerdicts::new(customer, rules, now, now);
        // What the stored records can announce by themselves needs no query.
        let mut announced = customer.clone();
        announced.state.announce(&verdicts, Pace::Limited);
        Schedule::new(&announced, &verdicts, rules).due_tasks()
    }

    /// Queries `keys`, and all keys of `kinds`. If an entitlement uses both kinds of key, both are queried, since only
    /// a complete verdict is announced in full.
    async fn query_for_tasks(
        &self,
        customer: &Customer,
        kinds: &[KeyKind],
        keys: &[KeyDigest],
        rules: &Arc<Rulebook>,
    ) -> Result<Vec<QueryResult>, Problem> {
        let entitlements = &rules.entitlements;
        let affected: Vec<_> = entitlements
            .iter()
            .filter(|entitlement| kinds.iter().any(|kind| entitlement.uses(kind.source())))
            .collect();
        let is_wanted = |key: &LinkedKey| {
            keys.contains(&key.digest) || affected.iter().any(|it| it.uses(key.kind.source()))
        };
        let options = CheckOptions::new(rules, Reload::Always);
        let mut check = self.begin_check(customer, options);
        let due = check.pick_for(&customer.state, is_wanted);
        let keys = keys::open(self.repository.vault(), customer, &due)?;
        check.query(&keys).await;
        Ok(check.results())
    }

    /// Renews a key, and stores the new one at once, since the old one may stop working. Returns the key's kind, or
    /// `None` if the Store gave no new key. The transport has logged that, and the schedule will try again.
    async fn renew_key(&self, id: &CustomerId, old: &StoreKey) -> Result<Option<KeyKind>, Problem> {
        let Ok(new) = self.store.renew(old).await else {
            return Ok(None);
        };
        let change = Change::RenewKey {
            old: old.digest,
            new,
        };
        self.repository.load_and_change(id, &change, None).await?;
        Ok(Some(old.kind))
    }
}

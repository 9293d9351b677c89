//! Storing a customer's keys, once the Store has accepted them all.

use std::sync::Arc;
use std::time::Duration;

use super::model::{LinkedKey, purchase_names};
use super::update::apply_results;
use super::{CustomerId, Customers, Transaction};
use crate::checker::{CheckOptions, QueryResult, Reload, Wait};
use crate::problem::{Code, Problem};
use crate::storage::retrying;
use crate::store_key::{KeyKind, StoreKey};
use crate::time::SECOND;
use crate::verdict::{Decisions, Rulebook, Snapshot};

/// How old the Store's acceptance of a key may be.
const ACCEPTED_WITHIN: Duration = Duration::from_secs(5);

struct AcceptedKey {
    key: StoreKey,
    answer: Arc<Snapshot>,
}

impl AcceptedKey {
    /// Whether `old` is of the same kind, and may be of another Store account.
    fn may_replace(&self, old: &LinkedKey) -> bool {
        old.kind == self.key.kind
            && old.digest != self.key.digest
            && !old.shares_a_purchase_with(&self.answer)
    }
}

impl Customers {
    pub async fn link<'a>(
        self: &'a Arc<Self>,
        id: &CustomerId,
        keys: &[impl AsRef<str>],
        options: CheckOptions<'a>,
    ) -> Result<Decisions<'a>, Problem> {
        let rules = &self.settings.rules;
        let options = CheckOptions {
            wait: Wait::ToDeadline,
            ..options
        };
        let started_at = self.clock.now();
        let as_of = started_at - ACCEPTED_WITHIN;
        let accepted = self.query_new_keys(keys, options).await?;
        let older_results = self.query_older_keys(id, &accepted).await?;

        let customer = retrying(|| async {
            let mut transaction = Transaction::begin_as_of(&self.repository, as_of).await?;
            let mut locked = transaction.lock_or_create(id).await?;
            let now = transaction.now();
            locked.customer.used_at = now;
            apply_results(
                &mut locked.customer.state,
                &older_results,
                rules,
                started_at,
                now,
            );
            for AcceptedKey { key, answer } in &accepted {
                locked.customer.state.link_key(key, answer, rules, now);
                locked
                    .linked_purchases
                    .extend(purchase_names(&answer.records));
                transaction
                    .connection()
                    .add_secret(id.as_str(), &key.digest.encode(), key.expose())
                    .await?;
            }
            transaction.finish(locked).await
        })
        .await?;

        // The answers obtained for this link count as fresh, so that they are not queried twice.
        let max_age = Some(self.clock.now().since(as_of) + SECOND);
        let options = CheckOptions {
            reload: Reload::WhenOld,
            max_age,
            ..options
        };
        Ok(self.decide_after_write_with(customer, options).await)
    }

    /// The keys that some entitlement needs, each with the Store's answer to it.
    async fn query_new_keys(
        &self,
        written: &[impl AsRef<str>],
        options: CheckOptions<'_>,
    ) -> Result<Vec<AcceptedKey>, Problem> {
        let rules = &self.settings.rules;
        let mut keys = self.checker.parse_all(written)?;
        keys.retain(|key| rules.uses(key.kind.source()));
        if keys.is_empty() {
            return Err(no_needed_key(rules));
        }

        let options = CheckOptions {
            max_age: Some(ACCEPTED_WITHIN),
            ..options
        };
        let check = self.checker.check(written, options).await?;
        let mut accepted = Vec::new();
        for key in keys {
            let Some(reading) = check.reading_of(key.digest) else {
                return Err(Problem::internal("a key was not looked at"));
            };
            accepted.push(AcceptedKey {
                key,
                answer: reading.complete()?,
            });
        }
        Ok(accepted)
    }

    /// A key of another Store account is about to be kept or dropped by its records, and that account may have
    /// bought something since they were read.
    async fn query_older_keys(
        &self,
        id: &CustomerId,
        accepted: &[AcceptedKey],
    ) -> Result<Vec<QueryResult>, Problem> {
        let Some(mut customer) = self.repository.find(id).await? else {
            return Ok(Vec::new());
        };
        customer
            .state
            .keys
            .retain(|old| accepted.iter().any(|new| new.may_replace(old)));
        let options = CheckOptions {
            max_age: Some(ACCEPTED_WITHIN),
            wait: Wait::ToDeadline,
            ..CheckOptions::new(&self.settings.rules.entitlements, Reload::WhenOld)
        };
        Ok(self.query_due_keys(&customer, options).await?.results())
    }
}

fn no_needed_key(rules: &Rulebook) -> Problem {
    match KeyKind::ALL
        .into_iter()
        .find(|kind| rules.uses(kind.source()))
    {
        Some(needed) => needed.missing(),
        None => {
            Code::InvalidRequest.because("keys: no entitlement lists a subscription or a product.")
        }
    }
}

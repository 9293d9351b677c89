//! Storing a customer's keys, once the Store has accepted them all.

use std::sync::Arc;
use std::time::Duration;

use super::claims::purchase_names;
use super::ledger::Ledger;
use super::read::Answer;
use super::{CustomerId, Customers};
use crate::checker::{Ask, News, Reload};
use crate::microsoft::{KeyKind, StoreKey};
use crate::problem::{Code, Problem};
use crate::storage::retrying;
use crate::time::SECOND;
use crate::verdict::Snapshot;

const ACCEPTED_WITHIN: Duration = Duration::from_secs(5);

type Accepted = (StoreKey, Arc<Snapshot>);

impl Customers {
    pub async fn link<'a>(
        self: &'a Arc<Self>,
        id: &CustomerId,
        keys: &[impl AsRef<str>],
        ask: Ask<'a>,
    ) -> Answer<'a> {
        let ask = Ask {
            patient: true,
            ..ask
        };
        let as_of = self.now() - ACCEPTED_WITHIN;
        let accepted = self.accept(keys, ask).await?;
        let news = self.ask_about_older_keys(id, &accepted).await?;
        let transaction = || async {
            let mut ledger = Ledger::begin(self, as_of).await?;
            let mut locked = ledger.lock_or_create(id).await?;
            locked.customer.used_at = ledger.now;
            locked.customer.state.learn(
                &news,
                &self.checker.rules,
                as_of + ACCEPTED_WITHIN,
                ledger.now,
            );
            for (key, snapshot) in &accepted {
                locked
                    .customer
                    .state
                    .link(key, snapshot, &self.checker.rules, ledger.now);
                locked
                    .linked_purchases
                    .extend(purchase_names(&snapshot.records));
                ledger
                    .session
                    .add_secret(id.as_str(), &key.digest.encode(), key.expose())
                    .await?;
            }
            ledger.close(locked).await
        };
        let customer = retrying(transaction).await?;
        // The customer's other keys may need a query; these do not.
        let max_age = Some(self.now().since(as_of) + SECOND);
        Ok(self
            .after_write(
                customer,
                Ask {
                    reload: Reload::WhenOld,
                    max_age,
                    ..ask
                },
            )
            .await)
    }

    /// A key of another Store account is about to be judged by its records, and that account may have bought
    /// something since they were read.
    async fn ask_about_older_keys(
        &self,
        id: &CustomerId,
        accepted: &[Accepted],
    ) -> Result<Vec<News>, Problem> {
        let Some(mut customer) = self.find(&mut self.database.read().await?, id).await? else {
            return Ok(Vec::new());
        };
        customer.state.keys.retain(|old| {
            let is_rival = |(key, snapshot): &Accepted| {
                key.kind == old.kind
                    && key.digest != old.digest
                    && !old.shares_a_purchase_with(snapshot)
            };
            accepted.iter().any(is_rival)
        });
        let ask = Ask::new(&self.checker.rules.entitlements, Reload::WhenOld);
        Ok(self
            .inquire(
                &customer,
                Ask {
                    max_age: Some(ACCEPTED_WITHIN),
                    patient: true,
                    ..ask
                },
            )
            .await?
            .news())
    }

    /// The keys that some entitlement needs, each with the Store's answer to it.
    async fn accept(
        &self,
        written: &[impl AsRef<str>],
        ask: Ask<'_>,
    ) -> Result<Vec<Accepted>, Problem> {
        let rules = &self.checker.rules;
        let mut keys = self.checker.parse_all(written)?;
        keys.retain(|key| rules.uses(key.kind.source()));
        if keys.is_empty() {
            let needed = KeyKind::ALL
                .into_iter()
                .find(|kind| rules.uses(kind.source()));
            let no_use = || {
                Code::InvalidRequest
                    .because("keys: no entitlement lists a subscription or a product.")
            };
            return Err(needed.map_or_else(no_use, KeyKind::missing));
        }
        let inquiry = self
            .checker
            .check(
                written,
                Ask {
                    max_age: Some(ACCEPTED_WITHIN),
                    ..ask
                },
            )
            .await?;
        let answer = |key: StoreKey| {
            let reading = inquiry
                .reading_of(key.digest)
                .ok_or_else(|| Problem::internal("a key was not looked at"))?;
            Ok((key, reading.complete()?))
        };
        keys.into_iter().map(answer).collect()
    }
}

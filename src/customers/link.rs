//! Storing a customer's keys, once the Store has accepted them all.

use std::sync::Arc;
use std::time::Duration;

use super::claims::purchase_names;
use super::ledger::Ledger;
use super::read::Answer;
use super::{CustomerId, Customers};
use crate::checker::{Ask, Reload};
use crate::microsoft::{KeyKind, StoreKey};
use crate::problem::{Code, Problem};
use crate::storage::retrying;
use crate::verdict::Snapshot;

const ACCEPTED_WITHIN: Duration = Duration::from_secs(5);

impl Customers {
    pub async fn link<'a>(
        self: &'a Arc<Self>,
        id: &CustomerId,
        keys: &[impl AsRef<str>],
        ask: Ask<'a>,
    ) -> Answer<'a> {
        let (ask, as_of) = (Ask { patient: true, ..ask }, self.now() - ACCEPTED_WITHIN);
        let accepted = self.accept(keys, ask).await?;
        let transaction = || async {
            let mut ledger = Ledger::begin(self, as_of).await?;
            let mut locked = ledger.lock_or_create(id).await?;
            locked.customer.used_at = ledger.now;
            for (key, snapshot) in &accepted {
                locked.customer.state.link(key, snapshot, &self.checker.rules, ledger.now);
                locked.linked_purchases.extend(purchase_names(&snapshot.records));
                ledger.session.add_secret(id.as_str(), &key.digest.encode(), key.expose()).await?;
            }
            ledger.close(locked).await
        };
        let customer = retrying(transaction).await?;
        // The customer's other keys may need a query; these do not.
        let max_age = Some(self.now().since(as_of) + crate::time::SECOND);
        Ok(self.after_write(customer, Ask { reload: Reload::WhenOld, max_age, ..ask }).await)
    }

    /// The keys that some entitlement needs, each with the Store's answer to it.
    async fn accept(
        &self,
        written: &[impl AsRef<str>],
        ask: Ask<'_>,
    ) -> Result<Vec<(StoreKey, Arc<Snapshot>)>, Problem> {
        let rules = &self.checker.rules;
        let mut keys = self.checker.parse_all(written)?;
        keys.retain(|key| rules.uses(key.kind.source()));
        if keys.is_empty() {
            let needed = KeyKind::ALL.into_iter().find(|kind| rules.uses(kind.source()));
            let no_use =
                || Code::InvalidRequest.because("keys: no entitlement lists a subscription or a product.");
            return Err(needed.map_or_else(no_use, KeyKind::missing));
        }
        let inquiry = self.checker.check(written, Ask { max_age: Some(ACCEPTED_WITHIN), ..ask }).await?;
        let answer = |key: StoreKey| {
            let reading =
                inquiry.reading_of(key.digest).ok_or_else(|| Problem::internal("a key was not looked at"))?;
            Ok((key, reading.complete()?))
        };
        keys.into_iter().map(answer).collect()
    }
}

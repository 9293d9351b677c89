//! A job's look at a customer who is due: renew what is old, and query what may have changed.

use futures_util::future::try_join_all;

use super::announce::Outlook;
use super::ledger::Ledger;
use super::schedule::Task;
use super::{Customer, CustomerId, Customers};
use crate::checker::{Ask, Reload};
use crate::microsoft::{KeyKind, StoreKey};
use crate::problem::Problem;
use crate::storage::retrying;
use crate::time::Moment;

impl Customers {
    pub async fn recheck(&self, id: &CustomerId) -> Result<(), Problem> {
        let started = self.now();
        let mut customer = self.load(id).await?;
        let tasks = self.due_tasks(&customer);

        let is_due = |digest: &_| tasks.contains(&Task::Renew(*digest));
        let old_keys: Vec<_> = customer
            .state
            .keys
            .iter()
            .map(|key| key.digest)
            .filter(is_due)
            .collect();
        let mut kinds: Vec<_> = KeyKind::ALL
            .into_iter()
            .filter(|&kind| tasks.contains(&Task::Query(kind)))
            .collect();
        if !old_keys.is_empty() {
            let old_keys = self.unseal(id, &old_keys).await?;
            let renewed = try_join_all(old_keys.iter().map(|key| self.renew(id, key))).await?;
            kinds.extend(renewed.into_iter().flatten());
            customer = self.load(id).await?;
        }

        // An entitlement's other source is asked too, since only a complete verdict is announced in full.
        let mut wanted = self.checker.rules.entitlements.clone();
        wanted.retain(|entitlement| kinds.iter().any(|kind| entitlement.uses(kind.source())));
        let news = self
            .inquire(&customer, Ask::new(&wanted, Reload::Always))
            .await?
            .news();
        let transaction = || async {
            let mut ledger = Ledger::begin(self, started).await?;
            let mut locked = ledger.lock(id).await?;
            locked
                .customer
                .state
                .learn(&news, &self.checker.rules, started, ledger.now);
            locked.customer.state.attempted_at = Some(Moment(started));
            ledger.close(locked).await.map(drop)
        };
        Ok(retrying(transaction).await?)
    }

    fn due_tasks(&self, customer: &Customer) -> Vec<Task> {
        let now = self.now();
        let wants = self.wants(customer, &Outlook::new(customer, &self.checker, now, now));
        wants
            .into_iter()
            .filter(|&(at, _)| at <= now)
            .map(|(_, task)| task)
            .collect()
    }

    /// The new key is stored at once, since the old one may not outlive it. `None` if the Store gave none, which
    /// the transport has logged and the schedule will try again.
    async fn renew(&self, id: &CustomerId, old: &StoreKey) -> Result<Option<KeyKind>, Problem> {
        let Ok(new) = self.checker.store.renew(old).await else {
            return Ok(None);
        };
        let transaction = || async {
            let mut ledger = Ledger::begin(self, self.now()).await?;
            let mut locked = ledger.lock(id).await?;
            if locked.customer.state.renew(old.digest, &new, ledger.now) {
                ledger
                    .session
                    .add_secret(id.as_str(), &new.digest.encode(), new.expose())
                    .await?;
            }
            ledger.save(locked).await?;
            ledger.commit().await
        };
        retrying(transaction).await?;
        Ok(Some(new.kind))
    }
}

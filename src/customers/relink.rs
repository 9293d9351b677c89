//! Linking the kept keys of a failed link, once the Store can be asked.

use secrecy::ExposeSecret;

use super::{CustomerId, Customers};
use crate::checker::{CheckOptions, Reload};
use crate::domain::customer::{Blame, Customer, FailedLink, Origin};
use crate::domain::problem::{Code, Problem};
use crate::domain::store_key::{KeyKind, StoreKey};
use crate::storage::{self, KeptKey, KeyPlace, id_hash};

impl Customers {
    /// Tries the customer's kept keys again, for the job.
    pub async fn relink_by_id(&self, id: &CustomerId) -> Result<(), Problem> {
        let rules = self.rules();
        let options = CheckOptions::new(&rules, Reload::WhenOld);
        let mut customer = self.repository.find_to_change(id).await?;
        self.relink(&mut customer, &KeyKind::ALL, options).await
    }

    /// Updates the customer's failed link after `keys` have been linked. Older kept keys may be of another Store
    /// account, so they are tried too.
    pub(super) async fn follow_up_failed_link(
        &self,
        customer: &mut Customer,
        keys: &[StoreKey],
        options: CheckOptions<'_>,
    ) -> Result<(), Problem> {
        customer
            .ids()
            .for_each(|id| self.unsaved_links.settle(id, keys));
        let is_in_doubt = customer
            .failed_link
            .as_ref()
            .is_some_and(|it| it.casts_doubt());
        if !is_in_doubt && !self.unsaved_links.has_any_of(customer) {
            return Ok(());
        }
        for id in customer.ids() {
            self.save_failed_link_of(id).await;
        }
        let linked: Vec<_> = keys.iter().map(StoreKey::expose).collect();
        self.settle_keys(customer, &linked, |link| link.unusable.clear())
            .await?;
        // The Store has just answered for these kinds, and may be down for the other.
        let kinds: Vec<_> = keys.iter().map(|key| key.kind).collect();
        self.relink(customer, &kinds, options).await
    }

    /// Tries to link the customer's kept keys of these `kinds`, and keeps `customer` up to date. It stops once the
    /// Store cannot be asked.
    pub(super) async fn relink(
        &self,
        customer: &mut Customer,
        kinds: &[KeyKind],
        options: CheckOptions<'_>,
    ) -> Result<(), Problem> {
        let mut kept = self
            .repository
            .connect()
            .await?
            .kept_keys(customer.id.as_str())
            .await?;
        if kept.is_empty() {
            // If the failed link should have kept keys, they were damaged, or sealed with an encryption key that is
            // lost.
            let lost = customer.failed_link.iter().filter(|it| it.has_keys);
            let lost: Vec<_> = lost.flat_map(|it| it.unchecked.clone()).collect();
            if !lost.is_empty() {
                self.settle_keys(customer, &[], |link| link.unusable.extend(&lost))
                    .await?;
            }
        }
        kept.retain(|key| kinds.contains(&key.kind));
        let options = CheckOptions {
            entitlements: &options.rules.entitlements,
            ..options
        };
        for together in kept.chunk_by(|one, other| one.place == other.place) {
            // A link is all or nothing, so one unusable key fails the pair. Each is then tried alone.
            if together.len() > 1 && self.link_kept(customer, together, options).await?.is_none() {
                continue;
            }
            for key in together {
                if let Some(cause) = self
                    .link_kept(customer, std::slice::from_ref(key), options)
                    .await?
                {
                    self.give_up_on(customer, key, cause).await?;
                }
            }
        }
        Ok(())
    }

    /// Links kept keys. Returns `None` if that worked, or the code that makes them unusable. After an error they stay
    /// kept, to be tried again.
    async fn link_kept(
        &self,
        customer: &mut Customer,
        keys: &[KeptKey],
        options: CheckOptions<'_>,
    ) -> Result<Option<Code>, Problem> {
        let written: Vec<_> = keys.iter().map(|key| key.text.expose_secret()).collect();
        let is_imported = keys.iter().any(|key| key.place == KeyPlace::Imported);
        let origin = if is_imported {
            Origin::Import
        } else {
            Origin::Retry
        };
        match self
            .ask_and_link(customer.clone(), &written, options, origin)
            .await
        {
            Ok(linked) => *customer = linked,
            // A conflict means an erasure, which has deleted the keys.
            Err(problem)
                if Blame::of(problem.code) == Blame::Service || problem.code == Code::Conflict =>
            {
                return Err(problem);
            }
            Err(problem) => return Ok(Some(problem.code)),
        }
        let is_linked = |kind: &KeyKind| keys.iter().any(|key| key.kind == *kind);
        let learn = |link: &mut FailedLink| link.unusable.retain(|kind| !is_linked(kind));
        self.settle_keys(customer, &written, learn).await?;
        Ok(None)
    }

    async fn give_up_on(
        &self,
        customer: &mut Customer,
        key: &KeptKey,
        cause: Code,
    ) -> storage::Result<()> {
        let learn = |link: &mut FailedLink| {
            link.failed_at = self.clock.now();
            link.code = cause.name().into();
            link.unusable.push(key.kind);
        };
        self.settle_keys(customer, &[key.text.expose_secret()], learn)
            .await
    }

    /// Deletes the kept keys that are now `checked`. `learn` records their outcome in the failed link.
    async fn settle_keys(
        &self,
        customer: &mut Customer,
        checked: &[&str],
        learn: impl FnOnce(&mut FailedLink),
    ) -> storage::Result<()> {
        let id = &customer.id;
        let mut connection = self.repository.storage.database.begin().await?;
        // This write comes first, so that keys which are saved meanwhile are either seen below, or saved after this.
        connection.add_write(&[(id_hash(id), false)]).await?;
        // Load again, since the customer may have been merged into another meanwhile.
        let Customer {
            id,
            mut failed_link,
            ..
        } = self.repository.find_on(&mut connection, id).await??;
        if let Some(link) = &mut failed_link {
            link.unchecked = connection.delete_kept_keys(id.as_str(), checked).await?;
            link.has_keys = !link.unchecked.is_empty();
            learn(link);
            connection.update_failed_link(id.as_str(), link).await?;
        }
        connection.commit().await?;
        customer.failed_link = failed_link;
        Ok(())
    }
}

//! Linking the kept keys of a failed link, once the Store can be asked.
//!
//! They go in as an import's do: the player was told that their link failed, and may have gone since.

use secrecy::ExposeSecret;

use super::{CustomerId, Customers};
use crate::checker::{CheckOptions, Reload};
use crate::domain::customer::{Blame, Customer, Origin};
use crate::domain::problem::{Code, Problem};
use crate::domain::store_key::KeyKind;

impl Customers {
    /// A job's try.
    pub async fn relink_by_id(&self, id: &CustomerId) -> Result<(), Problem> {
        let options = CheckOptions::new(&self.settings.rules.entitlements, Reload::WhenOld);
        self.relink(self.repository.find(id).await?, options)
            .await?;
        Ok(())
    }

    /// Gives the customer as they are afterwards, or `None` if nothing could be found out yet.
    pub(super) async fn relink(
        &self,
        customer: Customer,
        options: CheckOptions<'_>,
    ) -> Result<Option<Customer>, Problem> {
        let Some(link) = customer.failed_link.as_ref().filter(|link| link.has_keys) else {
            return Ok(None);
        };
        let id = customer.id.clone();
        let kept = self
            .repository
            .connect()
            .await?
            .unchecked_keys(id.as_str())
            .await?;
        // A kind without a key was sent empty.
        let key_of = |kind: &KeyKind| {
            let key = kept.iter().find(|(of, _)| of == kind);
            key.map_or("", |(_, key)| key.expose_secret())
        };
        let written: Vec<_> = link.unchecked.iter().map(key_of).collect();
        let options = CheckOptions {
            entitlements: &self.settings.rules.entitlements,
            ..options
        };
        let cause = match self
            .ask_and_link(customer, &written, options, Origin::Import)
            .await
        {
            Ok(linked) => return Ok(Some(linked)),
            Err(problem) => problem.code,
        };
        // A conflict is an erasure, which has deleted the keys.
        if Blame::of(cause) == Blame::Service || cause == Code::Conflict {
            return Ok(None);
        }
        let mut connection = self.repository.storage.database.begin().await?;
        connection
            .give_up_on_link(id.as_str(), cause, self.clock.now())
            .await?;
        connection.commit().await?;
        Ok(Some(self.repository.find(&id).await?))
    }
}

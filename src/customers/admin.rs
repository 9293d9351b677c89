//! What an admin does to a customer without the Store: grants, freeing claims, and erasure.

use std::sync::Arc;

use super::events::Happening;
use super::ledger::Ledger;
use super::read::Answer;
use super::state::Grant;
use super::{CustomerId, Customers};
use crate::checker::{Ask, Reload};
use crate::problem::{Code, Problem};
use crate::storage::{self, Action, ActionName, ActionOutcome, retrying};
use crate::time::Time;

/// The service behind an action, and why it acts.
#[derive(Clone)]
pub struct Actor {
    service: String,
    reason: Option<String>,
}

impl Actor {
    pub fn new(service: &str, reason: Option<&str>) -> Result<Self, Problem> {
        let reason = reason.map(str::trim).filter(|reason| !reason.is_empty());
        let is_unfit = |reason: &str| {
            reason.chars().count() > 1000
                || reason.contains(|c: char| c.is_control() && !c.is_whitespace())
        };
        if reason.is_some_and(is_unfit) {
            return Err(Code::InvalidRequest
                .because("reason: expected up to 1,000 characters, and no control characters."));
        }
        Ok(Self {
            service: service.to_owned(),
            reason: reason.map(str::to_owned),
        })
    }

    pub(super) fn action(
        &self,
        action: ActionName,
        detail: String,
        outcome: ActionOutcome,
        at: Time,
    ) -> Action {
        Action {
            at,
            service: self.service.clone(),
            action,
            detail,
            reason: self.reason.clone(),
            outcome,
        }
    }
}

impl Ledger<'_> {
    async fn record(
        &mut self,
        id: &CustomerId,
        actor: &Actor,
        name: ActionName,
        detail: &str,
    ) -> storage::Result<()> {
        let action = actor.action(name, detail.to_owned(), ActionOutcome::Done, self.now);
        self.session
            .add_action(id.as_str(), &action, None, None)
            .await
            .map(drop)
    }
}

impl Customers {
    pub async fn grant<'a>(
        self: &'a Arc<Self>,
        id: &CustomerId,
        entitlement: &str,
        until: Option<Time>,
        actor: &Actor,
    ) -> Answer<'a> {
        self.checker.rules.select(Some(entitlement))?;
        let no_reason =
            || Code::InvalidRequest.because("reason: expected a few words on why this is granted.");
        let reason = actor.reason.clone().ok_or_else(no_reason)?;
        let until = until.and_then(Time::finite);
        let grant = Grant {
            until,
            reason,
            granted_by: actor.service.clone(),
            granted_at: self.now().whole_seconds(),
        };
        let detail = until.map_or_else(
            || format!("{entitlement} with no end"),
            |until| format!("{entitlement} until {until}"),
        );
        let transaction = || async {
            let mut ledger = Ledger::begin(self, self.now()).await?;
            let mut locked = ledger.lock_or_create(id).await?;
            let replaced = locked
                .customer
                .state
                .grants
                .insert(entitlement.into(), grant.clone());
            // More likely a mistyped year than a way to take access away.
            if !grant.is_in_force(ledger.now)
                && replaced.is_some_and(|old| old.is_in_force(ledger.now))
            {
                let detail = "until: this is in the past, and would end the customer's grant. To do that, DELETE it.";
                return Err(Code::InvalidRequest.because(detail).into());
            }
            ledger.record(id, actor, ActionName::Grant, &detail).await?;
            ledger.close(locked).await
        };
        let customer = retrying(transaction).await?;
        Ok(self
            .after_write(
                customer,
                Ask::new(&self.checker.rules.entitlements, Reload::WhenOld),
            )
            .await)
    }

    pub async fn remove_grant(
        &self,
        id: &CustomerId,
        entitlement: &str,
        actor: &Actor,
    ) -> Result<(), Problem> {
        let transaction = || async {
            let mut ledger = Ledger::begin(self, self.now()).await?;
            let mut locked = ledger.lock(id).await?;
            // A grant can outlive its entitlement's table in the settings.
            match locked.customer.state.grants.remove(entitlement) {
                Some(_) => {
                    ledger
                        .record(id, actor, ActionName::RemoveGrant, entitlement)
                        .await?
                }
                None => _ = self.checker.rules.select(Some(entitlement))?,
            }
            ledger.close(locked).await.map(drop)
        };
        Ok(retrying(transaction).await?)
    }

    /// The claims go to whoever else is next linked or read. Merely dropping them would let this customer's own next
    /// read take them back.
    pub async fn free_claims(&self, id: &CustomerId, actor: &Actor) -> Result<(), Problem> {
        let transaction = || async {
            let mut ledger = Ledger::begin(self, self.now()).await?;
            ledger.lock(id).await?;
            ledger.session.free_claims(id.as_str()).await?;
            ledger.record(id, actor, ActionName::FreeClaims, "").await?;
            ledger.commit().await
        };
        Ok(retrying(transaction).await?)
    }

    pub async fn erase(&self, id: &CustomerId, actor: &Actor) -> Result<(), Problem> {
        let digests: Vec<_> = self
            .load(id)
            .await?
            .state
            .keys
            .iter()
            .map(|key| key.digest)
            .collect();
        // Only to clear this replica's memory, so keys that do not open must not stop the erasure.
        let keys = self.unseal(id, &digests).await.unwrap_or_default();
        let transaction = || async {
            let mut ledger = Ledger::begin(self, self.now()).await?;
            ledger.lock(id).await?;
            ledger.session.delete_customer(id.as_str()).await?;
            ledger.record(id, actor, ActionName::Erase, "").await?;
            ledger
                .happenings
                .push((Some(id.clone()), Happening::Erased {}));
            ledger.commit().await
        };
        retrying(transaction).await?;
        keys.iter().for_each(|key| self.checker.forget(key));
        Ok(())
    }
}

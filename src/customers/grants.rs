//! Access without a purchase.

use std::sync::Arc;

use super::model::Grant;
use super::{Actor, CustomerId, Customers, Transaction};
use crate::checker::Reload;
use crate::problem::{Code, Problem};
use crate::storage::{ActionName, retrying};
use crate::time::Time;
use crate::verdict::Decisions;

impl Customers {
    /// Replaces any earlier grant of `entitlement`, and creates the customer if need be.
    pub async fn grant<'a>(
        self: &'a Arc<Self>,
        id: &CustomerId,
        entitlement: &str,
        until: Option<Time>,
        actor: &Actor,
    ) -> Result<Decisions<'a>, Problem> {
        self.settings.rules.select(Some(entitlement))?;
        let Some(reason) = actor.reason.clone() else {
            return Err(Code::InvalidRequest
                .because("reason: expected a few words on why this is granted."));
        };
        let grant = Grant {
            until: until.and_then(Time::finite),
            reason,
            granted_by: actor.service.clone(),
            granted_at: self.clock.now().whole_seconds(),
        };
        let detail = match grant.until {
            Some(until) => format!("{entitlement} until {until}"),
            None => format!("{entitlement} with no end"),
        };

        let customer = retrying(|| async {
            let mut transaction = Transaction::begin(&self.repository).await?;
            let mut locked = transaction.lock_or_create(id).await?;
            let now = transaction.now();
            let replaced = locked
                .customer
                .state
                .grants
                .insert(entitlement.into(), grant.clone());
            if !grant.is_in_force(now) && replaced.is_some_and(|old| old.is_in_force(now)) {
                return Err(would_end_a_grant().into());
            }
            actor
                .record(&mut transaction, id, ActionName::Grant, &detail)
                .await?;
            transaction.finish(locked).await
        })
        .await?;
        Ok(self.decide_after_write(customer, Reload::WhenOld).await)
    }

    pub async fn remove_grant(
        &self,
        id: &CustomerId,
        entitlement: &str,
        actor: &Actor,
    ) -> Result<(), Problem> {
        retrying(|| async {
            let mut transaction = Transaction::begin(&self.repository).await?;
            let mut locked = transaction.lock(id).await?;
            if locked.customer.state.grants.remove(entitlement).is_some() {
                actor
                    .record(&mut transaction, id, ActionName::RemoveGrant, entitlement)
                    .await?;
            } else {
                // Checked only now, since a grant can outlive its entitlement's table in the settings.
                self.settings.rules.select(Some(entitlement))?;
            }
            transaction.finish(locked).await
        })
        .await?;
        Ok(())
    }
}

/// A past date is more likely a mistyped year than a way to take access away.
fn would_end_a_grant() -> Problem {
    Code::InvalidRequest.because(
        "until: this is in the past, and would end the customer's grant. To do that, DELETE it.",
    )
}

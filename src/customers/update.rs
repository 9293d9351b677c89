//! Bringing a loaded customer up to date: query the keys that are due, and save what follows from the answers.

use std::sync::Arc;

use super::model::{Customer, State, StoredVerdicts};
use super::{CustomerId, Customers, Transaction};
use crate::checker::{Check, CheckOptions, QueryResult, Reload, Staleness};
use crate::logging;
use crate::problem::Problem;
use crate::storage::retrying;
use crate::time::Time;
use crate::verdict::{Decisions, Rulebook};

pub struct UpToDate<'a> {
    pub customer: Customer,
    pub check: Check<'a>,
}

impl Customers {
    pub async fn bring_up_to_date<'a>(
        self: &'a Arc<Self>,
        customer: Customer,
        options: CheckOptions<'a>,
    ) -> Result<UpToDate<'a>, Problem> {
        let mut check = self.query_due_keys(&customer, options).await?;
        self.save_late_results(&customer.id, &check);
        let results = check.results();
        if !self.needs_saving(&customer, &results, check.started_at()) {
            return Ok(UpToDate { customer, check });
        }
        let customer = self
            .save_results(&customer.id, &results, check.started_at())
            .await?;
        // Saving takes the claims, and may find that another customer has them.
        check.set_held_by_others(customer.held_by_others());
        Ok(UpToDate { customer, check })
    }

    /// Every entitlement's decision, for the reply to a write.
    pub async fn decide_after_write(
        self: &Arc<Self>,
        customer: Customer,
        reload: Reload,
    ) -> Decisions<'_> {
        let options = CheckOptions::new(&self.settings.rules.entitlements, reload);
        self.decide_after_write_with(customer, options).await
    }

    /// The write has happened, so nothing that fails here may make it look as if it had not.
    pub(super) async fn decide_after_write_with<'a>(
        self: &'a Arc<Self>,
        customer: Customer,
        options: CheckOptions<'a>,
    ) -> Decisions<'a> {
        match self.bring_up_to_date(customer.clone(), options).await {
            Ok(up_to_date) => up_to_date.check.decide(),
            Err(_) => self.begin_check(&customer, options).decide(),
        }
    }

    /// A check that has the customer's stored records, claims and grants.
    pub(super) fn begin_check<'a>(
        &'a self,
        customer: &Customer,
        options: CheckOptions<'a>,
    ) -> Check<'a> {
        let mut check = self.checker.begin(options);
        let now = check.started_at();
        check.set_held_by_others(customer.held_by_others());
        for key in &customer.state.keys {
            if key.is_dead(now) {
                check.add_reading(key.reading(&self.settings.rules, now, now));
                continue;
            }
            let staleness = match key.rejected_since {
                Some(_) => Staleness::Forced,
                None => Staleness::ByAge,
            };
            check.add_key(key.digest, key.kind, key.snapshot.as_ref(), staleness);
        }
        if let Some(grants) = customer.state.grants_reading(now) {
            check.add_reading(grants);
        }
        check
    }

    /// Saves nothing.
    pub(super) async fn query_due_keys<'a>(
        &'a self,
        customer: &Customer,
        options: CheckOptions<'a>,
    ) -> Result<Check<'a>, Problem> {
        let mut check = self.begin_check(customer, options);
        let due = check.due_keys();
        check.count_cache_use(&due);
        if !due.is_empty() {
            let keys = self.repository.unseal_keys(&customer.id, &due).await?;
            check.query(keys).await;
        }
        Ok(check)
    }

    /// The queries that the caller did not wait for are saved when they end.
    fn save_late_results(self: &Arc<Self>, id: &CustomerId, check: &Check) {
        let as_of = check.started_at();
        for result in check.late_results() {
            let customers = Arc::clone(self);
            let id = id.clone();
            logging::spawn(async move {
                // A failure has been logged, and the next read asks again.
                let _ = customers.save_results(&id, &[result.await], as_of).await;
            });
        }
    }

    /// Whether a transaction would change anything. It is tried on a copy, which spares most reads the write.
    fn needs_saving(&self, customer: &Customer, results: &[QueryResult], as_of: Time) -> bool {
        let rules = &self.settings.rules;
        let now = self.clock.now();
        let mut copy = customer.clone();
        apply_results(&mut copy.state, results, rules, as_of, now);
        copy.state.expire_keys(rules, now);
        let verdicts = StoredVerdicts::new(&copy, rules, as_of, now);
        copy.state.announce(&verdicts);

        // A read ends a lapse, and saving puts the renewals back on the schedule.
        let was_lapsing = customer.is_lapsing(&self.settings, now);
        copy.state != customer.state || customer.has_open_claim(&self.settings, now) || was_lapsing
    }

    async fn save_results(
        &self,
        id: &CustomerId,
        results: &[QueryResult],
        as_of: Time,
    ) -> Result<Customer, Problem> {
        let saved = retrying(|| async {
            let mut transaction = Transaction::begin_as_of(&self.repository, as_of).await?;
            let mut locked = transaction.lock(id).await?;
            let state = &mut locked.customer.state;
            apply_results(
                state,
                results,
                &self.settings.rules,
                as_of,
                transaction.now(),
            );
            transaction.finish(locked).await
        });
        Ok(saved.await?)
    }
}

/// Takes in the results of queries that began at `asked_at` or later. A key that has gone since is passed over.
pub(super) fn apply_results(
    state: &mut State,
    results: &[QueryResult],
    rules: &Rulebook,
    asked_at: Time,
    now: Time,
) {
    for result in results {
        if let Some(key) = state.key_mut(result.digest) {
            key.apply_outcome(&result.outcome, rules, asked_at, now);
        }
    }
}

//! What a read can still answer while the database is failing, or a rate limit forbids reading it: a cached payer keeps
//! their access.

use std::collections::BTreeSet;

use smol_str::SmolStr;

use super::{CustomerId, Customers};
use crate::checker::{Check, CheckOptions};
use crate::domain::customer::Customer;
use crate::domain::problem::{Code, Problem};
use crate::domain::time::MINUTE;
use crate::domain::verdict::{Decisions, Sharing, Status};
use crate::storage;

impl Customers {
    /// Answers from the cache if the database has just failed and the cache has a yes for all that is asked. This
    /// spares a payer the wait.
    pub(super) fn stale_yes_at_once<'a>(
        &'a self,
        id: &CustomerId,
        options: CheckOptions<'a>,
    ) -> Option<Decisions<'a>> {
        let cache = self.repository.cache();
        if !cache.database_recently_failed(self.clock.instant()) {
            return None;
        }
        let problem = storage::unavailable().into();
        let decisions = self.read_without_database(id, options, problem).ok()?;
        let has_all = decisions.iter().all(|(_, decision)| decision.is_ok());
        has_all.then_some(decisions)
    }

    /// Returns each yes that the cache holds, marked stale. It never returns a no, since any write may have been
    /// missed.
    pub(super) fn read_without_database<'a>(
        &'a self,
        id: &CustomerId,
        options: CheckOptions<'a>,
        problem: Problem,
    ) -> Result<Decisions<'a>, Problem> {
        let Some(customer) = self.last_known(id, options, &problem) else {
            return Err(problem);
        };
        let now = self.clock.now();
        let mut decisions = self.begin_check(&customer, options).decide();
        for (_, decision) in &mut decisions {
            match decision {
                Ok(verdict) if verdict.entitled => {
                    verdict.stale = true;
                    verdict.recheck_at = verdict.recheck_at.min((now + MINUTE).whole_seconds());
                }
                _ => *decision = Err(problem.clone()),
            }
        }
        let has_yes = decisions.iter().any(|(_, decision)| decision.is_ok());
        if has_yes { Ok(decisions) } else { Err(problem) }
    }

    /// The customer as last loaded, if that may stand in while `problem` keeps the database from being read.
    pub(super) fn last_known(
        &self,
        id: &CustomerId,
        options: CheckOptions,
        problem: &Problem,
    ) -> Option<Customer> {
        let cache = self.repository.cache();
        let oldest = match problem.code {
            Code::DatabaseUnavailable => options.rules.policy.stale_for,
            // No longer than this, or a player could put off the effect of a refund by staying over their rate limit.
            Code::RateLimited => options.rules.ttl,
            _ => {
                cache.remove(id);
                return None;
            }
        };
        cache.last_known(id, oldest, self.clock.instant())
    }
}

/// A read whose answers from the Store could not be saved, because the database failed.
pub(super) struct Unsaved {
    pub problem: Problem,
    /// The ids of the purchases that the customer would have had to claim.
    unclaimed: BTreeSet<SmolStr>,
}

impl Unsaved {
    /// Also keeps `check` from giving a yes for any purchase that the customer has no claim on.
    pub(super) fn new(
        problem: Problem,
        customer: &Customer,
        check: &mut Check,
        sharing: &Sharing,
    ) -> Self {
        let records = check.records().filter(|_| customer.needs_claims(sharing));
        let open = records.filter(|record| customer.claim_on(record).is_none());
        let unclaimed: BTreeSet<_> = open.filter_map(|it| it.purchase_id.clone()).collect();
        check.set_held_by_others(&unclaimed | &customer.held_by_others());
        Self { problem, unclaimed }
    }

    /// Replaces a `claimed` verdict on an unclaimed purchase with the problem. Only the database can say who gets that
    /// purchase, so the verdict would be a guess.
    pub(super) fn undecide_unclaimed(&self, decisions: &mut Decisions) {
        for (_, decision) in decisions {
            if let Ok(verdict) = decision
                && verdict.status == Status::Claimed
                && let Some(id) = &verdict.purchase_id
                && self.unclaimed.contains(id)
            {
                *decision = Err(self.problem.clone());
            }
        }
    }
}

//! What a read can still say while the database fails, or may not be asked: a payer who is in memory stays in.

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
    /// Spares a payer the wait for a database that has just failed, if memory has a yes for all that they ask.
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

    /// Each yes that memory holds, marked stale. Any write may have been missed, so there is never a no.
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
            // Not for longer, or a player could put off their refund by using up their reads.
            Code::RateLimited => options.rules.ttl,
            _ => {
                cache.remove(id);
                return None;
            }
        };
        cache.last_known(id, oldest, self.clock.instant())
    }
}

/// The Store has answered, but the database did not take what follows from that.
pub(super) struct Unsaved {
    pub problem: Problem,
    /// The ids of the purchases that the customer would have had to claim.
    unclaimed: BTreeSet<SmolStr>,
}

impl Unsaved {
    /// Keeps the check from a yes by any purchase that the customer has no claim on.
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

    /// Who gets an unclaimed purchase is for the database to say, so `claimed` would be a guess.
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

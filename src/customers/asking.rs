//! Asking the Store about a customer's stored keys, and saving what it says.

use std::sync::Arc;

use super::without_database::Unsaved;
use super::{CustomerId, Customers, Usage, keys};
use crate::checker::{Check, CheckOptions, Reload};
use crate::domain::customer::{Change, Customer};
use crate::domain::problem::{Code, Problem};
use crate::domain::verdict::{Age, Decisions, Reading, Source};
use crate::storage::unavailable;
use crate::telemetry::logging;

/// The most rounds that an operation takes. It starts over if another has changed the customer while it waited for the
/// Store.
pub(super) const MOST_ROUNDS: u32 = 3;

/// A customer whose due keys have been queried, and the check that has the answers.
pub struct UpToDate<'a> {
    pub customer: Customer,
    pub check: Check<'a>,
    /// Set if the database failed to save the answers.
    pub(super) unsaved: Option<Unsaved>,
}

impl<'a> UpToDate<'a> {
    pub(super) fn decide(&self) -> Decisions<'a> {
        let mut decisions = self.check.decide();
        if let Some(unsaved) = &self.unsaved {
            unsaved.undecide_unclaimed(&mut decisions);
        }
        decisions
    }
}

impl Customers {
    /// Queries the customer's due keys and saves the answers, as a passive read does. Fails if they cannot be saved.
    pub async fn bring_up_to_date<'a>(
        &'a self,
        customer: Customer,
        options: CheckOptions<'a>,
    ) -> Result<UpToDate<'a>, Problem> {
        let up_to_date = self.ask_and_save(customer, options, Usage::Passive).await?;
        match up_to_date.unsaved {
            None => Ok(up_to_date),
            Some(unsaved) => Err(unsaved.problem),
        }
    }

    pub(super) async fn ask_and_save<'a>(
        &'a self,
        mut customer: Customer,
        mut options: CheckOptions<'a>,
        usage: Usage,
    ) -> Result<UpToDate<'a>, Problem> {
        let mut check = self.begin_check(&customer, options);
        let mut unsaved = None;
        // If the rounds run out, others keep writing this customer, so the stored records are fresh.
        for _ in 0..MOST_ROUNDS {
            let due = check.pick_for(&customer.state, |_| true);
            let keys = keys::open(self.repository.vault(), &customer, &due)?;
            if !keys.is_empty() {
                check.query(&keys).await;
            }
            self.save_late_results(&customer.id, &check);

            let read = Change::Read {
                results: check.results(),
                usage,
                began_at: check.started_at(),
            };
            let saved = match self.repository.change(customer.clone(), &read, None).await {
                Err(problem) if problem.code == Code::DatabaseUnavailable => {
                    let sharing = &options.rules.sharing;
                    unsaved = Some(Unsaved::new(problem, &customer, &mut check, sharing));
                    break;
                }
                saved => saved?,
            };
            let has_same_keys = saved.customer.state.has_same_keys(&customer.state);
            // Keep the failed link: if it is not saved yet, a customer who was loaded again lacks it.
            let failed_link = customer.failed_link.take();
            customer = saved.customer;
            customer.failed_link = failed_link;
            if saved.needs_requery {
                options.reload = Reload::Always;
            } else if has_same_keys {
                // Saving takes the claims, and may find that another customer has them.
                check.set_held_by_others(customer.held_by_others());
                break;
            }
            check = self.begin_check(&customer, options);
        }
        Ok(UpToDate {
            customer,
            check,
            unsaved,
        })
    }

    /// The decisions to return after a write. It never fails, since an error would look as if the write had not
    /// happened: a problem leaves each entitlement undecided instead.
    pub async fn decide_after_write<'a>(
        &'a self,
        customer: Customer,
        options: CheckOptions<'a>,
    ) -> Decisions<'a> {
        let undecided = |problem: Problem| {
            let all = options.entitlements.iter();
            all.map(|it| (it, Err(problem.clone()))).collect()
        };
        if !customer.is_stored() {
            return undecided(customer.why_unknown());
        }
        if let Some(decisions) = self.read_from_memory(&customer, options, Usage::Passive) {
            return decisions;
        }
        let up_to_date = Box::pin(self.ask_and_save(customer, options, Usage::Passive)).await;
        up_to_date.map_or_else(undecided, |it| it.decide())
    }

    /// Begins a check with the customer's stored records, claims and grants.
    pub fn begin_check<'a>(&'a self, customer: &Customer, options: CheckOptions<'a>) -> Check<'a> {
        let mut check = self.checker.begin(options);
        let now = check.started_at();
        check.set_held_by_others(customer.held_by_others());
        let rules = options.rules;
        // A check by key may have seen other records than a guest's stored ones.
        let requery_at = customer
            .state
            .requery_at
            .filter(|_| customer.id.is_guest())
            .map(|at| at.0);
        for key in customer.state.keys() {
            if key.is_dead(now) {
                check.add_reading(key.reading(rules, now, now));
                continue;
            }
            let mut reading = check.reading(key.kind, key.snapshot.as_ref());
            reading.stale_from = Some(key.stale_from(rules, now));
            let is_overtaken = requery_at > key.snapshot.as_ref().map(|snapshot| snapshot.asked_at);
            if key.rejected_since.is_some() || is_overtaken {
                reading.age = Age::Stale;
            }
            check.add_key(key.digest, reading);
        }
        let state = &customer.state;
        let doubts = customer
            .failed_link
            .iter()
            .flat_map(|it| it.readings(state));
        for reading in state.other_readings(rules, now).chain(doubts) {
            check.add_reading(reading);
        }
        if rules.number.is_none() {
            // The database has only just come back, and these settings may not be the ones in force.
            check.add_reading(Reading::failed(Source::Grant, unavailable().into()));
        }
        check
    }

    /// Saves the result of each query that the caller did not wait for, when that query ends.
    fn save_late_results(&self, id: &CustomerId, check: &Check) {
        let began_at = check.started_at();
        for result in check.late_results() {
            let repository = Arc::clone(&self.repository);
            let id = id.clone();
            logging::spawn(async move {
                let read = Change::Read {
                    results: vec![result.await],
                    usage: Usage::Passive,
                    began_at,
                };
                // A failure has been logged, and the next read asks again.
                let _ = repository.load_and_change(&id, &read, None).await;
            });
        }
    }
}

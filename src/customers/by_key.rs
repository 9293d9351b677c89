//! A check by key. The verdicts follow from the keys that were sent. Their guest adds an id, grants, and records to
//! fall back on.
//!
//! The database is asked twice: by key before the Store, and by purchase after it. The two share
//! `guests.database_wait`.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::time::{Instant, timeout_at};

use super::{CustomerId, Customers};
use crate::checker::{Charge, Check, CheckOptions, Purpose, QuietGuest, SentKeys};
use crate::domain::customer::{Customer, Visit};
use crate::domain::problem::Problem;
use crate::domain::verdict::{Decisions, Reading, Source};
use crate::storage::{self, id_hash, unavailable};
use crate::telemetry::logging;

pub struct Checked<'a> {
    pub decisions: Decisions<'a>,
    pub guest: Option<CustomerId>,
}

/// What is known of a check's guest.
#[derive(Default)]
struct Lookup {
    guest: Option<Customer>,
    /// Why the database has not confirmed who the guest is, or that there is none.
    doubt: Option<Problem>,
}

impl Customers {
    pub async fn check_by_key<'a>(
        self: &'a Arc<Self>,
        written: &[impl AsRef<str>],
        mut options: CheckOptions<'a>,
        charge_for_database: Charge<'_>,
    ) -> Result<Checked<'a>, Problem> {
        options.purpose = Purpose::ByKey;
        if !self.guests.enabled {
            let decisions = self.checker.check(written, options, &[]).await?.decide();
            return Ok(Checked {
                decisions,
                guest: None,
            });
        }
        if self.repository.storage.catalogue.may_guests_have_grants() {
            options.purpose = Purpose::ByEveryKey;
        }
        let sent = self.checker.receive(written, &options, &[])?;
        if let Some(checked) = self.check_from_memory(&sent, options) {
            return Ok(checked);
        }
        // Boxed, so that the common case above does not carry this one's large future.
        Box::pin(self.check_in_full(sent, options, charge_for_database)).await
    }

    /// The answer, if it needs neither the Store nor the database.
    fn check_from_memory<'a>(
        &'a self,
        sent: &SentKeys<'a, '_>,
        options: CheckOptions<'a>,
    ) -> Option<Checked<'a>> {
        if !sent.is_guest_settled() {
            return None;
        }
        let Some(id) = sent.last_guest() else {
            let mut check = sent.begin_check(options, None);
            check.set_grants(grants_of(Lookup::default(), &check, options));
            return if_nothing_is_due(&check, None);
        };
        let (cache, rules) = (self.repository.cache(), options.rules);
        let now = self.clock.instant();
        self.poll_if_due(now);
        let check = sent.begin_check(options, None);
        let still_holds = |quiet: &QuietGuest| {
            quiet.catalogue == rules.number
                && check.started_at() < quiet.until
                && cache.is_still_quiet(quiet, now)
        };
        if sent.has_quiet_guest(still_holds) {
            return if_nothing_is_due(&check, Some(id));
        }

        // Read the count first, so that a write during the lookup is noticed afterwards.
        let writes_heard = cache.writes_heard();
        self.with_current(id, options, |guest| {
            let check = sent.begin_check(options, Some(&guest.state));
            if guest.needs_use_recorded(&rules.sharing, check.started_at()) {
                return None;
            }
            let checked = if_nothing_is_due(&check, Some(&guest.id))?;
            if guest.id == *id && !sent.gains_from(&guest.state) {
                sent.note_quiet_guest(QuietGuest {
                    id_hash: id_hash(id),
                    writes_heard,
                    catalogue: rules.number,
                    until: guest.used_at + rules.sharing.use_precision(),
                });
            }
            Some(checked)
        })
    }

    async fn check_in_full<'a>(
        self: &'a Arc<Self>,
        mut sent: SentKeys<'a, '_>,
        mut options: CheckOptions<'a>,
        charge: Charge<'_>,
    ) -> Result<Checked<'a>, Problem> {
        let mut lookup = self.look_up_by_key(&sent, options, charge).await;
        let state = lookup.guest.as_ref().map(|guest| &guest.state);
        options.stored = state.map(|state| state.records_digest());
        let mut check = sent.begin_check(options, state);
        let is_cached = sent.is_guest_settled() && check.due_keys().is_empty();
        sent.query_what_is_due(&mut check).await?;

        let mut visit = sent.visit(&check)?;
        // Drop the guest if the Store has just rejected the key that led to them.
        lookup.guest.take_if(|guest| {
            !visit
                .keys
                .iter()
                .any(|new| guest.state.marks.has_key(new.key.digest))
        });
        let needs_database = match &lookup.guest {
            None => visit.shows_a_purchase(),
            Some(guest) if is_cached => {
                guest.needs_use_recorded(&options.rules.sharing, visit.began_at)
            }
            // Even with nothing new to store, their purchases may lead to a second guest of the same account.
            Some(guest) => visit.shows_a_purchase() || visit.is_news_to(guest, options.rules),
        };
        let mut is_settled = lookup.doubt.is_none();
        if needs_database {
            is_settled = self
                .look_up_by_purchase(&mut lookup, &mut visit, charge)
                .await;
        } else if lookup.guest.is_none() {
            // Keys that show nothing have no guest to wait for.
            lookup.doubt = None;
        }

        let guest = lookup.guest.as_ref().map(|guest| guest.id.clone());
        sent.note_guest(&visit, guest.as_ref(), is_settled);
        check.set_grants(grants_of(lookup, &check, options));
        Ok(Checked {
            decisions: check.decide(),
            guest,
        })
    }

    /// The guest whose earlier checks had one of these keys.
    async fn look_up_by_key(
        self: &Arc<Self>,
        sent: &SentKeys<'_, '_>,
        options: CheckOptions<'_>,
        charge: Charge<'_>,
    ) -> Lookup {
        let marks = sent.marks();
        let has_a_key = |guest: &Customer| marks.iter().any(|mark| guest.state.marks.has(mark));
        let copy = |guest: &Customer| has_a_key(guest).then(|| guest.clone());
        let last_guest = sent.last_guest();
        if let Some(guest) = last_guest.and_then(|id| self.with_current(id, options, copy)) {
            return Lookup {
                guest: Some(guest),
                doubt: None,
            };
        }

        // Loading a known guest again is not charged. It is needed only once for each write to them, and the Store has
        // accepted the key.
        let charge = if last_guest.is_some() {
            &|| Ok(())
        } else {
            charge
        };
        let finding = Arc::clone(self).guest_by_key(marks.clone()).boxed();
        match self
            .ask_database(
                finding,
                Instant::now() + self.guests.database_wait / 3,
                charge,
            )
            .await
        {
            Ok(guest) => Lookup { guest, doubt: None },
            Err(problem) => Lookup {
                guest: last_guest
                    .and_then(|id| self.last_known(id, options, &problem))
                    .filter(has_a_key),
                doubt: Some(problem),
            },
        }
    }

    /// Finds or makes the guest of the visit's purchases, and stores what is new. Returns whether both were done.
    async fn look_up_by_purchase(
        self: &Arc<Self>,
        lookup: &mut Lookup,
        visit: &mut Visit,
        charge: Charge<'_>,
    ) -> bool {
        let deadline = Instant::now() + self.guests.database_wait * 2 / 3;
        let finding = Arc::clone(self).guest_for(visit.clone()).boxed();
        match self.ask_database(finding, deadline, charge).await {
            Ok(found) => (lookup.guest, *visit) = found,
            Err(problem) => {
                if lookup.guest.is_none() {
                    lookup.doubt = Some(problem);
                }
                return false;
            }
        }
        lookup.doubt = None;
        let Some(guest) = lookup
            .guest
            .as_ref()
            .filter(|guest| visit.is_news_to(guest, &self.rules()))
        else {
            return true;
        };
        let saving = Arc::clone(self)
            .save_visit(guest.clone(), visit.clone())
            .boxed();
        self.ask_database(saving, deadline, &|| Ok(()))
            .await
            .is_ok()
    }

    /// Waits for `work` until the `deadline`, after which it goes on without the caller. `work` is boxed, or every
    /// check that waits for the Store would carry its large future.
    async fn ask_database<T: Send + 'static>(
        &self,
        work: BoxFuture<'static, storage::Result<T>>,
        deadline: Instant,
        charge: Charge<'_>,
    ) -> Result<T, Problem> {
        // The poll also finds out when the database is back.
        self.poll_if_due(self.clock.instant());
        if self
            .repository
            .cache()
            .database_recently_failed(self.clock.instant())
        {
            return Err(unavailable().into());
        }
        charge()?;
        let done = timeout_at(deadline, logging::spawn(work))
            .await
            .map_err(|_| unavailable())?;
        Ok(done.map_err(Problem::internal)??)
    }
}

fn if_nothing_is_due<'a>(check: &Check<'a>, guest: Option<&CustomerId>) -> Option<Checked<'a>> {
    if !check.due_keys().is_empty() {
        return None;
    }
    check.count_cache_use(&[]);
    Some(Checked {
        decisions: check.decide(),
        guest: guest.cloned(),
    })
}

/// The reading of the guest's grants. It is marked as failed if there may be grants that are not known, since a no
/// would then be a guess.
fn grants_of(lookup: Lookup, check: &Check, options: CheckOptions) -> Option<Reading> {
    let known = lookup.guest.as_ref().and_then(|guest| {
        guest
            .state
            .grants_reading(options.rules, check.started_at())
    });
    if known.is_none() && options.purpose != Purpose::ByEveryKey {
        return None;
    }
    let doubt = match lookup.guest {
        Some(_) => lookup.doubt,
        None => lookup.doubt.or_else(|| check.why_unanswered()),
    };
    let Some(problem) = doubt else {
        return known;
    };
    Some(Reading {
        snapshot: known.and_then(|reading| reading.snapshot),
        ..Reading::failed(Source::Grant, problem)
    })
}

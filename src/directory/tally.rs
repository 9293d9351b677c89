//! How many customers there are, by entitlement and status.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

use super::Directory;
use crate::domain::customer::{Selection, Term, TermKind};
use crate::domain::problem::Problem;
use crate::domain::time::{MINUTE, SECOND, Time};
use crate::domain::verdict::Status;
use crate::storage::{self, Connection, LEASE, Place};

/// How many customers one step counts. With fewer than this in all, each request counts them afresh.
const CUSTOMERS_PER_STEP: i64 = 2000;
const TERMS_PER_STEP: i64 = 20_000;

/// Counts of customers. Its JSON is stored in the database.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Tally {
    /// The number of customers, guests included.
    pub customers: i64,
    pub guests: i64,
    /// The number of guests whose purchase a signed-in customer has too.
    pub guests_signed_in: i64,
    /// When the job finished this count. `None` if it was counted just now, for this request.
    pub counted_at: Option<Time>,
    announced: BTreeMap<String, i64>,
    /// The share of `announced` that comes from `guests_signed_in`, and would count their purchases a second time.
    announced_twice: BTreeMap<String, i64>,
    granted: BTreeMap<String, i64>,
    /// How far the customers, their statuses and their grants have been counted.
    last_customer: String,
    last_announced: Place,
    last_granted: Place,
}

/// The counting job's stored state: the last finished count, and the one in progress.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct TallyProgress {
    finished: Option<Tally>,
    running: Tally,
}

impl Tally {
    /// How many customers have this status. `status` is anything that a [`Selection`] accepts, or `none`.
    pub fn with_status(&self, entitlement: &str, status: &str) -> i64 {
        if status == Status::None.name() {
            return (self.customers - count_in(&self.announced, entitlement, "")).max(0);
        }
        (count_in(&self.announced, entitlement, status)
            - count_in(&self.announced_twice, entitlement, status))
        .max(0)
    }

    /// How many customers the list for a status has. Unlike `with_status`, this counts a guest and a signed-in customer
    /// with one purchase as two.
    pub fn listed_with_status(&self, entitlement: &str, status: &str) -> i64 {
        let counted_once = count_in(&self.announced_twice, entitlement, status);
        let is_for_none = status == Status::None.name();
        self.with_status(entitlement, status) + if is_for_none { 0 } else { counted_once }
    }

    /// Marks the count as finished. Clears the last customer ids, so that none outlives an erasure.
    fn finish(self, now: Time) -> Self {
        Self {
            counted_at: Some(now),
            last_customer: String::new(),
            last_announced: Place::default(),
            last_granted: Place::default(),
            ..self
        }
    }

    pub fn with_grant(&self, entitlement: &str) -> i64 {
        self.granted
            .get(&Term::new(TermKind::Granted, entitlement).text)
            .copied()
            .unwrap_or(0)
    }

    /// Counts the next batch of customers and terms. Returns true when none are left.
    async fn count_more(&mut self, connection: &mut Connection) -> storage::Result<bool> {
        let (count, last) = connection
            .count_customers(&self.last_customer, CUSTOMERS_PER_STEP)
            .await?;
        self.customers += count;
        if let Some(last) = last {
            let guests = connection
                .guests_between(&self.last_customer, &last)
                .await?;
            self.count_guests(&guests, connection).await?;
            self.last_customer = last;
        }
        let mut terms = 0;
        for (kind, counts, last) in [
            (
                TermKind::Announced,
                &mut self.announced,
                &mut self.last_announced,
            ),
            (TermKind::Granted, &mut self.granted, &mut self.last_granted),
        ] {
            for (count, place) in connection.count_terms(kind, last, TERMS_PER_STEP).await? {
                *counts.entry(place.term.clone()).or_default() += count;
                terms += count;
                *last = place;
            }
        }
        Ok(count < CUSTOMERS_PER_STEP && terms < TERMS_PER_STEP)
    }

    async fn count_guests(
        &mut self,
        ids: &[String],
        connection: &mut Connection,
    ) -> storage::Result<()> {
        self.guests += ids.len() as i64;
        let ids: Vec<_> = ids.iter().map(String::as_str).collect();
        let rows = connection.listed_customers(&ids).await?;
        let states: Vec<_> = rows.into_iter().filter_map(|row| row.state).collect();
        let announced = states.iter().flat_map(|state| state.announced.values());
        let purchases: Vec<_> = announced
            .filter_map(|last| last.verdict.purchase_id.as_deref())
            .collect();
        let shared = connection.shown_to_the_signed_in(&purchases).await?;

        for state in &states {
            let twice = state.terms_resting_on(&shared);
            self.guests_signed_in += i64::from(!twice.is_empty());
            for term in twice {
                *self.announced_twice.entry(term.text).or_default() += 1;
            }
        }
        Ok(())
    }
}

fn count_in(counts: &BTreeMap<String, i64>, entitlement: &str, status: &str) -> i64 {
    let count = |term: &Term| counts.get(&term.text).copied().unwrap_or(0);
    let Selection { any, without } = Selection::new(entitlement, status);
    any.iter().map(count).sum::<i64>() - without.as_ref().map_or(0, count)
}

impl Directory {
    /// The counts: fresh if there are few customers, and otherwise the job's latest. `None` until the job has a usable
    /// one.
    pub async fn tally(&self) -> Result<Option<Tally>, Problem> {
        let mut connection = self.database.read().await?;
        let (count, _) = connection.count_customers("", CUSTOMERS_PER_STEP).await?;
        if count < CUSTOMERS_PER_STEP {
            let mut tally = Tally::default();
            while !tally.count_more(&mut connection).await? {}
            return Ok(Some(tally));
        }
        let progress: TallyProgress = connection.tally_progress().await?;
        // A stored count that is below the number of customers just seen is out of date.
        Ok(progress.finished.filter(|it| it.customers >= count))
    }

    /// The job that counts all customers, if that is due.
    pub async fn count(&self) -> storage::Result<()> {
        let database = &self.database;
        if !database
            .write()
            .await?
            .lease_tally(self.clock.now())
            .await?
        {
            return Ok(());
        }
        let mut progress: TallyProgress = database.read().await?.tally_progress().await?;
        let begun = Instant::now();
        loop {
            let started = Instant::now();
            if progress
                .running
                .count_more(&mut database.read().await?)
                .await?
            {
                break;
            }
            // Saving also renews the lease, and lets another replica go on from here.
            database
                .write()
                .await?
                .save_tally(&progress, self.clock.now() + LEASE)
                .await?;
            sleep(started.elapsed().min(5 * SECOND)).await;
        }
        let now = self.clock.now();
        progress.finished = Some(std::mem::take(&mut progress.running).finish(now));
        let next = now + (begun.elapsed() * 10).max(MINUTE);
        database.write().await?.save_tally(&progress, next).await
    }
}

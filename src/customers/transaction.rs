//! One transaction on customers: their rows and what follows from them, then the note to other replicas and the events.

use std::sync::Arc;

use super::events::write_events;
use super::{CustomerCache, EventSettings};
use crate::catalogue::CatalogueInForce;
use crate::clock::Clock;
use crate::domain::customer::CustomerId;
use crate::domain::events::EventDetail;
use crate::storage::{
    Action, Connection, Database, Error, FORMAT, Locked, Result, RowEdit, id_hash,
};

/// The parts that a commit uses or updates.
pub struct Storage {
    pub database: Arc<Database>,
    pub cache: CustomerCache,
    pub catalogue: Arc<CatalogueInForce>,
    pub events: EventSettings,
    pub clock: Clock,
}

/// A plan, encoded for writing. It is written whole or not at all.
#[derive(Default)]
pub(super) struct Commit {
    pub rows: Vec<RowEdit>,
    pub events: Vec<(Option<CustomerId>, EventDetail)>,
    /// The entries for the record of actions, each with the customer whom it is about.
    pub actions: Vec<(CustomerId, Action)>,
    /// The number of the catalogue that the plan was made under.
    pub catalogue: Option<i64>,
}

/// A transaction on customers: the writer's, or that of an operation with rows of its own, such as a consume. Run it
/// within [`retrying`](crate::storage::retrying).
pub struct Transaction<'a> {
    pub connection: Connection,
    storage: &'a Storage,
    written: Vec<Arc<Commit>>,
}

impl<'a> Transaction<'a> {
    pub(super) async fn begin(storage: &'a Storage) -> Result<Self> {
        Ok(Self {
            connection: storage.database.begin().await?,
            storage,
            written: Vec::new(),
        })
    }

    /// Announces an event that follows from no `Change`. It is written when the transaction commits.
    pub fn announce(&mut self, customer: Option<&Locked>, event: EventDetail) {
        self.written.push(Arc::new(Commit {
            events: vec![(customer.map(|it| it.id().clone()), event)],
            ..Commit::default()
        }));
    }

    /// Writes the commits, and returns for each whether it was written. A commit is skipped if another write came
    /// first.
    pub(super) async fn write(&mut self, commits: &[Arc<Commit>]) -> Result<Vec<bool>> {
        let mut rows: Vec<_> = commits.iter().flat_map(|commit| &commit.rows).collect();
        // Sorted, so that two replicas which add the same customers cannot deadlock.
        rows.sort_by_key(|row| row.id());
        let ids = self.connection.write_rows(&rows).await?;
        rows.retain(|row| ids.contains(row.id()));
        self.require_nothing_new_about_newcomers(&rows).await?;
        let now = self.storage.clock.now();
        self.connection.write_what_follows(&rows, now).await?;

        let mut outcomes = Vec::new();
        for commit in commits {
            let count = commit
                .rows
                .iter()
                .filter(|it| ids.contains(it.id()))
                .count();
            outcomes.push(count == commit.rows.len());
            if count == 0 {
                continue;
            }
            if count < commit.rows.len() {
                return Err(Error::Contended);
            }
            for (id, action) in &commit.actions {
                let action = Action {
                    at: now,
                    ..action.clone()
                };
                self.connection
                    .add_action_once(id.as_str(), &action)
                    .await?;
            }
            self.written.push(Arc::clone(commit));
        }
        Ok(outcomes)
    }

    /// Fails with `Contended` if a new customer was erased or merged, or got a grant's notice, since they were loaded.
    /// An unstored customer has no revision that would show it.
    async fn require_nothing_new_about_newcomers(&mut self, rows: &[&RowEdit]) -> Result<()> {
        let erased = rows.iter().filter(|row| row.is_erasure);
        let former_ids: Vec<_> = erased
            .flat_map(|row| &row.before.state.former_ids)
            .collect();
        let is_new =
            |row: &&&RowEdit| !row.before.is_stored() && !former_ids.contains(&&row.before.id);
        // A new guest's id is random, so nothing can have happened to it.
        let new = rows
            .iter()
            .filter(is_new)
            .filter(|row| !row.before.id.is_guest());
        let ids: Vec<_> = new.clone().map(|row| row.id()).collect();
        let erasures = self.connection.erasures(&ids).await?;
        for row in new {
            if erasures.get(row.id()).copied() != row.before.erased_at {
                return Err(Error::Contended);
            }
            let grants = row.after.iter().flat_map(|it| &it.state.grants);
            for grant in grants.filter(|grant| grant.version.is_some()) {
                let last = self.connection.last_version(&row.before, grant);
                if last.await? >= grant.version {
                    return Err(Error::Contended);
                }
            }
        }
        Ok(())
    }

    pub async fn commit(mut self) -> Result<()> {
        let written = std::mem::take(&mut self.written);
        let rows: Vec<_> = written.iter().flat_map(|it| &it.rows).collect();
        if !rows.is_empty()
            && !self
                .record_write_for_other_replicas(&written, &rows)
                .await?
        {
            drop(self.connection);
            self.storage.catalogue.refresh().await?;
            return Err(Error::Contended);
        }
        for row in rows.iter().filter(|row| row.is_erasure) {
            self.connection.erase_kept_keys(row.id()).await?;
        }
        let Storage { cache, clock, .. } = self.storage;
        let events: Vec<_> = written.iter().flat_map(|it| &it.events).collect();
        let (connection, settings) = (&mut self.connection, &self.storage.events);
        write_events(connection, &events, settings, clock.now()).await?;

        let committed = self.connection.commit().await;
        // Update the cache whatever the outcome, since a commit whose answer was lost may have happened. And if the
        // database fails now, only these copies keep the payers' access.
        for row in rows {
            let stored = row.after.as_ref().filter(|_| committed.is_ok());
            cache.replace(row, stored, clock.instant());
        }
        committed
    }

    /// Records the write, for other replicas to poll. Returns false if the plans were made under another format,
    /// catalogue or encryption key than the database now has.
    async fn record_write_for_other_replicas(
        &mut self,
        written: &[Arc<Commit>],
        rows: &[&RowEdit],
    ) -> Result<bool> {
        let note = |row: &&RowEdit| (id_hash(&row.before.id), row.takes_access);
        let notes: Vec<_> = rows.iter().map(note).collect();
        let premises = self.connection.add_write(&notes).await?;

        let mut new_keys = rows.iter().filter_map(|row| row.new_keys());
        if let Some(id) = premises.sealing_key
            && new_keys.any(|keys| keys.sealed_with != id)
        {
            self.storage.database.vault().set_in_use(Some(id));
            return Ok(false);
        }
        let mut plans = written.iter().filter(|it| !it.rows.is_empty());
        Ok(premises.format == FORMAT
            && plans.all(|plan| plan.catalogue == Some(premises.catalogue)))
    }
}

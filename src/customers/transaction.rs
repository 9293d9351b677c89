//! One transaction on customers. Whatever changed them, the same things follow: claims, events and the schedule.

use std::collections::{BTreeMap, BTreeSet};

use super::claims::update_claims;
use super::model::{Customer, Schedule, State, StoredVerdicts, terms_of};
use super::repository::{stored_form, unknown_customer};
use super::{CustomerId, Repository};
use crate::events::{Event, EventDetail};
use crate::problem::Problem;
use crate::storage::{Bucket, Connection, Error, NewEvent, Result};
use crate::time::Time;

/// Lock a customer, edit them, then [`Transaction::finish`]. Run it within [`retrying`](crate::storage::retrying).
pub struct Transaction<'a> {
    repository: &'a Repository,
    connection: Connection,
    /// When the operation began. Records that it has queried since count as fresh.
    as_of: Time,
    now: Time,
    /// Whether this replica's entitlements are the ones that events follow, as of the latest lock.
    is_announcing: bool,
    /// Written at the commit.
    events: Vec<(Option<CustomerId>, EventDetail)>,
    /// Customers who have lost a claim, and so must be saved too.
    displaced: BTreeSet<CustomerId>,
    /// The customers who were locked, each as they were written. One who was not may have been erased.
    touched: BTreeMap<CustomerId, Option<Customer>>,
}

/// A customer whom no other transaction can change.
pub struct Locked {
    pub customer: Customer,
    /// The purchases shown by keys that are being linked, which may take over a claim.
    pub linked_purchases: BTreeSet<String>,
    before: Customer,
}

impl Locked {
    fn new(customer: Customer) -> Self {
        Self {
            before: customer.clone(),
            linked_purchases: BTreeSet::new(),
            customer,
        }
    }
}

impl<'a> Transaction<'a> {
    pub async fn begin(repository: &'a Repository) -> Result<Self> {
        Self::begin_as_of(repository, repository.clock.now()).await
    }

    /// For an operation that began at `as_of`, and has waited for the Store since.
    pub async fn begin_as_of(repository: &'a Repository, as_of: Time) -> Result<Self> {
        Ok(Self {
            repository,
            connection: repository.database.begin().await?,
            as_of,
            now: repository.clock.now(),
            is_announcing: false,
            events: Vec::new(),
            displaced: BTreeSet::new(),
            touched: BTreeMap::new(),
        })
    }

    /// When the latest lock was taken.
    pub fn now(&self) -> Time {
        self.now
    }

    pub fn connection(&mut self) -> &mut Connection {
        &mut self.connection
    }

    pub fn raise(&mut self, customer: Option<&CustomerId>, event: EventDetail) {
        self.events.push((customer.cloned(), event));
    }

    pub async fn try_lock(&mut self, id: &CustomerId) -> Result<Option<Locked>> {
        self.connection.lock_customer(id.as_str()).await?;
        self.note_lock(id).await?;
        let found = self.repository.find_on(&mut self.connection, id).await?;
        Ok(found.map(Locked::new))
    }

    async fn note_lock(&mut self, id: &CustomerId) -> Result<()> {
        self.touched.insert(id.clone(), None);
        self.now = self.repository.clock.now();
        let rollout = &self.repository.rollout;
        self.is_announcing = rollout.confirm(&mut self.connection).await?;
        Ok(())
    }

    pub async fn lock(&mut self, id: &CustomerId) -> Result<Locked> {
        Ok(self.try_lock(id).await?.ok_or_else(unknown_customer)?)
    }

    pub async fn lock_or_create(&mut self, id: &CustomerId) -> Result<Locked> {
        let used_at = self.now;
        if self.connection.add_customer(id.as_str(), used_at).await? {
            self.note_lock(id).await?;
            return Ok(Locked::new(Customer {
                id: id.clone(),
                used_at,
                due_at: None,
                state: State::default(),
                purchases: BTreeMap::new(),
            }));
        }
        // Absent if an erasure came between the two statements.
        self.try_lock(id).await?.ok_or(Error::Contended)
    }

    /// Saves the one customer that was locked, and commits.
    pub async fn finish(mut self, locked: Locked) -> Result<Customer> {
        let customer = self.save(locked).await?;
        self.commit().await?;
        Ok(customer)
    }

    /// Derives the claims, the events and the next due time from the edited state, and writes it all.
    pub async fn save(&mut self, mut locked: Locked) -> Result<Customer> {
        let settings = &self.repository.settings;
        let customer = &mut locked.customer;
        let mut events = customer.state.expire_keys(&settings.rules, self.now);
        customer.state.merge_accounts();

        let displaced = update_claims(
            &mut self.connection,
            customer,
            &locked.linked_purchases,
            settings,
            self.now,
        )
        .await?;
        self.displaced.extend(displaced);

        if self.is_announcing {
            let verdicts = StoredVerdicts::new(customer, &settings.rules, self.as_of, self.now);
            events.extend(customer.state.announce(&verdicts));
            customer.due_at = Schedule::new(customer, &verdicts, settings).due_at();
        } else {
            // A job of the announcing version does both.
            customer.due_at = Some(self.now);
        }
        for event in events {
            self.raise(Some(&customer.id), event);
        }
        self.write_row(locked).await
    }

    /// Writes the state and derives nothing: for a job that is not done with the customer, and must keep its lease.
    pub async fn write_row(&mut self, locked: Locked) -> Result<Customer> {
        let Locked {
            customer, before, ..
        } = locked;
        let id = customer.id.as_str();
        for old in &before.state.keys {
            if customer.state.key(old.digest).is_none() {
                self.connection
                    .delete_secret(id, &old.digest.encode())
                    .await?;
            }
        }
        let has_changed = customer.used_at != before.used_at
            || customer.due_at != before.due_at
            || customer.state != before.state;
        if has_changed {
            let state = stored_form(&customer.state)?;
            self.connection
                .save_customer(id, customer.used_at, customer.due_at, &state)
                .await?;
            self.update_terms(&before, &customer).await?;
        }
        self.touched
            .insert(customer.id.clone(), Some(customer.clone()));
        Ok(customer)
    }

    async fn update_terms(&mut self, before: &Customer, after: &Customer) -> Result<()> {
        // A grant that has just run out must lose its term, so the old ones are taken as of long ago.
        let old = terms_of(&before.id, &before.state, Time::EARLIEST);
        let new = terms_of(&after.id, &after.state, self.now);
        let id = after.id.as_str();
        for gone in old.difference(&new) {
            self.connection.delete_term(id, gone).await?;
        }
        let is_first_write = before.state == State::default();
        let has_new_grant = before.state.grants != after.state.grants;
        let added = new
            .iter()
            .filter(|term| is_first_write || has_new_grant || !old.contains(term));
        self.connection
            .add_terms(&Vec::from_iter(added.map(|term| (id, term))))
            .await
    }

    pub async fn commit(mut self) -> Result<()> {
        while let Some(id) = self.displaced.pop_first() {
            let locked = self.lock(&id).await?;
            self.save(locked).await?;
        }
        let buckets: BTreeSet<_> = self
            .touched
            .keys()
            .map(|id| Bucket::of(id.as_str()))
            .collect();
        for &bucket in &buckets {
            self.connection.count_write(bucket).await?;
        }
        self.write_events().await?;
        let committed = self.connection.commit().await;
        // Whatever the outcome: a commit whose answer was lost may have happened.
        let cache = &self.repository.cache;
        for bucket in buckets {
            cache.forget(bucket);
        }
        // If the database has just gone, the old copies are all that keeps these payers in.
        if committed.is_ok() {
            for (id, written) in self.touched {
                match written {
                    Some(customer) => cache.replace(customer, self.now),
                    None => cache.remove(&id),
                }
            }
        }
        committed
    }

    async fn write_events(&mut self) -> Result<()> {
        if self.events.is_empty() {
            return Ok(());
        }
        let first = self
            .connection
            .take_event_numbers(self.events.len())
            .await?;
        let mut rows = Vec::new();
        for (number, (customer_id, detail)) in (first..).zip(&self.events) {
            let id = format!("evt_{}", uuid::Uuid::new_v4().simple());
            let customer_id = customer_id.as_ref().map(CustomerId::as_str);
            let event = Event::new(&id, number, self.now, customer_id, detail);
            let body = serde_json::to_string(&event).map_err(Problem::internal)?;
            rows.push(NewEvent {
                number,
                id,
                customer_id,
                at: self.now,
                body,
            });
        }
        self.connection.add_events(&rows).await?;
        for webhook in &self.repository.webhooks {
            for row in &rows {
                self.connection.add_delivery(webhook, row).await?;
            }
        }
        Ok(())
    }
}

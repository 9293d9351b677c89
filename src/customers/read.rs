//! Verdicts by customer id: from memory if that will do, else from the stored records, and else from the Store.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use futures_util::future::join_all;

use super::cache::Stamp;
use super::{CustomerId, Customers, Storage, Usage};
use crate::checker::{Charge, CheckOptions};
use crate::domain::customer::{Customer, unknown_customer};
use crate::domain::problem::Problem;
use crate::domain::store_key::KeyKind;
use crate::domain::verdict::Decisions;

type BatchResults<'a> = BTreeMap<CustomerId, Result<Decisions<'a>, Problem>>;

impl Customers {
    pub async fn read<'a>(
        &'a self,
        id: &CustomerId,
        options: CheckOptions<'a>,
        usage: Usage,
        charge_for_database: Charge<'_>,
    ) -> Result<Decisions<'a>, Problem> {
        let from_memory = |customer: &Customer| self.read_from_memory(customer, options, usage);
        if let Some(decisions) = self.with_current(id, options, from_memory) {
            return Ok(decisions);
        }
        if let Some(decisions) = self.stale_yes_at_once(id, options) {
            return Ok(decisions);
        }
        if let Err(over_limit) = charge_for_database() {
            return self.read_without_database(id, options, over_limit);
        }
        // Boxed, so that the common case above does not carry this one's large future.
        let mut results =
            Box::pin(self.read_many(std::slice::from_ref(id), options, usage)).await?;
        results
            .remove(id)
            .unwrap_or_else(|| Err(unknown_customer()))
    }

    /// Reads a customer without charging a rate limit. None is needed: however many reads come at once, they share a
    /// statement every few milliseconds.
    ///
    /// It also returns the id that `id` stands for, which a merge may have changed.
    pub async fn read_in_turn<'a>(
        &'a self,
        id: &CustomerId,
        options: CheckOptions<'a>,
    ) -> Result<(Decisions<'a>, CustomerId), Problem> {
        let from_memory = |customer: &Customer| {
            let decisions = self.read_from_memory(customer, options, Usage::Active)?;
            Some((decisions, customer.id.clone()))
        };
        match self.with_current(id, options, from_memory) {
            Some(read) => Ok(read),
            // Boxed, so that the common case above does not carry this one's large future.
            None => Box::pin(self.load_in_turn_and_read(id, options)).await,
        }
    }

    async fn load_in_turn_and_read<'a>(
        &'a self,
        id: &CustomerId,
        options: CheckOptions<'a>,
    ) -> Result<(Decisions<'a>, CustomerId), Problem> {
        let cache = self.repository.cache();
        if let Some(decisions) = self.stale_yes_at_once(id, options) {
            return Ok((decisions, cache.last_known_id(id)));
        }
        let stamp = cache.stamp(options.rules.number, self.clock.instant());
        let loaded = self.loader.find_as_stored(id).await.map_err(Problem::from);
        let current = match &loaded {
            Ok(customer) => customer.id.clone(),
            Err(_) => cache.last_known_id(id),
        };
        let read = self
            .read_loaded(loaded, stamp, options, Usage::Active)
            .await;
        let decisions = read.or_else(|problem| self.read_without_database(id, options, problem))?;
        Ok((decisions, current))
    }

    /// Calls `look` on the cached customer, if no write to them is known. It also starts a poll for writes, if one is
    /// due.
    pub(super) fn with_current<T>(
        &self,
        id: &CustomerId,
        options: CheckOptions,
        look: impl FnOnce(&Customer) -> Option<T>,
    ) -> Option<T> {
        let now = self.clock.instant();
        self.poll_if_due(now);
        self.repository
            .cache()
            .with_current(id, options.rules.number, now, look)
    }

    pub(super) fn poll_if_due(&self, now: Instant) {
        let storage = &self.repository.storage;
        if storage.cache.begin_poll(now) {
            tokio::spawn(poll(Arc::clone(storage)));
        }
    }

    /// The decisions, if they need neither the Store nor a write.
    pub(super) fn read_from_memory<'a>(
        &'a self,
        customer: &Customer,
        options: CheckOptions<'a>,
        usage: Usage,
    ) -> Option<Decisions<'a>> {
        let check = self.begin_check(customer, options);
        let sharing = &options.rules.sharing;
        if usage == Usage::Active && customer.needs_use_recorded(sharing, check.started_at()) {
            return None;
        }
        if !check.due_keys().is_empty() {
            return None;
        }
        let decisions = check.decide();
        for (_, decision) in &decisions {
            let verdict = decision.as_ref().ok()?;
            if !verdict.entitled && self.links_under_way.has(customer) {
                return None;
            }
            if customer.state.needs_announcing(verdict) {
                return None;
            }
        }
        check.count_cache_use(&[]);
        Some(decisions)
    }

    /// Reads several customers. It takes two statements at most, unless some customer's records are old or their
    /// verdict has changed.
    pub async fn read_many<'a>(
        &'a self,
        ids: &[CustomerId],
        options: CheckOptions<'a>,
        usage: Usage,
    ) -> Result<BatchResults<'a>, Problem> {
        let repository = &self.repository;
        let stamp = repository
            .cache()
            .stamp(options.rules.number, self.clock.instant());
        let (all, failure) = match repository.find_many(ids).await.map_err(Problem::from) {
            Ok(all) => (
                all.into_iter()
                    .map(|(id, it)| (id, it.map_err(Problem::from)))
                    .collect(),
                None,
            ),
            Err(problem) => {
                let failed = ids.iter().map(|id| (id.clone(), Err(problem.clone())));
                (Vec::from_iter(failed), Some(problem))
            }
        };
        let reads = all.into_iter().map(|(id, loaded)| async move {
            let result = self.read_loaded(loaded, stamp, options, usage).await;
            let result =
                result.or_else(|problem| self.read_without_database(&id, options, problem));
            (id, result)
        });
        let results = BatchResults::from_iter(join_all(reads).await);
        // The whole read fails only if the cache can answer for none of the customers.
        match failure {
            Some(problem) if results.values().all(Result::is_err) => Err(problem),
            _ => Ok(results),
        }
    }

    async fn read_loaded<'a>(
        &'a self,
        loaded: Result<Customer, Problem>,
        stamp: Stamp,
        options: CheckOptions<'a>,
        usage: Usage,
    ) -> Result<Decisions<'a>, Problem> {
        let mut customer = loaded?;
        self.links_under_way
            .show_in(&mut customer, self.clock.now());
        // Unsaved links come second, since a link that fails is noted before it stops being under way.
        self.unsaved_links.show_in(&mut customer);
        if !customer.failed_link.as_ref().is_some_and(|it| it.has_keys) {
            return self.read_stored(customer, stamp, options, usage).await;
        }
        let so_far = self
            .read_stored(customer.clone(), stamp, options, usage)
            .await;
        // A payer with a stale yes has waited long enough for the Store. A job tries the kept keys for them.
        let decisions = || so_far.iter().flatten().map(|(_, decision)| decision);
        let is_all_decided = so_far.is_ok() && decisions().all(Result::is_ok);
        if is_all_decided || decisions().flatten().any(|verdict| verdict.stale) {
            return so_far;
        }
        let before = customer.failed_link.clone();
        // A failure leaves those keys unchecked, which the next read shows.
        let _ = Box::pin(self.relink(&mut customer, &KeyKind::ALL, options)).await;
        if customer.failed_link == before {
            return so_far;
        }
        self.read_stored(customer, stamp, options, usage).await
    }

    async fn read_stored<'a>(
        &'a self,
        customer: Customer,
        stamp: Stamp,
        options: CheckOptions<'a>,
        usage: Usage,
    ) -> Result<Decisions<'a>, Problem> {
        if !customer.is_stored() {
            return Err(customer.why_unknown());
        }
        let up_to_date = self.ask_and_save(customer, options, usage).await?;
        let decisions = up_to_date.decide();
        if up_to_date.unsaved.is_none() {
            self.repository.cache().insert(up_to_date.customer, stamp);
        }
        Ok(decisions)
    }
}

async fn poll(storage: Arc<Storage>) {
    // A failure has been logged, and noted in the cache.
    let _ = storage.cache.poll(&storage.database, &storage.clock).await;
}

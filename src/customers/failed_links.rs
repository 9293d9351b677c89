//! Noting the links that did not work, and saving them in batches. `relink` tries them again.

use std::collections::BTreeMap;
use std::sync::Arc;

use tokio::time::timeout;

use super::unsaved_links::UnsavedLink;
use super::{Attempt, CustomerId, Customers};
use crate::domain::customer::{Blame, FailedLink};
use crate::domain::problem::Code;
use crate::domain::store_key::is_empty_key;
use crate::domain::time::SECOND;
use crate::storage::{self, NewFailedLink, id_hash};

const SAVED_AT_ONCE: usize = 100;

impl Customers {
    /// Notes that a link has failed. If that puts a no in doubt, it is saved before this returns, so that a read on any
    /// replica sees it. When the database or a rate limit is the cause, the job saves it later instead.
    pub async fn note_failed_link(
        &self,
        id: &CustomerId,
        written: &[impl AsRef<str>],
        attempt: Attempt,
        code: Code,
    ) {
        if id.is_guest() {
            return;
        }
        let mut keys = Vec::new();
        if Blame::of(code) == Blame::Service {
            keys = self.checker.parse_all(written).unwrap_or_default();
        }
        let has_an_empty_key = written.iter().any(|key| is_empty_key(key.as_ref()));
        let link = FailedLink::new(code, &keys, has_an_empty_key, self.clock.now());
        let is_urgent =
            link.casts_doubt() && !matches!(code, Code::RateLimited | Code::DatabaseUnavailable);
        self.unsaved_links.add(
            id,
            UnsavedLink {
                link,
                keys,
                attempt,
            },
        );
        self.repository.cache().note_write_to(id);
        if is_urgent {
            self.save_failed_link_of(id).await;
        }
    }

    /// Saves this player's unsaved failed link now, if they have one. A failure is logged, and the job saves it later.
    pub(super) async fn save_failed_link_of(&self, id: &CustomerId) {
        let unsaved = &self.unsaved_links;
        if unsaved.has(id)
            && let Ok(_turn) = timeout(SECOND, unsaved.turn.lock()).await
            // Whoever held the lock may have saved it.
            && unsaved.has(id)
        {
            let _ = self.save_a_batch(Some(id)).await;
        }
    }

    /// Saves one batch of failed links, and returns whether more may be waiting.
    pub async fn save_failed_links(&self) -> storage::Result<bool> {
        let _turn = self.unsaved_links.turn.lock().await;
        Ok(self.save_a_batch(None).await? == SAVED_AT_ONCE)
    }

    /// Saves a batch that includes the failed link of `first`, and returns the batch's size.
    async fn save_a_batch(&self, first: Option<&CustomerId>) -> storage::Result<usize> {
        let batch: BTreeMap<_, _> = {
            let waiting = self.unsaved_links.waiting.lock();
            let first = first.and_then(|id| waiting.get_key_value(id));
            let chosen = first.into_iter().chain(waiting.iter().take(SAVED_AT_ONCE));
            chosen
                .map(|(id, it)| (id.clone(), Arc::clone(it)))
                .collect()
        };
        if batch.is_empty() {
            return Ok(0);
        }
        self.write_failed_links(&batch).await?;
        let mut waiting = self.unsaved_links.waiting.lock();
        for (id, saved) in &batch {
            if waiting.get(id).is_some_and(|it| Arc::ptr_eq(it, saved)) {
                waiting.remove(id);
            }
        }
        Ok(batch.len())
    }

    async fn write_failed_links(
        &self,
        batch: &BTreeMap<CustomerId, Arc<UnsavedLink>>,
    ) -> storage::Result<()> {
        let ids: Vec<_> = batch.keys().cloned().collect();
        let notes: Vec<_> = ids.iter().map(|id| (id_hash(id), false)).collect();
        let mut connection = self.repository.storage.database.begin().await?;
        // This write comes first, so that an erasure is either seen below, or comes later and deletes what this adds.
        connection.add_write(&notes).await?;
        let customers = connection.customers(&ids, self.clock.now()).await?;
        let mut rows = Vec::new();
        for (id, unsaved) in batch {
            let customer = customers.get(id).and_then(|it| it.as_ref().ok());
            if customer.is_some_and(|it| !unsaved.attempt.may_leave_a_trace_of(it)) {
                continue;
            }
            let current_id = customer.map_or(id, |it| &it.id);
            let stored = customer.and_then(|it| it.failed_link.as_deref());
            let row = NewFailedLink {
                customer_id: current_id.as_str(),
                link: &unsaved.link,
                keys: unsaved.keys_in_places(stored),
            };
            if current_id == id {
                rows.push(row);
            } else {
                // In a statement of its own, since the batch may have a link under the customer's other id too.
                connection
                    .add_write(&[(id_hash(current_id), false)])
                    .await?;
                connection.add_failed_links(&[row]).await?;
            }
        }
        connection.add_failed_links(&rows).await?;
        connection.commit().await
    }
}

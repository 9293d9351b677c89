//! Saving the links that have failed, and trying again those whose keys could not be checked.

use std::sync::Arc;

use futures_util::future::join_all;

use super::step::Next;
use crate::customers::Customers;
use crate::storage::{self, Database};

pub struct FailedLinks {
    pub customers: Arc<Customers>,
    pub database: Arc<Database>,
    /// The most failed links to retry in one step: `jobs.per_second`.
    pub per_step: u32,
}

impl FailedLinks {
    pub async fn save(self: Arc<Self>) -> storage::Result<Next> {
        let has_more = self.customers.save_failed_links().await?;
        Ok(if has_more { Next::Continue } else { Next::Wait })
    }

    pub async fn try_again(self: Arc<Self>) -> storage::Result<Next> {
        // Callers go first: like the re-checks, this uses only the Store's spare capacity.
        let most = self
            .per_step
            .min(self.customers.store.room_for_jobs() as u32);
        if most == 0 {
            return Ok(Next::Wait);
        }
        let now = self.customers.clock.now();
        let due = self
            .database
            .write()
            .await?
            .lease_failed_links(now, most)
            .await?;
        let ids: Vec<_> = due.iter().flat_map(|id| id.parse()).collect();
        // A relink that fails has been logged, and its lease has set the time of its next try.
        join_all(ids.iter().map(|id| self.customers.relink_by_id(id))).await;
        Ok(Next::Wait)
    }
}

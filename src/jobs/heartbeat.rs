//! What replicas share with each other every few seconds: the time of day, and whether an API has stopped listing
//! purchases.

use std::sync::Arc;

use super::ClockWatch;
use super::step::Next;
use crate::checker::{Checker, EmptyAnswers, VanishedPayer};
use crate::clock::Clock;
use crate::customers::Repository;
use crate::domain::store_key::KeyKind;
use crate::settings::MemoryShares;
use crate::storage::{self, Database};

pub struct Heartbeat {
    pub checker: Arc<Checker>,
    pub database: Arc<Database>,
    pub clock: Clock,
    pub clock_watch: ClockWatch,
    pub repository: Arc<Repository>,
    pub shares: MemoryShares,
}

impl Heartbeat {
    pub async fn step(self: Arc<Self>) -> storage::Result<Next> {
        // The customer cache may use the memory that the cache of payers' keys leaves unused, and shrinks as that one
        // grows.
        let unused = self
            .shares
            .owners
            .saturating_sub(self.checker.owners_bytes());
        self.repository
            .cache()
            .shrink_to(self.shares.customers + unused);
        // Reads poll for writes too. But with no reads, an erased customer would stay in memory, and be served if the
        // database failed.
        let cache = self.repository.cache();
        let is_poll_due = !cache.is_empty() && cache.begin_poll(self.clock.instant());
        self.exchange(is_poll_due).await.map(|()| Next::Wait)
    }

    /// Runs the exchange after a rest or a freeze. It always polls for writes, since monotonic time may not show the
    /// gap.
    pub async fn catch_up(&self) -> storage::Result<()> {
        self.exchange(true).await
    }

    async fn exchange(&self, polls_writes: bool) -> storage::Result<()> {
        // A failure has been logged. It is tried again next time, and must not hold up the rest.
        let _ = self.clock_watch.look(&self.database).await;
        if polls_writes {
            let _ = self
                .repository
                .cache()
                .poll(&self.database, &self.clock)
                .await;
        }
        for kind in KeyKind::ALL {
            self.share(self.checker.empty_answers(kind)).await?;
        }
        Ok(())
    }

    /// Exchanges vanished payers with other replicas through the database. The payers may be spread over the replicas,
    /// and a replica that has just started has seen none.
    async fn share(&self, own: &EmptyAnswers) -> storage::Result<()> {
        let api = own.api().name();
        let now = self.clock.now();
        let mut connection = self.database.read().await?;
        let rows = connection.vanished_payers(api).await?;
        if rows.is_empty() && own.vanished().is_empty() {
            return Ok(());
        }
        if let Some(at) = connection.items_listed_at(api).await? {
            own.note_items_elsewhere(at, now);
        }
        drop(connection);
        let shared: Vec<_> = rows
            .iter()
            .map(|&(payer, at)| VanishedPayer { at, payer })
            .collect();
        own.add(&shared, now);

        let mut connection = self.database.write().await?;
        let last_items_at = own.last_items_at();
        if shared.iter().any(|payer| payer.at <= last_items_at) {
            connection.note_items_listed(api, last_items_at).await?;
        }
        let kept = own.vanished();
        for new in kept.iter().filter(|payer| !shared.contains(payer)) {
            connection
                .add_vanished_payer(api, new.payer, new.at)
                .await?;
        }
        Ok(())
    }
}

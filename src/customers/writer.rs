//! The one writer, which shares transactions among plans.
//!
//! A transaction costs far more than its rows. So one runs at a time, and takes all the plans that have arrived during
//! the one before. A plan that comes alone does not wait.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tokio::time::{Instant, sleep};

use super::transaction::{Commit, Storage, Transaction};
use crate::storage::{Error, Result, unavailable};

const PLANS_PER_TRANSACTION: usize = 200;
/// While plans keep arriving, the next transaction waits this long for more.
const GATHER_FOR: Duration = Duration::from_millis(10);
/// A plan that has waited longer is refused, since the database is not keeping up.
pub(super) const LONGEST_WAIT: Duration = Duration::from_secs(3);

pub(super) struct Writer {
    storage: Arc<Storage>,
    queue: Mutex<VecDeque<Waiting>>,
    /// Held by the task that is emptying the queue.
    turn: Arc<Semaphore>,
}

struct Waiting {
    commit: Arc<Commit>,
    since: Instant,
    reply: oneshot::Sender<Result<()>>,
}

impl Waiting {
    fn finish(self, outcome: Result<()>) {
        // The caller may have gone.
        let _ = self.reply.send(outcome);
    }
}

impl Writer {
    pub fn new(storage: Arc<Storage>) -> Self {
        Self {
            storage,
            queue: Mutex::default(),
            turn: Arc::new(Semaphore::new(1)),
        }
    }

    /// Queues a plan, and waits until it is committed. Fails with `Contended` if another write came first.
    pub async fn commit(self: &Arc<Self>, commit: Arc<Commit>) -> Result<()> {
        let (reply, outcome) = oneshot::channel();
        self.queue.lock().push_back(Waiting {
            commit,
            since: Instant::now(),
            reply,
        });
        // In a task of its own, so that a caller who hangs up does not cancel others' plans.
        if let Ok(turn) = Arc::clone(&self.turn).try_acquire_owned() {
            tokio::spawn(Arc::clone(self).empty_the_queue(turn));
        }
        outcome.await.map_err(|_| unavailable())?
    }

    async fn empty_the_queue(self: Arc<Self>, turn: OwnedSemaphorePermit) {
        loop {
            // If a batch fails, each plan is written alone, so that one bad plan does not fail the others.
            for waiting in self.write(self.take_batch()).await {
                self.write(Vec::from_iter(self.unless_overdue(waiting)))
                    .await;
            }
            let left = match self.queue.lock() {
                // Release the turn with the queue locked, so that the next plan either is seen here or finds the turn
                // free.
                queue if queue.is_empty() => return drop(turn),
                queue => queue.len(),
            };
            if left < PLANS_PER_TRANSACTION {
                sleep(GATHER_FOR).await;
            }
        }
    }

    /// Takes the oldest plans, at most one for each customer. A second plan for a customer fails with `Contended`.
    fn take_batch(&self) -> Vec<Waiting> {
        let mut queue = self.queue.lock();
        let mut batch = Vec::new();
        let mut ids = HashSet::new();
        while batch.len() < PLANS_PER_TRANSACTION
            && let Some(next) = queue.pop_front()
        {
            let rows = &next.commit.rows;
            if rows.iter().any(|row| ids.contains(&row.before.id)) {
                next.finish(Err(Error::Contended));
                continue;
            }
            ids.extend(rows.iter().map(|row| row.before.id.clone()));
            batch.extend(self.unless_overdue(next));
        }
        batch
    }

    fn unless_overdue(&self, waiting: Waiting) -> Option<Waiting> {
        if waiting.since.elapsed() <= LONGEST_WAIT {
            return Some(waiting);
        }
        let cause = "writes arrive faster than it stores them";
        waiting.finish(Err(self.storage.database.failed(cause)));
        None
    }

    /// Writes a batch in one transaction. If writing the rows of several plans fails, it returns the plans, to be tried
    /// one by one.
    async fn write(&self, batch: Vec<Waiting>) -> Vec<Waiting> {
        if batch.is_empty() {
            return batch;
        }
        let commits: Vec<_> = batch.iter().map(|it| Arc::clone(&it.commit)).collect();
        let mut transaction = match Transaction::begin(&self.storage).await {
            Ok(transaction) => transaction,
            Err(error) => return fail(batch, error),
        };
        let outcomes = match transaction.write(&commits).await {
            Ok(outcomes) => outcomes,
            Err(_) if batch.len() > 1 => return batch,
            Err(error) => return fail(batch, error),
        };
        // Not tried again, since a commit whose answer was lost may have happened.
        if let Err(error) = transaction.commit().await {
            return fail(batch, error);
        }
        for (waiting, is_written) in batch.into_iter().zip(outcomes) {
            waiting.finish(is_written.then_some(()).ok_or(Error::Contended));
        }
        Vec::new()
    }
}

fn fail(batch: Vec<Waiting>, error: Error) -> Vec<Waiting> {
    for waiting in batch {
        waiting.finish(Err(error.clone()));
    }
    Vec::new()
}

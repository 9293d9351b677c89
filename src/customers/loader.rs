//! Loading the customers of a crowd's links in shared statements. One that comes alone does not wait.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep_until};

use super::{CustomerId, Repository};
use crate::domain::customer::Customer;
use crate::storage::{Loaded, Result, unavailable};
use crate::telemetry::logging;

/// Between two statements. It is little beside the wait for the Store, which follows.
const SHORTEST_GAP: Duration = Duration::from_millis(10);
const LARGEST_BATCH: usize = 100;

type Waiting = (CustomerId, oneshot::Sender<Result<Arc<Loaded>>>);

pub struct Loader {
    repository: Arc<Repository>,
    queue: Mutex<Queue>,
}

#[derive(Default)]
struct Queue {
    waiting: Vec<Waiting>,
    last_sent_at: Option<Instant>,
}

impl Loader {
    pub fn new(repository: Arc<Repository>) -> Self {
        Self {
            repository,
            queue: Mutex::default(),
        }
    }

    /// As [`Repository::find_to_change`].
    pub(super) async fn find(self: &Arc<Self>, id: &CustomerId) -> Result<Customer> {
        let (reply, loaded) = oneshot::channel();
        {
            let mut queue = self.queue.lock();
            if queue.waiting.is_empty() {
                // In a task of its own, so that a caller who hangs up does not take the others along.
                logging::spawn(Arc::clone(self).load_the_waiting(queue.last_sent_at));
            }
            queue.waiting.push((id.clone(), reply));
        }
        let loaded = loaded.await.map_err(|_| unavailable())??;
        let customer = loaded.get(id).cloned().ok_or_else(unavailable)?;
        self.repository.mended(customer).await
    }

    async fn load_the_waiting(self: Arc<Self>, last_sent_at: Option<Instant>) {
        if let Some(at) = last_sent_at.filter(|at| at.elapsed() < SHORTEST_GAP) {
            sleep_until(at + SHORTEST_GAP).await;
        }
        let emptied = Queue {
            waiting: Vec::new(),
            last_sent_at: Some(Instant::now()),
        };
        let mut waiting = std::mem::replace(&mut *self.queue.lock(), emptied).waiting;
        let mut loads = Vec::new();
        while !waiting.is_empty() {
            loads.push(self.load(waiting.split_off(waiting.len().saturating_sub(LARGEST_BATCH))));
        }
        // Side by side, or with a silent database each would wait for the one before to time out.
        join_all(loads).await;
    }

    async fn load(&self, batch: Vec<Waiting>) {
        let (ids, replies): (Vec<_>, Vec<_>) = batch.into_iter().unzip();
        let loaded = self.repository.find_many(&ids).await.map(Arc::new);
        for reply in replies {
            // The caller may have gone.
            let _ = reply.send(loaded.clone());
        }
    }
}

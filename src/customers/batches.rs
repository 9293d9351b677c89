//! Batching the reads of concurrent requests into shared SQL statements. A request that comes alone does not wait.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, join_all};
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep_until};

use crate::storage::{Result, unavailable};
use crate::telemetry::logging;
use crate::telemetry::request::{self, Backend};

/// The shortest time between two rounds of statements. It is small compared with the wait for the Store.
const SHORTEST_GAP: Duration = Duration::from_millis(10);
const LARGEST_BATCH: usize = 100;

type Fetch<Q, A> = Box<dyn Fn(Vec<Q>) -> BoxFuture<'static, Result<A>> + Send + Sync>;
type Askers<A> = Vec<oneshot::Sender<Result<Arc<A>>>>;

/// Gathers questions of the type `Q`, and fetches one answer `A` to all of them.
pub(super) struct Batches<Q, A> {
    fetch: Fetch<Q, A>,
    /// Each waiting question, and who has asked it. A question that many ask is fetched once.
    waiting: Mutex<BTreeMap<Q, Askers<A>>>,
    last_sent_at: Mutex<Option<Instant>>,
}

impl<Q: Ord + Send + 'static, A: Send + Sync + 'static> Batches<Q, A> {
    pub fn new<F>(fetch: impl Fn(Vec<Q>) -> F + Send + Sync + 'static) -> Arc<Self>
    where
        F: Future<Output = Result<A>> + Send + 'static,
    {
        Arc::new(Self {
            fetch: Box::new(move |questions| fetch(questions).boxed()),
            waiting: Mutex::default(),
            last_sent_at: Mutex::default(),
        })
    }

    /// Returns the answer to the whole batch that `question` was in.
    pub async fn ask(self: &Arc<Self>, question: Q) -> Result<Arc<A>> {
        let _waiting = request::waiting_for(Backend::Database);
        let (reply, answer) = oneshot::channel();
        {
            let mut waiting = self.waiting.lock();
            if waiting.is_empty() {
                // In a task of its own, so that a caller who hangs up does not cancel the batch for the others.
                logging::spawn(Arc::clone(self).answer_the_waiting());
            }
            waiting.entry(question).or_default().push(reply);
        }
        answer.await.map_err(|_| unavailable())?
    }

    async fn answer_the_waiting(self: Arc<Self>) {
        let last_sent_at = *self.last_sent_at.lock();
        if let Some(at) = last_sent_at.filter(|at| at.elapsed() < SHORTEST_GAP) {
            sleep_until(at + SHORTEST_GAP).await;
        }
        *self.last_sent_at.lock() = Some(Instant::now());
        let mut waiting = Vec::from_iter(std::mem::take(&mut *self.waiting.lock()));
        let mut batches = Vec::new();
        while !waiting.is_empty() {
            batches
                .push(self.answer(waiting.split_off(waiting.len().saturating_sub(LARGEST_BATCH))));
        }
        // Concurrently: if the database is silent, each batch would otherwise wait for the one before to time out.
        join_all(batches).await;
    }

    async fn answer(&self, batch: Vec<(Q, Askers<A>)>) {
        let (questions, replies): (Vec<_>, Vec<_>) = batch.into_iter().unzip();
        let answer = (self.fetch)(questions).await.map(Arc::new);
        for reply in replies.into_iter().flatten() {
            // The caller may have gone.
            let _ = reply.send(answer.clone());
        }
    }
}

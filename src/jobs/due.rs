//! What the jobs have yet to do, and waiting while they do it.

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use tokio::time::{sleep, timeout};
use utoipa::ToSchema;

use super::{PendingConsumes, Refunds, Webhook};
use crate::activity::Activity;
use crate::customers::Customers;
use crate::domain::time::{SECOND, Time};
use crate::storage::{self, Database, Queue};
use crate::telemetry::metrics::Metrics;

const POLL: Duration = Duration::from_millis(100);

pub struct DueWork {
    pub activity: Arc<Activity>,
    pub customers: Arc<Customers>,
    pub database: Arc<Database>,
    pub webhooks: Vec<Arc<Webhook>>,
    pub consumes: Arc<PendingConsumes>,
    pub refunds: Option<Arc<Refunds>>,
    /// Whether this replica re-checks customers and retries failed links. False with `jobs.per_second = 0`, which
    /// leaves that work to other replicas.
    pub looks_at_customers: bool,
    pub metrics: Arc<Metrics>,
}

/// The queues of waiting work. They count only the work that this replica would take.
#[derive(Default)]
pub struct Queues {
    customers: Queue,
    links: Queue,
    consumes: Queue,
    deliveries: Queue,
}

#[derive(Serialize, ToSchema)]
#[schema(as = JobsReport)]
pub struct Report {
    /// False if the time ran out while work was still due or under way. If so, call again.
    is_finished: bool,
    done: Done,
    left: Left,
    /// When the next work is due, or null if nothing is waiting. Refunds and retention have no due time.
    #[schema(required)]
    next_due_at: Option<Time>,
}

/// What this replica has done during the call.
#[derive(Serialize, ToSchema)]
#[schema(as = JobsDone)]
struct Done {
    customers: u64,
    keys_renewed: u64,
    deliveries: u64,
    failed_deliveries: u64,
    consumes: u64,
    refunds: u64,
    /// How many calls to Microsoft failed. The log has the causes, and the work is tried again later.
    failed_calls_to_microsoft: u64,
}

/// How much work is still due. Each count stops at 10,000.
#[derive(Serialize, ToSchema)]
#[schema(as = JobsLeft)]
struct Left {
    customers: i64,
    links: i64,
    consumes: i64,
    deliveries: i64,
}

impl Queues {
    pub fn next_due(&self) -> Option<Time> {
        let all = [self.customers, self.links, self.consumes, self.deliveries];
        all.iter().filter_map(|queue| queue.next).min()
    }
}

impl DueWork {
    pub async fn queues(&self) -> storage::Result<Queues> {
        let now = self.customers.clock.now();
        let mut connection = self.database.read().await?;
        let mut queues = Queues {
            consumes: connection
                .consume_queue(now, self.consumes.policy.patience())
                .await?,
            ..Queues::default()
        };
        if self.looks_at_customers {
            let outdated = Queue::of(
                connection.outdated_customers(Queue::MOST_COUNTED).await?,
                now,
            );
            queues.customers = connection.customer_queue(now).await?.and(outdated);
            queues.links = connection.failed_link_queue(now).await?;
        }
        let unsaved = self.customers.unsaved_links.count();
        queues.links = queues
            .links
            .and(Queue::of(unsaved.try_into().unwrap_or(i64::MAX), now));
        for webhook in &self.webhooks {
            queues.deliveries = queues.deliveries.and(webhook.queue(&mut connection).await?);
        }
        Ok(queues)
    }

    /// Keeps a request open until the due work is done or `limit` has passed. It is for a cron job, on a host that
    /// gives the process CPU only during a request. The jobs do the work as usual, under their leases.
    pub async fn run(&self, limit: Duration) -> storage::Result<Report> {
        let before = self.done_so_far();
        let working = async {
            if let Some(refunds) = &self.refunds {
                // A failure has been logged, and must not hold up the rest.
                let _ = refunds.step().await;
            }
            self.hurry_until_none(Queues::next_due).await
        };
        let is_finished = timeout(limit, working).await.ok().transpose()?.is_some();
        let queues = timeout(SECOND, self.queues())
            .await
            .map_err(|_| storage::unavailable())??;
        Ok(Report {
            is_finished,
            done: self.done_so_far().since(&before),
            next_due_at: queues.next_due(),
            left: Left {
                customers: queues.customers.due,
                links: queues.links.due,
                consumes: queues.consumes.due,
                deliveries: queues.deliveries.due,
            },
        })
    }

    /// Waits up to `limit` for the due deliveries to be sent. It is for a replica that is stopping, and may have no
    /// successor for hours.
    pub async fn send_deliveries(&self, limit: Duration) {
        if self.webhooks.is_empty() && self.customers.unsaved_links.count() == 0 {
            return;
        }
        // What is left stays in the database.
        let _ = timeout(
            limit,
            self.hurry_until_none(|queues| queues.deliveries.next),
        )
        .await;
    }

    /// Wakes the jobs, and returns once the work that `next_due` picks is not due and no job is at work.
    async fn hurry_until_none(&self, next_due: fn(&Queues) -> Option<Time>) -> storage::Result<()> {
        self.activity.until_current().await;
        self.activity.hurry();
        loop {
            sleep(POLL).await;
            if self.activity.is_any_job_at_work() {
                continue;
            }
            let next = next_due(&self.queues().await?);
            // A job that has begun meanwhile has leased its work, which then does not show as due.
            if next.is_none_or(|at| at > self.customers.clock.now())
                && !self.activity.is_any_job_at_work()
            {
                return Ok(());
            }
        }
    }

    fn done_so_far(&self) -> Done {
        let metrics = &self.metrics;
        let attempts = |outcome| {
            self.webhooks
                .iter()
                .map(|it| it.attempts(outcome).get())
                .sum()
        };
        let renewals = [("api", "renew"), ("outcome", "ok")];
        let keys_renewed = metrics.upstream_requests.get_or_create(&renewals).get();
        let refunds = metrics
            .refund_messages
            .get_or_create(&[("outcome", "new")])
            .get();
        Done {
            customers: metrics.customer_jobs.get(),
            keys_renewed,
            deliveries: attempts("delivered"),
            failed_deliveries: attempts("failed"),
            consumes: metrics.consume_jobs.get(),
            refunds,
            failed_calls_to_microsoft: metrics.failed_upstream_requests.get(),
        }
    }
}

impl Done {
    fn since(self, before: &Self) -> Self {
        Self {
            customers: self.customers - before.customers,
            keys_renewed: self.keys_renewed - before.keys_renewed,
            deliveries: self.deliveries - before.deliveries,
            failed_deliveries: self.failed_deliveries - before.failed_deliveries,
            consumes: self.consumes - before.consumes,
            refunds: self.refunds - before.refunds,
            failed_calls_to_microsoft: self.failed_calls_to_microsoft
                - before.failed_calls_to_microsoft,
        }
    }
}

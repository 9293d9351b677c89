//! Reading the Clawback queue, which serves every game and sandbox of an Entra app.
//!
//! Reading a message hides it from everyone, and the queue does not let a reader put one back. So each pass hides
//! messages only for as long as it needs to get through the queue, and then leaves the queue to other readers.
//!
//! A message that names nobody here may name somebody in another deployment, so it is left there for an hour.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::activity::Activity;
use crate::clock::Clock;
use crate::domain::problem::Problem;
use crate::domain::time::HOUR;
use crate::microsoft::{MESSAGES_PER_BATCH, Message, Store};
use crate::purchases::{Noted, Purchases, Untraced};
use crate::settings;
use crate::telemetry::metrics::Metrics;
use crate::text;

const SHORTEST_HIDING: Duration = Duration::from_secs(4);
const LONGEST_HIDING: Duration = Duration::from_mins(10);
const LEFT_FOR_OTHERS: Duration = HOUR;

pub struct Refunds {
    pub activity: Arc<Activity>,
    pub purchases: Arc<Purchases>,
    pub store: Arc<Store>,
    pub metrics: Arc<Metrics>,
    pub settings: settings::Refunds,
    /// How long the last pass took, or zero if it left no messages in the queue. It is locked during a pass, since two
    /// passes at once would hide messages from each other.
    pub last_pass: tokio::sync::Mutex<Duration>,
    /// By message id: why this replica has left the message in the queue, and since when.
    pub left: Mutex<HashMap<String, (Handled, std::time::Instant)>>,
    pub clock: Clock,
}

/// What became of a message. It is also the `outcome` label of the metric.
#[derive(Clone, Copy, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Handled {
    New,
    Duplicate,
    Untraced,
    OtherSandbox,
    OtherProduct,
    Unreadable,
    Failed,
}

impl Refunds {
    pub(super) async fn run(self: Arc<Self>) {
        loop {
            // A failure has been logged.
            let pause = self.step().await.unwrap_or(self.settings.poll);
            sleep(pause).await;
        }
    }

    /// Makes one pass through the queue. Returns the pause before the next.
    pub async fn step(&self) -> Result<Duration, Problem> {
        let mut last_pass = self.last_pass.lock().await;
        let hidden_for = (*last_pass * 2).clamp(SHORTEST_HIDING, LONGEST_HIDING);
        let started = Instant::now();
        let left = self.pass(hidden_for).await?;
        let mut took = Duration::ZERO;
        let mut pause = self.settings.poll;
        if left > 0 {
            took = started.elapsed();
            pause = pause.max(2 * hidden_for);
        }
        *last_pass = took;
        // The pause is randomised. If it kept in step with another deployment's, one of the two would always read
        // first.
        Ok(pause.mul_f64(0.75 + fastrand::f64() / 2.0))
    }

    /// Reads until the queue is empty or starts over. Returns how many messages it has left there.
    async fn pass(&self, hidden_for: Duration) -> Result<usize, Problem> {
        let mut left = HashSet::new();
        loop {
            let received = self.store.receive_refunds(hidden_for).await;
            let mut messages = received.map_err(|failure| failure.problem())?;
            let mut is_over = messages.len() < MESSAGES_PER_BATCH;
            messages.retain(|message| !left.contains(&message.message_id));
            is_over |= messages.is_empty();
            for message in messages {
                let handled = self.handle(&message).await.unwrap_or(Handled::Failed);
                self.metrics
                    .refund_messages
                    .get_or_create(&[("outcome", handled.into())])
                    .inc();
                is_over |= matches!(handled, Handled::Failed);
                if !matches!(handled, Handled::New | Handled::Duplicate) {
                    left.insert(message.message_id);
                }
            }
            if is_over {
                self.forget_messages_no_longer_queued(&left);
                return Ok(left.len());
            }
        }
    }

    async fn handle(&self, message: &Message) -> Result<Handled, Problem> {
        let Some(refund) = message.refund() else {
            let message_id = text::excerpt(&message.message_id, 64);
            tracing::warn!(
                message_id,
                "a message in the Clawback queue cannot be read, and is left there"
            );
            return Ok(Handled::Unreadable);
        };
        if !self.store.is_of_our_sandbox(&refund) {
            return Ok(Handled::OtherSandbox);
        }
        let now = self.clock.instant();
        let earlier = self.left.lock().get(&message.message_id).copied();
        let since = earlier.map_or(now, |(_, since)| since);
        let has_waited = now.duration_since(since) >= LEFT_FOR_OTHERS;
        // The queue is read during a rest too. Only a message that is new, or has waited its hour, ends the rest.
        let _turn = match earlier {
            Some((why, _)) if !(has_waited && matches!(why, Handled::Untraced)) => {
                match self.activity.try_turn() {
                    Some(turn) => turn,
                    None => return Ok(why),
                }
            }
            _ => {
                self.activity.until_current().await;
                self.activity.turn().await
            }
        };
        let leave = |why| {
            self.left
                .lock()
                .insert(message.message_id.clone(), (why, since));
            Ok(why)
        };
        if self.settings.shared && !self.purchases.knows_product_of(&refund).await? {
            return leave(Handled::OtherProduct);
        }
        let untraced = if has_waited {
            Untraced::AnnounceWithoutCustomer
        } else {
            Untraced::Wait
        };
        let handled = match self.purchases.note_refund(&refund, untraced).await? {
            Noted::Announced => Handled::New,
            Noted::AnnouncedBefore => Handled::Duplicate,
            Noted::Waiting => return leave(Handled::Untraced),
        };
        let deleted = self.store.delete_refund(message).await;
        deleted.map_err(|failure| failure.problem())?;
        Ok(handled)
    }

    /// Forgets the messages that this pass did not see, once they are two hours old. Not sooner, since another reader
    /// may only be hiding them.
    fn forget_messages_no_longer_queued(&self, left: &HashSet<String>) {
        let now = self.clock.instant();
        let may_be_queued = |id: &String, (_, since): &mut (_, _)| {
            left.contains(id) || now.duration_since(*since) < 2 * LEFT_FOR_OTHERS
        };
        self.left.lock().retain(may_be_queued);
    }
}

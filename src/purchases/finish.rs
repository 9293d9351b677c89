//! Bringing to an end the consumes that no caller repeats.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use super::Purchases;
use super::ledger::FIRST_REPEAT_AFTER;
use crate::domain::consume::{Finding, LONGEST_DOUBT};
use crate::domain::problem::Problem;
use crate::domain::time::{HOUR, Time};
use crate::storage::retrying;

pub const CONSUMES_AT_ONCE: usize = 32;

/// What the job does about a consume whose outcome is unknown.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Unattended {
    /// Send it again, to learn its outcome.
    Repeat,
    /// Never send it again, and abandon it once it is old. This is for a studio that credits its wallet from replies,
    /// and so would never hear of what the job spent.
    AbandonWhenOld,
}

impl Unattended {
    /// How long the job leaves a sent consume to its caller, counted from the consume's start.
    pub fn patience(self) -> Duration {
        match self {
            Self::Repeat => Duration::ZERO,
            Self::AbandonWhenOld => LONGEST_DOUBT,
        }
    }
}

impl Purchases {
    /// Makes an attempt at each of a batch of due consumes, and returns how many there were.
    pub async fn finish_pending_consumes(
        self: &Arc<Self>,
        policy: Unattended,
    ) -> Result<usize, Problem> {
        let now = self.clock.now();
        let sent_before = match policy {
            Unattended::Repeat => Time::NEVER,
            Unattended::AbandonWhenOld => now - LONGEST_DOUBT,
        };
        let mut connection = self.database.begin().await?;
        let most = CONSUMES_AT_ONCE.min(self.store.room_for_jobs());
        let due = connection
            .due_consumes(now, sent_before, most as i64)
            .await?;
        for (id, _, begun_at) in &due {
            let wait = (now.since(*begun_at) / 2).clamp(FIRST_REPEAT_AFTER, HOUR);
            connection.postpone_consume(id, now + wait).await?;
        }
        connection.commit().await?;
        self.metrics.consume_jobs.inc_by(due.len() as u64);
        // A failure has been logged, and the consume is due again later.
        join_all(
            due.iter()
                .map(|(id, customer, _)| self.finish_one(id, customer, policy)),
        )
        .await;
        Ok(due.len())
    }

    async fn finish_one(
        self: &Arc<Self>,
        id: &str,
        customer: &str,
        policy: Unattended,
    ) -> Result<(), Problem> {
        let customer = customer.parse()?;
        let reopening = || self.reopen_consume(&customer, id);
        let Some(record) = retrying(reopening).await? else {
            return Ok(());
        };
        let finding = match (&record.source, policy) {
            (None, _) => return Ok(retrying(|| self.withdraw(&record)).await?),
            (Some(source), Unattended::Repeat) => self.send_again(&record, source).await?.0,
            (Some(_), Unattended::AbandonWhenOld) => Finding::Nothing,
        };
        self.settle_or_keep_trying(record, finding).await?;
        Ok(())
    }
}

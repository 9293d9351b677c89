//! Verdicts by customer id: from the stored records if they will do, and else from the Store.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::{StreamExt, stream};
use secrecy::ExposeSecret;

use super::announce::Outlook;
use super::ledger::Ledger;
use super::{Customer, CustomerId, Customers, unknown_customer};
use crate::checker::{Ask, Inquiry, News};
use crate::logging;
use crate::microsoft::{KeyDigest, StoreKey};
use crate::problem::Problem;
use crate::storage::{self, retrying};
use crate::time::Time;
use crate::verdict::Decisions;

/// Customers of one batch who may be waiting for the Store at once.
const BATCH_CONCURRENCY: usize = 25;

pub type Answer<'a> = Result<Decisions<'a>, Problem>;

impl Customers {
    pub async fn read<'a>(self: &'a Arc<Self>, id: &CustomerId, ask: Ask<'a>) -> Answer<'a> {
        let now = self.now();
        if self.recent.begin_poll(now) {
            tokio::spawn(Arc::clone(self).poll_writes(now));
        }
        if let Some(decisions) = self.read_recent(id, ask, now) {
            return Ok(decisions);
        }
        // Boxed, so that the common case above does not carry this one's large future.
        let mut answers = Box::pin(self.read_many(std::slice::from_ref(id), ask)).await?;
        answers
            .remove(id)
            .unwrap_or_else(|| Err(unknown_customer()))
    }

    /// The decisions, if they need neither the database nor the Store.
    fn read_recent<'a>(
        &'a self,
        id: &CustomerId,
        ask: Ask<'a>,
        now: Time,
    ) -> Option<Decisions<'a>> {
        let customer = self
            .recent
            .get(id, now)
            .filter(|customer| !self.needs_marking(customer, now))?;
        let inquiry = self.inquiry(&customer, ask);
        let decisions = inquiry.due().is_empty().then(|| inquiry.decide())?;
        let is_old_news = |(_, decision): &(_, Result<_, _>)| {
            decision
                .as_ref()
                .is_ok_and(|it| !customer.state.is_news(it))
        };
        decisions.iter().all(is_old_news).then(|| {
            inquiry.count(&[]);
            decisions
        })
    }

    /// Two statements at most, unless some customer's records are old or their verdict has changed.
    pub async fn read_many<'a>(
        self: &'a Arc<Self>,
        ids: &[CustomerId],
        ask: Ask<'a>,
    ) -> Result<BTreeMap<CustomerId, Answer<'a>>, Problem> {
        let now = self.now();
        let tickets: BTreeMap<_, _> = ids
            .iter()
            .map(|id| (id, self.recent.ticket(id, now)))
            .collect();
        let names: Vec<_> = tickets.keys().map(|id| id.as_str()).collect();
        let mut rows = self
            .database
            .read()
            .await?
            .customers(&names, self.slots())
            .await?;
        let mut answers = BTreeMap::new();
        let mut found = Vec::new();
        for (id, ticket) in tickets {
            let row = rows.remove(id.as_str()).ok_or_else(unknown_customer);
            match row.and_then(|row| Customer::from_row(id, row)) {
                Ok(customer) => found.push((ticket, customer)),
                Err(problem) => _ = answers.insert(id.clone(), Err(problem)),
            }
        }
        let unmarked = found
            .iter()
            .filter(|(_, customer)| self.needs_marking(customer, now));
        let unmarked: Vec<_> = unmarked.map(|(_, customer)| customer.id.as_str()).collect();
        if !unmarked.is_empty() {
            self.database
                .write()
                .await?
                .mark_used(&unmarked, now)
                .await?;
        }
        let answer = |(ticket, customer): (_, Customer)| async move {
            let id = customer.id.clone();
            let answer = self
                .consult(customer, ask)
                .await
                .map(|(customer, inquiry)| {
                    // Marking passes over locked rows, so only the next load shows whether it happened.
                    if !self.needs_marking(&customer, now) {
                        self.recent.keep(ticket, customer);
                    }
                    inquiry.decide()
                });
            (id, answer)
        };
        answers.extend(
            stream::iter(found)
                .map(answer)
                .buffer_unordered(BATCH_CONCURRENCY)
                .collect::<Vec<_>>()
                .await,
        );
        Ok(answers)
    }

    /// Learns whom other replicas have changed. While this fails, reads go to the database themselves.
    pub async fn poll_writes(self: Arc<Self>, now: Time) -> storage::Result<()> {
        let totals = self.database.read().await?.write_totals().await?;
        self.recent.end_poll(&totals, now);
        Ok(())
    }

    fn needs_marking(&self, customer: &Customer, now: Time) -> bool {
        now.since(customer.used_at) >= self.use_precision()
    }

    /// What a write answers with. The write has happened, so nothing that fails here may make it look as if not.
    pub(super) async fn after_write<'a>(
        self: &'a Arc<Self>,
        customer: Customer,
        ask: Ask<'a>,
    ) -> Decisions<'a> {
        let consulted = self.consult(customer.clone(), ask).await;
        consulted
            .map_or_else(|_| self.inquiry(&customer, ask), |(_, inquiry)| inquiry)
            .decide()
    }

    /// Asks the Store where `ask` needs it, and stores what follows from that.
    pub(super) async fn consult<'a>(
        self: &'a Arc<Self>,
        customer: Customer,
        ask: Ask<'a>,
    ) -> Result<(Customer, Inquiry<'a>), Problem> {
        let mut inquiry = self.inquire(&customer, ask).await?;
        let news = inquiry.news();
        let as_of = inquiry.started;
        for load in inquiry.take_unfinished() {
            let customers = Arc::clone(self);
            let id = customer.id.clone();
            logging::spawn(async move { customers.learn(&id, &[load.await], as_of).await.is_ok() });
        }
        if self.is_settled(&customer, &news, as_of) {
            return Ok((customer, inquiry));
        }
        let customer = self.learn(&customer.id, &news, as_of).await?;
        inquiry.claimed = customer.claimed();
        Ok((customer, inquiry))
    }

    /// Asks the Store where `ask` needs it.
    pub(super) async fn inquire<'a>(
        &'a self,
        customer: &Customer,
        ask: Ask<'a>,
    ) -> Result<Inquiry<'a>, Problem> {
        let mut inquiry = self.inquiry(customer, ask);
        let due = inquiry.due();
        inquiry.count(&due);
        if !due.is_empty() {
            inquiry.load(self.unseal(&customer.id, &due).await?).await;
        }
        Ok(inquiry)
    }

    fn inquiry<'a>(&'a self, customer: &Customer, ask: Ask<'a>) -> Inquiry<'a> {
        let mut inquiry = Inquiry::new(&self.checker, ask);
        let now = inquiry.started;
        inquiry.claimed = customer.claimed();
        for key in &customer.state.keys {
            if key.is_dead(now) {
                inquiry.add_reading(key.reading(&self.checker, now, now));
            } else {
                inquiry.add_key(
                    key.digest,
                    key.kind,
                    key.snapshot.as_ref(),
                    key.rejected_since.is_some(),
                );
            }
        }
        if let Some(grants) = customer.state.grants_reading(now) {
            inquiry.add_reading(grants);
        }
        inquiry
    }

    /// Those of the customer's keys that are among `digests`.
    pub(super) async fn unseal(
        &self,
        id: &CustomerId,
        digests: &[KeyDigest],
    ) -> Result<Vec<StoreKey>, Problem> {
        let secrets = self.database.read().await?.secrets(id.as_str()).await?;
        let texts = secrets
            .iter()
            .map(ExposeSecret::expose_secret)
            .filter(|text| digests.contains(&KeyDigest::of(text)));
        texts
            .map(|text| StoreKey::parse(text).map_err(Problem::internal))
            .collect()
    }

    /// Whether a transaction would change nothing.
    fn is_settled(&self, customer: &Customer, news: &[News], as_of: Time) -> bool {
        let rules = &self.checker.rules;
        let now = self.now();
        let mut trial = customer.clone();
        trial.state.learn(news, rules, as_of, now);
        trial.state.bury(rules, now);
        let outlook = Outlook::new(&trial, &self.checker, as_of, now);
        trial.state.announce(&outlook);
        // A read ends a lapse, and with it the pause in renewals.
        trial.state == customer.state
            && !self.has_open_claim(customer, now)
            && !self.is_lapsing(customer, now)
    }

    async fn learn(
        &self,
        id: &CustomerId,
        news: &[News],
        as_of: Time,
    ) -> Result<Customer, Problem> {
        let transaction = || async {
            let mut ledger = Ledger::begin(self, as_of).await?;
            let mut locked = ledger.lock(id).await?;
            locked
                .customer
                .state
                .learn(news, &self.checker.rules, as_of, ledger.now);
            ledger.close(locked).await
        };
        Ok(retrying(transaction).await?)
    }
}

//! Customers: their keys, claims and grants, and the events that announce their verdicts.
//!
//! `keys`, `announce` and `schedule` are pure functions of the stored `state`. Every write goes through a `ledger`,
//! which applies them. The other files are one operation each.

mod admin;
mod announce;
mod attempt;
mod claims;
mod consume;
mod events;
mod id;
mod keys;
mod ledger;
mod link;
mod read;
mod recent;
mod recheck;
mod refunds;
mod schedule;
mod state;
mod subscriptions;
mod view;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use admin::Actor;
pub use consume::{Consumed, Consumption};
pub use events::{Cursor, Event, Feed};
pub use id::CustomerId;
use recent::Recent;
use smol_str::SmolStr;
use state::State;
pub use view::{Explained, KeyView, View};

use crate::checker::Checker;
use crate::problem::{Code, Problem};
use crate::settings::{self, Settings};
use crate::storage::{self, Claim, CustomerRow, Database, Session};
use crate::time::Time;

pub struct Customers {
    pub checker: Arc<Checker>,
    database: Arc<Database>,
    recent: Recent,
    sharing: settings::Sharing,
    lapse_after: std::time::Duration,
    webhooks: Vec<SmolStr>,
}

#[derive(Clone)]
struct Customer {
    id: CustomerId,
    /// When it was last linked or read.
    used_at: Time,
    due_at: Option<Time>,
    state: State,
    purchases: BTreeMap<String, Claim>,
}

impl Customers {
    pub fn new(settings: &Settings, checker: Arc<Checker>, database: Arc<Database>) -> Self {
        Self {
            checker,
            database,
            recent: Recent::default(),
            sharing: settings.sharing,
            lapse_after: settings.jobs.lapse_after,
            webhooks: settings.webhook_names(),
        }
    }

    fn now(&self) -> Time {
        self.checker.clock.now()
    }

    /// How many customers may hold one purchase; 0 is no limit.
    fn slots(&self) -> i64 {
        self.sharing.max_customers.into()
    }

    async fn load(&self, id: &CustomerId) -> Result<Customer, Problem> {
        self.find(&mut self.database.read().await?, id)
            .await?
            .ok_or_else(unknown_customer)
    }

    async fn find(
        &self,
        session: &mut Session,
        id: &CustomerId,
    ) -> storage::Result<Option<Customer>> {
        let row = session
            .customers(&[id.as_str()], self.slots())
            .await?
            .into_values()
            .next();
        Ok(row.map(|row| Customer::from_row(id, row)).transpose()?)
    }
}

impl Customer {
    fn from_row(
        id: &CustomerId,
        CustomerRow {
            used_at,
            due_at,
            state,
            purchases,
        }: CustomerRow,
    ) -> Result<Self, Problem> {
        let state = serde_json::from_str(&state).map_err(Problem::internal)?;
        Ok(Self {
            id: id.clone(),
            used_at,
            due_at,
            state,
            purchases,
        })
    }
}

fn unknown_customer() -> Problem {
    Code::UnknownCustomer.because(
        "Nothing is held under this id. Link the customer's keys, or grant them something.",
    )
}

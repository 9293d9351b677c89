//! The shared state that every route and console page is given.

use std::sync::Arc;
use std::time::Duration;

use smol_str::SmolStr;

use super::access::{Authenticator, Limits, Staff};
use super::{Launches, Lifecycle, WebhookNames};
use crate::activity::Activity;
use crate::analytics::Reports;
use crate::catalogue::CatalogueInForce;
use crate::checker::Checker;
use crate::clock::Clock;
use crate::customers::Customers;
use crate::directory::Directory;
use crate::domain::time::Time;
use crate::gate::Gate;
use crate::jobs::DueWork;
use crate::microsoft::Store;
use crate::purchases::Purchases;
use crate::storage::Database;
use crate::telemetry::metrics::Metrics;
use crate::tokens::SigningKeys;

pub struct Parts {
    pub environment: SmolStr,
    /// How long a request's body may take to arrive.
    pub body_timeout: Duration,
    /// How long events, and the ids of erased customers, are kept.
    pub retention: Duration,
    pub webhooks: WebhookNames,

    pub authenticator: Authenticator,
    pub staff: Option<Staff>,
    pub limits: Limits,
    pub lifecycle: Lifecycle,
    pub activity: Arc<Activity>,
    pub due_work: Arc<DueWork>,
    pub launches: Launches,
    pub metrics: Arc<Metrics>,
    pub clock: Clock,

    pub store: Arc<Store>,
    pub checker: Arc<Checker>,
    pub reports: Arc<Reports>,
    pub database: Arc<Database>,
    pub catalogue: Arc<CatalogueInForce>,
    pub signing_keys: Arc<SigningKeys>,
    pub customers: Arc<Customers>,
    pub gate: Gate,
    pub purchases: Arc<Purchases>,
    pub directory: Arc<Directory>,
}

impl Parts {
    pub fn now(&self) -> Time {
        self.clock.now()
    }
}

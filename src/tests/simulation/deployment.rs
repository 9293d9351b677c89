//! The replicas, their jobs, and the versions of the settings that an operator rolls out.

use std::sync::Arc;

use tokio::task::JoinSet;

use super::store::{DLC, EXTRA, FAMILY_PLAN, Kind, MONTHLY};
use crate::clock::Clock;
use crate::tests::{Rig, World, eventually};

/// An entitlement's name, and what grants it.
pub type Definition = (&'static str, &'static [&'static str]);

/// What each version of the catalogue comes to. Each follows the one before.
pub const VERSIONS: [&[Definition]; 4] = [
    &[("pro", &[MONTHLY])],
    &[("pro", &[MONTHLY]), ("dlc", &[DLC])],
    &[
        ("pro", &[MONTHLY]),
        ("plus", &[FAMILY_PLAN]),
        ("dlc", &[DLC]),
        ("extra", &[EXTRA]),
        ("any", &[MONTHLY, EXTRA]),
    ],
    &[
        ("premium", &[MONTHLY, FAMILY_PLAN]),
        ("pro", &[MONTHLY, FAMILY_PLAN]),
        ("plus", &[MONTHLY, FAMILY_PLAN]),
        ("dlc", &[DLC]),
        ("extra", &[EXTRA]),
        ("any", &[MONTHLY, FAMILY_PLAN, EXTRA]),
    ],
];
/// The version in which `pro` and `plus` have become `premium`.
pub const MERGED: usize = 3;

/// The settings of a version.
pub fn entitlements(version: usize) -> String {
    let pro = format!("pro.subscriptions = ['{MONTHLY}']");
    let dlc = format!("dlc.products = ['{DLC}']");
    let extra =
        format!("extra = {{ products = ['{EXTRA}'], includes = ['any'] }}\nany.products = []");
    let tables = match version {
        0 => pro,
        1 => format!("{pro}\n{dlc}"),
        2 => format!("{pro}\npro.includes = ['any']\nplus.subscriptions = ['{FAMILY_PLAN}']\n{dlc}\n{extra}"),
        _ => format!(
            "premium = {{ subscriptions = ['{MONTHLY}', '{FAMILY_PLAN}'], formerly = ['pro', 'plus'], includes = ['any'] }}
             {dlc}\n{extra}"
        ),
    };
    format!("[entitlements]\n{tables}\n")
}

pub fn is_listed(version: usize, product: &str) -> bool {
    let mut lists = VERSIONS[version].iter();
    lists.any(|(_, products)| products.contains(&product))
}

pub fn needs_key(version: usize, kind: Kind) -> bool {
    let mut products = VERSIONS[version].iter().flat_map(|(_, products)| *products);
    products.any(|product| Kind::of(product) == kind)
}

pub struct Replica {
    pub rig: Rig,
    /// The version that it answers by.
    pub version: usize,
    pub clock: Clock,
}

/// A step that fails is simply taken again, as in the jobs' own loops.
impl Replica {
    pub async fn start(world: &Arc<World>, version: usize, settings: &str, clock: Clock) -> Self {
        let rig = world.replica_defining(settings, clock.clone()).await;
        // The clock must not jump while its first token is on the way.
        let has_asked_entra = async || {
            let metrics = rig.admin("GET /metrics").await.text;
            metrics.contains("api=\"entra\",outcome")
        };
        eventually("it has asked for a token", has_asked_entra).await;
        Self {
            rig,
            version,
            clock,
        }
    }

    pub async fn heartbeat(&self) {
        let _ = self.rig.app.jobs.heartbeat.clone().step().await;
    }

    /// Says how many customers were due.
    pub async fn recheck(&self) -> u32 {
        let mut running = JoinSet::new();
        let count = self.rig.app.jobs.rechecks.step(100, &mut running).await;
        running.join_all().await;
        count.unwrap_or(0)
    }

    pub async fn save_failed_links(&self) {
        let _ = self.rig.app.jobs.failed_links.clone().save().await;
    }

    pub async fn retry_failed_links(&self) {
        self.save_failed_links().await;
        let _ = self.rig.app.jobs.failed_links.clone().try_again().await;
    }

    pub async fn read_refunds(&self) {
        let _ = self.rig.app.jobs.refunds.as_ref().unwrap().step().await;
    }

    pub async fn finish_consumes(&self) {
        let _ = self.rig.app.jobs.consumes.clone().step().await;
    }

    pub async fn deliver(&self) {
        let webhook = &self.rig.app.jobs.webhooks[0];
        let _ = webhook.catch_up().await;
        let mut running = JoinSet::new();
        let _ = webhook.step(&mut running).await;
        running.join_all().await;
    }
}

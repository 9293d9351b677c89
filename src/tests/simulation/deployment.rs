//! Two replicas, and the versions of the settings that an operator rolls out.

use std::sync::Arc;

use super::store::{DLC, EXTRA, FAMILY_PLAN, Kind, MONTHLY};
use crate::tests::{Rig, World, json};

/// An entitlement's name, and what grants it.
pub type Definition = (&'static str, &'static [&'static str]);

/// Each follows the one before. The last renames `pro`.
pub const VERSIONS: [&[Definition]; 4] = [
    &[("pro", &[MONTHLY])],
    &[("pro", &[MONTHLY]), ("dlc", &[DLC])],
    &[
        ("pro", &[MONTHLY, FAMILY_PLAN]),
        ("dlc", &[DLC]),
        ("extra", &[EXTRA]),
        ("any", &[MONTHLY, EXTRA]),
    ],
    &[
        ("premium", &[MONTHLY, FAMILY_PLAN]),
        ("pro", &[MONTHLY, FAMILY_PLAN]),
        ("dlc", &[DLC]),
        ("extra", &[EXTRA]),
        ("any", &[MONTHLY, EXTRA]),
    ],
];

fn entitlements(version: usize) -> String {
    let is_renamed = VERSIONS[version].iter().any(|(name, _)| *name == "premium");
    let mut tables = String::new();
    for (name, products) in VERSIONS[version] {
        if is_renamed && *name == "pro" {
            continue;
        }
        let of_kind = |kind| {
            json!(
                products
                    .iter()
                    .filter(|it| Kind::of(it) == kind)
                    .collect::<Vec<_>>()
            )
        };
        tables += &format!("[entitlements.{name}]\n");
        tables += &format!("subscriptions = {}\n", of_kind(Kind::Purchase));
        tables += &format!("products = {}\n", of_kind(Kind::Collections));
        if *name == "premium" {
            tables += "formerly = ['pro']\n";
        }
    }
    tables
}

pub struct Replica {
    pub rig: Rig,
    pub version: usize,
}

impl Replica {
    pub async fn start(world: &Arc<World>, version: usize, skew_seconds: i64) -> Self {
        let clock = world.clock.skewed(skew_seconds);
        let rig = world.replica_defining(&entitlements(version), clock).await;
        Self { rig, version }
    }
}

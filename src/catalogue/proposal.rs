//! Comparing the settings' catalogue with the one in force, for startup, the doctor and `entitled apply`.

use std::collections::BTreeSet;

use humantime::format_duration;

use super::Impact;
use super::impact::may_take_access;
use crate::domain::time::Time;
use crate::domain::verdict::{Catalogue, Rulebook};
use crate::storage::{Database, Result};

const NOT_IN_FORCE: &str =
    "The entitlements in these settings are not in force, and the stored ones are";

pub struct Proposal<'a> {
    database: &'a Database,
    new: &'a Rulebook,
    /// The rules in force. `None` if the database has had no catalogue yet, or the stored one is damaged.
    pub old: Option<Rulebook>,
    /// The number of the catalogue in force. It is 0 until one has been published.
    pub number: i64,
}

impl<'a> Proposal<'a> {
    pub async fn new(database: &'a Database, new: &'a Rulebook) -> Result<Self> {
        let mut connection = database.read().await?;
        let number = connection.in_force().await?.catalogue;
        let old = connection.catalogue(number, &new.catalogue).await?;
        Ok(Self {
            database,
            new,
            old: old.map(|old| new.under(old, Some(number))),
            number,
        })
    }

    pub fn is_a_change(&self) -> bool {
        self.number == 0 || !self.differences().is_empty()
    }

    /// A line for each setting that is removed (`-`) or added (`+`).
    pub fn differences(&self) -> Vec<String> {
        let old = self.old.as_ref().map(|old| settings_of(&old.catalogue));
        let (old, new) = (old.unwrap_or_default(), settings_of(&self.new.catalogue));
        let sign = |line| if old.contains(line) { '-' } else { '+' };
        let lines = old.symmetric_difference(&new);
        lines.map(|line| format!("{} {line}", sign(line))).collect()
    }

    pub async fn impact(&self, now: Time) -> Result<Impact> {
        match &self.old {
            Some(old) => Impact::count(self.database, old, self.new, now).await,
            None => Ok(Impact::default()),
        }
    }

    /// Why the new catalogue must not be published at startup, and what to do instead. `None` if it may be.
    pub async fn objection_at_a_start(&self, now: Time) -> Result<Option<String>> {
        let Some(old) = self.old.as_ref().filter(|_| self.is_a_change()) else {
            return Ok(None);
        };
        // Otherwise a replica that restarts with old settings would undo a later change.
        if self
            .database
            .read()
            .await?
            .has_had(&self.new.catalogue)
            .await?
        {
            return Ok(Some(format!(
                "{NOT_IN_FORCE}, which came later. To go back to these, run `entitled apply`."
            )));
        }
        if !may_take_access(old, self.new) {
            return Ok(None);
        }
        let losses = self.impact(now).await?.losses();
        Ok((!losses.is_empty()).then(|| {
            format!(
                "{NOT_IN_FORCE}: {}. If that is meant, run `entitled apply --allow-losses`.",
                losses.join("; ")
            )
        }))
    }

    /// Puts the new catalogue in force, and returns its number. Fails with `Contended` if another catalogue has been
    /// published meanwhile.
    pub async fn publish(&self) -> Result<i64> {
        let mut connection = self.database.begin().await?;
        let number = connection.publish(&self.new.catalogue, self.number).await?;
        connection.commit().await?;
        Ok(number)
    }
}

/// The contents of `catalogue`, one line per value, under the names that the settings use.
fn settings_of(catalogue: &Catalogue) -> BTreeSet<String> {
    let mut lines = BTreeSet::from([
        catalogue.deployment.to_string(),
        format!(
            "policy.renewal_leeway: {}",
            format_duration(catalogue.renewal_leeway)
        ),
        format!("policy.lease: {}", format_duration(catalogue.lease)),
        format!("sharing.max_customers: {}", catalogue.max_customers),
    ]);
    for (name, it) in &catalogue.entitlements {
        let table = format!("entitlements.{name}");
        lines.extend(
            it.subscriptions
                .iter()
                .map(|id| format!("{table}.subscriptions: {id}")),
        );
        lines.extend(
            it.products
                .iter()
                .map(|id| format!("{table}.products: {id}")),
        );
        lines.extend(
            it.formerly
                .iter()
                .map(|name| format!("{table}.formerly: {name}")),
        );
        lines.extend(
            it.includes
                .iter()
                .map(|name| format!("{table}.includes: {name}")),
        );
        lines.extend(
            it.product_trials
                .then(|| format!("{table}.product_trials: true")),
        );
        lines.insert(table);
    }
    lines
}

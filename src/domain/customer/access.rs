//! What a customer has or may yet get under some catalogue, for comparing two catalogues.

use std::collections::{BTreeMap, BTreeSet};

use smol_str::SmolStr;

use super::{State, purchase_name};
use crate::domain::time::Time;
use crate::domain::verdict::{Record, Rulebook, Source, UntilBasis};

/// A customer's hold on one entitlement.
#[derive(Clone)]
pub struct Access {
    pub is_yes: bool,
    /// When the access ends at the latest. A record that renews, is on hold or is leased has no end.
    ends: Time,
    /// The Store ID or grant that lasts longest.
    pub by: SmolStr,
}

impl Access {
    fn by(record: &Record, rules: &Rulebook, now: Time) -> Self {
        let standing = record.standing(&rules.policy, now, now).ok();
        let with_an_end = standing
            .filter(|it| it.status.is_live() && !it.will_renew && it.basis == UntilBasis::Date);
        Self {
            is_yes: standing.is_some_and(|it| it.status.grants()),
            ends: with_an_end.map_or(Time::NEVER, |it| it.until),
            by: record.product_id.clone(),
        }
    }

    fn add(&mut self, other: &Self) {
        self.is_yes |= other.is_yes;
        if other.ends > self.ends {
            (self.ends, self.by) = (other.ends, other.by.clone());
        }
    }

    pub fn is_as_good_as(&self, other: &Self) -> bool {
        self.is_yes >= other.is_yes && self.ends >= other.ends
    }
}

impl State {
    /// The customer's access to each entitlement, from records of any age.
    /// The purchases named in `without` do not count.
    pub fn access(
        &self,
        rules: &Rulebook,
        without: &BTreeSet<String>,
        now: Time,
    ) -> BTreeMap<SmolStr, Access> {
        let mut all = BTreeMap::new();
        let mut add = |name: &SmolStr, access: &Access| {
            all.entry(name.clone())
                .or_insert(access.clone())
                .add(access);
        };

        let counts = |record: &&Record| {
            let id = record.purchase_id.as_deref();
            id.is_none_or(|id| !without.contains(&purchase_name(id)))
        };
        for key in self
            .keys()
            .filter(|key| key.snapshot_in(rules.scope.realm).is_some())
        {
            for record in key.live_records(rules, now).filter(counts) {
                let access = Access::by(record, rules, now);
                for entitlement in rules.entitlements_of(key.kind.source(), record) {
                    add(&entitlement.name, &access);
                }
            }
        }

        for record in self.grants.iter().flat_map(|grant| grant.records(rules)) {
            let access = Access {
                by: "a grant".into(),
                ..Access::by(&record, rules, now)
            };
            for entitlement in &rules.entitlements {
                if access.is_yes && entitlement.lists(Source::Grant, &record) {
                    add(&entitlement.name, &access);
                }
            }
        }
        all
    }
}

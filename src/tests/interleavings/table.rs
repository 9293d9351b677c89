//! What the database does for the core: it keeps rows, and commits a plan only if no revision has moved.

use std::collections::BTreeMap;

use crate::domain::customer::{Customer, CustomerId, Edit, Plan};
use crate::domain::events::EventDetail;
use crate::domain::time::Time;
use crate::domain::verdict::Rulebook;

pub struct Table {
    pub rules: Rulebook,
    pub rows: BTreeMap<CustomerId, Customer>,
    pub erasures: BTreeMap<CustomerId, Time>,
    pub events: Vec<(CustomerId, EventDetail)>,
    last_revision: i64,
    checks_revisions: bool,
}

impl Table {
    pub fn new(rules: Rulebook, checks_revisions: bool) -> Self {
        Self {
            rules,
            rows: BTreeMap::new(),
            erasures: BTreeMap::new(),
            events: Vec::new(),
            last_revision: 0,
            checks_revisions,
        }
    }

    pub fn holders(&self, purchase: &str) -> Vec<&Customer> {
        self.rows
            .values()
            .filter(|row| row.state.slots.contains_key(purchase))
            .collect()
    }

    pub fn load(&self, id: &CustomerId, now: Time) -> Customer {
        let row = self.rows.get(id).cloned();
        let mut customer = row.unwrap_or(Customer::new(id.clone(), now));
        customer.erased_at = self.erasures.get(id).copied();
        customer.waiting_for = customer.unheld_purchases(&self.rules, now);
        customer.waiting_for.retain(|purchase| {
            self.holders(purchase)
                .iter()
                .any(|holder| !holder.state.slots[purchase].is_freed)
        });
        customer
    }

    /// False if another write has come first.
    pub fn commit(&mut self, plan: Plan, now: Time) -> bool {
        let mut rows = self.rows.clone();
        for Edit { before, after, .. } in &plan.edits {
            let stored = self.load(&before.id, now);
            let has_moved =
                (stored.revision, stored.erased_at) != (before.revision, before.erased_at);
            if has_moved && self.checks_revisions {
                return false;
            }
            self.last_revision += 1;
            let revision = Some(self.last_revision);
            match after {
                Some(after) => rows.insert(
                    after.id.clone(),
                    Customer {
                        revision,
                        ..after.clone()
                    },
                ),
                None => rows.remove(&before.id),
            };
        }
        let mut slots: Vec<_> = rows
            .values()
            .flat_map(|row| row.state.slots.keys())
            .collect();
        slots.sort();
        if slots.windows(2).any(|pair| pair[0] == pair[1]) {
            return false;
        }
        self.rows = rows;
        for edit in plan.edits.iter().filter(|edit| edit.is_erasure) {
            self.erasures.insert(edit.before.id.clone(), now);
        }
        self.events.extend(plan.events);
        true
    }
}

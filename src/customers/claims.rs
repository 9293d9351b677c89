//! One Store account can make keys for any number of customers, so only so many of them may hold its purchases.

use std::collections::BTreeSet;
use std::time::Duration;

use smol_str::SmolStr;

use super::ledger::Ledger;
use super::{Customer, Customers};
use crate::storage::{Claim, Holder, Result};
use crate::time::{HOUR, Time};
use crate::verdict::{Record, Rulebook};

/// How purchases are named in the database: Microsoft's APIs do not agree on the case of an id.
pub fn purchase_name(purchase_id: &str) -> String {
    purchase_id.to_lowercase()
}

pub fn purchase_names<'a>(
    records: impl IntoIterator<Item = &'a Record>,
) -> impl Iterator<Item = String> {
    records
        .into_iter()
        .filter_map(|record| record.purchase_id.as_deref().map(purchase_name))
}

impl Customer {
    /// The purchases that other customers hold.
    pub fn claimed(&self) -> Vec<SmolStr> {
        if !self.is_kept_waiting() {
            return Vec::new();
        }
        let ids = self
            .state
            .keys
            .iter()
            .flat_map(|key| key.records())
            .filter_map(|record| record.purchase_id.clone());
        ids.filter(|id| self.purchases.get(&purchase_name(id)) == Some(&Claim::Taken))
            .collect()
    }

    pub fn is_kept_waiting(&self) -> bool {
        self.purchases.values().any(|&claim| claim == Claim::Taken)
    }

    fn live_purchases(&self, rules: &Rulebook, now: Time) -> BTreeSet<String> {
        purchase_names(
            self.state
                .keys
                .iter()
                .flat_map(|key| key.live_records(rules, now)),
        )
        .collect()
    }
}

impl Customers {
    pub(super) fn has_open_claim(&self, customer: &Customer, now: Time) -> bool {
        let is_open = |purchase: &String| customer.purchases.get(purchase) == Some(&Claim::Open);
        self.slots() > 0
            && customer
                .live_purchases(&self.checker.rules, now)
                .iter()
                .any(is_open)
    }

    /// How far `used_at` may trail a read. Writing it on each one would cost more than the read.
    pub(super) fn use_precision(&self) -> Duration {
        Some(self.sharing.transfer_after / 20)
            .filter(|span| !span.is_zero())
            .map_or(HOUR, |span| span.min(HOUR))
    }

    fn is_idle(&self, holder: &Holder, now: Time) -> bool {
        let after = self.sharing.transfer_after;
        after.is_zero() || now.since(holder.used_at) >= after + self.use_precision()
    }
}

impl Ledger<'_> {
    /// Lists what the customer's keys show, which ends the claims on anything else, and takes those that can be had.
    pub(super) async fn settle_claims(
        &mut self,
        customer: &mut Customer,
        linked: &[String],
    ) -> Result<()> {
        let id = customer.id.clone();
        let shown: BTreeSet<_> =
            purchase_names(customer.state.keys.iter().flat_map(|key| key.records())).collect();
        for gone in customer
            .purchases
            .keys()
            .filter(|known| !shown.contains(*known))
        {
            self.session.delete_purchase(id.as_str(), gone).await?;
        }
        customer.purchases.retain(|known, _| shown.contains(known));
        let live = customer.live_purchases(&self.customers.checker.rules, self.now);
        for purchase in shown {
            if !customer.purchases.contains_key(&purchase) {
                self.session.add_purchase(id.as_str(), &purchase).await?;
            }
            let is_linked = linked.contains(&purchase);
            let is_wanted = self.customers.slots() > 0 && live.contains(&purchase);
            let claim = customer
                .purchases
                .entry(purchase.clone())
                .or_insert(Claim::Open);
            if is_wanted && (*claim == Claim::Open || is_linked && *claim != Claim::Held) {
                *claim = self.claim(id.as_str(), &purchase, is_linked).await?;
            }
        }
        Ok(())
    }

    /// Only a link takes a claim from an idle holder.
    async fn claim(&mut self, id: &str, purchase: &str, is_linked: bool) -> Result<Claim> {
        let customers = self.customers;
        let holders = self.session.holders(purchase, customers.slots()).await?;
        let own = holders
            .iter()
            .find(|holder| holder.customer_id == id)
            .map(|holder| holder.slot);
        let empty = || {
            (0..customers.slots()).find(|&slot| holders.iter().all(|holder| holder.slot != slot))
        };
        let slot = match own.or_else(empty) {
            Some(slot) => slot,
            None => {
                let idle = holders
                    .first()
                    .filter(|holder| is_linked && customers.is_idle(holder, self.now));
                let Some(loser) = holders.iter().find(|holder| holder.freed).or(idle) else {
                    return Ok(Claim::Taken);
                };
                self.session.vacate_slot(purchase, loser).await?;
                self.displaced.push(loser.customer_id.parse()?);
                loser.slot
            }
        };
        self.session.take_slot(id, purchase, slot).await?;
        Ok(Claim::Held)
    }
}

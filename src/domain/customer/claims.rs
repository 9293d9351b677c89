//! Who gets a claim.
//!
//! One Store account can make keys for any number of customers, so a purchase has only so many slots. A customer
//! whose keys show a live purchase gets:
//!
//! 1. the slot that they have, or else an empty one; or else
//! 2. a slot that an admin has freed; or else
//! 3. on a link only, a slot that is still provisional; or else
//! 4. on a link only, the slot of a holder who has not used that Store account for `sharing.transfer_after`.
//!
//! Otherwise they get a no, with the status `claimed`. A slot that a read or a job takes is provisional for
//! `sharing.transfer_after`: a stored key says little of who is at the screen now.
//!
//! A slot that support has freed stays free through its holder's own links, and they cannot take it back by rule 3.
//!
//! Support can give a customer a slot whoever holds it.
//! If no slot is empty, freed or provisional, the holder who has been idle longest loses theirs.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::loaded::purchase_names;
use super::{Customer, CustomerId, Slot};
use crate::domain::time::{Moment, Time};
use crate::domain::verdict::{Rulebook, Sharing};
use crate::text;

/// How a customer comes to want a purchase.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Claimant {
    /// A key that is being linked shows the purchase.
    Link,
    /// A key that is being linked shows the purchase, but support has freed it from this customer.
    FormerHolder,
    /// A read or a job finds the purchase under a stored key.
    StoredKey,
    /// Support gives the purchase to the customer, or they held it before their row was damaged.
    Support,
}

/// The claims that a customer wants, by purchase name.
pub(super) type WantedClaims = BTreeMap<String, Claimant>;

/// Another customer who has one of a purchase's slots.
struct Holder<'a> {
    id: &'a CustomerId,
    slot: Slot,
    /// When they last used, and last linked, the purchase's Store account.
    used_at: Time,
    linked_at: Time,
}

impl Customer {
    /// The customer's slot of `purchase`.
    /// A slot beyond the limit does not count, but is kept in case the limit is raised.
    pub(super) fn slot_of(&self, purchase: &str, sharing: &Sharing) -> Option<Slot> {
        let slot = self.state.slots.get(purchase).copied();
        slot.filter(|slot| slot.number < sharing.slots)
    }

    /// The customer's live purchases for which they have no slot. Other customers may hold those.
    pub fn unheld_purchases(&self, rules: &Rulebook, now: Time) -> BTreeSet<String> {
        if !self.needs_claims(&rules.sharing) {
            return BTreeSet::new();
        }
        let keys = self.state.keys();
        purchase_names(keys.flat_map(|key| key.live_records(rules, now)))
            .filter(|purchase| self.slot_of(purchase, &rules.sharing).is_none())
            .collect()
    }

    /// The claims that the customer may get, or make firm.
    /// `linked` names the purchases that the keys being linked show.
    ///
    /// A link also claims what no entitlement names yet: a later catalogue may.
    pub(super) fn wanted_claims(
        &self,
        linked: &BTreeSet<String>,
        rules: &Rulebook,
        now: Time,
    ) -> WantedClaims {
        let sharing = &rules.sharing;
        let mut wanted = WantedClaims::new();
        for key in self.state.keys().filter(|_| self.needs_claims(sharing)) {
            // A read must not make a provisional claim firm, nor take back what an admin has freed.
            for purchase in purchase_names(key.live_configured_records(rules, now)) {
                let has_slot = self.slot_of(&purchase, sharing).is_some();
                if !has_slot && !self.waiting_for.contains(&purchase) {
                    wanted.entry(purchase).or_insert(Claimant::StoredKey);
                }
            }
            for purchase in purchase_names(key.live_records(rules, now)) {
                let slot = self.slot_of(&purchase, sharing);
                if slot.is_none() && self.held_before_damage(&purchase, sharing, now) {
                    wanted.insert(purchase, Claimant::Support);
                    continue;
                }
                let is_settled =
                    slot.is_some_and(|it| it.is_freed || it.provisional_until.is_none());
                if is_settled || !linked.contains(&purchase) {
                    continue;
                }
                let was_freed = self.state.freed_purchases.contains(&purchase);
                let claimant = match was_freed {
                    true => Claimant::FormerHolder,
                    false => Claimant::Link,
                };
                wanted.insert(purchase, claimant);
            }
        }
        wanted
    }

    /// Gives up the slots of the purchases that the customer's keys no longer show.
    pub(super) fn release_unshown(&mut self) {
        let shown: BTreeSet<_> = purchase_names(self.records()).collect();
        self.state.slots.retain(|name, _| shown.contains(name));
        self.state
            .freed_purchases
            .retain(|name| shown.contains(name));
        self.waiting_for.retain(|name| shown.contains(name));
    }

    /// Takes each claim that can be had. `rivals` must include all who hold one of those purchases.
    ///
    /// Returns the purchases that each rival loses.
    pub(super) fn take_claims(
        &mut self,
        wanted: WantedClaims,
        rivals: &[Customer],
        sharing: &Sharing,
        now: Time,
    ) -> BTreeMap<CustomerId, Vec<String>> {
        let all_holders = holders_among(rivals, sharing);
        let mut losses: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for (purchase, claimant) in wanted {
            let holders = all_holders.get(&purchase).map_or(&[][..], Vec::as_slice);
            let own = self.slot_of(&purchase, sharing).map(|slot| slot.number);
            let number = if let Some(number) = own.or_else(|| empty_slot(holders, sharing)) {
                number
            } else if let Some(loser) = who_yields(claimant, holders, sharing, now) {
                let lost = losses.entry(loser.id.clone()).or_default();
                lost.push(purchase.clone());
                loser.slot.number
            } else {
                self.waiting_for.insert(purchase);
                continue;
            };
            let is_provisional = claimant == Claimant::StoredKey;
            let slot = Slot {
                number,
                provisional_until: is_provisional.then_some(Moment(now + sharing.transfer_after)),
                is_freed: false,
                given_at: (claimant == Claimant::Support).then_some(Moment(now)),
            };
            self.waiting_for.remove(&purchase);
            self.state.freed_purchases.remove(&purchase);
            if let Some(mended) = &mut self.state.mended {
                mended.claims.remove(&hash_in_hex(&purchase));
            }
            self.state.slots.insert(purchase, slot);
        }
        losses
    }

    /// Whether the customer held `purchase` before their state was damaged.
    /// That stops counting `sharing.transfer_after` after the repair, when they would have been idle.
    fn held_before_damage(&self, purchase: &str, sharing: &Sharing, now: Time) -> bool {
        self.state.mended.as_ref().is_some_and(|mended| {
            now < mended.at.0 + sharing.transfer_after
                && mended.claims.contains(&hash_in_hex(purchase))
        })
    }

    /// When the customer last used, and last linked, the Store account of each purchase.
    fn purchase_uses(&self) -> HashMap<String, (Time, Time)> {
        let mut uses = HashMap::new();
        for account in &self.state.accounts {
            for key in &account.keys {
                let used_at = self.state.last_use_of(account, key, self.used_at);
                let linked_at = key.last_linked_at();
                for purchase in purchase_names(key.records()) {
                    let latest = uses.entry(purchase).or_insert((used_at, linked_at));
                    *latest = (latest.0.max(used_at), latest.1.max(linked_at));
                }
            }
        }
        uses
    }
}

/// The holders of each purchase, by purchase name. The holder who has been idle longest comes first.
fn holders_among<'a>(
    rivals: &'a [Customer],
    sharing: &Sharing,
) -> HashMap<&'a String, Vec<Holder<'a>>> {
    let mut all: HashMap<_, Vec<_>> = HashMap::new();
    for rival in rivals {
        let uses = rival.purchase_uses();
        let slots = rival.state.slots.iter();
        for (purchase, &slot) in slots.filter(|(_, slot)| slot.number < sharing.slots) {
            let unshown = (rival.used_at, Time::EARLIEST);
            let (used_at, linked_at) = uses.get(purchase).copied().unwrap_or(unshown);
            all.entry(purchase).or_default().push(Holder {
                id: &rival.id,
                slot,
                used_at: slot.given_at.map_or(used_at, |given| used_at.max(given.0)),
                linked_at,
            });
        }
    }
    for holders in all.values_mut() {
        holders.sort_by_key(|holder| (holder.used_at, holder.slot.number));
    }
    all
}

fn empty_slot(holders: &[Holder], sharing: &Sharing) -> Option<i64> {
    (0..sharing.slots).find(|&number| holders.iter().all(|it| it.slot.number != number))
}

/// The holder who must give up their slot to `claimant`, if any.
fn who_yields<'a>(
    claimant: Claimant,
    holders: &'a [Holder<'a>],
    sharing: &Sharing,
    now: Time,
) -> Option<&'a Holder<'a>> {
    let freed = holders.iter().find(|it| it.slot.is_freed);
    let provisional = holders.iter().find(|it| it.is_provisional(sharing, now));
    let idle = holders.iter().find(|it| it.is_idle(sharing, now));
    match claimant {
        Claimant::StoredKey => freed,
        Claimant::Link => freed.or(provisional).or(idle),
        Claimant::FormerHolder => freed.or(idle),
        Claimant::Support => freed.or(provisional).or(holders.first()),
    }
}

impl Holder<'_> {
    fn is_idle(&self, sharing: &Sharing, now: Time) -> bool {
        // `used_at` may trail the last read, and a takeover must never come early.
        let idle_after = sharing.transfer_after + sharing.use_precision();
        sharing.transfer_after.is_zero() || now.since(self.used_at) >= idle_after
    }

    fn is_provisional(&self, sharing: &Sharing, now: Time) -> bool {
        let Some(Moment(until)) = self.slot.provisional_until else {
            return false;
        };
        // A later link makes the slot firm.
        // It leaves `provisional_until` set if the Store's answer lacked this purchase.
        let taken_at = until - sharing.transfer_after;
        now < until && self.linked_at <= taken_at
    }
}

/// The hash that stands for a purchase among the claims of a repaired customer.
pub fn hash_in_hex(purchase: &str) -> String {
    text::hex(&text::short_hash(purchase))
}

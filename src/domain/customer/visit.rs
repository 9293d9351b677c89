//! A check by key, as a change to its guest.
//!
//! A guest is one Store account, and has one key of each kind. Keys that are sent together are taken to be of one
//! account, unless their purchases show otherwise, as they may on a shared PC.

use std::collections::HashSet;

use super::answers::Applied;
use super::loaded::purchase_names;
use super::{Account, Customer, CustomerId, LinkedKey, Mark, NewKey, State};
use crate::domain::problem::Code;
use crate::domain::store_key::KeyKind;
use crate::domain::time::{Moment, Time};
use crate::domain::verdict::{ProductKind, Record, RecordsDigest, Rulebook, Terms};

#[derive(Clone)]
pub struct Visit {
    /// The keys that were checked, the purchase key first. A key that the Store has rejected is left out.
    pub keys: Vec<NewKey>,
    /// The queries that have failed. `cache.stale_for` runs from a key's first failure.
    pub failures: Vec<(KeyKind, Code)>,
    pub began_at: Time,
    /// The id of the guest that this visit may create. Any other guest must already be stored.
    pub new_guest: Option<CustomerId>,
}

impl Visit {
    pub fn shows_a_purchase(&self) -> bool {
        self.keys.iter().any(NewKey::shows_a_purchase)
    }

    /// Every mark of this visit's keys and purchases, any of which may find a guest.
    pub fn marks(&self) -> Vec<Mark> {
        self.keys.iter().flat_map(NewKey::marks).collect()
    }

    /// Of the `guests` that the visit's marks found, returns those of its own Store account, oldest first.
    /// A key of another account is removed from the visit.
    pub fn choose(&mut self, mut guests: Vec<Customer>, rules: &Rulebook) -> Vec<Customer> {
        guests.sort_by(|one, other| one.seniority().cmp(&other.seniority()));
        let lead_of = |key: &NewKey| {
            let guest = guests.iter().find(|guest| key.leads_to(&guest.state))?;
            Some((key.key.digest, guest.state.clone()))
        };
        let Some((leading_key, lead)) = self.keys.iter().find_map(lead_of) else {
            return Vec::new();
        };

        let is_own_account = |guest: &Customer| {
            !lead.contradicts(&guest.state, rules) && !guest.state.contradicts(&lead, rules)
        };
        let (mut own, strangers): (Vec<_>, Vec<_>) = guests.into_iter().partition(is_own_account);
        self.keys.retain(|key| {
            let is_ruled_out =
                key.answer.is_some() && lead.rules_out(key.key.kind, key.records(), rules);
            let is_a_strangers = strangers.iter().any(|guest| key.leads_to(&guest.state));
            key.key.digest == leading_key
                || key.leads_to(&lead)
                || !(is_ruled_out || is_a_strangers)
        });
        own.retain(|guest| self.keys.iter().any(|key| key.leads_to(&guest.state)));
        own
    }

    /// Whether the visit would change more than the dates of the guest's records. Most do not, and so write nothing.
    pub fn is_news_to(&self, guest: &Customer, rules: &Rulebook) -> bool {
        let state = &guest.state;
        let is_first_failure = |&(kind, _): &(KeyKind, Code)| {
            state
                .last_key(kind)
                .is_some_and(|key| key.failing_since.is_none())
        };
        guest.needs_use_recorded(&rules.sharing, self.began_at)
            || self.failures.iter().any(is_first_failure)
            || self
                .keys
                .iter()
                .any(|key| key.is_news_to(state, rules, self.began_at))
    }
}

impl NewKey {
    fn shows_a_purchase(&self) -> bool {
        !self.purchase_marks().is_empty()
    }

    fn purchase_marks(&self) -> Vec<Mark> {
        let mut marks = Mark::of_records(self.records());
        marks.extend(self.answer.iter().flat_map(|it| it.consumables.clone()));
        marks
    }

    fn marks(&self) -> Vec<Mark> {
        let mut marks = self.purchase_marks();
        marks.push(Mark::of_key(self.key.digest));
        marks
    }

    fn leads_to(&self, guest: &State) -> bool {
        self.marks().iter().any(|mark| guest.marks.has(mark))
    }

    fn is_news_to(&self, guest: &State, rules: &Rulebook, now: Time) -> bool {
        let Some(held) = guest.last_key(self.key.kind) else {
            return true;
        };
        if self.is_passed_over_by(guest, now) {
            return false;
        }
        let has_other_records = || {
            RecordsDigest::of(self.records()) != RecordsDigest::of(held.records())
                || held.failing_since.is_some()
                || !held.answers_for(rules)
        };
        let has_new_marks =
            || self.shows_a_purchase() && !self.marks().iter().all(|mark| guest.marks.has(mark));
        self.outlasts(held, now)
            || (self.answer.is_some() && (has_other_records() || has_new_marks()))
    }

    /// Whether the guest ignores this key.
    /// A key that shows nothing may be a stranger's, so it does not replace one that has shown a purchase.
    fn is_passed_over_by(&self, guest: &State, now: Time) -> bool {
        let is_sound = |held: &LinkedKey| {
            held.is_accepted() && !held.is_dead(now) && held.rejected_since.is_none()
        };
        self.answer.is_some()
            && !self.shows_a_purchase()
            && !guest.marks.has_key(self.key.digest)
            && guest.marks.has_purchase_by(self.key.kind)
            && guest.last_key(self.key.kind).is_some_and(is_sound)
    }

    /// Whether the guest is better served by this key than by the one that is `held`.
    fn outlasts(&self, held: &LinkedKey, now: Time) -> bool {
        let is_later = self.key.expires_at > held.dies_at;
        match self.answer {
            Some(_) => is_later || !held.is_accepted() || held.rejected_since.is_some(),
            // A key that the Store has not answered for may be forged.
            None => is_later && self.key.digest != held.digest && !held.shows_anything(now),
        }
    }
}

impl LinkedKey {
    /// Whether the Store has accepted this key, and it is alive or has records that may still give a stale yes.
    fn shows_anything(&self, now: Time) -> bool {
        self.is_accepted() && (!self.is_dead(now) || self.records().next().is_some())
    }
}

impl Customer {
    fn seniority(&self) -> (Option<Moment>, &CustomerId) {
        (self.state.marks.since, &self.id)
    }

    pub(super) fn visit(&mut self, visit: &Visit, rules: &Rulebook, now: Time) -> Applied {
        if !self.is_stored() {
            self.state.marks.since = Some(Moment(now));
            let first_of =
                |new: &NewKey| Some((new.key.kind, new.purchase_marks().first()?.clone()));
            self.first_purchases = visit.keys.iter().filter_map(first_of).collect();
        }
        self.used_at = now;

        let state = &mut self.state;
        let stored = state.records_digest();
        let mut applied = Applied::Settled;
        for new in &visit.keys {
            if new.is_passed_over_by(state, now) {
                continue;
            }
            let mut key = state.better_key(new, now);
            if let Some(answer) = &new.answer {
                applied = applied.max(key.apply_answer(answer, stored, rules, now));
            }
            if new.shows_a_purchase() {
                state.marks.add_purchases(new.purchase_marks());
                state.marks.add_key(&new.key, now);
            }
            state.set_only_key(key, now);
        }
        for &(kind, code) in &visit.failures {
            let keys = state.keys_mut().filter(|key| key.kind == kind);
            keys.for_each(|key| key.note_failure(code, now));
        }
        // The app may never send the other kind of key, and a read by id must not take that for a no.
        KeyKind::ALL
            .into_iter()
            .for_each(|kind| state.note_lost_key(kind));
        if applied == Applied::NeedsRequery {
            state.requery(now);
        }
        applied
    }
}

impl State {
    /// The guest's key of this kind from now on: the one that is held, or `new`.
    fn better_key(&self, new: &NewKey, now: Time) -> LinkedKey {
        let mut key = LinkedKey::new(&new.key, now);
        let is_first_to_show = new.shows_a_purchase() && !self.marks.has_purchase_by(new.key.kind);
        match self.last_key(new.key.kind) {
            Some(held) if !new.outlasts(held, now) && !is_first_to_show => return held.clone(),
            Some(held) if new.answer.is_some() => {
                key.take_records_of(held.clone(), now);
                key.linked_at = held.linked_at;
            }
            _ if new.answer.is_none() => key.limit_unproven_dates(now),
            _ => {}
        }
        key
    }

    /// Makes `key` the guest's only key of its kind.
    pub(super) fn set_only_key(&mut self, key: LinkedKey, now: Time) {
        self.missing_keys.retain(|missing| missing.kind != key.kind);
        let Some(account) = self.accounts.first_mut() else {
            return self.accounts.push(Account::of(key, now));
        };
        match account.keys.iter_mut().find(|held| held.kind == key.kind) {
            Some(held) => *held = key,
            None => account.keys.push(key),
        }
    }

    /// Whether a stored key of the `other` guest is certainly of another Store account. An empty answer from before
    /// this guest's purchases says nothing.
    fn contradicts(&self, other: &Self, rules: &Rulebook) -> bool {
        other.keys().any(|key| {
            let own = self.keys_of(key.kind).flat_map(LinkedKey::records);
            let first_bought_at = own.filter_map(|record| record.start).min();
            let is_conclusive =
                key.records().next().is_some() || key.checked_at() > first_bought_at;
            is_conclusive && self.rules_out(key.kind, key.records(), rules)
        })
    }

    /// Whether a key of this `kind` that shows `records` is certainly of another Store account than this guest's: the
    /// guest has purchases that the Store never stops listing, and the key shows none of them.
    fn rules_out<'a>(
        &self,
        kind: KeyKind,
        records: impl Iterator<Item = &'a Record>,
        rules: &Rulebook,
    ) -> bool {
        let is_always_listed = |record: &&Record| match record.terms {
            Terms::Product(product) => {
                product.kind == ProductKind::Durable
                    && !product.borrowed
                    && rules.lists_product(&record.product_id)
            }
            _ => kind == KeyKind::Purchase,
        };
        let own = self.keys_of(kind).flat_map(LinkedKey::records);
        let own: HashSet<_> = purchase_names(own.filter(is_always_listed)).collect();
        !own.is_empty() && !purchase_names(records).any(|name| own.contains(&name))
    }

    /// Whether this is a guest whom new keys would find under `rules`, judging by the guest's stored records.
    pub fn is_guest_found_under(&self, rules: &Rulebook) -> bool {
        let is_asked_for = |key: &LinkedKey| {
            let is_listed = |record: &Record| {
                key.kind == KeyKind::Purchase || rules.lists_product(&record.product_id)
            };
            rules.uses(key.kind.source()) && key.records().any(is_listed)
        };
        !self.marks.is_empty() && self.keys().any(is_asked_for)
    }

    /// Marks the purchases in the stored records. A job or a read may find one that no check by key has shown yet.
    pub(super) fn mark_stored_purchases(&mut self) {
        let marks = self.keys().flat_map(|key| Mark::of_records(key.records()));
        let marks: Vec<_> = marks.collect();
        self.marks.add_purchases(marks);
    }
}

//! What follows from a change, whichever it was: claims, events and the next due time.
//!
//! A [`Draft`] is the change applied. It names the purchases whose holders must be loaded, and with those it gives the
//! [`Plan`]. Nothing is written until that is committed.

use std::collections::BTreeSet;
use std::time::Duration;

use super::answers::Applied;
use super::claims::{Claimant, WantedClaims};
use super::{
    Change, Customer, CustomerId, Edit, Moves, Pace, Schedule, StoredVerdicts, purchase_name,
};
use crate::domain::events::EventDetail;
use crate::domain::problem::Problem;
use crate::domain::time::Time;
use crate::domain::verdict::Rulebook;

/// How soon a job looks again at a customer who has begun to wait for a slot. By then, any concurrent write has ended.
const SECOND_LOOK_AFTER: Duration = Duration::from_secs(25);

/// All that a change will write. It is valid only while every customer in it has the revision they were loaded with.
pub struct Plan {
    /// The customer as the change leaves them.
    pub customer: Customer,
    /// The edit of this customer, and then those of others whom the change touches.
    /// If empty, there is nothing to write.
    pub edits: Vec<Edit>,
    pub events: Vec<(CustomerId, EventDetail)>,
    /// An answer disagrees with stored records that may be newer, and was not taken.
    pub needs_requery: bool,
    /// The number of the catalogue that the plan was made under. The plan is valid only while that one is in force.
    pub catalogue: Option<i64>,
}

pub struct Draft<'a> {
    change: &'a Change,
    pub rules: &'a Rulebook,
    now: Time,
    before: Customer,
    customer: Customer,
    applied: Applied,
    events: Vec<EventDetail>,
    wanted: WantedClaims,
}

impl<'a> Draft<'a> {
    pub fn new(
        before: Customer,
        change: &'a Change,
        rules: &'a Rulebook,
        now: Time,
    ) -> Result<Self, Problem> {
        let mut customer = before.clone();
        let applied = change.apply(&mut customer, rules, now)?;
        if customer.id.is_guest() {
            customer.state.mark_stored_purchases();
        }
        let mut events = customer.state.expire_keys(rules, now);
        if let Change::Merge(merge) = change {
            let merged = EventDetail::Merged {
                from: merge.from.id.as_str().into(),
                from_remains: merge.moves == Moves::OnlyGrants,
            };
            events.insert(0, merged);
        }
        customer.state.merge_accounts();
        customer.state.shed_older_keys(rules, now);
        customer.release_unshown();
        let mut wanted = customer.wanted_claims(&change.linked_purchases(), rules, now);
        if let Change::GiveClaim(purchase_id) = change {
            wanted.insert(purchase_name(purchase_id), Claimant::Support);
        }
        Ok(Self {
            change,
            rules,
            now,
            before,
            customer,
            applied,
            events,
            wanted,
        })
    }

    pub fn id(&self) -> &CustomerId {
        &self.customer.id
    }

    /// The purchases that the customer wants, and that others may hold.
    pub fn contested(&self) -> Vec<&str> {
        let wanted = self.wanted.keys().map(String::as_str);
        let lacks_slot = |name: &&str| self.customer.slot_of(name, &self.rules.sharing).is_none();
        wanted.filter(lacks_slot).collect()
    }

    /// Completes the plan. `rivals` are the other customers who hold a [contested](Self::contested) purchase.
    pub fn finish(mut self, rivals: Vec<Customer>) -> Plan {
        let mut plan = Plan {
            customer: self.before.clone(),
            edits: Vec::new(),
            events: Vec::new(),
            needs_requery: self.applied >= Applied::NeedsRequery,
            catalogue: self.rules.number,
        };
        if matches!(self.applied, Applied::Needless | Applied::StartOver) {
            return plan;
        }
        if let Change::Erase = self.change {
            self.erase(&mut plan);
            return plan;
        }
        if let Some(edit) = self.plain_edit() {
            plan.customer = edit.after.clone().unwrap_or(plan.customer);
            plan.add(edit, Vec::new());
            return plan;
        }

        let wanted = std::mem::take(&mut self.wanted);
        let sharing = &self.rules.sharing;
        let mut customer = self.customer.clone();
        let mut losses = customer.take_claims(wanted, &rivals, sharing, self.now);
        let about_keys = std::mem::take(&mut self.events);
        let events = self.announce(&mut customer, about_keys);
        if !customer.waiting_for.is_subset(&self.before.waiting_for) {
            // A holder who releases the slot at this very moment cannot see this customer waiting, and wakes nobody.
            let soon = self.now + SECOND_LOOK_AFTER;
            customer.due_at = Some(customer.due_at.map_or(soon, |at| at.min(soon)));
        }

        let is_as_before =
            customer.state == self.before.state && customer.used_at == self.before.used_at;
        if is_as_before && matches!(self.change, Change::Read { .. }) {
            plan.customer.waiting_for = customer.waiting_for;
            return plan;
        }
        let own = std::mem::replace(&mut plan.customer, customer.clone());
        plan.add(self.update(own, customer), events);
        if let Change::Merge(merge) = self.change {
            let from = merge.from.clone();
            match merge.remains() {
                None => plan.add(Edit::removal(from), Vec::new()),
                Some(mut guest) => {
                    let events = self.announce(&mut guest, Vec::new());
                    plan.add(self.update(from, guest), events);
                }
            }
        }
        for rival in rivals {
            if let Some(lost) = losses.remove(&rival.id) {
                let (loser, events) = self.displace(&rival, lost);
                plan.add(self.update(rival, loser), events);
            }
        }
        plan
    }

    /// Erases each of the customer's ids, since a receiver of events may know them by any.
    fn erase(&self, plan: &mut Plan) {
        let person = &self.before;
        // Receivers have never heard of someone who only had a failed link, so no event is due. The exception is an id
        // that was erased before: this erasure deletes the earlier one's event, which receivers may not have taken yet.
        let was_announced = person.is_stored() || person.erased_at.is_some();
        let former = person.state.former_ids.iter();
        let former = former.map(|id| Customer::new(id.clone(), self.now));
        for erased in std::iter::once(person.clone()).chain(former) {
            let event = was_announced.then_some(EventDetail::Erased {});
            plan.add(
                Edit::erasure(erased, &person.state.grants),
                Vec::from_iter(event),
            );
        }
    }

    /// The plan's only edit, if the change takes no claim and announces no verdict.
    fn plain_edit(&self) -> Option<Edit> {
        let before = || self.before.clone();
        let edit = match self.change {
            Change::Grant(notice) if self.applied == Applied::OnlyVersion => {
                Edit::only_version(before(), notice.as_grant(self.rules, self.now))
            }
            // Labels are set in bulk and for idle customers, who must not take a freed claim as a side effect.
            Change::Label(label) => {
                let mut after = before();
                after.state.label.clone_from(label);
                self.update(before(), after)
            }
            // A repair announces nothing, since the change that follows may be an erasure.
            // Otherwise that change or a job announces.
            Change::Salvage { .. } => {
                let due_at = Some(self.now);
                self.update(
                    before(),
                    Customer {
                        due_at,
                        ..self.customer.clone()
                    },
                )
            }
            _ => return None,
        };
        Some(edit)
    }

    fn update(&self, before: Customer, after: Customer) -> Edit {
        Edit::update(before, after, self.rules, self.now)
    }

    /// Takes the slots of the `lost` purchases from `rival`. Returns the rival afterwards, and their events.
    fn displace(&self, rival: &Customer, lost: Vec<String>) -> (Customer, Vec<EventDetail>) {
        let mut loser = rival.clone();
        for purchase in lost {
            let slot = loser.state.slots.remove(&purchase);
            if slot.is_some_and(|slot| slot.is_freed) {
                loser.state.freed_purchases.insert(purchase.clone());
            }
            loser.waiting_for.insert(purchase);
        }
        // A yes must not be announced before its claim is taken, so a job does both.
        let wanted = loser.wanted_claims(&BTreeSet::new(), self.rules, self.now);
        if !wanted.is_empty() {
            loser.due_at = Some(self.now);
            return (loser, Vec::new());
        }
        let events = self.announce(&mut loser, Vec::new());
        (loser, events)
    }

    /// Adds the events about verdicts to `events`, and sets the next due time.
    fn announce(&self, customer: &mut Customer, mut events: Vec<EventDetail>) -> Vec<EventDetail> {
        let as_of = self.change.began_at().unwrap_or(self.now);
        let verdicts = StoredVerdicts::new(customer, self.rules, as_of, self.now);
        if let Change::Merge(merge) = self.change
            && customer.state.former_ids.contains(&merge.from.id)
        {
            events.extend(
                customer
                    .state
                    .repeat_announcements_of(&merge.from.state, &verdicts),
            );
        }
        let pace = self.change.pace();
        events.extend(customer.state.announce(&verdicts, pace));
        if pace == Pace::Limited && !events.is_empty() {
            customer.state.note_events_announced(self.now);
        }
        customer.due_at = Schedule::new(customer, &verdicts, self.rules).due_at();
        events
    }
}

impl Plan {
    fn add(&mut self, edit: Edit, events: Vec<EventDetail>) {
        let events = events
            .into_iter()
            .map(|event| (edit.before.id.clone(), event));
        self.events.extend(events);
        self.edits.push(edit);
    }
}

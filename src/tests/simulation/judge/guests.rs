//! Rule 7, and rules 1 and 2 for checks by key.

use super::verdicts::until_of;
use super::{Excuse, STALE_FOR};
use crate::domain::customer::GUEST_PREFIX;
use crate::domain::time::Time;
use crate::tests::simulation::deployment::{Definition, MERGED, VERSIONS, is_listed};
use crate::tests::simulation::requests::Launch;
use crate::tests::simulation::store::{Kind, Outage, Purchase};
use crate::tests::simulation::troubles::Trouble;
use crate::tests::simulation::wallet::text;
use crate::tests::simulation::world::Simulation;
use crate::tests::{Reply, Value};

/// After this many payers' purchases have vanished, no empty answer is believed.
const SEVERAL: usize = 3;

impl Simulation {
    pub fn check_key_reply(&mut self, launch: &Launch, reply: &Reply, trouble: Trouble) {
        let code = reply.body["code"].as_str().unwrap_or_default();
        if self.excuse_a_slow_clock(launch.replica, code) {
            return;
        }
        for &definition in VERSIONS[self.replicas[launch.replica].version] {
            self.findings.judged += 1;
            let verdict = &reply.body["entitlements"][definition.0];
            if verdict["entitled"] == true {
                self.check_yes_by_key(launch, definition, verdict);
                continue;
            }
            if verdict["status"] == "claimed" {
                self.violation("7: a check by key shows a claim", verdict.to_string());
            }
            let is_no = verdict["entitled"] == false;
            for purchase in self.paid_for(launch.account, definition.1) {
                self.check_miss_by_key(launch, &purchase, is_no, trouble);
            }
            let is_granted = self.grant_of_guest(launch.account, definition.0)
                > Some(self.now() + self.margin());
            if is_no
                && is_granted
                && self.must_find(launch, &self.guests[launch.account].granted_id)
            {
                self.violation("1: a guest's grant does not show", verdict.to_string());
            }
        }
    }

    fn grant_of_guest(&self, account: usize, name: &str) -> Option<Time> {
        let is_given = ["pro", "any"].contains(&name)
            || (self.in_force == MERGED && ["premium", "plus"].contains(&name));
        self.guests[account].granted_until.filter(|_| is_given)
    }

    /// Whether the Store lists a purchase to these keys that it has listed to those of the guest `id`.
    fn must_find(&self, launch: &Launch, id: &str) -> bool {
        let shared = self.guests[launch.account].ids.get(id).cloned().flatten();
        let mut purchases = self.purchases.iter();
        purchases.any(|it| Some(&it.id) == shared.as_ref() && self.is_listed_to(launch, it))
    }

    fn is_listed_to(&self, launch: &Launch, purchase: &Purchase) -> bool {
        let is_asked_for =
            purchase.kind() == Kind::Purchase || is_listed(self.in_force, purchase.product);
        let is_cached = self.now().since(purchase.bought_at) < self.margin();
        is_asked_for
            && !is_cached
            && launch.kinds.contains(&purchase.kind())
            && !self.is_out(purchase.kind())
    }

    fn check_yes_by_key(&mut self, launch: &Launch, definition: Definition, verdict: &Value) {
        let purchase = self.purchase_in(verdict);
        let is_stale = verdict["stale"] == true && purchase.is_some();
        let oldest = match purchase {
            Some(purchase) if is_stale => self.seen_at(launch, purchase).unwrap_or(Time::EARLIEST),
            _ => self.now(),
        };
        let has_a_cause = !is_stale || purchase.is_some_and(|it| self.is_out(it.kind()));
        if !has_a_cause || !self.is_the_accounts_own(launch.account, definition, verdict, oldest) {
            self.violation(
                "2: a yes by key is wrong",
                format!("a{} has {verdict}", launch.account),
            );
        } else if is_stale {
            self.excuse(Excuse::StaleYesInAnOutageOfThatApi);
        }
    }

    /// Nothing of a signed-in player's will do: neither their grants, nor their other Store accounts.
    fn is_the_accounts_own(
        &self,
        account: usize,
        (name, products): Definition,
        yes: &Value,
        oldest: Time,
    ) -> bool {
        let Some(purchase) = self.purchase_in(yes) else {
            return self.grant_of_guest(account, name) == Some(until_of(yes));
        };
        purchase.account == account
            && products.contains(&purchase.product)
            && self.was_promised(purchase, until_of(yes), oldest)
    }

    fn seen_at(&self, launch: &Launch, purchase: &Purchase) -> Option<Time> {
        let key = text(&launch.body["keys"][purchase.kind() as usize]);
        self.guests[launch.account]
            .seen_with
            .get(&key)?
            .get(&purchase.id)
            .copied()
    }

    fn check_miss_by_key(
        &mut self,
        launch: &Launch,
        purchase: &Purchase,
        is_no: bool,
        trouble: Trouble,
    ) {
        let kind = purchase.kind();
        let has_run_out =
            self.now().since(self.outage_began_at) + self.stored_margin() >= STALE_FOR;
        let is_known = self.seen_at(launch, purchase).is_some_and(|seen_at| {
            let mut promises = purchase.promises_since(seen_at - self.margin());
            promises.all(|promise| self.now() + self.margin() < promise.until)
        });
        if is_known && !has_run_out && trouble == Trouble::None && !self.is_too_new(purchase) {
            return self.violation("1: a guest gets no stale yes", purchase.id.clone());
        }
        let is_hidden = self.outage == Some(Outage::Empty(kind)) && self.vanished.len() < SEVERAL;
        match is_no {
            true if is_hidden => self.excuse(Excuse::NoAsTheStoreHidesWhatWasNeverSeen),
            _ if self.is_too_new(purchase) => {
                self.excuse(Excuse::NoAsBoughtInTheFutureOfASlowClock)
            }
            false if !launch.kinds.contains(&kind) => {
                self.excuse(Excuse::UndecidedAsThatKeyWasNotMade)
            }
            false if self.is_out(kind) => self.excuse(Excuse::UndecidedInAnOutageOfThatApi),
            _ => self.violation("1: a payer gets no yes by key", purchase.id.clone()),
        }
    }

    /// An id is of one Store account, and each earlier id of that account has come to stand for it.
    pub async fn check_guest_id(&mut self, launch: &Launch, reply: &Reply, trouble: Trouble) {
        let account = launch.account;
        let is_sure = trouble == Trouble::None && reply.status == 200;
        let listed = self
            .purchases_of(account)
            .filter(|it| it.is_lasting() && self.is_listed_to(launch, it));
        let listed: Vec<_> = listed.cloned().collect();
        let Some(id) = reply.body["customer_id"].as_str() else {
            if is_sure && !listed.is_empty() {
                self.violation("7: a payer has no guest", format!("a{account}"));
            }
            return;
        };
        let mut others = self
            .guests
            .iter()
            .enumerate()
            .filter(|&(other, _)| other != account);
        if !id.starts_with(GUEST_PREFIX) || others.any(|(_, other)| other.ids.contains_key(id)) {
            self.violation("7: a check by key names somebody else", id.into());
        }

        for earlier in Vec::from_iter(self.guests[account].ids.keys().cloned()) {
            if is_sure && earlier != id && self.must_find(launch, &earlier) {
                let current = self.replicas[0].rig.stored(&earlier).await.id;
                if current.as_str() != id {
                    self.violation(
                        "7: an account has two lasting guests",
                        format!("{earlier} and {id}"),
                    );
                }
            }
        }
        let (now, guest) = (self.now(), &mut self.guests[account]);
        let shared = guest.ids.entry(id.into()).or_default();
        for purchase in listed.iter().filter(|_| is_sure) {
            shared.get_or_insert(purchase.id.clone());
            let key = text(&launch.body["keys"][purchase.kind() as usize]);
            guest
                .seen_with
                .entry(key)
                .or_default()
                .insert(purchase.id.clone(), now);
        }
    }

    /// A yes must be the guest's own, and a no must not deny a grant.
    pub(super) fn check_guests_change(
        &mut self,
        id: &str,
        definition: Definition,
        verdict: &Value,
    ) {
        let is_known_as = |account: &usize| self.guests[*account].ids.contains_key(id);
        let Some(account) = (0..self.guests.len()).find(is_known_as) else {
            // The reply that would have named them was lost.
            return;
        };
        let is_sound = match self.purchase_in(verdict) {
            Some(purchase) if !purchase.is_lasting() => purchase.account == account,
            _ if verdict["entitled"] == true => {
                self.is_the_accounts_own(account, definition, verdict, Time::EARLIEST)
            }
            _ => {
                let granted_until = self.grant_of_guest(account, definition.0);
                self.guests[account].granted_id != id
                    || granted_until < Some(self.now() + self.margin())
            }
        };
        if !is_sound {
            self.violation("4: a guest's event is wrong", format!("{id} has {verdict}"));
        }
    }
}

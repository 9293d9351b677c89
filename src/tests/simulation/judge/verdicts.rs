//! Rules 1 to 3: each yes, no and "could not find out", held to what was really bought.

use std::time::Duration;

use super::{Asked, Excuse, STALE_FOR};
use crate::domain::time::Time;
use crate::tests::simulation::deployment::{Definition, MERGED, VERSIONS, needs_key};
use crate::tests::simulation::players::OwnKey;
use crate::tests::simulation::requests::Launch;
use crate::tests::simulation::store::{Kind, LEASE, Outage, Phase, Purchase, Sort};
use crate::tests::simulation::world::Simulation;
use crate::tests::{HOUR, Reply, Value};

pub(super) fn until_of(verdict: &Value) -> Time {
    serde_json::from_value(verdict["entitled_until"].clone()).unwrap_or(Time::NEVER)
}

impl Simulation {
    /// The account's purchases that certainly give access to one of `products` now.
    pub(super) fn paid_for(&self, account: usize, products: &[&str]) -> Vec<Purchase> {
        let listed = self
            .purchases_of(account)
            .filter(|it| products.contains(&it.product));
        let granting = listed.filter(|it| self.now() + self.margin() < it.promise().until);
        granting.cloned().collect()
    }

    /// The end of the player's longest grant of `name`, if they have one.
    fn grant_of(&self, player: usize, name: &str) -> Option<Time> {
        let state = &self.players[player];
        let of_pro = state.grants().max();
        match name {
            "dlc" | "extra" => None,
            _ if self.in_force == MERGED => of_pro.max(state.plus_until),
            "plus" => state.plus_until,
            _ => of_pro,
        }
    }

    fn is_granted(&self, player: usize, name: &str) -> bool {
        self.grant_of(player, name) > Some(self.now() + self.margin())
    }

    pub fn check_link_reply(&mut self, launch: &Launch, asked: &Asked, reply: &Reply) {
        let Some(code) = reply.body["code"].as_str() else {
            return self.check_customer_reply(launch.player, asked, &reply.body);
        };
        let version = self.replicas[launch.replica].version;
        let mut needed = launch
            .kinds
            .iter()
            .filter(|&&kind| needs_key(version, kind));
        let is_explained = self.outage.is_some_and(|outage| {
            !matches!(outage, Outage::Empty(_))
                && outage.code() == code
                && needed.any(|&kind| outage.affects(kind))
        });
        if is_explained {
            self.excuse(Excuse::LinkFailedInAnOutageOfThatApi);
        } else if !self.excuse_a_slow_clock(launch.replica, code) {
            self.violation("1: a link fails for no cause", reply.text.clone());
        }
    }

    pub(super) fn excuse_a_slow_clock(&mut self, replica: usize, code: &str) -> bool {
        let applies = code == "key_malformed" && self.clock_steps[replica] < 0;
        if applies {
            self.excuse(Excuse::KeyIsFromTheFutureForASlowClock);
        }
        applies
    }

    /// The one error that stands for all entitlements.
    pub fn check_customer_error(&mut self, player: usize, asked: &Asked, code: &str) {
        if code == "unknown_customer" {
            let state = &self.players[player];
            if state.exists || state.own_key.contains(&OwnKey::Offered) {
                self.violation("5: a customer is lost", format!("p{player}"));
            }
            return;
        }
        let definitions = VERSIONS[self.replicas[asked.replica].version];
        let mut causes = definitions
            .iter()
            .map(|(_, products)| self.cause_of(player, asked, products, code));
        match causes.find_map(|cause| cause) {
            Some(excuse) => self.excuse(excuse),
            None => self.violation("1: an error has no cause", format!("p{player} is {code}")),
        }
        for &definition in definitions {
            self.check_no_yes_is_owed(player, asked, definition);
        }
    }

    pub fn check_customer_reply(&mut self, player: usize, asked: &Asked, body: &Value) {
        if !self.players[player].may_exist() && !asked.lost_database {
            return self.violation(
                "5: a customer is back from an erasure",
                format!("p{player}"),
            );
        }
        for &definition in VERSIONS[self.replicas[asked.replica].version] {
            let verdict = &body["entitlements"][definition.0];
            self.findings.judged += 1;
            match body["undecided"][definition.0].as_str() {
                Some(code) => self.check_undecided(player, asked, definition, code),
                None if verdict["entitled"] == true => {
                    self.check_yes(player, asked, definition, verdict)
                }
                None => self.check_no(player, asked, definition, verdict, "1: a payer gets a no"),
            }
        }
    }

    fn check_undecided(
        &mut self,
        player: usize,
        asked: &Asked,
        definition: Definition,
        code: &str,
    ) {
        let (name, products) = definition;
        match self.cause_of(player, asked, products, code) {
            Some(excuse) => self.excuse(excuse),
            None => self.violation(
                "1: an error has no cause",
                format!("p{player} {name} is {code}"),
            ),
        }
        self.check_no_yes_is_owed(player, asked, definition);
    }

    fn cause_of(
        &self,
        player: usize,
        asked: &Asked,
        products: &[&str],
        code: &str,
    ) -> Option<Excuse> {
        let mut kinds = products.iter().map(|product| Kind::of(product));
        let is_the_outages = self.outage.is_some_and(|outage| outage.code() == code);
        let (excuse, applies) = match code {
            "key_empty" | "key_missing" => {
                let lacks_key = self.players[player].lacks_key;
                (
                    Excuse::UndecidedAsThatKeyWasNotMade,
                    kinds.any(|kind| lacks_key[kind as usize]),
                )
            }
            "store_unavailable" if !kinds.clone().any(|kind| self.is_out(kind)) => (
                Excuse::UndecidedUntilTheStoreListsSomethingAgain,
                kinds.any(|kind| self.may_disbelieve_empty_answers(kind)),
            ),
            "rate_limited" => (Excuse::UndecidedWithTheBudgetSpent, asked.is_over_budget),
            "database_unavailable" => (Excuse::UndecidedWithoutTheDatabase, asked.lost_database),
            _ => (
                Excuse::UndecidedInAnOutageOfThatApi,
                is_the_outages && kinds.any(|kind| self.is_out(kind)),
            ),
        };
        let cannot_check_keys =
            self.outage.is_some() || !asked.is_plain() || code == "key_malformed";
        // A link that loses the database has not got as far as the keys that were offered before it.
        let state = &self.players[player];
        let has_just_linked = asked.link.is_some() && asked.lost_database;
        let has_unchecked_keys =
            state.has_unchecked_keys || (has_just_linked && !state.offered.is_empty());
        let is_waiting = has_unchecked_keys && cannot_check_keys;
        let after_a_failed_link =
            is_waiting.then_some(Excuse::UndecidedWhileOfferedKeysAreUnchecked);
        applies.then_some(excuse).or(after_a_failed_link)
    }

    /// A replica may not have heard of an answer with items since the Store listed nothing. A payer's answer has some,
    /// so this excuses only what would have been a no.
    pub(super) fn may_disbelieve_empty_answers(&self, kind: Kind) -> bool {
        self.now().since(self.was_empty_until[kind as usize]) < STALE_FOR
    }

    /// Whatever has gone wrong, what was last known to be paid gives a stale yes.
    fn check_no_yes_is_owed(&mut self, player: usize, asked: &Asked, (name, products): Definition) {
        let has_run_out = self.outage.is_some()
            && self.now().since(self.outage_began_at) + self.margin() >= STALE_FOR;
        let is_known = |purchase: &Purchase| {
            self.players[player].keeps_own_key(purchase.kind())
                && self.is_known_to_grant(player, purchase)
                && !self.may_be_held_by_others(player, None, purchase)
        };
        let has_paid = !has_run_out && self.paid_for(player, products).iter().any(is_known);
        if (has_paid || self.is_granted(player, name)) && !asked.lost_database {
            self.violation("1: a payer gets no stale yes", format!("p{player} {name}"));
        }
    }

    pub(super) fn check_no(
        &mut self,
        player: usize,
        asked: &Asked,
        (name, products): Definition,
        verdict: &Value,
        rule: &'static str,
    ) {
        let status = &verdict["status"];
        if self.is_granted(player, name) {
            return self.violation(
                rule,
                format!("p{player} has a grant, and {name} is {status}"),
            );
        }
        for purchase in self.paid_for(player, products) {
            let own_key = self.players[player].own_key[purchase.kind() as usize];
            // Keys that are only offered hold back no event.
            let is_an_event = rule.starts_with('4');
            if own_key == OwnKey::NeverLinked || (own_key == OwnKey::Offered && is_an_event) {
                continue;
            }
            match self.reason_to_miss(player, asked, &purchase, status == "claimed") {
                Some(excuse) => self.excuse(excuse),
                None => self.violation(
                    rule,
                    format!("p{player} has paid {}, and {name} is {status}", purchase.id),
                ),
            }
        }
    }

    /// Why a verdict may leave out a purchase that the player has paid for and linked.
    fn reason_to_miss(
        &self,
        player: usize,
        asked: &Asked,
        purchase: &Purchase,
        is_claimed: bool,
    ) -> Option<Excuse> {
        let oldest = self.now() - asked.max_age - self.stored_margin();
        let had_a_gap = purchase.bought_at > oldest
            || purchase
                .promises_since(oldest)
                .any(|it| it.until <= it.replaced_at.min(self.now()));
        let was_hidden = !asked.max_age.is_zero()
            && self.was_empty_until[purchase.kind() as usize] > oldest
            && !self.is_known_to_grant(player, purchase);
        let state = &self.players[player];
        let has_no_room = state.linked_at.keys().filter(|&&it| it != player).count() >= 2;
        let own_key = match state.own_key[purchase.kind() as usize] {
            OwnKey::Offered if has_no_room => OwnKey::MayHaveBeenCrowdedOut,
            OwnKey::Offered => OwnKey::Kept,
            other => other,
        };
        match own_key {
            OwnKey::Kept
                if is_claimed && self.may_be_held_by_others(player, asked.link, purchase) =>
            {
                Some(Excuse::NoAsOthersMayHoldTheClaim)
            }
            OwnKey::Kept if was_hidden || self.is_hidden_from(player, purchase) => {
                Some(Excuse::NoAsTheStoreHidesWhatWasNeverSeen)
            }
            OwnKey::Kept if !asked.max_age.is_zero() && had_a_gap => {
                Some(Excuse::NoAsBoughtWithinMaxAge)
            }
            OwnKey::Kept if self.is_too_new(purchase) => {
                Some(Excuse::NoAsBoughtInTheFutureOfASlowClock)
            }
            OwnKey::Kept | OwnKey::Offered => None,
            OwnKey::MayHaveBeenCrowdedOut => Some(Excuse::NoAsOwnAccountWasCrowdedOut),
            OwnKey::MayHaveBeenReplaced | OwnKey::NeverLinked => {
                Some(Excuse::NoAsOwnAccountWasReplacedWhileEmpty)
            }
        }
    }

    /// To a clock that is hours slow, it has not started yet.
    pub(super) fn is_too_new(&self, purchase: &Purchase) -> bool {
        let is_slow = self.clock_steps.iter().any(|&step| step < 0);
        is_slow && self.now().since(purchase.bought_at) < self.margin()
    }

    fn check_yes(&mut self, player: usize, asked: &Asked, definition: Definition, verdict: &Value) {
        let now = self.now();
        let (name, products) = definition;
        self.check_billing_issue(player, products, verdict);
        self.check_paying_twice(player, asked, products, verdict);
        let oldest = if verdict["stale"] != true {
            now - asked.max_age
        } else if asked.lost_database {
            self.excuse(Excuse::StaleYesWithoutTheDatabase);
            return self.check_yes_from_memory(player, verdict);
        } else if self.is_out(Kind::of(verdict["product_id"].as_str().unwrap_or_default())) {
            self.excuse(Excuse::StaleYesInAnOutageOfThatApi);
            self.check_stale_for(player, verdict);
            Time::EARLIEST
        } else if asked.is_over_budget {
            self.excuse(Excuse::StaleYesWithTheBudgetSpent);
            now - HOUR
        } else {
            return self.violation("2: a stale yes has no cause", format!("p{player} {name}"));
        };
        self.check_grounds(
            player,
            definition,
            verdict,
            oldest,
            "2: a yes is wrong, or lasts too long",
        );
        if self.outage.is_none() && asked.is_plain() {
            self.check_lasts_longest(player, asked, name, products, until_of(verdict));
        }
    }

    /// It must show in grace, and never while no such subscription has failed to renew.
    fn check_billing_issue(&mut self, player: usize, products: &[&str], verdict: &Value) {
        let has_failed = |it: &Purchase| it.has_failed_a_payment && products.contains(&it.product);
        let is_wrong = match verdict["billing_issue"].as_bool().unwrap() {
            true => !self.purchases.iter().any(has_failed),
            false => verdict["status"] == "in_grace",
        };
        if is_wrong {
            self.violation(
                "2: billing_issue is wrong",
                format!("p{player} has {verdict}"),
            );
        }
    }

    /// It must show for two plans that the player is known to hold and renew, and never with fewer than two in sight.
    fn check_paying_twice(
        &mut self,
        player: usize,
        asked: &Asked,
        products: &[&str],
        verdict: &Value,
    ) {
        let state = &self.players[player];
        let is_in_sight = |it: &&Purchase| {
            it.kind() == Kind::Purchase
                && products.contains(&it.product)
                && state.linked_at.contains_key(&it.account)
        };
        let is_certain = |it: &&Purchase| {
            it.phase == Phase::Paid
                && state.holds.contains(&it.id)
                && self.is_known_to_grant(player, it)
        };
        let in_sight = self.purchases.iter().filter(is_in_sight);
        let is_wrong = match verdict["paying_twice"].as_bool().unwrap() {
            true => in_sight.count() < 2,
            false => {
                in_sight.filter(is_certain).count() >= 2
                    && asked.is_plain()
                    && self.outage.is_none()
            }
        };
        let also_renewing = verdict["also_renewing"].as_array().map_or(0, Vec::len);
        let renewing = also_renewing + usize::from(verdict["will_renew"] == true);
        let names_too_few = verdict["paying_twice"] == true && renewing < 2;
        if is_wrong || names_too_few {
            self.violation(
                "2: paying_twice is wrong",
                format!("p{player} has {verdict}"),
            );
        }
    }

    /// A replica without its database may have missed a write, but not for long.
    fn check_yes_from_memory(&mut self, player: usize, verdict: &Value) {
        let oldest = self.now() - STALE_FOR - self.stored_margin();
        let was_stripped = self.stripped_at[player] > oldest;
        let has_grant = verdict["source"] == "grant"
            && self.players[player]
                .grant_called(&verdict["grant_name"])
                .is_some();
        let has_link = self
            .purchase_in(verdict)
            .is_some_and(|it| self.players[player].linked_at.contains_key(&it.account));
        if !was_stripped && !has_grant && !has_link {
            self.violation(
                "2: a yes is wrong, or lasts too long",
                format!("p{player} from memory: {verdict}"),
            );
        }
    }

    fn check_stale_for(&mut self, player: usize, verdict: &Value) {
        let is_own = self
            .purchase_in(verdict)
            .is_some_and(|it| it.account == player);
        let since = self.players[player].met_outage_at.filter(|_| is_own);
        if since.is_some_and(|since| self.now().since(since) > STALE_FOR + self.stored_margin()) {
            self.violation("2: a stale yes outlasts stale_for", format!("p{player}"));
        }
    }

    pub(super) fn purchase_in(&self, verdict: &Value) -> Option<&Purchase> {
        self.purchases
            .iter()
            .find(|it| verdict["purchase_id"] == it.id)
    }

    /// The yes must be the player's grant, or what the Store has said of a linked account since `oldest`.
    pub(super) fn check_grounds(
        &mut self,
        player: usize,
        (name, products): Definition,
        verdict: &Value,
        oldest: Time,
        rule: &'static str,
    ) {
        let state = &self.players[player];
        let is_sound = match self.purchase_in(verdict) {
            None => {
                self.grant_of(player, name) == Some(until_of(verdict))
                    && [state.grant_called(&verdict["grant_name"]), state.plus_until]
                        .contains(&Some(until_of(verdict)))
                    && self.now() - self.margin() < until_of(verdict)
            }
            Some(purchase) => {
                let asked_at = state.asked_at.get(&purchase.id).copied();
                let oldest = oldest.max(asked_at.unwrap_or(Time::EARLIEST));
                products.contains(&purchase.product)
                    && state.linked_at.contains_key(&purchase.account)
                    && self.was_promised(purchase, until_of(verdict), oldest)
            }
        };
        if !is_sound {
            self.violation(rule, format!("p{player} has {verdict}"));
        }
    }

    pub fn was_promised(&self, purchase: &Purchase, until: Time, oldest: Time) -> bool {
        let now = self.now();
        let margin = if now.since(oldest) < self.margin() {
            self.margin()
        } else {
            self.stored_margin()
        };
        let mut promises = purchase.promises_since(oldest - margin);
        let fits = match purchase.sort {
            Sort::GamePass => promises.any(|it| {
                let read_at = it.made_at.max(oldest) - margin
                    ..=it.replaced_at.min(now) + self.stored_margin();
                it.until == Time::NEVER && read_at.contains(&(until - LEASE))
            }),
            _ => promises.any(|promise| promise.until == until),
        };
        fits && now - self.margin() < until
    }

    /// Clients trust `entitled_until` offline, so it must not fall short of anything that the player has.
    fn check_lasts_longest(
        &mut self,
        player: usize,
        asked: &Asked,
        name: &str,
        products: &[&str],
        until: Time,
    ) {
        let now = self.now();
        let mut longest = self.grant_of(player, name).unwrap_or(Time::EARLIEST);
        for purchase in self.paid_for(player, products) {
            let is_new = now.since(purchase.promise().made_at) < self.margin();
            if !is_new
                && self.players[player].keeps_own_key(purchase.kind())
                && self
                    .reason_to_miss(player, asked, &purchase, true)
                    .is_none()
            {
                let lease = if purchase.sort == Sort::GamePass {
                    LEASE - self.margin()
                } else {
                    Duration::MAX
                };
                longest = longest.max(purchase.promise().until.min(now + lease));
            }
        }
        if until < longest {
            self.violation(
                "1: a yes ends too soon",
                format!("p{player} {name} at {until}, and not {longest}"),
            );
        }
    }

    /// `replies` has one read of each player, all at about the same moment.
    pub fn check_holders(&mut self, replies: &[Reply]) {
        for purchase in self.purchases.clone() {
            let is_by_it = |verdict: &Value| {
                verdict["entitled"] == true && verdict["purchase_id"] == purchase.id
            };
            let verdicts = replies
                .iter()
                .filter_map(|reply| reply.body["entitlements"].as_object());
            let holders = verdicts.filter(|all| all.values().any(is_by_it)).count();
            if holders > self.max_customers {
                self.violation("3: a purchase has too many holders", purchase.id);
            }
        }
    }
}

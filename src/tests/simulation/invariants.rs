//! What must hold, whatever happens:
//!
//! 1. no definite no for someone who has paid, beyond the documented cache and sharing rules;
//! 2. no yes beyond a refund or an end, other than the documented stale yes;
//! 3. never more holders than `sharing.max_customers`;
//! 4. replaying the events gives what reads give, with no false no and no flapping on the way;
//! 5. no account is queried over 100 times in 5 minutes, and nothing acknowledged is lost.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::deployment::{Definition, VERSIONS};
use super::players::customer_id;
use super::store::{Kind, Outage, Purchase};
use super::world::{PLAYERS, Simulation};
use crate::tests::{DAY, HOUR, MINUTE, Reply, Value, json};
use crate::time::Time;

pub const TRANSFER_AFTER: Duration = DAY.saturating_mul(7);
const STALE_FOR: Duration = DAY.saturating_mul(3);
/// This close to a date, clocks and caches may put a reply on either side of it.
const MARGIN: Duration = MINUTE.saturating_mul(5);
/// After this many payers' purchases have vanished, no empty answer is believed.
const SEVERAL: usize = 3;

#[derive(Clone, Copy)]
pub enum Asked<'a> {
    Read,
    Link { account: usize, kinds: &'a [Kind] },
}

impl Simulation {
    /// The account's purchases that certainly give access to one of `products` now.
    fn paid_for(&self, account: usize, products: &[&str]) -> Vec<Purchase> {
        self.purchases_of(account)
            .filter(|purchase| products.contains(&purchase.product))
            .filter(|purchase| purchase.gives_access(self.now() + MARGIN))
            .cloned()
            .collect()
    }

    /// Those of a player's own purchases that the service has the key for.
    fn owed_to(&self, player: usize, products: &[&str]) -> Vec<Purchase> {
        let mut owed = self.paid_for(player, products);
        owed.retain(|purchase| self.players[player].keeps_own_key[purchase.kind() as usize]);
        // Nothing can tell an empty answer from the truth for a purchase that was never seen.
        owed.retain(|purchase| {
            self.outage != Some(Outage::Empty(purchase.kind()))
                || self.is_confirmed(player, purchase)
        });
        owed
    }

    pub fn is_confirmed(&self, player: usize, purchase: &Purchase) -> bool {
        let until = self.players[player].confirmed.get(&purchase.id);
        until.is_some_and(|&until| self.now() + MARGIN < until)
    }

    pub fn check_read(&mut self, player: usize, replica: usize, reply: &Reply) {
        match reply.body["code"].as_str() {
            Some(code) => self.check_customer_error(player, replica, code),
            None => self.check_customer_reply(player, replica, Asked::Read, &reply.body),
        }
    }

    pub fn check_customer_error(&mut self, player: usize, replica: usize, code: &str) {
        if code == "unknown_customer" {
            if self.players[player].exists {
                self.violation(format!("5: p{player} is lost"));
            }
            return;
        }
        for &definition in VERSIONS[self.replicas[replica].version] {
            self.check_undecided(player, definition, code);
        }
    }

    pub fn check_customer_reply(
        &mut self,
        player: usize,
        replica: usize,
        asked: Asked,
        body: &Value,
    ) {
        if !self.players[player].exists {
            return self.violation(format!("5: p{player} is back from an erasure"));
        }
        for &definition in VERSIONS[self.replicas[replica].version] {
            let verdict = &body["entitlements"][definition.0];
            match body["undecided"][definition.0].as_str() {
                Some(code) => self.check_undecided(player, definition, code),
                None if verdict["entitled"] == true => {
                    self.check_yes(player, asked, definition, verdict)
                }
                None => self.check_no(player, asked, definition, verdict, "1"),
            }
        }
    }

    fn is_granted(&self, player: usize, name: &str) -> bool {
        self.players[player].has_grant && ["pro", "premium"].contains(&name)
    }

    fn check_undecided(&mut self, player: usize, (name, products): Definition, code: &str) {
        let state = &self.players[player];
        let is_owed_a_yes = self.is_granted(player, name)
            || self.owed_to(player, products).iter().any(|purchase| {
                state.holds.contains(&purchase.id) && self.is_confirmed(player, purchase)
            });
        let has_cause = self.outage.is_some() || ["key_empty", "key_missing"].contains(&code);
        if !has_cause {
            self.violation(format!("1: p{player} {name} is {code} with no outage"));
        } else if is_owed_a_yes && self.is_within_stale_for() {
            self.violation(format!(
                "1: p{player} {name} is {code}, and not a stale yes"
            ));
        }
    }

    fn is_within_stale_for(&self) -> bool {
        self.outage.is_none() || self.now().since(self.outage_began_at) + MARGIN < STALE_FOR
    }

    fn check_no(
        &mut self,
        player: usize,
        asked: Asked,
        (name, products): Definition,
        verdict: &Value,
        invariant: &str,
    ) {
        if self.is_granted(player, name) {
            return self.violation(format!("5: p{player}'s grant gives no {name}"));
        }
        let status = &verdict["status"];
        for purchase in self.owed_to(player, products) {
            if status != "claimed" || !self.may_be_claimed(player, asked, &purchase) {
                let id = purchase.id;
                return self.violation(format!(
                    "{invariant}: p{player} has paid {id}, and {name} is {status}"
                ));
            }
        }
    }

    /// Whether the sharing rules can have given the player's own `purchase` to others.
    fn may_be_claimed(&self, player: usize, asked: Asked, purchase: &Purchase) -> bool {
        if self.players[player].holds.contains(&purchase.id) {
            return false;
        }
        let now = self.now();
        let is_own_link = matches!(asked, Asked::Link { account, kinds } if account == player && kinds.contains(&purchase.kind()));
        let mut rivals = 0;
        for (other, rival) in self.players.iter().enumerate() {
            let Some(&linked_at) = rival.linked_at.get(&player).filter(|_| other != player) else {
                continue;
            };
            let is_in_use = now.since(rival.last_possible_use(player)) < TRANSFER_AFTER + 2 * HOUR;
            let may_be_firm = linked_at >= purchase.bought_at
                || now.since(purchase.bought_at) + MARGIN >= TRANSFER_AFTER;
            if !is_own_link || (is_in_use && may_be_firm) {
                rivals += 1;
            }
        }
        rivals >= self.max_customers
    }

    fn check_yes(
        &mut self,
        player: usize,
        asked: Asked,
        (name, products): Definition,
        verdict: &Value,
    ) {
        if verdict["source"] == "grant" {
            if !self.is_granted(player, name) {
                self.violation(format!("2: p{player} has {name} by a grant that has gone"));
            }
            return;
        }
        let found = self
            .purchases
            .iter()
            .find(|it| verdict["purchase_id"] == it.id);
        let purchase = found.unwrap().clone();
        if !products.contains(&purchase.product)
            || !self.players[player]
                .linked_at
                .contains_key(&purchase.account)
        {
            return self.violation(format!("2: p{player} has {name} by {}", purchase.id));
        }
        if verdict["stale"] == true {
            return self.check_stale_yes(player, &purchase);
        }
        if !purchase.gives_access(self.now() - MARGIN) {
            self.violation(format!(
                "2: p{player} has {name} by {}, which is over",
                purchase.id
            ));
        }
        let until = serde_json::from_value(verdict["entitled_until"].clone());
        let state = &mut self.players[player];
        state
            .confirmed
            .insert(purchase.id.clone(), until.unwrap_or(Time::NEVER));
        if let Asked::Link { account, kinds } = asked
            && account == player
            && purchase.account == player
            && kinds.contains(&purchase.kind())
        {
            state.holds.insert(purchase.id);
        }
    }

    fn check_stale_yes(&mut self, player: usize, purchase: &Purchase) {
        let now = self.now();
        let since = *self.players[player]
            .stale_since
            .entry(purchase.id.clone())
            .or_insert(now);
        if self.outage.is_none() || now.since(since) > STALE_FOR + MARGIN {
            self.violation(format!("2: p{player} has a stale yes that is not due"));
        }
        if self.outage == Some(Outage::Empty(purchase.kind())) && self.is_within_stale_for() {
            self.seen_to_vanish.insert(purchase.account);
        }
    }

    pub fn check_key_reply(
        &mut self,
        account: usize,
        kinds: &[Kind],
        replica: usize,
        reply: &Reply,
    ) {
        for &(name, products) in VERSIONS[self.replicas[replica].version] {
            let mut paid = self.paid_for(account, products);
            let is_hidden = |purchase: &Purchase| {
                self.outage == Some(Outage::Empty(purchase.kind()))
                    && self.seen_to_vanish.len() < SEVERAL
            };
            paid.retain(|purchase| !is_hidden(purchase));
            let entitled = &reply.body["entitlements"][name]["entitled"];
            let can_be_asked = self.outage.is_none()
                && paid.iter().any(|purchase| kinds.contains(&purchase.kind()));
            if (entitled == false && !paid.is_empty()) || (can_be_asked && entitled != true) {
                self.violation(format!(
                    "1: a{account} has paid, and by key {name} is {entitled}"
                ));
            }
            let gives_access = |purchase: &Purchase| {
                products.contains(&purchase.product) && purchase.gives_access(self.now() - MARGIN)
            };
            if entitled == true && !self.purchases_of(account).any(gives_access) {
                self.violation(format!("2: a{account} has not paid, and has {name} by key"));
            }
        }
    }

    pub async fn check_new_events(&mut self) {
        let line = format!("GET /v1/events?limit=1000&after={}", self.feed_cursor);
        let page = self.replicas[0].rig.admin(&line).await.ok().clone();
        self.feed_cursor = page["next"].as_str().unwrap().to_owned();
        for event in page["events"].as_array().unwrap() {
            self.replay(event["type"].as_str().unwrap(), &event["data"]);
        }
    }

    fn replay(&mut self, kind: &str, data: &Value) {
        let customer = data["customer_id"].as_str().unwrap().to_owned();
        let name = data["entitlement"].as_str().unwrap_or_default().to_owned();
        let verdict = &data["verdict"];
        self.log(format!(
            "  event {kind} {customer} {name} {}",
            verdict["status"]
        ));
        match kind {
            "customer.erased" => self.replayed.retain(|(id, _), _| *id != customer),
            "entitlement.unconfirmed" => {
                _ = self.replayed.insert((customer, name), json!("unconfirmed"))
            }
            "entitlement.changed" => {
                let player = customer.trim_start_matches('p').parse().unwrap();
                let definitions = VERSIONS[self.newest_version()];
                let definition = definitions.iter().find(|(known, _)| *known == name);
                if let Some(&definition) = definition
                    && verdict["entitled"] == false
                {
                    self.check_no(player, Asked::Read, definition, verdict, "4");
                }
                let place = (customer, name);
                self.changes.push(place.clone());
                self.replayed.insert(place, verdict.clone());
            }
            _ => self.violation(format!("5: {customer} has lost a key: {kind}")),
        }
    }

    /// Nothing has changed in the Store since the first `start` changes were announced.
    pub fn check_no_flapping(&mut self, start: usize) {
        let mut seen = BTreeSet::new();
        let changes = self.changes[start..].to_vec();
        for (customer, name) in changes {
            if !seen.insert((customer.clone(), name.clone())) {
                self.violation(format!("4: {customer} {name} flaps"));
            }
        }
    }

    /// Holds what the events have said to `replies`, which has one read of each player.
    pub fn check_replay(
        &mut self,
        replayed: &BTreeMap<(String, String), Value>,
        replies: &[Reply],
    ) {
        for (player, reply) in replies.iter().enumerate() {
            for (name, verdict) in reply.body["entitlements"].as_object().into_iter().flatten() {
                let told = replayed.get(&(customer_id(player), name.clone()));
                let told = told.map_or(&Value::Null, |told| told.get("status").unwrap_or(told));
                let status = &verdict["status"];
                if told != status && !(told.is_null() && status == "none") {
                    self.violation(format!(
                        "4: p{player} {name} reads {status}, and the events say {told}"
                    ));
                }
            }
        }
    }

    /// `replies` has one read of each player, all at about the same moment.
    pub fn check_holders(&mut self, replies: &[Reply]) {
        assert_eq!(replies.len(), PLAYERS);
        for purchase in self.purchases.clone() {
            let is_by_it = |verdict: &Value| {
                verdict["entitled"] == true && verdict["purchase_id"] == purchase.id
            };
            let verdicts = replies
                .iter()
                .filter_map(|reply| reply.body["entitlements"].as_object());
            let holders = verdicts.filter(|all| all.values().any(is_by_it)).count();
            if holders > self.max_customers {
                self.violation(format!("3: {} has {holders} holders", purchase.id));
            }
        }
    }

    pub async fn check_query_rate(&mut self) {
        let stats = self.world.microsoft.control("GET stats", json!({})).await;
        let most = stats["most_calls_by_one_account"].as_u64().unwrap();
        if most > 100 {
            self.violation(format!(
                "5: an account was queried {most} times in 5 minutes"
            ));
        }
    }
}

//! Rule 4: each event as it comes, all of them together, and their deliveries.

use std::collections::{BTreeMap, BTreeSet};

use super::verdicts::until_of;
use super::{Asked, Excuse};
use crate::domain::customer::GUEST_PREFIX;
use crate::domain::time::Time;
use crate::tests::simulation::deployment::{Definition, VERSIONS, is_listed};
use crate::tests::simulation::players::{customer_id, player_with};
use crate::tests::simulation::receiver::Place;
use crate::tests::simulation::store::{Kind, LEASE, Purchase, Sort};
use crate::tests::simulation::wallet::text;
use crate::tests::simulation::world::{PLAYERS, Simulation};
use crate::tests::{Reply, SECOND, Value, json};

impl Simulation {
    pub async fn check_new_events(&mut self) {
        let line = format!("GET /v1/events?limit=1000&after={}", self.receiver.cursor);
        let page = self.replicas[0].rig.admin(&line).await.ok().clone();
        self.receiver.cursor = text(&page["next"]);
        for event in page["events"].as_array().unwrap() {
            self.check_event(event);
            self.receiver
                .awaited
                .insert(text(&event["id"]), event.clone());
        }
        for event in self.receiver.take_deliveries() {
            self.violation("4: a delivery differs from its event", event.to_string());
        }
    }

    fn check_event(&mut self, event: &Value) {
        let (kind, data) = (text(&event["type"]), &event["data"]);
        let place = (text(&data["customer_id"]), text(&data["entitlement"]));
        let about = [
            &data["verdict"]["status"],
            &data["tracking_id"],
            &data["order_id"],
            &data["spent"],
        ];
        let about: Vec<_> = about
            .iter()
            .filter(|it| !it.is_null())
            .map(ToString::to_string)
            .collect();
        self.log(format!(
            "  event {kind} {} {} {}",
            place.0,
            place.1,
            about.join(" ")
        ));
        self.findings.judged += 1;

        let version = data["version"].as_i64().unwrap();
        if version <= std::mem::replace(&mut self.receiver.last_version, version) {
            self.violation("4: an event's version does not rise", version.to_string());
        }
        if place.0.starts_with(GUEST_PREFIX) {
            return match (kind.as_str(), self.definition_of(&place.1)) {
                ("entitlement.changed", Some(definition)) => {
                    self.check_guests_change(&place.0, definition, &data["verdict"])
                }
                ("keys.expired", _) => self.violation("5: a key is lost", event.to_string()),
                _ => {}
            };
        }
        // The receiver knows each player by their first id.
        let player = player_with(&place.0);
        let merged_ids = &mut self.receiver.merged_ids;
        if kind == "customer.erased" {
            merged_ids.remove(&place.0);
        } else if merged_ids.contains(&place.0) {
            self.violation("4: an event names a former id", event.to_string());
        } else if data["from_remains"] == false {
            merged_ids.insert(text(&data["from"]));
        }
        let place = (player.map(customer_id).unwrap_or_default(), place.1);
        match kind.as_str() {
            "entitlement.changed" => self.check_change(place, &data["verdict"]),
            "customer.merged" if data["from_remains"] == true => {}
            "entitlement.unconfirmed" => self.check_doubt(place),
            "customer.erased" | "customer.merged" => {
                let forgotten = self
                    .receiver
                    .believed
                    .extract_if(.., |(id, _), _| *id == place.0);
                self.receiver.forgotten = forgotten.collect();
            }
            "consumable.consumed" => self.wallet.hear_consumed(data),
            "purchase.refunded" => {
                self.wallet.hear_refunded(data);
                self.receiver
                    .refunds
                    .push((json!(place.0), data["order_id"].clone()));
            }
            _ => self.violation("5: a key is lost", event.to_string()),
        }
    }

    /// `None` for a name that a rollback has just removed.
    pub(super) fn definition_of(&self, name: &str) -> Option<Definition> {
        let mut definitions = VERSIONS[self.in_force].iter();
        definitions.find(|(known, _)| *known == name).copied()
    }

    fn check_change(&mut self, place: Place, verdict: &Value) {
        let player = player_with(&place.0).unwrap();
        match self.definition_of(&place.1) {
            None => {}
            // A merge repeats what stood under the old id, which has been judged.
            Some(_) if self.receiver.forgotten.remove(&place).as_ref() == Some(verdict) => {}
            Some(definition) if verdict["entitled"] == true => {
                let verdict = self.with_its_lease(player, verdict);
                self.check_grounds(
                    player,
                    definition,
                    &verdict,
                    Time::EARLIEST,
                    "4: an event gives a wrong yes",
                );
            }
            Some(definition) => self.check_no(
                player,
                &Asked::on(0),
                definition,
                verdict,
                "4: an event gives a payer a no",
            ),
        }
        self.receiver.changes.push(place.clone());
        self.receiver.believed.insert(place, verdict.clone());
    }

    /// No event follows each new lease of a Game Pass title, so its event must give no end.
    fn with_its_lease(&mut self, player: usize, verdict: &Value) -> Value {
        let mut leased = verdict.clone();
        if self
            .purchase_in(verdict)
            .is_some_and(|it| it.sort == Sort::GamePass)
        {
            if until_of(verdict) != Time::NEVER {
                self.violation("4: an event ends with a lease", verdict.to_string());
            }
            let checked_at: Time = serde_json::from_value(verdict["checked_at"].clone()).unwrap();
            // Another's request can raise it just before the player's own asks the Store, and renews the lease.
            let asked_at = self.players[player]
                .asked_at
                .get(&text(&verdict["purchase_id"]));
            leased["entitled_until"] =
                json!(checked_at.max(*asked_at.unwrap_or(&checked_at)) + LEASE);
        }
        leased
    }

    fn check_doubt(&mut self, place: Place) {
        let player = &self.players[player_with(&place.0).unwrap()];
        // Another player's link can raise this just before the player's own brings the key.
        let just_now = Some(self.now() - 10 * SECOND);
        let lacks_key =
            [0, 1].map(|kind| player.lacks_key[kind] || player.regained_key_at[kind] > just_now);
        let products = self.definition_of(&place.1).unwrap_or_default().1;
        let mut kinds = products.iter().map(|product| Kind::of(product));
        if kinds.clone().any(|kind| self.is_out(kind)) {
            self.excuse(Excuse::UndecidedInAnOutageOfThatApi);
        } else if kinds
            .clone()
            .any(|kind| self.last_outage.is_some_and(|it| it.affects(kind)))
        {
            self.excuse(Excuse::UnconfirmedUntilTheRetryAfterAnOutage);
        } else if kinds
            .clone()
            .any(|kind| self.may_disbelieve_empty_answers(kind))
        {
            self.excuse(Excuse::UndecidedUntilTheStoreListsSomethingAgain);
        } else if kinds.any(|kind| lacks_key[kind as usize]) {
            self.excuse(Excuse::UndecidedAsThatKeyWasNotMade);
        } else {
            self.violation(
                "4: an event is unconfirmed for no cause",
                format!("{place:?}"),
            );
        }
        self.receiver.believed.insert(place, json!("unconfirmed"));
    }

    /// Nothing has changed in the Store since the first `start` changes were announced.
    pub fn check_no_flapping(&mut self, start: usize) {
        let mut seen = BTreeSet::new();
        for place in self.receiver.changes.clone().split_off(start) {
            if !seen.insert(place.clone()) {
                self.violation("4: events flap", format!("{place:?}"));
            }
        }
    }

    /// Holds what the events have said to `replies`, which has one read of each player.
    pub fn check_replay(&mut self, believed: &BTreeMap<Place, Value>, replies: &[Reply]) {
        for (player, reply) in replies.iter().enumerate() {
            for (name, verdict) in reply.body["entitlements"].as_object().into_iter().flatten() {
                let told = believed.get(&(customer_id(player), name.clone()));
                if verdict["entitled"] == true
                    && told.is_some_and(|it| until_of(it) < until_of(verdict))
                {
                    self.violation(
                        "4: the events cut a payer off early",
                        format!("p{player} {name}"),
                    );
                }
                let told = told.map_or(&Value::Null, |told| told.get("status").unwrap_or(told));
                let status = &verdict["status"];
                if told != status && !(told.is_null() && status == "none") {
                    let what =
                        format!("p{player} {name} reads {status}, and the events say {told}");
                    self.violation("4: the events and a read differ", what);
                }
            }
        }
    }

    /// With nobody reading them, the buyer is named, and nobody is left with a yes by that purchase.
    pub async fn expect_to_hear_of_refund(&mut self, purchase: &Purchase) {
        let version = self.in_force;
        let is_calm = self.outage.is_none() && self.clock_steps == [0; 2];
        if !is_calm || !is_listed(version, purchase.product) {
            return;
        }
        for _ in 0..2 {
            self.outlast_caches();
            self.run_jobs().await;
        }
        let buyer = purchase.account;
        let is_shown = buyer < PLAYERS && self.players[buyer].asked_at.contains_key(&purchase.id);
        let notice = (
            json!(customer_id(buyer)),
            purchase.refund_notice()["orderId"].clone(),
        );
        if is_shown && !self.receiver.refunds.contains(&notice) {
            self.violation("4: a refund does not name its buyer", purchase.id.clone());
        }
        for (place, verdict) in self.receiver.believed.clone() {
            let is_by_it = verdict["entitled"] == true && verdict["purchase_id"] == purchase.id;
            if is_by_it && self.definition_of(&place.1).is_some() {
                self.violation("4: a refund is not announced", format!("{place:?}"));
            }
        }
    }

    /// A receiver that is up has every event within minutes.
    pub async fn expect_deliveries(&mut self) {
        for round in 0..12 {
            self.check_new_events().await;
            if self.receiver.awaited.is_empty() {
                return;
            }
            self.replicas[round / 3 % 2].deliver().await;
            self.world.advance(21 * SECOND);
        }
        for id in std::mem::take(&mut self.receiver.awaited).into_keys() {
            self.violation("4: an event is not delivered", id);
        }
    }
}

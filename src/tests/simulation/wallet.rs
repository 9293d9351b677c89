//! Players buy and spend coins while replies are lost, callers give up, accounts change and replicas restart.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::simulator::GEMS;
use crate::tests::{HOUR, MINUTE, Rig, Value, World, json};

const PLAYERS: usize = 3;
const STEPS: usize = 50;

/// Quantities, by tracking id and order.
type Ledger = BTreeMap<(String, String), u64>;

struct Wallets {
    dice: fastrand::Rng,
    world: Arc<World>,
    replicas: Vec<Rig>,
    /// Every request so far, with its player.
    sent: Vec<(usize, Value)>,
    /// The tracking ids of which a caller was last told that nothing was changed.
    refused: Vec<Value>,
}

pub async fn play(seed: u64) -> Option<String> {
    let world = World::new("consumables.finish_pending = true\nmicrosoft.deadline = '1m'").await;
    let mut wallets = Wallets {
        dice: fastrand::Rng::with_seed(seed),
        replicas: vec![world.replica("").await, world.replica("").await],
        world,
        sent: Vec::new(),
        refused: Vec::new(),
    };
    for player in 0..PLAYERS {
        wallets
            .world
            .microsoft
            .account(&format!("a{player}"), json!({}))
            .await;
        wallets.buy(player).await;
        wallets.link(player, player).await;
    }
    for _ in 0..STEPS {
        wallets.step().await;
    }
    // Twice, since a replica whose first token was on the way when the clock jumped has none for a while.
    for _ in 0..2 {
        wallets.world.advance(HOUR);
        while wallets.finish_pending().await > 0 {}
    }

    let report = wallets.audit().await;
    for replica in wallets.replicas {
        replica.stop().await;
    }
    wallets.world.microsoft.simulator.stop().await;
    report
}

impl Wallets {
    async fn step(&mut self) {
        let player = self.dice.usize(..PLAYERS);
        let account = self.dice.usize(..PLAYERS);
        self.world.advance(MINUTE);
        match self.dice.u8(..20) {
            0..3 => return self.buy(account).await,
            3..5 => return self.link(player, account).await,
            5 => return self.restart().await,
            _ => self.set_fault().await,
        }
        match self.dice.u8(..10) {
            0..2 => _ = self.finish_pending().await,
            2..5 if !self.sent.is_empty() => {
                let (player, body) = self.sent[self.dice.usize(..self.sent.len())].clone();
                self.send(player, &body).await;
            }
            _ => {
                let tracking_id = uuid::Uuid::from_u128(self.dice.u128(..));
                let body = json!({ "product_id": GEMS, "quantity": self.dice.u32(1..200), "tracking_id": tracking_id });
                self.sent.push((player, body.clone()));
                self.send(player, &body).await;
            }
        }
        self.world.microsoft.recover().await;
    }

    async fn buy(&mut self, account: usize) {
        let order = json!({ "quantity": self.dice.u32(50..400) });
        self.world
            .microsoft
            .control(&format!("POST accounts/a{account}/orders"), order)
            .await;
    }

    async fn link(&self, player: usize, account: usize) {
        self.replicas[0]
            .link_account(&format!("p{player}"), &format!("a{account}"))
            .await
            .ok();
    }

    async fn restart(&mut self) {
        self.replicas.push(self.world.replica("").await);
        self.replicas.remove(self.dice.usize(..2)).stop().await;
    }

    async fn set_fault(&mut self) {
        let lost = json!({ "api": "consume", "status": 500, "after_effect": true, "times": 1 });
        let never_arrives = json!({ "api": "consume", "status": 500, "times": 1 });
        let refused = json!({ "api": "consume", "status": 404 });
        let faults = match self.dice.u8(..8) {
            0 => json!([lost]),
            1 | 2 => json!([lost, refused]),
            3 => json!([never_arrives, refused]),
            4 => json!([refused]),
            _ => json!([]),
        };
        self.world.microsoft.faults(faults).await;
    }

    /// To both replicas at once, as an impatient caller does, or to one.
    async fn send(&mut self, player: usize, body: &Value) {
        let line = format!("POST /v1/customers/p{player}/consume");
        let request = |index: usize| self.replicas[index].admin(&line).json(body).into_future();
        self.refused.retain(|id| *id != body["tracking_id"]);
        if self.dice.u8(..5) == 0 {
            tokio::join!(request(0), request(1));
        } else if request(self.dice.usize(..2))
            .await
            .text
            .contains("nothing was changed")
        {
            self.refused.push(body["tracking_id"].clone());
        }
    }

    async fn finish_pending(&mut self) -> usize {
        let purchases = &self.replicas[self.dice.usize(..2)].app.parts.purchases;
        purchases.finish_pending_consumes().await.unwrap()
    }

    async fn audit(&self) -> Option<String> {
        let mut deducted = Ledger::new();
        for account in 0..PLAYERS {
            let account = self
                .world
                .microsoft
                .control(&format!("GET accounts/a{account}"), json!({}))
                .await;
            for consume in account["consumes"].as_array().unwrap() {
                if self.refused.contains(&consume["tracking_id"]) {
                    return Some(format!(
                        "the caller was told that nothing was changed: {consume}"
                    ));
                }
                add_lines(&mut deducted, consume, "lines");
            }
        }
        let mut told = Ledger::new();
        let mut total = 0;
        for event in self.replicas[0].feed().await {
            if event["type"] == "consumable.consumed" {
                add_lines(&mut told, &event["data"], "order_lines");
                total += event["data"]["quantity"].as_u64().unwrap();
            }
        }
        let is_exact = told == deducted && total == deducted.values().sum::<u64>() && total > 0;
        (!is_exact)
            .then(|| format!("the events say {total} in {told:?}, and the Store {deducted:?}"))
    }
}

fn add_lines(ledger: &mut Ledger, consume: &Value, lines: &str) {
    for line in consume[lines].as_array().unwrap() {
        let place = (
            consume["tracking_id"].to_string(),
            line["order_id"].to_string(),
        );
        *ledger.entry(place).or_default() += line["quantity"].as_u64().unwrap();
    }
}

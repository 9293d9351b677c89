//! Players buy, spend and refund coins, while replies are lost and callers give up.

use std::collections::{BTreeMap, BTreeSet};

use super::players::account_name;
use super::store::Kind;
use super::troubles::Trouble;
use super::wallet::{Credited, Progress, Spending, Wallet, text};
use super::world::{ACCOUNTS, Simulation};
use crate::domain::time::Time;
use crate::simulator::GEMS;
use crate::storage::faults::Fault;
use crate::tests::{DAY, Reply, Request, SECOND, Value, eventually, json};

/// Developer-managed.
pub const POTION: &str = "9NPOTION0001";

/// What has really happened to the orders, and to the requests that spend them.
#[derive(Default)]
pub struct Coins {
    orders: Vec<Order>,
    /// What Microsoft has revoked and not given back, by tracking id and order.
    pub revoked: BTreeMap<(String, String), u64>,
    /// By tracking id.
    pub mishaps: BTreeMap<String, Mishaps>,
}

struct Order {
    account: usize,
    /// As a refund names it.
    ids: Value,
    is_refunded: bool,
    /// When it was last refunded, or that was reversed.
    disputed_at: Time,
}

#[derive(Default)]
pub struct Mishaps {
    /// The Store's first receipt may not have been stored.
    pub may_have_lost_a_receipt: bool,
    pub wrongful_refusals: u32,
    pub is_always_refused: bool,
    pub was_abandoned_for_cause: bool,
    /// The accounts that were linked last when it was sent.
    pub accounts: BTreeSet<usize>,
}

impl Coins {
    pub fn lasting_faults(&self, wallet: &Wallet) -> Vec<Value> {
        let mut faults = Vec::new();
        for (id, mishaps) in &self.mishaps {
            // Once it has an end, any further attempt would go through, and so be seen.
            if mishaps.is_always_refused && wallet.is_unfinished(id) {
                faults.push(json!({ "api": "consume", "containing": id, "status": 404 }));
            }
        }
        faults
    }
}

impl Simulation {
    pub async fn coin_step(&mut self, player: usize) {
        let account = self.players[player].linked_last[Kind::Collections as usize];
        match (self.dice.u8(..20), account) {
            (0..13, Some(account)) => self.spend(player, account).await,
            (13..18, _) => self.refund_coins(None).await,
            _ => self.repeat_an_old_spending().await,
        }
        if self.one_in(3) {
            self.reverse_a_refund().await;
        }
    }

    async fn buy_coins(&mut self, account: usize, product: &str, quantity: u64) {
        let kind = if product == POTION {
            "UnmanagedConsumable"
        } else {
            "Consumable"
        };
        let line = format!("POST accounts/{}/orders", account_name(account));
        let order = json!({ "product_id": product, "product_kind": kind, "quantity": quantity });
        let placed = self.world.microsoft.control(&line, order).await;
        self.log(format!(
            "a{account} buys {quantity} of {product} as {}",
            placed["order_id"]
        ));
        self.coins.orders.push(Order {
            account,
            ids: json!({ "orderId": placed["order_id"], "lineItemId": placed["line_item_id"], "productId": product }),
            is_refunded: false,
            disputed_at: Time::EARLIEST,
        });
    }

    async fn spend(&mut self, player: usize, account: usize) {
        let product = if self.one_in(3) { POTION } else { GEMS };
        let most = if product == POTION { 1 } else { 300 };
        let bought = self.dice.u64(1..=most);
        if !self.one_in(4) {
            self.buy_coins(account, product, bought).await;
        }
        let quantity = if self.dice.bool() {
            bought
        } else {
            self.dice.u64(1..=most)
        };
        let id = uuid::Uuid::from_u128(self.dice.u128(..)).to_string();
        let spending = Spending {
            player,
            body: json!({ "product_id": product, "quantity": quantity, "tracking_id": id }),
            began_at: self.now(),
            progress: Progress::Open,
            is_erased: false,
        };
        self.wallet.spendings.insert(id.clone(), spending);
        self.coins.mishaps.insert(id.clone(), Mishaps::default());
        match self.dice.u8(..10) {
            0 | 1 => self.send_impatiently(&id).await,
            2 => self.send_beside_a_refund(&id, account).await,
            _ => self.send_spending(&id).await,
        }
        if self.wallet.spendings[&id].progress == Progress::Open {
            self.meanwhile(&id, account).await;
        }
    }

    /// Life goes on before the backend repeats it.
    async fn meanwhile(&mut self, id: &str, account: usize) {
        let player = self.wallet.spendings[id].player;
        self.outlast_caches();
        match self.dice.u8(..10) {
            8 | 9 => self.merge_into_a_new_id(player).await,
            0 | 1 => self.refund_coins(Some(account)).await,
            2 => self.link(player, (account + 1) % ACCOUNTS).await,
            3 if self.clock_steps == [0; 2] => {
                self.erase(player).await;
                self.outlast_caches();
                let other = (account + 1) % ACCOUNTS;
                self.buy_coins(other, GEMS, 300).await;
                self.link(player, other).await;
            }
            4 | 5 if self.wallet.credited == Credited::ByEvents => {
                self.log(format!("the backend gives up on {id}"));
                self.wallet.spendings.get_mut(id).unwrap().progress = Progress::GivenUp;
            }
            _ => {}
        }
    }

    pub async fn repeat_open_spendings(&mut self) {
        let spendings = self.wallet.spendings.iter();
        let open = spendings.filter(|(_, spending)| spending.progress == Progress::Open);
        for id in open.map(|(id, _)| id.clone()).collect::<Vec<_>>() {
            self.send_spending(&id).await;
        }
    }

    /// As when a queue of the backend's delivers a message twice.
    async fn repeat_an_old_spending(&mut self) {
        let spent: Vec<_> = self.wallet.by_replies.keys().cloned().collect();
        if let Some(id) = self.dice.choice(spent) {
            self.send_spending(&id).await;
        }
    }

    pub fn consume_request(&mut self, id: &str, replica: usize) -> Request {
        let Spending { player, body, .. } = &self.wallet.spendings[id];
        let player_state = &self.players[*player];
        let accounts = &mut self.coins.mishaps.get_mut(id).unwrap().accounts;
        match player_state.linked_last[Kind::Collections as usize] {
            Some(account) => _ = accounts.insert(account),
            None => accounts.extend(&player_state.offered),
        }
        let line = format!("POST /v1/customers/p{player}/consume");
        self.replicas[replica].rig.admin(&line).json(body)
    }

    async fn send_spending(&mut self, id: &str) {
        let fault = self.consume_fault(id);
        self.set_faults(fault.as_slice()).await;
        let replica = self.any_replica();
        let request = self.consume_request(id, replica);
        let (reply, trouble) = self.send_with_luck(replica, request, 3, 32).await;
        if trouble != Trouble::None {
            self.coins
                .mishaps
                .get_mut(id)
                .unwrap()
                .may_have_lost_a_receipt = true;
        }
        if trouble != Trouble::Crashed {
            self.hear(id, &reply).await;
        }
        self.set_faults(&[]).await;
    }

    fn consume_fault(&mut self, id: &str) -> Option<Value> {
        let is_first = self.coins.mishaps[id].accounts.is_empty();
        let mishaps = self.coins.mishaps.get_mut(id).unwrap();
        let (status, is_applied) = match self.dice.u8(..16) {
            _ if mishaps.is_always_refused => return None,
            0..3 => (408, true),
            3 => (500, true),
            4 => (408, false),
            5 if is_first => {
                mishaps.is_always_refused = true;
                (408, false)
            }
            6 | 7 => {
                mishaps.wrongful_refusals += 1;
                (404, false)
            }
            _ => return None,
        };
        mishaps.may_have_lost_a_receipt |= is_applied;
        Some(json!({ "api": "consume", "status": status, "after_effect": is_applied, "times": 1 }))
    }

    async fn hear(&mut self, id: &str, reply: &Reply) {
        let Spending { player, body, .. } = &self.wallet.spendings[id];
        let what = format!(
            "p{player} spends {} of {}",
            body["quantity"], body["product_id"]
        );
        self.log(format!(
            "{what} as {id}: {} {} {}",
            reply.status, reply.body["code"], reply.body["reason"]
        ));
        self.check_consume_reply(id, reply);
        self.wallet.hear_reply(id, reply);
        self.check_new_events().await;
    }

    /// The backend stops waiting for its first request, and repeats it on the other replica.
    async fn send_impatiently(&mut self, id: &str) {
        let api = ["collections", "consume"][self.dice.usize(..2)];
        let slowly = json!({ "api": api, "delay_ms": 60, "times": 1, "skip": self.dice.u8(..2) });
        if self.outage.is_none() {
            self.set_faults(&[slowly]).await;
        }
        // One replica's statements lag, so that the two requests meet at any point.
        let late = self.any_replica();
        let database = self.replicas[late].rig.app.parts.database.clone();
        database.faults().plan(Fault::Stalls, self.dice.u32(..12));
        let (one, other) = (self.consume_request(id, 0), self.consume_request(id, 1));
        let replies: [Reply; 2] = tokio::join!(one.into_future(), other.into_future()).into();
        database.faults().mend();
        self.coins
            .mishaps
            .get_mut(id)
            .unwrap()
            .may_have_lost_a_receipt = true;
        self.set_faults(&[]).await;
        let heard = self.any_replica();
        self.hear(id, &replies[heard]).await;
    }

    /// One replica reads the refund of the very order that the other is spending.
    async fn send_beside_a_refund(&mut self, id: &str, account: usize) {
        let slow = self.any_replica();
        let database = self.replicas[slow].rig.app.parts.database.clone();
        database.faults().plan(Fault::Stalls, self.dice.u32(16..36));
        let reply = tokio::spawn(self.consume_request(id, slow).into_future());
        let is_stalled = async || reply.is_finished() || !database.faults().is_planned();
        eventually("the consume stalls", is_stalled).await;
        let has_spent = self.store_account(account).await["consumes"]
            .to_string()
            .contains(id);
        if has_spent {
            self.refund_coins(Some(account)).await;
            self.replicas[1 - slow].read_refunds().await;
        }
        let reply = reply.await.unwrap();
        database.faults().mend();
        self.world.advance(10 * SECOND);
        self.hear(id, &reply).await;
    }

    /// The latest order of `account`, or any.
    async fn refund_coins(&mut self, account: Option<usize>) {
        let orders = self.coins.orders.iter().enumerate();
        let open = orders.filter(|(_, order)| !order.is_refunded && self.may_be_disputed(order));
        let open: Vec<_> = open.collect();
        let chosen = match account {
            Some(account) => open
                .into_iter()
                .rfind(|(_, order)| order.account == account),
            None => self.dice.choice(open),
        };
        let Some((index, order)) = chosen else { return };
        let mut data = order.ids.clone();
        let order_id = text(&data["orderId"]);
        data["eventState"] = json!("Returned");
        for consume in self.store_account(order.account).await["consumes"]
            .as_array()
            .unwrap()
        {
            let lines = consume["lines"].as_array().unwrap();
            if let Some(line) = lines.iter().find(|line| line["order_id"] == order_id) {
                let place = (text(&consume["tracking_id"]), order_id.clone());
                self.coins
                    .revoked
                    .insert(place, line["quantity"].as_u64().unwrap());
                data["eventState"] = json!("Revoked");
            }
        }
        self.coins.orders[index].is_refunded = true;
        self.coins.orders[index].disputed_at = self.now();
        self.log(format!("{order_id} is {}", data["eventState"]));
        self.queue_refund(data).await;
    }

    /// A dispute takes days, by when the message before has long been read.
    fn may_be_disputed(&self, order: &Order) -> bool {
        let is_settled = self.now().since(order.disputed_at) > DAY && !self.has_queued_refunds;
        is_settled || order.disputed_at == Time::EARLIEST
    }

    async fn reverse_a_refund(&mut self) {
        let mut orders = self.coins.orders.iter();
        let Some(index) = orders.position(|it| it.is_refunded && self.may_be_disputed(it)) else {
            return;
        };
        let now = self.now();
        let order = &mut self.coins.orders[index];
        order.is_refunded = false;
        order.disputed_at = now;
        let mut data = order.ids.clone();
        data["eventState"] = json!("ChargebackReversal");
        // A developer-managed unit comes back in the Store instead.
        if data["productId"] != POTION {
            self.coins
                .revoked
                .retain(|(_, order_id), _| data["orderId"] != *order_id);
        }
        self.log(format!("the refund of {} is reversed", data["orderId"]));
        self.queue_refund(data).await;
    }
}

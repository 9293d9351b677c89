//! Rule 8: the gate says what a read says, but for a yes that the Store gave within the hour.

use super::requests::{Read, as_player};
use super::world::Simulation;
use crate::domain::time::Time;
use crate::tests::{HOUR, MINUTE, Reply, json};

impl Simulation {
    /// The player uses the studio's API for a while, in which somebody may buy or be refunded.
    pub async fn use_the_api(&mut self, player: usize, replica: usize) {
        self.read(player, replica, Read::default()).await;
        match self.dice.u8(..3) {
            0 => self.leave_or_refund().await,
            1 => self.buy(player).await,
            _ => {}
        }
        self.wait_up_to(90 * MINUTE).await;

        let before = self.ask_the_gate(player, replica).await;
        let read = self.read(player, replica, Read::default()).await;
        let after = self.ask_the_gate(player, replica).await;
        let expected = match read.body["entitlements"]["pro"]["entitled"].as_bool() {
            Some(true) => 200,
            Some(false) => 403,
            None if read.body["code"] == "unknown_customer" => 403,
            None => 503,
        };
        let is_an_earlier_yes = before.status == 200 && self.was_promised_lately(player, &before);
        if (before.status != expected && !is_an_earlier_yes) || after.status != expected {
            let statuses = [before.status, after.status];
            self.violation(
                "8: the gate and a read differ",
                format!("p{player} gets {statuses:?}, and not {expected}"),
            );
        }
    }

    async fn ask_the_gate(&mut self, player: usize, replica: usize) -> Reply {
        let sign_in = self.sign_in(player);
        let rig = &self.replicas[replica].rig;
        let reply = as_player(rig, "POST /v1/gate/pro/chat", player, sign_in).await;
        self.findings.judged += 1;
        self.log(format!(
            "p{player} gets {} at r{replica}'s gate",
            reply.status
        ));
        reply
    }

    fn was_promised_lately(&self, player: usize, reply: &Reply) -> bool {
        let until = json!(reply.header("entitled-until"));
        let until = serde_json::from_value(until).unwrap_or(Time::NEVER);
        let linked = &self.players[player].linked_at;
        let mut own = self
            .purchases
            .iter()
            .filter(|it| linked.contains_key(&it.account));
        own.any(|purchase| self.was_promised(purchase, until, self.now() - HOUR))
    }
}

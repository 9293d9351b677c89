//! People without a sign-in, and people who turn out to have two ids.
//!
//! Each Store account is also checked by key, on PCs that it shares with the signed-in players.

use std::collections::BTreeMap;

use super::players::customer_id;
use super::requests::{Launch, summary};
use super::store::Kind;
use super::troubles::Trouble;
use super::world::{ACCOUNTS, Simulation};
use crate::domain::time::Time;
use crate::tests::{DAY, Reply, Value, json};

/// What has been done with one Store account, by key.
#[derive(Default)]
pub struct Guest {
    /// Two PCs' saved keys, each with the time when they were made.
    pcs: [Option<(Time, Value)>; 2],
    /// By the text of a key: when it last had each purchase in an answer that was stored.
    pub seen_with: BTreeMap<String, BTreeMap<String, Time>>,
    /// Every id that a check has given since the last erasure, with a purchase that the Store never stops listing.
    pub ids: BTreeMap<String, Option<String>>,
    pub granted_until: Option<Time>,
    /// The id that has the grant.
    pub granted_id: String,
}

impl Simulation {
    /// With a PC's saved keys, new ones, or only one kind.
    pub async fn check_by_key(&mut self, account: usize) {
        let mut launch = self.prepare_launch(account, account).await;
        let (now, pc) = (self.now(), self.dice.usize(..3));
        if let Some(saved) = self.guests[account]
            .pcs
            .get_mut(pc)
            .filter(|_| launch.kinds.len() == 2)
        {
            saved.take_if(|(made_at, _)| now.since(*made_at) > 20 * DAY);
            launch.body = saved.get_or_insert((now, launch.body)).1.clone();
        } else if launch.kinds.len() == 2 && self.dice.bool() {
            let left_out = launch.kinds.remove(self.dice.usize(..2));
            launch.body["keys"][left_out as usize] = Value::Null;
        }
        self.send_check(&launch, true).await;
    }

    async fn send_check(&mut self, launch: &Launch, risks_trouble: bool) -> Reply {
        let (account, replica) = (launch.account, launch.replica);
        self.replicas[replica].heartbeat().await;
        let request = self.replicas[replica].rig.call("POST /v1/check");
        let address = format!("198.51.100.{}", self.dice.u8(..));
        let request = request
            .header("x-forwarded-for", &address)
            .json(&launch.body);
        let (reply, trouble) = match risks_trouble {
            true => self.send_with_luck(replica, request, 8, 12).await,
            false => (request.await, Trouble::None),
        };
        self.log(format!(
            "a{account} {:?} is checked on r{replica}: {} as {}",
            launch.kinds,
            summary(&reply),
            reply.body["customer_id"]
        ));
        self.check_key_reply(launch, &reply, trouble);
        self.check_guest_id(launch, &reply, trouble).await;
        reply
    }

    /// Support grants to a guest, takes that back, or erases them. Or the guest signs in, and brings their grant.
    pub async fn help_a_guest(&mut self, player: usize) {
        let account = self.dice.usize(..ACCOUNTS);
        let launch = self.prepare_launch(account, account).await;
        if launch.kinds != Kind::BOTH || self.outage.is_some() || self.clock_steps != [0; 2] {
            return;
        }
        let reply = self.send_check(&launch, false).await;
        self.check_new_events().await;
        let guest = &self.guests[account];
        let is_the_only_one = guest.ids.values().all(Option::is_some);
        let Some(id) = reply.body["customer_id"]
            .as_str()
            .filter(|_| is_the_only_one)
        else {
            return;
        };

        let (now, had) = (self.now(), guest.granted_until);
        let until = (now + DAY * self.dice.u32(1..40)).whole_seconds();
        let grants = format!("/v1/customers/{id}/grants/pro");
        let (line, body, granted_until) = match (self.dice.u8(..4), had) {
            (0, _) => (format!("DELETE /v1/customers/{id}"), json!({}), None),
            (_, None) => (
                format!("PUT {grants}"),
                json!({ "until": until, "reason": "test" }),
                Some(until),
            ),
            (1, Some(_)) => (format!("DELETE {grants}"), json!({}), None),
            (_, Some(had)) => {
                self.players[player].granted_until =
                    self.players[player].granted_until.max(Some(had));
                self.players[player].exists = true;
                let body = json!({ "from": id, "reason": "signed in" });
                (format!("POST /v1/customers/p{player}/merge"), body, None)
            }
        };
        self.log(format!("{line} {body}"));
        let replica = self.any_replica();
        let request = |simulation: &Self| simulation.replicas[replica].rig.admin(&line).json(&body);
        self.write(replica, request, 20).await;
        self.guests[account].granted_until = granted_until;
        self.guests[account].granted_id = id.into();
        if line == format!("DELETE /v1/customers/{id}") {
            let erased = std::mem::take(&mut self.guests[account]);
            self.receiver.awaited.retain(|_, event| {
                !erased
                    .ids
                    .keys()
                    .any(|id| event["data"]["customer_id"] == *id)
            });
        }
        self.outlast_caches();
    }

    /// The player gets a new id. All that follows still goes by their first, which must stand for it.
    pub async fn merge_into_a_new_id(&mut self, player: usize) {
        if !self.players[player].exists {
            return;
        }
        self.check_new_events().await;
        let from = self.current_id(player);
        let id = format!("{}.{}", customer_id(player), self.findings.history.len());
        let (replica, body) = (
            self.any_replica(),
            json!({ "from": from, "reason": "signed in" }),
        );
        let request = |simulation: &Self| {
            let rig = &simulation.replicas[replica].rig;
            rig.admin(&format!("POST /v1/customers/{id}/merge"))
                .json(&body)
        };
        self.write(replica, request, 40).await.0.ok();
        self.log(format!("{from} is merged into {id}"));
        self.players[player].merged_into = Some(id);
        self.check_new_events().await;
        self.outlast_caches();
    }

    pub fn current_id(&self, player: usize) -> String {
        let merged_into = self.players[player].merged_into.clone();
        merged_into.unwrap_or(customer_id(player))
    }
}

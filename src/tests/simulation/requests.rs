//! What players and services send, each noted in the truth and held to the invariants.

use super::deployment::VERSIONS;
use super::invariants::{Asked, TRANSFER_AFTER};
use super::players::{Player, account_name, customer_id};
use super::store::{Kind, Outage, Purchase};
use super::world::{PLAYERS, Simulation};
use crate::tests::{HOUR, Reply, Value, json};

/// One launch of the game: who plays, who is signed in to the Store, and which keys Windows manages to make.
pub struct Launch {
    pub player: usize,
    pub account: usize,
    pub kinds: Vec<Kind>,
    pub replica: usize,
    pub body: Value,
}

impl Simulation {
    pub async fn prepare_launch(&mut self, player: usize, account: usize) -> Launch {
        let mut body = self.world.microsoft.keys(&account_name(account)).await;
        let mut kinds = Kind::BOTH.to_vec();
        if self.dice.u8(..12) == 0 {
            let failed = kinds.remove(self.dice.usize(..2));
            body["keys"][failed as usize] = if self.dice.bool() {
                json!("")
            } else {
                Value::Null
            };
        }
        Launch {
            player,
            account,
            kinds,
            replica: self.dice.usize(..2),
            body,
        }
    }

    pub async fn send_link(&self, launch: &Launch) -> Reply {
        let rig = &self.replicas[launch.replica].rig;
        rig.link(&customer_id(launch.player), &launch.body).await
    }

    pub async fn link(&mut self, player: usize, account: usize) {
        let launch = self.prepare_launch(player, account).await;
        let reply = self.send_link(&launch).await;
        self.note_link(&launch, &reply);
        self.check_link(&launch, &reply).await;
    }

    pub fn note_link(&mut self, launch: &Launch, reply: &Reply) {
        let Launch {
            player,
            account,
            kinds,
            replica,
            ..
        } = launch;
        self.log(format!(
            "p{player} links a{account} {kinds:?} on r{replica}: {}",
            summary(reply)
        ));
        if reply.status != 200 {
            return;
        }
        self.release_idle_claims(*player, *account);
        let now = self.now();
        self.players[*player].note_link(*account, kinds, now);
        if player == account {
            for &kind in kinds {
                self.players[*player].keeps_own_key[kind as usize] = true;
            }
        }
        // Their keys may be those of another account, as far as the service can tell.
        if (player != account || kinds.len() < 2 || self.outage.is_some())
            && !self.must_keep_own_account(*player)
        {
            for kind in Kind::BOTH {
                let is_just_linked = player == account && kinds.contains(&kind);
                if !is_just_linked {
                    self.note_own_key_may_be_gone(*player, kind);
                }
            }
        }
    }

    /// Its records and claims go with it.
    fn note_own_key_may_be_gone(&mut self, player: usize, kind: Kind) {
        let shown: Vec<_> = self
            .purchases_of(player)
            .filter(|it| it.kind() == kind)
            .cloned()
            .collect();
        let player = &mut self.players[player];
        player.keeps_own_key[kind as usize] = false;
        for purchase in shown {
            player.confirmed.remove(&purchase.id);
            player.holds.remove(&purchase.id);
        }
    }

    pub async fn check_link(&mut self, launch: &Launch, reply: &Reply) {
        if reply.status == 200 {
            let asked = Asked::Link {
                account: launch.account,
                kinds: &launch.kinds,
            };
            self.check_customer_reply(launch.player, launch.replica, asked, &reply.body);
        } else if self.outage.is_none() {
            self.violation(format!("a link failed with no outage: {}", reply.text));
        }
        self.check_new_events().await;
    }

    /// A link may take the purchases of an account that its owner has not used for `transfer_after`.
    fn release_idle_claims(&mut self, linker: usize, account: usize) {
        if linker == account || account >= PLAYERS {
            return;
        }
        let now = self.now();
        for purchase in self.purchases.iter().filter(|it| it.account == account) {
            let owner = &mut self.players[account];
            if now.since(owner.last_use(account, purchase.kind())) + HOUR >= TRANSFER_AFTER {
                owner.holds.remove(&purchase.id);
            }
        }
    }

    /// An account stays while it shows a live purchase. At the limit, so does one that backs a held claim, unless
    /// the other two may back one too.
    fn must_keep_own_account(&self, player: usize) -> bool {
        let Player {
            linked_at, holds, ..
        } = &self.players[player];
        let shown: Vec<_> = self
            .purchases_of(player)
            .filter(|purchase| purchase.is_live() && self.can_be_seen(player, purchase))
            .collect();
        let others: Vec<_> = linked_at.keys().filter(|&&other| other != player).collect();
        // Keys of one kind that show nothing cannot be told from another account's, and so take a place too.
        if others.len() < 2 {
            return !shown.is_empty();
        }
        let rivals = others
            .iter()
            .filter(|&&&other| !self.is_held_by_owner(other));
        shown.iter().any(|purchase| holds.contains(&purchase.id)) && rivals.count() < 2
    }

    fn can_be_seen(&self, player: usize, purchase: &Purchase) -> bool {
        let definitions = VERSIONS[self.newest_version()];
        let is_configured = definitions
            .iter()
            .any(|(_, products)| products.contains(&purchase.product));

        let is_hidden = self.outage == Some(Outage::Empty(purchase.kind()))
            && !self.is_confirmed(player, purchase);
        let has_key = self.players[player].keeps_own_key[purchase.kind() as usize];
        has_key && !is_hidden && (is_configured || purchase.kind() == Kind::Purchase)
    }

    fn is_held_by_owner(&self, account: usize) -> bool {
        let owner = self
            .players
            .get(account)
            .filter(|_| self.max_customers == 1);
        let mut live = self.purchases_of(account).filter(|it| it.is_live());
        live.all(|purchase| owner.is_some_and(|owner| owner.holds.contains(&purchase.id)))
    }

    pub async fn send_read(&self, player: usize, replica: usize, query: &str) -> Reply {
        let id = customer_id(player);
        let line = format!("GET /v1/customers/{id}/entitlements{query}");
        self.replicas[replica].rig.admin(&line).await
    }

    pub async fn read(&mut self, player: usize, replica: usize, query: &str) -> Reply {
        let reply = self.send_read(player, replica, query).await;
        self.log(format!(
            "p{player} is read{query} on r{replica}: {}",
            summary(&reply)
        ));
        let now = self.now();
        self.players[player].note_use(now);
        self.check_read(player, replica, &reply);
        self.check_new_events().await;
        reply
    }

    pub async fn read_batch(&mut self) {
        let replica = self.dice.usize(..2);
        let ids: Vec<_> = (0..PLAYERS).map(customer_id).collect();
        let request = self.replicas[replica].rig.admin("POST /v1/batch-check");
        let reply = request.json(&json!({ "customers": ids })).await;
        self.log(format!(
            "all are read on r{replica}: errors {}",
            reply.ok()["errors"]
        ));
        let now = self.now();
        for (player, id) in ids.iter().enumerate() {
            self.players[player].note_use(now);
            let verdicts = &reply.body["customers"][id];
            match reply.body["errors"][id].as_str() {
                Some(code) => self.check_customer_error(player, replica, code),
                None => self.check_customer_reply(player, replica, Asked::Read, verdicts),
            }
        }
        self.check_new_events().await;
    }

    pub async fn check_by_key(&mut self, account: usize) {
        let launch = self.prepare_launch(account, account).await;
        let rig = &self.replicas[launch.replica].rig;
        let reply = rig.call("POST /v1/check").json(&launch.body).await;
        self.log(format!(
            "a{account} {:?} is checked on r{}: {}",
            launch.kinds,
            launch.replica,
            summary(&reply)
        ));
        self.check_key_reply(account, &launch.kinds, launch.replica, &reply);
    }

    pub async fn erase(&mut self, player: usize) {
        let line = format!("DELETE /v1/customers/{}", customer_id(player));
        let reply = self.replicas[self.dice.usize(..2)].rig.admin(&line).await;
        self.log(format!("p{player} is erased: {}", reply.status));
        self.players[player] = Player::default();
    }

    pub async fn toggle_grant(&mut self, player: usize) {
        let rig = &self.replicas[self.dice.usize(..2)].rig;
        let id = customer_id(player);
        let has_grant = !self.players[player].has_grant;
        let reply = if has_grant {
            rig.grant(&id, Value::Null).await
        } else {
            rig.admin(&format!("DELETE /v1/customers/{id}/grants/pro"))
                .await
        };
        reply.ok();
        self.players[player].has_grant = has_grant;
        self.players[player].exists = true;
        self.log(format!("p{player} has a grant: {has_grant}"));
    }
}

fn summary(reply: &Reply) -> String {
    if reply.status != 200 {
        return reply.gist();
    }
    let decided = reply.body["entitlements"].as_object().unwrap().keys();
    let undecided = reply.body["undecided"].as_object().unwrap().keys();
    let gists: Vec<_> = decided
        .chain(undecided)
        .map(|name| format!("{name} {}", reply.gist_of(name)))
        .collect();
    gists.join(", ")
}

//! What the studio's staff do: they settle quarrels over claims, and import old keys.

use super::store::Purchase;
use super::wallet::text;
use super::world::{ACCOUNTS, PLAYERS, Simulation};
use crate::tests::DAY;

impl Simulation {
    /// A sibling takes over what an idle payer has bought. Support steps in, and the sibling launches first.
    pub async fn settle_a_quarrel(&mut self) {
        let payer = self.any_player();
        let sibling = (payer + self.dice.usize(1..PLAYERS)) % PLAYERS;
        self.link(payer, payer).await;
        self.pass(8 * DAY).await;
        self.link(sibling, payer).await;
        self.outlast_caches();
        let frees = self.dice.bool();
        if frees {
            self.free_claims(sibling).await;
        } else {
            self.give_back(payer).await;
        }
        self.check_new_events().await;
        self.outlast_caches();
        self.link(sibling, payer).await;
        if frees {
            self.outlast_caches();
            self.link(payer, payer).await;
            self.just_freed.clear();
        }
        self.audit().await;
    }

    async fn give_back(&mut self, payer: usize) {
        let state = &self.players[payer];
        let is_known = |it: &&Purchase| {
            it.is_live() && state.keeps_own_key(it.kind()) && state.asked_at.contains_key(&it.id)
        };
        let known = self.purchases_of(payer).filter(is_known);
        for purchase_id in Vec::from_iter(known.map(|it| it.id.clone())) {
            self.check_new_events().await;
            self.give_claim(payer, purchase_id).await;
        }
    }

    async fn give_claim(&mut self, player: usize, purchase_id: String) {
        let replica = self.any_replica();
        let line = format!("PUT /v1/customers/p{player}/claims/{purchase_id}");
        let request = |simulation: &Self| simulation.replicas[replica].rig.admin(&line);
        self.write(replica, request, 14).await.0.ok();
        self.log(format!("p{player} is given {purchase_id}"));
        let now = self.now();
        let state = &mut self.players[player];
        state.given_at.insert(purchase_id.clone(), now);
        state.freed.remove(&purchase_id);
        state.holds.insert(purchase_id);
    }

    /// Support first looks at which claims they hold.
    async fn free_claims(&mut self, player: usize) {
        let replica = self.any_replica();
        let view = self.replicas[replica].rig.view(&format!("p{player}")).await;
        for held in view["claims"].as_array().unwrap() {
            let is_it = |it: &&Purchase| it.id.eq_ignore_ascii_case(&text(held));
            let purchase = self.purchases.iter().find(is_it).unwrap();
            self.just_freed.insert((player, purchase.id.clone()));
        }
        self.check_new_events().await;

        let line = format!("DELETE /v1/customers/p{player}/claims");
        let request = |simulation: &Self| simulation.replicas[replica].rig.admin(&line);
        self.write(replica, request, 14).await.0.ok();
        self.log(format!("p{player}'s claims are freed"));
        let state = &mut self.players[player];
        state.holds.clear();
        state.given_at.clear();
        state
            .freed
            .extend(self.purchases.iter().map(|it| it.id.clone()));
    }

    /// One row with the keys of the player's own account, or of another.
    pub async fn import(&mut self, player: usize) {
        let account = if self.dice.bool() {
            player
        } else {
            self.dice.usize(..ACCOUNTS)
        };
        let launch = self.prepare_launch(player, account).await;
        let [purchase, collections] = [0, 1].map(|kind| text(&launch.body["keys"][kind]));
        let file = format!(
            "customer_id,purchase_key,collections_key\np{player},{purchase},{collections}\n"
        );
        let Ok(stored) = self.replicas[launch.replica].rig.import_row(&file).await else {
            return;
        };
        self.log(format!(
            "a{account} is imported for p{player}: {:?}",
            stored.failures
        ));
        self.note_offer(&launch, stored.failures.is_empty());
        self.players[player].exists |= stored.is_new;
        self.outlast_caches();
    }
}

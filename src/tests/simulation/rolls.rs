//! The operator changes the entitlements: forwards, back, or by mistake.

use super::deployment::{MERGED, entitlements, is_listed};
use super::requests::Read;
use super::store::{FAMILY_PLAN, Kind, MONTHLY, Purchase};
use super::troubles::Trouble;
use super::world::{PLAYERS, Simulation};
use crate::domain::time::Time;
use crate::tests::{DAY, HOUR, MINUTE, SECOND, json};

impl Simulation {
    /// Puts the next version of the catalogue in force, or the one before.
    pub async fn roll(&mut self) {
        let from = self.in_force;
        if from == MERGED {
            return self.restart_an_old_replica().await;
        }
        let goes_back = from > self.first_version && self.one_in(3);
        let to = if goes_back { from - 1 } else { from + 1 };
        // Version 0 asks for no products, so its reads leave those stored before a rollback as they were.
        let audit_sees_all = from > 0 || self.latest_version == 0;

        self.audit().await;
        let changes_before = self.receiver.changes.len();
        // The audit has read everyone, so without these only the catalogue can cause an event.
        let is_eventful = to == MERGED || self.dice.bool();
        if to == MERGED {
            self.merge_tiers().await;
        } else {
            self.publish(to, is_eventful).await;
        }
        for _ in 0..5 {
            let (player, replica) = (self.any_player(), self.any_replica());
            match self.dice.u8(..12) {
                0 => self.restart_an_old_replica().await,
                1 if self.one_in(8) => self.poll().await,
                1..4 => _ = self.run_jobs().await,
                4..10 if is_eventful => self.everyday_step().await,
                _ => _ = self.read(player, replica, Read::default()).await,
            }
            self.outlast_caches();
        }
        self.let_jobs_finish().await;

        let told_unprompted = self.receiver.believed.clone();
        let replies = self.audit().await;
        if audit_sees_all && !is_eventful && !self.is_a_date_near() {
            self.check_replay(&told_unprompted, &replies);
            self.check_no_flapping(changes_before);
        }
    }

    /// By a restart where that is enough, or else by `apply`. A replica may serve a link before it has heard.
    async fn publish(&mut self, version: usize, is_eventful: bool) {
        let is_new = version > self.latest_version;
        let only_adds = version > self.in_force;
        self.check_new_events().await;
        self.in_force = version;
        self.latest_version = self.latest_version.max(version);
        self.forget_unlisted_products();

        if is_new && self.dice.bool() {
            self.restart(0, version).await;
        } else {
            self.log(format!("version {version} is applied"));
            let settings = self.world.defining(&entitlements(version));
            let losses = self.world.apply(&settings).await.losses();
            if only_adds {
                self.check_losses(&losses, false);
            }
        }
        if is_eventful && only_adds && version != MERGED {
            let player = self.any_player();
            let mut launch = self.prepare_launch(player, player).await;
            launch.replica = 1;
            let reply = self.link_request(&launch, None).await;
            self.note_link(&launch, &reply);
            self.check_link(&launch, &reply, Trouble::None).await;
        }
        for replica in &mut self.replicas {
            replica.rig.take_up_catalogue().await;
            replica.version = version;
        }
        self.outlast_caches();
    }

    /// The service keeps no record of a product that it does not ask for, and so no claim on it.
    fn forget_unlisted_products(&mut self) {
        for purchase in &self.purchases {
            if purchase.kind() == Kind::Collections && !is_listed(self.in_force, purchase.product) {
                self.players
                    .iter_mut()
                    .for_each(|it| it.forget(&purchase.id));
            }
        }
    }

    /// A player has the web shop's grant of each tier. Once the tiers are one, a single deletion must end both.
    async fn merge_tiers(&mut self) {
        let player = self.any_player();
        self.send_web_notices(player, 0).await;
        let until = (self.now() + 50 * DAY).whole_seconds();
        let path = |tier| format!("/v1/customers/p{player}/grants/{tier}/web");
        let put = self.replicas[0].rig.admin(&format!("PUT {}", path("plus")));
        put.json(&json!({ "until": until, "reason": "web" }))
            .await
            .ok();
        self.players[player].plus_until = Some(until);
        self.players[player].exists = true;

        self.publish(MERGED, true).await;
        self.read(player, 1, Read::default()).await;
        self.check_new_events().await;

        let tier = ["plus", "pro", "premium"][self.dice.usize(..3)];
        let version = self.players[player].web_plan.map_or(0, |(it, _)| it + 1);
        let delete = self.replicas[1]
            .rig
            .admin(&format!("DELETE {}", path(tier)));
        delete.json(&json!({ "version": version })).await.ok();
        self.log(format!("p{player}'s web grant of {tier} is deleted"));
        self.players[player].plus_until = None;
        self.players[player].web_plan = Some((version, None));
        self.stripped_at[player] = self.now();
        self.outlast_caches();
        self.read(player, 0, Read::default()).await;
    }

    /// With any settings that have been in force.
    async fn restart_an_old_replica(&mut self) {
        let version = self.dice.usize(self.first_version..=self.latest_version);
        let index = self.any_replica();
        self.restart(index, version).await;
    }

    /// A replica with one wrong Store ID serves its share of the players for a while.
    pub async fn mistype_a_store_id(&mut self) {
        if !(0..PLAYERS).any(|player| self.depends_on_the_monthly_plan(player)) {
            return;
        }
        let typo = format!("9NMONTHLY{:03}", self.dice.u16(2..1000));
        let index = self.any_replica();
        self.log(format!("r{index} starts with {typo}"));
        let settings = entitlements(self.in_force).replace(MONTHLY, &typo);
        let losses = self
            .world
            .impact_of(&self.world.defining(&settings))
            .await
            .losses();
        self.check_losses(&losses, true);
        self.restart_with(index, &settings).await;
        self.let_jobs_finish().await;
        self.audit().await;
    }

    /// Whether the service must know that nothing else gives this player `pro` for as long.
    pub fn depends_on_the_monthly_plan(&self, player: usize) -> bool {
        let state = &self.players[player];
        let is_relied_on = |it: &Purchase| {
            it.product == MONTHLY
                && state.holds.contains(&it.id)
                && self.is_known_to_grant(player, it)
        };
        let is_family_plan =
            |it: &Purchase| it.product == FAMILY_PLAN && state.linked_at.contains_key(&it.account);
        let has_family_plan = self.in_force == MERGED && self.purchases.iter().any(is_family_plan);
        let has_grant = state.grants().max().unwrap_or(Time::EARLIEST) > self.now() - DAY;
        self.purchases_of(player).any(is_relied_on) && !has_family_plan && !has_grant
    }

    /// Whether time alone may have changed a verdict in the last hour.
    fn is_a_date_near(&self) -> bool {
        let near = self.now() - HOUR..self.now() + HOUR;
        let purchases = self.purchases.iter();
        let mut ends = purchases.flat_map(|it| [it.period_end, it.promise().until]);
        let mut grants = self.players.iter().flat_map(|player| player.grants());
        ends.any(|end| near.contains(&end)) || grants.any(|end| near.contains(&end))
    }

    /// Half a minute for the jobs to start, and then for as long as they find work.
    async fn let_jobs_finish(&mut self) {
        for _ in 0..7 {
            self.world.advance(4 * SECOND);
            self.run_jobs().await;
        }
        for _ in 0..5 {
            self.world.advance(MINUTE + 10 * SECOND);
            if self.run_jobs().await == 0 {
                return;
            }
        }
    }
}

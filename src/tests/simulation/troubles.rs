//! What goes wrong around the service: outages, crashes, a broken database, wrong clocks, and requests that overlap.

use super::requests::Read;
use super::store::{Kind, Outage};
use super::world::{PLAYERS, Simulation};
use crate::storage::faults::Fault;
use crate::tests::{DAY, HOUR, Reply, Request, SECOND, eventually, json};

/// How far a clock is stepped.
pub const CLOCK_STEP: std::time::Duration = HOUR.saturating_mul(3);

/// What befell a replica during one request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trouble {
    None,
    LostDatabase,
    /// Its caller hears nothing, and another replica has taken its place.
    Crashed,
}

impl Simulation {
    /// Once in `odds`, the database breaks at one of the next `statements`.
    pub async fn send_with_luck(
        &mut self,
        replica: usize,
        request: Request,
        odds: u8,
        statements: u32,
    ) -> (Reply, Trouble) {
        // A new replica would have no token, so the repeat of a write could fail where the write did not.
        let is_planned = self.one_in(odds) && self.outage != Some(Outage::Entra);
        if is_planned {
            self.plan_break(replica, statements);
        }
        let reply = request.await;
        self.check_no_internal_error(&reply);
        let trouble = if is_planned {
            self.end_break(replica).await
        } else {
            Trouble::None
        };
        (reply, trouble)
    }

    /// Sends a write as a careful caller does: again, if it is not known to have happened.
    pub async fn write(
        &mut self,
        replica: usize,
        request: impl Fn(&Self) -> Request,
        statements: u32,
    ) -> (Reply, Trouble) {
        let (reply, trouble) = self
            .send_with_luck(replica, request(self), 6, statements)
            .await;
        let is_unclear = trouble == Trouble::LostDatabase && reply.status >= 500;
        if trouble != Trouble::Crashed && !is_unclear {
            return (reply, trouble);
        }
        let reply = request(self).await;
        self.check_no_internal_error(&reply);
        (reply, Trouble::None)
    }

    fn plan_break(&mut self, replica: usize, statements: u32) {
        let fault = [Fault::Breaks, Fault::LosesAnswer][self.dice.usize(..2)];
        let before = self.dice.u32(..statements);
        self.log(format!(
            "r{replica}'s database {fault:?} after {before} statements"
        ));
        self.replicas[replica]
            .rig
            .app
            .parts
            .database
            .faults()
            .plan(fault, before);
    }

    /// A replica that never reaches the database again, and whose reply is lost, is as good as killed there.
    async fn end_break(&mut self, replica: usize) -> Trouble {
        let database = self.replicas[replica].rig.app.parts.database.clone();
        let trouble = if self.one_in(3) {
            Trouble::Crashed
        } else {
            Trouble::LostDatabase
        };
        let is_restarted = self.one_in(4);
        if database.faults().is_planned() {
            database.faults().mend();
            return Trouble::None;
        }
        self.log(format!("r{replica}: {trouble:?}"));
        if trouble == Trouble::Crashed || is_restarted {
            self.restart(replica, self.replicas[replica].version).await;
        } else {
            database.faults().mend();
        }
        self.world.advance(6 * SECOND);
        trouble
    }

    pub async fn break_the_jobs(&mut self) {
        self.world.advance(HOUR / 2);
        let replica = self.any_replica();
        self.plan_break(replica, 30);
        self.replicas[replica].read_refunds().await;
        self.run_jobs_on(replica).await;
        self.end_break(replica).await;
        self.check_new_events().await;
    }

    /// Nobody else may notice. Then they launch the game, or are erased.
    pub async fn damage_a_row(&mut self) {
        let player = self.any_player();
        self.check_new_events().await;
        self.log(format!("p{player}'s row is damaged"));
        self.world.damage(&self.current_id(player)).await;
        self.outlast_caches();
        self.run_jobs().await;
        let neighbour = (player + 1) % PLAYERS;
        self.link(neighbour, player).await;
        self.read(neighbour, 0, Read::default()).await;

        // Their records are not among what is left of them, and nor is which kinds of key they lacked.
        let now = self.now();
        let state = &mut self.players[player];
        state.note_damage(now);
        state.asked_at.clear();
        state.given_at.clear();
        state.lacks_key = [true; 2];
        if self.dice.bool() {
            self.erase(player).await;
        } else {
            self.link(player, player).await;
        }
        self.audit().await;
    }

    pub async fn outage(&mut self) {
        let kind = Kind::BOTH[self.dice.usize(..2)];
        let (outage, longest_wait) = match self.dice.u8(..12) {
            0..5 => (Outage::Empty(kind), 6 * HOUR),
            5..8 => (Outage::Failing(kind, 400), 3 * DAY),
            8 => (Outage::Failing(kind, 429), 6 * HOUR),
            9 => (Outage::Failing(kind, 503), HOUR),
            _ => (Outage::Entra, DAY),
        };
        self.log(format!("outage: {outage:?}"));
        self.begin_outage(outage);
        self.set_faults(&[]).await;
        self.outlast_caches();
        if self.dice.bool() {
            self.read_batch().await;
        }
        for _ in 0..6 {
            self.wait_up_to(longest_wait).await;
            match self.dice.u8(..30) {
                0..3 => {
                    let index = self.any_replica();
                    self.restart(index, self.replicas[index].version).await;
                }
                3 if matches!(outage, Outage::Empty(_)) => self.poll().await,
                4..9 => self.read_batch().await,
                _ => self.everyday_step().await,
            }
        }

        self.log("the outage ends".into());
        if outage == Outage::Empty(kind) {
            self.was_empty_until[kind as usize] = self.now();
        }
        self.last_outage = self.outage.take();
        self.set_faults(&[]).await;
        self.outlast_caches();
        self.pass(2 * HOUR).await;
        self.last_outage = None;
    }

    fn begin_outage(&mut self, outage: Outage) {
        self.outage = Some(outage);
        self.outage_began_at = self.now();
        self.vanished.clear();
        for player in &mut self.players {
            player.met_outage_at = None;
            for purchase in &self.purchases {
                if outage == Outage::Empty(purchase.kind()) && !purchase.is_lasting() {
                    player.forget(&purchase.id);
                }
            }
        }
    }

    /// A service reads one player every 2 s, on each replica in turn.
    pub async fn poll(&mut self) {
        let player = self.any_player();
        self.log(format!("p{player} is polled"));
        for turn in 0..110 {
            let read = Read::default();
            let reply = self.read_request(player, turn % 2, read).await.await;
            self.judge_read(player, turn % 2, read, &reply, Trouble::None)
                .await;
            if turn < 2 {
                self.check_new_events().await;
            }
            self.world.advance(2 * SECOND);
        }
        self.check_query_rate().await;
    }

    /// One replica's clock, or both, is wrong by hours for a while, and is then put right.
    pub async fn step_clocks(&mut self) {
        let seconds = CLOCK_STEP.as_secs() as i64 * [1, 1, -1][self.dice.usize(..3)];
        let steps = [[seconds, 0], [0, seconds], [seconds; 2]][self.dice.usize(..3)];
        self.set_clocks(steps);
        self.check_tickets().await;
        for _ in 0..4 {
            self.wait_up_to(HOUR / 4).await;
            self.everyday_step().await;
        }
        self.set_clocks([0; 2]);
        self.clock_corrected_at = self.now();
        self.run_jobs().await;
        self.audit().await;
        self.pass(HOUR).await;
        self.check_tickets().await;
    }

    fn set_clocks(&mut self, steps: [i64; 2]) {
        self.log(format!("the clocks are {steps:?} s off"));
        for (index, step) in steps.into_iter().enumerate() {
            self.replicas[index]
                .clock
                .step(step - self.clock_steps[index]);
        }
        self.clock_steps = steps;
    }

    pub async fn receiver_outage(&mut self) {
        self.check_new_events().await;
        self.log("the webhook's receiver is down".into());
        self.receiver.set_down(true);
        for _ in 0..3 {
            self.everyday_step().await;
            self.wait_up_to(2 * HOUR).await;
        }
        self.check_new_events().await;
        self.receiver.set_down(false);
        self.expect_deliveries().await;
    }

    /// A backend that hears of a change reads the customer at once, from a replica that has just served them.
    pub async fn read_back_on_a_webhook(&mut self) {
        let (player, busy) = (self.any_player(), self.any_replica());
        self.expect_deliveries().await;
        for _ in 0..2 {
            self.read(player, busy, Read::default()).await;
        }
        self.toggle_grant(player, 1 - busy).await;
        self.check_new_events().await;
        if !self.receiver.awaits_deliveries() {
            return;
        }
        for _ in 0..200 {
            self.replicas[1 - busy].deliver().await;
            // An older event may come a second time, which is no news of this one.
            self.check_new_events().await;
            if self.receiver.awaited.is_empty() {
                self.log("the receiver reads back".into());
                self.read(player, busy, Read::default()).await;
                return;
            }
            self.world.advance(SECOND / 2);
        }
    }

    /// One request waits for a slow Store while something else happens.
    pub async fn overlap(&mut self) {
        let player = self.any_player();
        match self.dice.u8(..3) {
            0 if self.players[player].exists => self.erase_during_link(player).await,
            1 if self.players[player].linked_last[0].is_some() => {
                self.buy_during_read(player).await
            }
            _ => self.two_links_of_one_account(player).await,
        }
        self.check_new_events().await;
    }

    /// Sends `request`, and returns once the Store holds back its reply to the query that it causes.
    async fn send_until_held(&self, request: Request) -> tokio::task::JoinHandle<Reply> {
        let hold = json!({ "api": "recurrences", "hold": true, "times": 1 });
        self.set_faults(&[hold]).await;
        let reply = tokio::spawn(request.into_future());
        let is_held = async || reply.is_finished() || self.world.microsoft.held().await > 0;
        eventually("the query is sent", is_held).await;
        self.set_faults(&[]).await;
        reply
    }

    async fn erase_during_link(&mut self, player: usize) {
        let keys = self.world.microsoft.keys(&format!("a{player}")).await;
        let rig = &self.replicas[0].rig;
        let request = rig.admin(&format!("PUT /v1/customers/p{player}/keys"));
        let link = self.send_until_held(request.json(&keys)).await;
        self.log(format!("p{player} is linking a{player}"));

        let rig = &self.replicas[self.dice.usize(..2)].rig;
        rig.admin(&format!("DELETE /v1/customers/p{player}"))
            .await
            .ok();
        self.note_erasure(player);
        self.world.microsoft.release().await;
        self.check_no_internal_error(&link.await.unwrap());
        self.outlast_caches();
        self.read(player, 0, Read::default()).await;
    }

    async fn buy_during_read(&mut self, player: usize) {
        let slow = self.any_replica();
        let request = self.read_request(player, slow, Read::default()).await;
        let slow_read = self.send_until_held(request).await;
        self.log(format!("p{player} is being read on r{slow}"));
        self.buy(player).await;
        let refresh = Read {
            refresh: true,
            ..Read::default()
        };
        let reply = self.read_request(player, 1 - slow, refresh).await.await;
        self.world.microsoft.release().await;
        self.check_no_internal_error(&slow_read.await.unwrap());
        self.judge_read(player, 1 - slow, refresh, &reply, Trouble::None)
            .await;
        self.world.advance(5 * SECOND);
        self.read(player, slow, Read::default()).await;
    }

    async fn two_links_of_one_account(&mut self, owner: usize) {
        let own = self.prepare_launch(owner, owner).await;
        let guests = self.prepare_launch((owner + 1) % PLAYERS, owner).await;
        let [own_request, guests_request] =
            [&own, &guests].map(|it| self.link_request(it, None).into_future());
        let (own_reply, guests_reply) = tokio::join!(own_request, guests_request);
        // The guest may have come first, and caused events from the owner's older records.
        let asked_before = self.players[owner].asked_at.clone();
        self.note_link(&guests, &guests_reply);
        self.note_link(&own, &own_reply);
        let asked_now = std::mem::replace(&mut self.players[owner].asked_at, asked_before);
        self.check_new_events().await;
        self.players[owner].asked_at = asked_now;
        self.check_link(&guests, &guests_reply, Trouble::None).await;
        self.check_link(&own, &own_reply, Trouble::None).await;
    }
}

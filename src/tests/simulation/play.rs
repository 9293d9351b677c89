//! What happens, drawn from the seed.

use std::time::Duration;

use super::deployment::VERSIONS;
use super::store::{Kind, ON_SALE, Outage, Phase, Purchase};
use super::world::{ACCOUNTS, PLAYERS, Simulation};
use crate::tests::{DAY, HOUR, MINUTE, Reply, Request, SECOND, eventually, json};

const LENGTH: Duration = DAY.saturating_mul(75);

impl Simulation {
    pub async fn play(&mut self) {
        for player in 0..PLAYERS {
            self.buy(player).await;
            self.link(player, player).await;
        }
        while self.now().since(self.started_at) < LENGTH {
            match self.dice.u8(..100) {
                0..66 => self.everyday_step().await,
                66..74 => self.overlap().await,
                74..80 => self.outage().await,
                80..85 => self.roll().await,
                85..88 => self.party().await,
                88..91 => {
                    let index = self.dice.usize(..2);
                    self.restart(index, self.replicas[index].version).await;
                }
                91..94 => _ = self.audit().await,
                _ => {
                    let days = self.dice.u32(2..14);
                    self.log(format!("nobody plays for {days} days"));
                    self.pass(days * DAY).await;
                }
            }
            self.wait_up_to(12 * HOUR).await;
        }
        self.audit().await;
        self.check_query_rate().await;
    }

    async fn wait_up_to(&mut self, most: Duration) {
        let span = 3 * MINUTE + most.mul_f64(self.dice.f64().powi(2));
        self.pass(span).await;
    }

    fn any_player(&mut self) -> usize {
        self.dice.usize(..PLAYERS)
    }

    fn any_replica(&mut self) -> usize {
        self.dice.usize(..2)
    }

    async fn everyday_step(&mut self) {
        let player = self.any_player();
        let account = self.dice.usize(..ACCOUNTS);
        let replica = self.any_replica();
        match self.dice.u8(..100) {
            0..24 => self.link(player, player).await,
            24..36 => self.link(player, account).await,
            36..56 => _ = self.read(player, replica, "").await,
            56..64 => self.read_batch().await,
            64..72 => self.check_by_key(account).await,
            72..80 => self.buy(account).await,
            80..88 => self.buy_in_the_game(player).await,
            88..94 => self.leave_or_refund().await,
            94..97 => self.toggle_grant(player).await,
            _ => self.erase(player).await,
        }
        self.check_new_events().await;
    }

    async fn buy(&mut self, account: usize) {
        let product = ON_SALE[self.dice.usize(..ON_SALE.len())];
        if self
            .purchases_of(account)
            .any(|purchase| purchase.product == product && purchase.is_live())
        {
            return;
        }
        let purchase = Purchase::new(self.purchases.len(), account, product, self.now());
        self.log(format!("a{account} buys {product} as {}", purchase.id));
        self.purchases.push(purchase);
        self.update_store(account).await;
    }

    /// The player expects what they bought within seconds, on whichever replica.
    async fn buy_in_the_game(&mut self, player: usize) {
        self.link(player, player).await;
        self.buy(player).await;
        self.world.advance(6 * SECOND);
        let replica = self.any_replica();
        self.read(player, replica, "?refresh=true").await;
    }

    async fn leave_or_refund(&mut self) {
        let index = self.dice.usize(..self.purchases.len());
        let purchase = &mut self.purchases[index];
        if purchase.phase != Phase::Paid {
            return;
        }
        let is_leaving = purchase.kind() == Kind::Purchase && self.dice.bool();
        purchase.phase = if is_leaving {
            Phase::Leaving
        } else {
            Phase::Refunded
        };
        let Purchase {
            id, account, phase, ..
        } = purchase.clone();
        self.log(format!("{id} is {phase:?}"));
        self.update_store(account).await;
    }

    /// Friends come over, and each signs in to the Store on one player's PC.
    async fn party(&mut self) {
        let host = self.any_player();
        self.link(host, host).await;
        for guest in (0..PLAYERS).filter(|&guest| guest != host) {
            self.outlast_caches();
            self.link(guest, guest).await;
            self.link(host, guest).await;
        }
    }

    async fn outage(&mut self) {
        let kind = Kind::BOTH[self.dice.usize(..2)];
        let (outage, longest_wait) = match self.dice.u8(..12) {
            0..5 => (Outage::Empty(kind), 6 * HOUR),
            5..8 => (Outage::Failing(kind, 400), 2 * DAY),
            8 => (Outage::Failing(kind, 429), 6 * HOUR),
            9 => (Outage::Failing(kind, 503), HOUR),
            _ => (Outage::Entra, DAY),
        };
        self.log(format!("outage: {outage:?}"));
        self.outage = Some(outage);
        self.outage_began_at = self.now();
        self.world.microsoft.faults(json!([outage.fault()])).await;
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
                _ => self.everyday_step().await,
            }
        }

        self.log("the outage ends".into());
        self.world.microsoft.recover().await;
        self.outage = None;
        self.seen_to_vanish.clear();
        for player in &mut self.players {
            player.stale_since.clear();
        }
        self.outlast_caches();
        self.pass(2 * HOUR).await;
    }

    /// A service reads one player every 2 s, on each replica in turn.
    async fn poll(&mut self) {
        let player = self.any_player();
        self.log(format!("p{player} is polled"));
        for turn in 0..110 {
            let reply = self.send_read(player, turn % 2, "").await;
            let now = self.now();
            self.players[player].note_use(now);
            self.check_read(player, turn % 2, &reply);
            self.world.advance(2 * SECOND);
        }
        self.check_query_rate().await;
    }

    /// Rolls out the next version of the settings, or the one before.
    async fn roll(&mut self) {
        let from = self.replicas[0].version;
        let goes_back =
            from > self.first_version && (from == VERSIONS.len() - 1 || self.dice.u8(..3) == 0);
        let to = if goes_back { from - 1 } else { from + 1 };
        // Version 0 asks for no products, so its reads leave those stored before a rollback as they were.
        let audit_sees_all = from > 0 || !self.has_rolled;
        self.has_rolled = true;
        self.audit().await;
        let changes_before = self.changes.len();
        let first = self.any_replica();
        self.restart(first, to).await;

        // The audit has read everyone, so without these only the settings can cause an event.
        let is_eventful = self.dice.bool();
        for _ in 0..5 {
            let player = self.any_player();
            match self.dice.u8(..12) {
                0 => self.restart(1 - first, from).await,
                1 if self.dice.u8(..8) == 0 => self.poll().await,
                1..4 => _ = self.run_jobs().await,
                4..10 if is_eventful => self.everyday_step().await,
                _ => {
                    self.read(player, first, "").await;
                    self.read(player, 1 - first, "").await;
                }
            }
            self.outlast_caches();
        }

        self.restart(1 - first, to).await;
        self.let_jobs_finish().await;
        let told_unprompted = self.replayed.clone();
        let replies = self.audit().await;
        if audit_sees_all && !is_eventful && !self.is_a_date_near() {
            self.check_replay(&told_unprompted, &replies);
            self.check_no_flapping(changes_before);
        }
    }

    /// Whether time alone may have changed a verdict in the last hour.
    fn is_a_date_near(&self) -> bool {
        let now = self.now();
        self.purchases.iter().any(|purchase| {
            let has_just_ended =
                purchase.gives_access(now - HOUR) != purchase.gives_access(now + HOUR);
            has_just_ended || (now - HOUR..now + HOUR).contains(&purchase.period_end)
        })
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

    /// Reads everyone, and holds the holders and the events to that.
    async fn audit(&mut self) -> Vec<Reply> {
        self.outlast_caches();
        let mut replies = Vec::new();
        for player in 0..PLAYERS {
            let replica = self.any_replica();
            replies.push(self.read(player, replica, "").await);
        }
        self.check_holders(&replies);
        self.check_replay(&self.replayed.clone(), &replies);
        replies
    }

    /// One request waits for a slow Store while something else happens.
    async fn overlap(&mut self) {
        let player = self.any_player();
        let slowly = json!([{ "api": "recurrences", "delay_ms": 150, "times": 1 }]);
        self.world.microsoft.faults(slowly).await;
        match self.dice.u8(..3) {
            0 if self.players[player].exists => self.erase_during_link(player).await,
            1 if self.players[player].linked_last[0].is_some() => {
                self.buy_during_read(player).await
            }
            _ => self.two_links_of_one_account(player).await,
        }
        self.world.microsoft.recover().await;
        self.check_new_events().await;
    }

    /// Sends `request`, and returns once the Store has the query that it causes.
    async fn send_until_queried(&self, request: Request) -> tokio::task::JoinHandle<Reply> {
        let microsoft = &self.world.microsoft;
        let before = microsoft.calls("recurrences").await;
        let reply = tokio::spawn(request.into_future());
        let is_sent = async || reply.is_finished() || microsoft.calls("recurrences").await > before;
        eventually("the query is sent", is_sent).await;
        reply
    }

    async fn erase_during_link(&mut self, player: usize) {
        let keys = self.world.microsoft.keys(&format!("a{player}")).await;
        let request = self.replicas[0]
            .rig
            .admin(&format!("PUT /v1/customers/p{player}/keys"));
        let link = self.send_until_queried(request.json(&keys)).await;
        self.log(format!("p{player} is linking a{player}"));

        self.erase(player).await;
        link.await.unwrap();
        self.outlast_caches();
        self.read(player, 0, "").await;
    }

    async fn buy_during_read(&mut self, player: usize) {
        let slow = self.any_replica();
        let request = self.replicas[slow]
            .rig
            .admin(&format!("GET /v1/customers/p{player}/entitlements"));
        let slow_read = self.send_until_queried(request).await;
        self.log(format!("p{player} is being read on r{slow}"));
        self.buy(player).await;
        let reply = self.send_read(player, 1 - slow, "?refresh=true").await;
        slow_read.await.unwrap();
        self.check_read(player, 1 - slow, &reply);
        self.world.advance(5 * SECOND);
        self.read(player, slow, "").await;
    }

    async fn two_links_of_one_account(&mut self, owner: usize) {
        let guest = (owner + 1) % PLAYERS;
        let own = self.prepare_launch(owner, owner).await;
        let other = self.prepare_launch(guest, owner).await;
        let (own_reply, other_reply) = tokio::join!(self.send_link(&own), self.send_link(&other));
        self.note_link(&other, &other_reply);
        self.note_link(&own, &own_reply);
        self.check_link(&other, &other_reply).await;
        self.check_link(&own, &own_reply).await;
    }
}

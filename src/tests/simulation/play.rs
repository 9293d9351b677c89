//! What happens, drawn from the seed.

use std::time::Duration;

use super::requests::Read;
use super::store::{Phase, Purchase, Sort};
use super::world::{ACCOUNTS, PLAYERS, Simulation};
use crate::tests::{DAY, HOUR, MINUTE, Reply, SECOND};

const LENGTH: Duration = DAY.saturating_mul(60);

impl Simulation {
    pub async fn play(&mut self) {
        for player in 0..PLAYERS {
            self.buy(player).await;
            self.link(player, player).await;
        }
        self.outlast_caches();
        while self.now().since(self.started_at) < LENGTH {
            match self.dice.u8(..100) {
                0..64 => self.everyday_step().await,
                64..66 => self.damage_a_row().await,
                66..72 => self.overlap().await,
                72..77 => self.outage().await,
                77..80 => self.roll().await,
                80..82 => self.mistype_a_store_id().await,
                82..84 => self.party().await,
                84..86 => self.step_clocks().await,
                86..88 => self.receiver_outage().await,
                88..91 => self.break_the_jobs().await,
                91..93 => self.read_back_on_a_webhook().await,
                93..95 => _ = self.audit().await,
                95..97 => self.settle_a_quarrel().await,
                _ => self.holiday().await,
            }
            self.wait_up_to(12 * HOUR).await;
        }
        self.audit().await;
        self.audit_coins().await;
        self.check_query_rate().await;
    }

    pub async fn wait_up_to(&mut self, most: Duration) {
        let span = 3 * MINUTE + most.mul_f64(self.dice.f64().powi(2));
        self.pass(span).await;
    }

    pub async fn everyday_step(&mut self) {
        let player = self.any_player();
        let account = self.dice.usize(..ACCOUNTS);
        let replica = self.any_replica();
        match self.dice.u8(..124) {
            0..17 => self.link(player, player).await,
            17..26 => self.link(player, account).await,
            26..44 => self.any_read_of(player).await,
            44..48 => self.read_batch().await,
            48..54 | 100..108 => self.check_by_key(account).await,
            108..113 => self.help_a_guest(player).await,
            113..116 => self.merge_into_a_new_id(player).await,
            116.. => self.use_the_api(player, replica).await,
            54..60 => self.buy(account).await,
            60..65 => self.buy_in_the_game(player).await,
            65..72 => self.leave_or_refund().await,
            72..74 => self.toggle_grant(player, replica).await,
            74..76 => self.send_web_notices(player, replica).await,
            // An erasure is dated, and a token is held to that date.
            76..78 if self.clock_steps == [0; 2] => self.erase_while_playing(player).await,
            78..80 => self.import(player).await,
            _ => self.coin_step(player).await,
        }
        self.check_new_events().await;
    }

    async fn any_read_of(&mut self, player: usize) {
        let (replica, read) = (self.any_replica(), self.any_read());
        self.read(player, replica, read).await;
    }

    pub async fn buy(&mut self, account: usize) {
        let new = Purchase::new(self.purchases.len(), account, self.now(), &mut self.dice);
        let is_in_the_way = |old: &Purchase| {
            old.product == new.product
                && old.is_live()
                && (old.is_lasting() || old.sort == new.sort)
        };
        if self.purchases_of(account).any(is_in_the_way) {
            return;
        }
        self.log(format!(
            "a{account} buys {} as {}, {:?}",
            new.product, new.id, new.sort
        ));
        let kind = new.kind();
        self.purchases.push(new);
        self.update_store(account, kind).await;
    }

    /// The player expects what they bought within seconds, on whichever replica.
    async fn buy_in_the_game(&mut self, player: usize) {
        self.link(player, player).await;
        self.buy(player).await;
        self.world.advance(6 * SECOND);
        let replica = self.any_replica();
        let refresh = Read {
            refresh: true,
            ..Read::default()
        };
        self.read(player, replica, refresh).await;
    }

    pub async fn leave_or_refund(&mut self) {
        let index = self.dice.usize(..self.purchases.len());
        let (now, is_leaving) = (self.now(), self.dice.bool());
        let purchase = &mut self.purchases[index];
        let phase = match (purchase.phase, purchase.sort) {
            (Phase::Paid, Sort::GamePass) => Phase::Ended,
            (Phase::Paid | Phase::Trial, Sort::Subscription { .. }) if is_leaving => Phase::Leaving,
            (Phase::Paid, Sort::Subscription { .. } | Sort::Durable) => Phase::Refunded,
            _ => return,
        };
        purchase.enter(phase, now);
        let purchase = purchase.clone();
        self.log(format!("{} is {phase:?}", purchase.id));
        self.update_store(purchase.account, purchase.kind()).await;
        // The queue does not cover every sort of product.
        if phase == Phase::Refunded && self.dice.bool() {
            self.queue_refund(purchase.refund_notice()).await;
            self.expect_to_hear_of_refund(&purchase).await;
        } else if purchase.account < PLAYERS {
            let wait = [10 * MINUTE, 2 * HOUR][self.dice.usize(..2)];
            self.pass(wait).await;
            self.any_read_of(purchase.account).await;
        }
    }

    /// Their game may still be running, and link them again.
    async fn erase_while_playing(&mut self, player: usize) {
        self.link(player, player).await;
        self.outlast_caches();
        self.erase(player).await;
        self.check_new_events().await;
        self.outlast_caches();
        if self.dice.bool() {
            self.link(player, player).await;
        }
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

    /// Nobody plays, though the studio's reports may still name everyone. Then some come back.
    async fn holiday(&mut self) {
        let days = self.dice.u32(2..12);
        self.log(format!("nobody plays for {days} days"));
        if self.dice.bool() {
            self.pass((days - 1) * DAY).await;
            self.read_batch().await;
            self.pass(DAY).await;
        } else {
            self.pass(days * DAY).await;
        }
        let guest = self.any_player();
        if self.dice.bool() {
            let account = self.dice.usize(..ACCOUNTS);
            self.link(guest, account).await;
        }
        for player in 0..PLAYERS {
            let has_had_guests = self
                .players
                .iter()
                .filter(|it| it.linked_at.contains_key(&player))
                .count()
                > 1;
            if has_had_guests {
                self.outlast_caches();
                self.link(player, player).await;
            }
        }
    }

    /// Reads everyone, and holds the holders, the events and the deliveries to that.
    pub async fn audit(&mut self) -> Vec<Reply> {
        self.outlast_caches();
        if self.players.iter().any(|it| !it.freed.is_empty()) {
            // A read can take a freed claim from someone who has just been read.
            self.read_batch().await;
            self.outlast_caches();
        }
        let mut replies = Vec::new();
        for player in 0..PLAYERS {
            let replica = self.any_replica();
            replies.push(self.read(player, replica, Read::default()).await);
        }
        self.check_holders(&replies);
        self.check_replay(&self.receiver.believed.clone(), &replies);
        self.expect_deliveries().await;
        self.replicas[0].rig.apply_retention().await;
        replies
    }
}

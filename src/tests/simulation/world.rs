//! The state of one run, and the passing of time in it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::deployment::{Replica, VERSIONS};
use super::players::{Player, account_name};
use super::store::{Kind, Outage, Purchase};
use crate::tests::{DAY, MINUTE, Value, World, eventually, json};
use crate::time::Time;

pub const PLAYERS: usize = 5;
/// One more than there are players: a relative who pays, and never plays.
pub const ACCOUNTS: usize = PLAYERS + 1;
const HISTORY_SHOWN: usize = 25;

pub struct Simulation {
    pub dice: fastrand::Rng,
    pub world: Arc<World>,
    pub replicas: Vec<Replica>,
    pub first_version: usize,
    pub has_rolled: bool,
    pub max_customers: usize,
    pub started_at: Time,

    pub purchases: Vec<Purchase>,
    pub players: Vec<Player>,
    pub outage: Option<Outage>,
    pub outage_began_at: Time,
    /// The accounts whose purchases the service has seen vanish in this outage.
    pub seen_to_vanish: BTreeSet<usize>,

    /// What a receiver of the events believes, by customer and entitlement.
    pub replayed: BTreeMap<(String, String), Value>,
    /// Whose entitlement each `entitlement.changed` was about.
    pub changes: Vec<(String, String)>,
    pub feed_cursor: String,

    history: Vec<String>,
    /// Its place in the history.
    first_violation: Option<usize>,
}

impl Simulation {
    pub async fn start(seed: u64) -> Self {
        let mut dice = fastrand::Rng::with_seed(seed);
        let max_customers = if dice.u8(..5) == 0 { 2 } else { 1 };
        // The long waits keep a busy machine from looking like a slow Store.
        let world = World::new(&format!(
            "sharing.max_customers = {max_customers}
             limits.uncached_per_minute = 0
             cache.stale_wait = '1m'
             microsoft.deadline = '1m'"
        ))
        .await;
        let first_version = dice.usize(..VERSIONS.len() - 1);
        let mut simulation = Self {
            dice,
            replicas: Vec::new(),
            first_version,
            has_rolled: false,
            max_customers,
            started_at: world.clock.now(),
            world,
            purchases: Vec::new(),
            players: (0..PLAYERS).map(|_| Player::default()).collect(),
            outage: None,
            outage_began_at: Time::EARLIEST,
            seen_to_vanish: BTreeSet::new(),
            replayed: BTreeMap::new(),
            changes: Vec::new(),
            feed_cursor: String::new(),
            history: Vec::new(),
            first_violation: None,
        };
        simulation.log(format!("sharing.max_customers is {max_customers}"));
        let empty_reply = ["list", "object", "no_content"][seed as usize % 3];
        simulation.log(format!("the Store's empty_reply is {empty_reply}"));
        let microsoft = &simulation.world.microsoft;
        microsoft
            .control("PUT options", json!({ "empty_reply": empty_reply }))
            .await;
        for account in 0..ACCOUNTS {
            simulation.update_store(account).await;
        }
        for index in 0..2 {
            simulation.restart(index, first_version).await;
        }
        simulation
    }

    /// The first violation, with the steps before it.
    pub async fn finish(self) -> Option<String> {
        for replica in self.replicas {
            replica.rig.stop().await;
        }
        self.world.microsoft.simulator.stop().await;

        let first = self.first_violation?;
        let shown = match std::env::var("WHOLE_HISTORY") {
            Ok(_) => &self.history[..],
            Err(_) => &self.history[first.saturating_sub(HISTORY_SHOWN)..=first],
        };
        Some(format!("\n    {}", shown.join("\n    ")))
    }

    pub fn now(&self) -> Time {
        self.world.clock.now()
    }

    fn dated(&self, what: &str) -> String {
        let day = self.now().since(self.started_at).as_secs_f64() / DAY.as_secs_f64();
        format!("day {day:.3}: {what}")
    }

    pub fn log(&mut self, what: String) {
        self.history.push(self.dated(&what));
    }

    pub fn violation(&mut self, what: String) {
        self.first_violation.get_or_insert(self.history.len());
        self.log(format!("VIOLATION {what}"));
    }

    /// The version whose definitions the events must follow.
    pub fn newest_version(&self) -> usize {
        self.replicas
            .iter()
            .map(|replica| replica.version)
            .max()
            .unwrap()
    }

    pub fn purchases_of(&self, account: usize) -> impl Iterator<Item = &Purchase> {
        self.purchases
            .iter()
            .filter(move |purchase| purchase.account == account)
    }

    pub async fn update_store(&self, account: usize) {
        let records = |kind| -> Vec<_> {
            let of_kind = self
                .purchases_of(account)
                .filter(|purchase| purchase.kind() == kind);
            of_kind.map(Purchase::record).collect()
        };
        let holdings = json!({ "subscriptions": records(Kind::Purchase), "products": records(Kind::Collections) });
        self.world
            .microsoft
            .account(&account_name(account), holdings)
            .await;
    }

    /// Starts a replica in place of the one at `index`, with a clock that may be off.
    pub async fn restart(&mut self, index: usize, version: usize) {
        let skew = [0, 0, 30, -30][self.dice.usize(..4)];
        self.log(format!(
            "r{index} starts with version {version}, its clock {skew} s off"
        ));
        let replica = Replica::start(&self.world, version, skew).await;
        // The clock must not jump while its first token is on the way.
        let has_asked_entra = async || {
            replica
                .rig
                .admin("GET /metrics")
                .await
                .text
                .contains("api=\"entra\",outcome")
        };
        eventually("it has asked for a token", has_asked_entra).await;
        match self.replicas.get_mut(index) {
            Some(place) => std::mem::replace(place, replica).rig.stop().await,
            None => self.replicas.push(replica),
        }
    }

    /// Long enough for every cache to run out, whatever the clocks' skew.
    pub fn outlast_caches(&self) {
        self.world.advance(3 * MINUTE);
    }

    /// The Store bills, and the jobs run, at least once a day.
    pub async fn pass(&mut self, span: Duration) {
        let mut left = span;
        while !left.is_zero() {
            let hop = left.min(DAY);
            left -= hop;
            self.world.advance(hop);
            self.bill().await;
            self.run_jobs().await;
        }
    }

    async fn bill(&mut self) {
        let now = self.now();
        for index in 0..self.purchases.len() {
            let purchase = &mut self.purchases[index];
            // A little early, so that no period ends between here and the next time that the Store bills.
            if let Some(what) = purchase.bill(now + 60 * MINUTE, &mut self.dice) {
                let Purchase { id, account, .. } = purchase.clone();
                self.log(format!("{id} {what}"));
                self.update_store(account).await;
                self.outlast_caches();
            }
        }
    }

    /// Gives how many customers were due.
    pub async fn run_jobs(&mut self) -> u32 {
        let first = self.dice.usize(..2);
        // What one replica shares in its heartbeat, the other hears in its next.
        self.replicas[1 - first].rig.heartbeat().await;
        let mut looked_at = 0;
        for index in [first, 1 - first] {
            looked_at += self.replicas[index].rig.run_jobs_once().await;
        }
        if looked_at > 0 {
            self.check_new_events().await;
        }
        looked_at
    }
}

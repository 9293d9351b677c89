//! The state of one run, and the passing of time in it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::coins::Coins;
use super::deployment::{Replica, VERSIONS, entitlements};
use super::guests::Guest;
use super::judge::Findings;
use super::players::{Player, SignIn, account_name};
use super::receiver::Receiver;
use super::store::{Kind, Outage, Purchase};
use super::wallet::{Credited, Wallet};
use crate::domain::time::Time;
use crate::tests::{DAY, MINUTE, SECOND, Value, World, access, json, webhooks};

pub const PLAYERS: usize = 5;
/// One more than there are players: a relative who pays, and never plays.
pub const ACCOUNTS: usize = PLAYERS + 1;
/// `limits.uncached_per_minute`
pub const BUDGET: usize = 4;

pub struct Simulation {
    pub dice: fastrand::Rng,
    pub world: Arc<World>,
    pub replicas: Vec<Replica>,
    /// Another deployment, with a database of its own, that reads the same refund queue.
    staging: Option<Replica>,
    pub first_version: usize,
    /// The version of the catalogue in force, and the latest that has ever been.
    pub in_force: usize,
    pub latest_version: usize,
    pub max_customers: usize,
    pub started_at: Time,

    pub purchases: Vec<Purchase>,
    pub players: Vec<Player>,
    pub sign_ins: [Option<SignIn>; PLAYERS],
    /// When each player last lost a grant or was erased.
    pub stripped_at: [Time; PLAYERS],
    /// By Store account.
    pub guests: [Guest; ACCOUNTS],
    /// Each a player and a purchase: claims that support has freed in the present quarrel.
    pub just_freed: BTreeSet<(usize, String)>,
    pub coins: Coins,
    pub has_queued_refunds: bool,

    pub outage: Option<Outage>,
    pub outage_began_at: Time,
    /// An outage that is over, until the jobs have had their first look since.
    pub last_outage: Option<Outage>,
    /// By kind: when the Store last stopped listing nothing.
    pub was_empty_until: [Time; 2],
    /// The accounts whose purchases have vanished under a read in this outage.
    pub vanished: BTreeSet<usize>,
    /// By how many seconds each replica's clock has been stepped.
    pub clock_steps: [i64; 2],
    pub clock_corrected_at: Time,

    pub receiver: Receiver,
    pub wallet: Wallet,
    pub findings: Findings,
}

impl Simulation {
    pub async fn start(seed: u64) -> Self {
        let mut dice = fastrand::Rng::with_seed(seed);
        let max_customers = if seed % 5 < 2 { 2 } else { 1 };
        let credited = [Credited::ByReplies, Credited::ByEvents][seed as usize % 2];
        let receiver = Receiver::start();
        let world = World::new(&settings(max_customers, credited, &receiver)).await;
        let first_version = dice.usize(..VERSIONS.len() - 1);
        let mut simulation = Self {
            first_version,
            dice,
            replicas: Vec::new(),
            staging: None,
            in_force: first_version,
            latest_version: first_version,
            max_customers,
            started_at: world.clock.now(),
            world,
            purchases: Vec::new(),
            players: (0..PLAYERS).map(|_| Player::default()).collect(),
            sign_ins: [None; PLAYERS],
            stripped_at: [Time::EARLIEST; PLAYERS],
            guests: Default::default(),
            just_freed: BTreeSet::new(),
            coins: Coins::default(),
            has_queued_refunds: false,
            outage: None,
            last_outage: None,
            was_empty_until: [Time::EARLIEST; 2],
            outage_began_at: Time::EARLIEST,
            vanished: BTreeSet::new(),
            clock_steps: [0; 2],
            clock_corrected_at: Time::EARLIEST,
            receiver,
            wallet: Wallet::new(credited),
            findings: Findings::default(),
        };
        simulation.log(format!(
            "max_customers is {max_customers}, and coins are credited {credited:?}"
        ));
        simulation.open(seed).await;
        simulation
    }

    async fn open(&mut self, seed: u64) {
        let empty_reply = ["list", "object", "no_content"][seed as usize % 3];
        let options = json!({ "empty_reply": empty_reply });
        self.world.microsoft.control("PUT options", options).await;
        for account in 0..ACCOUNTS {
            self.world
                .microsoft
                .account(&account_name(account), json!({}))
                .await;
        }
        for index in 0..2 {
            self.restart(index, self.first_version).await;
        }
        if self.dice.u8(..3) == 0 {
            self.log("staging shares the Entra app".into());
            let file = self.world.folder.path().join("staging.db");
            let url = json!(format!("sqlite:{}", file.display()));
            let settings = format!("database.url = {url}\n{}", entitlements(1));
            let clock = self.world.clock.clone();
            self.staging = Some(Replica::start(&self.world, 1, &settings, clock).await);
        }
    }

    pub async fn finish(self) -> Findings {
        for replica in self.replicas.into_iter().chain(self.staging) {
            replica.rig.stop().await;
        }
        self.world.microsoft.simulator.stop().await;
        self.findings
    }

    pub fn now(&self) -> Time {
        self.world.clock.now()
    }

    pub fn log(&mut self, what: String) {
        let day = self.now().since(self.started_at).as_secs_f64() / DAY.as_secs_f64();
        self.findings.history.push(format!("day {day:.4}: {what}"));
    }

    pub fn any_player(&mut self) -> usize {
        self.dice.usize(..PLAYERS)
    }

    pub fn any_replica(&mut self) -> usize {
        self.dice.usize(..2)
    }

    pub fn one_in(&mut self, times: u8) -> bool {
        self.dice.u8(..times) == 0
    }

    pub fn is_out(&self, kind: Kind) -> bool {
        self.outage.is_some_and(|outage| outage.affects(kind))
    }

    pub fn purchases_of(&self, account: usize) -> impl Iterator<Item = &Purchase> {
        self.purchases
            .iter()
            .filter(move |purchase| purchase.account == account)
    }

    /// The account as the Store has it.
    pub async fn store_account(&self, account: usize) -> Value {
        let line = format!("GET accounts/{}", account_name(account));
        self.world.microsoft.control(&line, json!({})).await
    }

    pub async fn update_store(&self, account: usize, kind: Kind) {
        let of_kind = self.purchases_of(account).filter(|it| it.kind() == kind);
        let mut records: Vec<_> = of_kind.filter_map(Purchase::record).collect();
        if kind == Kind::Collections {
            let held = self.store_account(account).await;
            let held = held["products"].as_array().unwrap().iter();
            records.extend(held.filter(|it| it["productKind"] != "Durable").cloned());
        }
        let list = ["subscriptions", "products"][kind as usize];
        let name = account_name(account);
        self.world
            .microsoft
            .account(&name, json!({ list: records }))
            .await;
    }

    /// The faults that last, after those of the `moment`.
    pub async fn set_faults(&self, moment: &[Value]) {
        let mut faults = moment.to_vec();
        faults.extend(self.outage.map(Outage::fault));
        faults.extend(self.coins.lasting_faults(&self.wallet));
        self.world.microsoft.faults(json!(faults)).await;
    }

    pub async fn queue_refund(&mut self, data: Value) {
        let message = json!({ "data": data });
        self.world.microsoft.control("POST refunds", message).await;
        self.has_queued_refunds = true;
    }

    /// Starts a replica with the settings of `version` in place of the one at `index`.
    pub async fn restart(&mut self, index: usize, version: usize) {
        self.log(format!("r{index} starts with version {version}"));
        self.restart_with(index, &entitlements(version)).await;
    }

    /// Whatever its `settings`, it must answer by the catalogue in force. Its clock may be a little off.
    pub async fn restart_with(&mut self, index: usize, settings: &str) {
        let skew = [0, 0, 30, -30][self.dice.usize(..4)];
        self.log(format!("r{index}'s clock is {skew} s off"));
        let clock = self.world.clock.skewed(skew + self.clock_steps[index]);
        let replica = Replica::start(&self.world, self.in_force, settings, clock).await;
        match self.replicas.get_mut(index) {
            Some(place) => std::mem::replace(place, replica).rig.stop().await,
            None => self.replicas.push(replica),
        }
    }

    /// Long enough for every cache to run out, whatever the clocks' skew.
    pub fn outlast_caches(&self) {
        self.world.advance(3 * MINUTE);
    }

    /// The Store bills, the backend repeats what it must, and the jobs run, at least once a day.
    pub async fn pass(&mut self, span: Duration) {
        let mut left = span;
        while !left.is_zero() {
            let hop = left.min(DAY);
            left -= hop;
            self.world.advance(hop);
            self.bill().await;
            self.run_jobs().await;
            if hop == DAY || self.dice.bool() {
                self.repeat_open_spendings().await;
            }
        }
    }

    async fn bill(&mut self) {
        let now = self.now();
        for index in 0..self.purchases.len() {
            let purchase = &mut self.purchases[index];
            if let Some(what) = purchase.bill(now, &mut self.dice) {
                let Purchase { id, account, .. } = purchase.clone();
                self.log(format!("{id} {what}"));
                self.update_store(account, Kind::Purchase).await;
                self.outlast_caches();
            }
        }
    }

    /// Gives how many customers were due.
    pub async fn run_jobs(&mut self) -> u32 {
        let first = self.any_replica();
        // What one replica shares in its heartbeat, the other hears in its next.
        self.replicas[1 - first].heartbeat().await;
        let has_other_work =
            self.has_queued_refunds || self.wallet.has_unfinished() || self.has_unchecked_keys();
        if self.has_queued_refunds {
            self.read_refund_queue(first).await;
        }
        let mut looked_at = 0;
        for index in [first, 1 - first] {
            looked_at += self.run_jobs_on(index).await;
        }
        if looked_at > 0 || has_other_work {
            self.check_new_events().await;
        }
        looked_at
    }

    fn has_unchecked_keys(&self) -> bool {
        self.players.iter().any(|it| it.has_unchecked_keys)
    }

    pub async fn run_jobs_on(&mut self, index: usize) -> u32 {
        for player in 0..PLAYERS {
            self.note_offers_may_be_linked(player);
        }
        let replica = &self.replicas[index];
        replica.heartbeat().await;
        if self.has_unchecked_keys() {
            replica.retry_failed_links().await;
        }
        let _ = replica.rig.app.jobs.signing_keys.refresh().await;
        if self.wallet.has_unfinished() {
            replica.finish_consumes().await;
        }
        if self.receiver.awaits_deliveries() {
            replica.deliver().await;
        }
        replica.recheck().await
    }

    /// Staging comes first, if there is one.
    async fn read_refund_queue(&mut self, replica: usize) {
        for reader in self.staging.iter().chain([&self.replicas[replica]]) {
            reader.read_refunds().await;
            // Until what it has left in the queue shows again.
            self.world.advance(10 * SECOND);
        }
        let stats = self.world.microsoft.control("GET stats", json!({})).await;
        self.has_queued_refunds = stats["queued_refunds"] != 0;
    }
}

/// The long waits keep a busy machine from looking like a slow Store.
fn settings(max_customers: usize, credited: Credited, receiver: &Receiver) -> String {
    let finish_pending = credited == Credited::ByEvents;
    let sign_in = access::players(&format!("hs256_secret = '{}'", access::SECRET));
    let webhook = webhooks::settings("backend", &receiver.endpoint);
    format!(
        "sharing.max_customers = {max_customers}
         limits.uncached_per_minute = {BUDGET}
         server.trusted_proxies = ['127.0.0.1']
         cache.stale_wait = '1m'
         microsoft = {{ deadline = '1m', max_concurrent_requests = 256 }}
         refunds.enabled = true
         consumables.finish_pending = {finish_pending}
         {sign_in}
         {webhook}"
    )
}

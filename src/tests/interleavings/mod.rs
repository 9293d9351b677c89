//! Operations that overlap, played on the pure core alone: no sockets, no database and no wall time.
//!
//! Each operation is cut into the steps between which a real one waits, and the seed says whose step comes next. So a
//! seed replays exactly. `SEEDS=17` replays one, and a failure prints its whole history.

mod operation;
mod table;

use std::collections::BTreeMap;

use operation::{Kind, Operation, Store};
use table::Table;

use crate::domain::customer::CustomerId;
use crate::domain::events::EventDetail;
use crate::domain::time::{DAY, MINUTE, SECOND, Time};
use crate::domain::verdict::Verdict;
use crate::settings::Settings;
use crate::simulator::settings::{entitlements, microsoft};

const CUSTOMERS: u8 = 3;
const ACCOUNTS: usize = 2;
const OPERATIONS: usize = 120;
const AT_ONCE: usize = 5;

struct Run {
    dice: fastrand::Rng,
    now: Time,
    store: Store,
    table: Table,
    /// What a receiver of the events believes.
    told: BTreeMap<CustomerId, Verdict>,
    history: Vec<String>,
}

fn customer(number: u8) -> CustomerId {
    format!("c{number}").parse().unwrap()
}

impl Run {
    fn new(seed: u64, checks_revisions: bool) -> Self {
        let microsoft = microsoft(([127, 0, 0, 1], 1).into());
        let settings = Settings::from_toml(&[&microsoft, &entitlements()]).unwrap();
        let mut rules = settings.rulebook();
        // With none, every link displaces the holder.
        rules.sharing.transfer_after = (seed % 2) as u32 * 7 * DAY;
        let now = Time::from_seconds(1_800_000_000);
        Self {
            dice: fastrand::Rng::with_seed(seed),
            now,
            store: Store::new(ACCOUNTS, now),
            table: Table::new(rules, checks_revisions),
            told: BTreeMap::new(),
            history: Vec::new(),
        }
    }

    fn play(&mut self) -> Result<(), String> {
        let mut running = Vec::new();
        let mut left = OPERATIONS;
        while left > 0 || !running.is_empty() {
            self.now = self.now + SECOND.mul_f64(self.dice.f64());
            if self.dice.u8(..12) == 0 {
                self.store
                    .change(self.dice.usize(..ACCOUNTS), self.dice.u8(..4) > 0);
            } else if left > 0 && running.len() < AT_ONCE {
                running.push(self.any_operation());
                left -= 1;
            } else {
                let index = self.dice.usize(..running.len());
                if self.step(&mut running[index])? {
                    running.remove(index);
                }
            }
        }
        self.settle()
    }

    fn any_operation(&mut self) -> Operation {
        let kind = match self.dice.u8(..20) {
            0..8 => Kind::Link {
                account: self.dice.usize(..ACCOUNTS),
            },
            8..14 => Kind::Read,
            14..17 => Kind::Recheck,
            17..19 => Kind::FreeClaims,
            _ => Kind::Erase,
        };
        let skew = self.dice.i64(-30_000..30_000);
        Operation::new(customer(self.dice.u8(..CUSTOMERS)), kind, skew)
    }

    /// Says whether the operation has ended.
    fn step(&mut self, operation: &mut Operation) -> Result<bool, String> {
        let outcome = operation.step(&mut self.table, &mut self.store, self.now);
        self.history
            .push(format!("{} {operation}", self.now.millis()));
        for (id, event) in std::mem::take(&mut self.table.events) {
            self.history
                .push(format!("    {id} {}", serde_json::json!(event)));
            self.receive(id, event)?;
        }
        if let Some((id, _)) = self
            .told
            .iter()
            .find(|(id, told)| !self.is_backed(id, told))
        {
            return Err(format!(
                "{id} is left with a yes that they have no claim for"
            ));
        }
        outcome
    }

    fn receive(&mut self, id: CustomerId, event: EventDetail) -> Result<(), String> {
        match event {
            EventDetail::Erased {} => _ = self.told.remove(&id),
            EventDetail::Changed {
                verdict, previous, ..
            } => {
                if self.told.insert(id, *verdict) != previous {
                    return Err("an event does not follow the one before".into());
                }
            }
            _ => return Err("no other event is due".into()),
        }
        Ok(())
    }

    /// A no needs fresh records, so one who has lost a claim may have to wait for a job. So may one with many events.
    fn is_backed(&self, id: &CustomerId, told: &Verdict) -> bool {
        let row = &self.table.rows[id];
        let has_claim = told
            .purchase_id
            .as_ref()
            .is_some_and(|it| row.state.slots.contains_key(it.as_str()));
        let earliest = row.state.quiet_until(self.now - MINUTE).unwrap_or(self.now);
        !told.entitled || has_claim || row.due_at.is_some_and(|at| at <= earliest + 2 * MINUTE)
    }

    /// Once all have been read in peace, whoever holds a paid purchase has been told yes, and nobody else.
    fn settle(&mut self) -> Result<(), String> {
        self.now = self.now + 30 * MINUTE;
        for number in (0..CUSTOMERS).chain(0..CUSTOMERS) {
            let mut read = Operation::new(customer(number), Kind::Read, 0);
            while !self.step(&mut read)? {}
        }
        let paid = (0..ACCOUNTS).filter(|&account| self.store.is_paid(account));
        let paid: Vec<_> = paid.map(Store::purchase_id).collect();
        for (id, row) in &self.table.rows {
            let holds_one = paid
                .iter()
                .any(|it| row.state.slots.contains_key(it.as_str()));
            if holds_one != self.told.get(id).is_some_and(|verdict| verdict.entitled) {
                return Err(format!("what {id} was told is not what they hold"));
            }
            let shown = row
                .records()
                .filter_map(|record| record.purchase_id.as_ref());
            if shown
                .filter(|it| paid.contains(it))
                .any(|it| self.table.holders(it).is_empty())
            {
                return Err(format!("nobody holds what {id} has paid for"));
            }
        }
        Ok(())
    }
}

#[test]
fn no_order_of_steps_breaks_a_rule() {
    for seed in super::simulation::seeds_or(0..100) {
        let mut run = Run::new(seed, true);
        if let Err(rule) = run.play() {
            panic!("{}\nSEEDS={seed}: {rule}", run.history.join("\n"));
        }
    }
}

#[test]
fn a_seed_replays_exactly() {
    let history = |seed| {
        let mut run = Run::new(seed, true);
        run.play().unwrap();
        run.history
    };
    assert!(
        history(1)
            .iter()
            .any(|step| step.ends_with("lost the race"))
    );
    assert_eq!(history(1), history(1));
    assert_ne!(history(1), history(3));
}

#[test]
fn without_the_check_of_revisions_the_rules_break() {
    assert!((0..10).all(|seed| Run::new(seed, false).play().is_err()));
}

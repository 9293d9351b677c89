//! One operation, a step at a time, and the Store that it asks.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use serde_json::json;
use smol_str::{SmolStr, format_smolstr};

use super::table::Table;
use crate::domain::customer::{
    Change, Customer, CustomerId, Draft, Edit, Link, NewKey, Origin, Plan, QueryAnswer,
    QueryResult, Usage,
};
use crate::domain::store_key::{KeyDigest, StoreKey};
use crate::domain::time::{DAY, Time};
use crate::domain::verdict::{Record, Snapshot, Source};
use crate::simulator::PRO;

/// Each account has one subscription. Every change moves its end, so a later record is known by that.
pub struct Store {
    subscriptions: Vec<(Time, bool)>,
    accounts: HashMap<KeyDigest, usize>,
}

impl Store {
    pub fn new(accounts: usize, now: Time) -> Self {
        Self {
            subscriptions: vec![(now + DAY, true); accounts],
            accounts: HashMap::new(),
        }
    }

    pub fn purchase_id(account: usize) -> SmolStr {
        format_smolstr!("subscription-{account}")
    }

    pub fn is_paid(&self, account: usize) -> bool {
        self.subscriptions[account].1
    }

    pub fn change(&mut self, account: usize, is_paid: bool) {
        self.subscriptions[account] = (self.subscriptions[account].0 + DAY, is_paid);
    }

    fn new_key(&mut self, account: usize, now: Time) -> StoreKey {
        let host = "https://purchase.mp.microsoft.com/";
        let claims = json!({
            "aud": host, "iss": host, "exp": (now + 30 * DAY).seconds(), "serial": self.accounts.len(),
            "http://schemas.microsoft.com/marketplace/2015/08/claims/key/clientId": "app",
        });
        let parts = [json!({ "alg": "ES256" }), claims, json!("signature")];
        let key = StoreKey::parse(
            &parts
                .map(|it| BASE64_URL_SAFE_NO_PAD.encode(it.to_string()))
                .join("."),
        )
        .unwrap();
        self.accounts.insert(key.digest, account);
        key
    }

    fn record(&self, key: KeyDigest) -> Record {
        let account = self.accounts[&key];
        let (end, is_paid) = self.subscriptions[account];
        let terms =
            json!({ "state": if is_paid { "active" } else { "canceled" }, "auto_renew": false });
        let record = json!({
            "product_id": PRO, "sku_id": "", "purchase_id": Self::purchase_id(account), "end": end, "trial": false,
            "terms": { "subscription": terms },
        });
        serde_json::from_value(record).unwrap()
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Link { account: usize },
    Read,
    Recheck,
    FreeClaims,
    Erase,
}

enum Next {
    Load,
    Ask(Customer),
    Decide(Customer),
    Commit(Plan),
    /// The Store's answers are kept.
    LoadAgain,
}

pub struct Operation {
    id: CustomerId,
    kind: Kind,
    /// Of its replica's clock, in milliseconds.
    skew: i64,
    next: Next,
    change: Change,
    /// What the first load said of the customer's last erasure.
    erased_at: Option<Option<Time>>,
    last_step: &'static str,
}

impl fmt::Display for Operation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {:?} {}", self.id, self.kind, self.last_step)
    }
}

impl Operation {
    pub fn new(id: CustomerId, kind: Kind, skew: i64) -> Self {
        Self {
            id,
            kind,
            skew,
            next: Next::Load,
            change: Change::Erase,
            erased_at: None,
            last_step: "",
        }
    }

    /// Says whether it has ended, or which rule it broke.
    pub fn step(
        &mut self,
        table: &mut Table,
        store: &mut Store,
        true_time: Time,
    ) -> Result<bool, String> {
        let now = Time::from_millis(true_time.millis() + self.skew);
        (self.next, self.last_step) = match std::mem::replace(&mut self.next, Next::Load) {
            Next::Load => (Next::Ask(table.load(&self.id, now)), "loaded"),
            Next::LoadAgain => (Next::Decide(table.load(&self.id, now)), "loaded again"),
            Next::Ask(customer) => {
                self.change = self.ask(&customer, table, store, now);
                (Next::Decide(customer), "asked")
            }
            Next::Decide(customer) => match self.decide(customer, table, now) {
                Some(plan) => (Next::Commit(plan), "planned"),
                None => return Ok(true),
            },
            Next::Commit(plan) => {
                self.last_step = "committed";
                let fault = self.fault_in(&plan, table);
                let needs_requery = plan.needs_requery;
                if !table.commit(plan, true_time) {
                    (Next::LoadAgain, "lost the race")
                } else if let Some(fault) = fault {
                    return Err(fault.into());
                } else if needs_requery {
                    (Next::Load, "must ask again")
                } else {
                    return Ok(true);
                }
            }
        };
        Ok(false)
    }

    fn ask(&mut self, customer: &Customer, table: &Table, store: &mut Store, now: Time) -> Change {
        let scope = table.rules.scope_of(Source::Subscription);
        let answer = |store: &Store, key| QueryAnswer {
            consumables: Vec::new(),
            snapshot: Arc::new(Snapshot {
                scope,
                ..Snapshot::at(now, [store.record(key)])
            }),
            began_after: Some(customer.state.records_digest()),
        };
        let result = |digest| QueryResult {
            digest,
            known_at: None,
            outcome: Ok(answer(store, digest)),
        };
        let results = customer
            .state
            .keys()
            .map(|key| result(key.digest))
            .collect();
        match self.kind {
            Kind::Link { account } => {
                let key = store.new_key(account, now);
                Change::Link(Link {
                    keys: vec![NewKey {
                        answer: Some(answer(store, key.digest)),
                        key,
                    }],
                    has_empty_key: false,
                    as_of: now,
                    origin: Origin::Live,
                    older_results: results,
                    erased_at: *self.erased_at.get_or_insert(customer.erased_at),
                    can_start_over: true,
                })
            }
            Kind::Read => Change::Read {
                results,
                usage: Usage::Active,
                began_at: now,
            },
            Kind::Recheck => Change::Recheck {
                results,
                began_at: now,
            },
            Kind::FreeClaims => Change::FreeClaims,
            Kind::Erase => Change::Erase,
        }
    }

    /// `None` if the change is refused.
    fn decide(&self, customer: Customer, table: &Table, now: Time) -> Option<Plan> {
        let draft = Draft::new(customer, &self.change, &table.rules, now).ok()?;
        let contested = draft.contested();
        let holds_one =
            |row: &&Customer| contested.iter().any(|&it| row.state.slots.contains_key(it));
        let rivals = table
            .rows
            .values()
            .filter(holds_one)
            .filter(|row| row.id != self.id);
        let rivals = rivals.map(|row| table.load(&row.id, now)).collect();
        Some(draft.finish(rivals))
    }

    /// What would be wrong, were this plan committed now.
    fn fault_in(&self, plan: &Plan, table: &Table) -> Option<&'static str> {
        for Edit { after, .. } in &plan.edits {
            let Some(after) = after else { continue };
            let stored = table
                .rows
                .get(&after.id)
                .into_iter()
                .flat_map(Customer::records);
            for old in stored {
                if after
                    .records()
                    .any(|new| new.purchase_id == old.purchase_id && new.end < old.end)
                {
                    return Some("an older answer has replaced a newer one");
                }
            }
        }
        let erased_at = table.erasures.get(&self.id).copied();
        let is_overtaken = self.erased_at.is_some_and(|at_start| at_start != erased_at);
        (is_overtaken && !plan.edits.is_empty()).then_some("a link has outlived an erasure")
    }
}

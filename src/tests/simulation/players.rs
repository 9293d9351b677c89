//! What each player has done, and so what the documented rules owe them. Player `n` pays with Store account `n`.

use std::collections::{BTreeMap, BTreeSet};

use super::store::Kind;
use crate::time::Time;

#[derive(Default)]
pub struct Player {
    /// Linked or granted something, and not erased since.
    pub exists: bool,
    pub has_grant: bool,
    /// When each account was last linked.
    pub linked_at: BTreeMap<usize, Time>,
    /// The account linked last, by kind of key.
    pub linked_last: [Option<usize>; 2],
    /// When each account was last in use, by kind of key.
    pub used_at: [BTreeMap<usize, Time>; 2],
    /// By kind: the key of their own account is linked, and no rule has allowed dropping it since.
    pub keeps_own_key: [bool; 2],
    /// Their own purchases that a link of theirs has won, and that no rule has let another take since.
    pub holds: BTreeSet<String>,
    /// The purchases that the service has given them a fresh yes for, each until when.
    pub confirmed: BTreeMap<String, Time>,
    /// When each purchase first gave them a stale yes in this outage.
    pub stale_since: BTreeMap<String, Time>,
}

impl Player {
    pub fn note_link(&mut self, account: usize, kinds: &[Kind], now: Time) {
        self.exists = true;
        self.linked_at.insert(account, now);
        for &kind in kinds {
            self.linked_last[kind as usize] = Some(account);
        }

        self.note_use(now);
    }

    pub fn note_use(&mut self, now: Time) {
        for kind in Kind::BOTH {
            if let Some(account) = self.linked_last[kind as usize] {
                self.used_at[kind as usize].insert(account, now);
            }
        }
    }

    pub fn last_use(&self, account: usize, kind: Kind) -> Time {
        let used_at = self.used_at[kind as usize].get(&account);
        used_at.copied().unwrap_or(Time::EARLIEST)
    }

    /// Use of either kind of key counts for both, if the service can tell that they are of one account.
    pub fn last_possible_use(&self, account: usize) -> Time {
        let [first, second] = Kind::BOTH.map(|kind| self.last_use(account, kind));
        first.max(second)
    }
}

pub fn customer_id(player: usize) -> String {
    format!("p{player}")
}

pub fn account_name(account: usize) -> String {
    format!("a{account}")
}

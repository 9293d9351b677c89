//! What each player has done, and so what the manual owes them. Player `n` pays with Store account `n`.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use super::store::Kind;
use crate::domain::time::Time;

/// Since their last erasure.
#[derive(Default)]
pub struct Player {
    /// Linked, or granted something.
    pub exists: bool,
    /// Their id since their latest merge.
    pub merged_into: Option<String>,
    /// The accounts whose keys an import or a failed link has offered. The service may link them at any time.
    pub offered: BTreeSet<usize>,
    /// Some key that they offered has not been followed by a link of both kinds.
    pub has_unchecked_keys: bool,
    pub granted_until: Option<Time>,
    /// The latest version that their web shop has sent, and its end. That is `None` if it was a deletion.
    pub web_plan: Option<(u32, Option<Time>)>,
    /// The end of a grant of `plus` under the web shop's name, which is made just before the tiers are merged.
    pub plus_until: Option<Time>,
    /// When each account was last linked.
    pub linked_at: BTreeMap<usize, Time>,
    /// The account linked last, by kind of key.
    pub linked_last: [Option<usize>; 2],
    /// By kind: their last launch failed to make it.
    pub lacks_key: [bool; 2],
    /// By kind: when a launch last ended that.
    pub regained_key_at: [Option<Time>; 2],
    /// When each account was last certainly in use, by kind of key.
    used_at: [BTreeMap<usize, Time>; 2],
    /// The same, with the reads that a broken database may not have recorded.
    perhaps_used_at: BTreeMap<usize, Time>,
    /// By kind: the key of their own account.
    pub own_key: [OwnKey; 2],
    /// Their own purchases on which nobody else can have the claim.
    pub holds: BTreeSet<String>,
    /// The purchases on which support has freed their claim, or may have.
    pub freed: BTreeSet<String>,
    /// When support last gave them each claim.
    pub given_at: BTreeMap<String, Time>,
    /// When a request of theirs last had the Store asked about each purchase, with nothing in the way.
    pub asked_at: BTreeMap<String, Time>,
    /// When a request of theirs first met the present outage.
    pub met_outage_at: Option<Time>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum OwnKey {
    #[default]
    NeverLinked,
    /// An import or a failed link has offered it.
    Offered,
    Kept,
    /// The account had nothing to show when another was linked.
    MayHaveBeenReplaced,
    /// The player may hold purchases of more accounts than a customer can have.
    MayHaveBeenCrowdedOut,
}

/// A player's token from the studio's sign-in.
#[derive(Clone, Copy)]
pub struct SignIn {
    pub at: Time,
    pub was_erased_since: bool,
}

impl Player {
    /// The end of their grant with this name, which is null for support's.
    pub fn grant_called(&self, name: &Value) -> Option<Time> {
        match name.as_str() {
            None => self.granted_until,
            Some("web") => self.web_plan?.1,
            Some(_) => None,
        }
    }

    pub fn grants(&self) -> impl Iterator<Item = Time> {
        self.granted_until
            .into_iter()
            .chain(self.web_plan.and_then(|(_, until)| until))
    }

    pub fn note_link(&mut self, account: usize, kinds: &[Kind], now: Time) {
        self.exists = true;
        self.linked_at.insert(account, now);
        self.has_unchecked_keys &= kinds.len() < 2;
        for kind in Kind::BOTH {
            if self.lacks_key[kind as usize] {
                self.regained_key_at[kind as usize] = Some(now);
            }
            self.lacks_key[kind as usize] = !kinds.contains(&kind);
            if kinds.contains(&kind) {
                self.linked_last[kind as usize] = Some(account);
            }
        }
        self.note_use(now);
    }

    pub fn note_offer(&mut self, account: usize, kinds: &[Kind], now: Time) {
        self.offered.insert(account);
        self.has_unchecked_keys = true;
        for kind in Kind::BOTH {
            self.lacks_key[kind as usize] |= !kinds.contains(&kind);
        }
        self.linked_at.insert(account, now);
        self.note_possible_use(now);
    }

    pub fn may_exist(&self) -> bool {
        self.exists || !self.offered.is_empty()
    }

    pub fn note_use(&mut self, now: Time) {
        self.note_possible_use(now);
        for kind in Kind::BOTH {
            if let Some(account) = self.linked_last[kind as usize] {
                self.used_at[kind as usize].insert(account, now);
            }
        }
    }

    /// Use of either kind of key may count for both.
    pub fn note_possible_use(&mut self, now: Time) {
        for &account in self.linked_last.iter().flatten().chain(&self.offered) {
            self.perhaps_used_at.insert(account, now);
        }
    }

    /// A damaged row no longer says when each account was last used, so all count as used now.
    pub fn note_damage(&mut self, now: Time) {
        self.perhaps_used_at.values_mut().for_each(|at| *at = now);
    }

    pub fn last_use(&self, account: usize, kind: Kind) -> Time {
        let used_at = self.used_at[kind as usize].get(&account);
        used_at.copied().unwrap_or(Time::EARLIEST)
    }

    pub fn last_possible_use(&self, account: usize) -> Time {
        let used_at = self.perhaps_used_at.get(&account);
        used_at.copied().unwrap_or(Time::EARLIEST)
    }

    pub fn keeps_own_key(&self, kind: Kind) -> bool {
        self.own_key[kind as usize] == OwnKey::Kept
    }

    /// The service may know nothing of it any more.
    pub fn forget(&mut self, purchase_id: &str) {
        self.holds.remove(purchase_id);
        self.asked_at.remove(purchase_id);
        self.given_at.remove(purchase_id);
    }
}

pub fn customer_id(player: usize) -> String {
    format!("p{player}")
}

/// Whichever of their ids it is. `None` for a guest's.
pub fn player_with(customer_id: &str) -> Option<usize> {
    customer_id
        .strip_prefix('p')?
        .split('.')
        .next()?
        .parse()
        .ok()
}

pub fn account_name(account: usize) -> String {
    format!("a{account}")
}

//! The state that the simulator starts in, and going back to it.

use chrono::{DateTime, Utc};

use super::state::State;
use super::{accounts, analytics};

impl State {
    pub fn new(now: DateTime<Utc>) -> Self {
        Self {
            accounts: accounts::ready_made(now),
            analytics: analytics::sample(now),
            ..Self::default()
        }
    }

    /// Resets everything except the catalog and any replay, and revokes every key made so far. If a key's account were
    /// only emptied, the service would take that for a broken link in Partner Center, and let its payers keep access.
    pub fn reset(&mut self, now: DateTime<Utc>) {
        let old = std::mem::replace(self, Self::new(now));
        for (name, account) in old.accounts {
            self.accounts.entry(name).or_default().key_generation = account.key_generation + 1;
        }
        self.catalog = old.catalog;
        self.replay = old.replay;
    }
}

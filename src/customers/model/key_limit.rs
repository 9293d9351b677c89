//! Which account goes when a customer has too many keys of a kind.

use super::accounts::Account;
use super::state::AccountId;
use super::{Claim, Customer, purchase_names};
use crate::store_key::KeyKind;
use crate::time::Time;
use crate::verdict::{Entitlement, Rulebook};

const MOST_KEYS_PER_KIND: usize = 3;

/// The least goes first. The fields are in order of weight.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Worth {
    claims: Claims,
    /// It grants an entitlement that no other account does.
    is_sole_source: bool,
    grants_anything: bool,
    has_live_purchase: bool,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Claims {
    HeldByOthers,
    None,
    Held,
}

impl Customer {
    /// The `linked` account stays, and so does each kind's last key.
    pub(super) fn enforce_key_limit(&mut self, linked: &AccountId, rules: &Rulebook, now: Time) {
        for kind in KeyKind::ALL {
            while self.count_keys(kind) > MOST_KEYS_PER_KIND {
                match self.least_worth(kind, linked, rules, now) {
                    Some(account) => self.drop_older_keys_of(&account),
                    None => self.drop_oldest_key(kind),
                }
            }
        }
    }

    fn count_keys(&self, kind: KeyKind) -> usize {
        self.state
            .keys
            .iter()
            .filter(|key| key.kind == kind)
            .count()
    }

    fn drop_older_keys_of(&mut self, account: &AccountId) {
        let last_keys = KeyKind::ALL.map(|kind| self.state.last_key(kind).map(|key| key.digest));
        self.state
            .keys
            .retain(|key| key.account != *account || last_keys.contains(&Some(key.digest)));
    }

    fn drop_oldest_key(&mut self, kind: KeyKind) {
        self.state
            .keys
            .extract_if(.., |key| key.kind == kind)
            .next();
    }

    /// Among equals, the one that was linked longest ago.
    fn least_worth(
        &self,
        kind: KeyKind,
        linked: &AccountId,
        rules: &Rulebook,
        now: Time,
    ) -> Option<AccountId> {
        let accounts = self.state.accounts();
        let least = accounts
            .iter()
            .rev()
            .filter(|account| {
                account.id != linked
                    && account.has_key_of(kind)
                    && !self.state.is_linked_last(account.id, kind)
            })
            .min_by_key(|account| self.worth(account, &accounts, rules, now))?;
        Some(least.id.clone())
    }

    fn worth(&self, account: &Account, all: &[Account], rules: &Rulebook, now: Time) -> Worth {
        let mut worth = Worth {
            claims: self.claims_of(account, rules, now),
            is_sole_source: false,
            grants_anything: false,
            has_live_purchase: false,
        };
        worth.has_live_purchase = account
            .keys
            .iter()
            .any(|key| key.live_records(rules, now).next().is_some());
        for entitlement in &rules.entitlements {
            if self.is_granted_by(account, entitlement, rules, now) {
                let mut others = all.iter().filter(|other| other.id != account.id);
                worth.grants_anything = true;
                worth.is_sole_source |=
                    !others.any(|other| self.is_granted_by(other, entitlement, rules, now));
            }
        }
        worth
    }

    fn claims_of(&self, account: &Account, rules: &Rulebook, now: Time) -> Claims {
        let live = account
            .keys
            .iter()
            .flat_map(|key| key.live_records(rules, now));
        let claims: Vec<_> = purchase_names(live)
            .filter_map(|name| self.purchases.get(&name).copied())
            .collect();
        if claims.iter().any(|claim| claim.is_held()) {
            Claims::Held
        } else if claims.contains(&Claim::HeldByOthers) {
            Claims::HeldByOthers
        } else {
            Claims::None
        }
    }

    fn is_granted_by(
        &self,
        account: &Account,
        entitlement: &Entitlement,
        rules: &Rulebook,
        now: Time,
    ) -> bool {
        account.keys.iter().any(|key| {
            key.records()
                .filter(|record| entitlement.ignores(key.kind.source(), record).is_none())
                .filter(|record| self.claim_on(record) != Some(Claim::HeldByOthers))
                .filter_map(|record| record.standing(&rules.policy, now, now).ok())
                .any(|standing| standing.status.grants())
        })
    }
}

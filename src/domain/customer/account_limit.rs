//! Which Store account is dropped when a customer has too many.

use std::collections::HashSet;

use super::{Account, AccountId, Claim, Customer};
use crate::domain::store_key::KeyKind;
use crate::domain::time::Time;
use crate::domain::verdict::Rulebook;

const MOST_ACCOUNTS: usize = 3;

/// How much an account is worth keeping. The lowest is dropped first. The fields are in order of importance.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Worth {
    claims: Claims,
    /// The account grants an entitlement that no other account does.
    is_sole_source: bool,
    grants_anything: bool,
    has_live_purchase: bool,
    /// The account has been linked more than once, and so is more likely the player's own.
    is_regular: bool,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Claims {
    HeldByOthers,
    None,
    Held,
}

impl Customer {
    /// Drops accounts over the limit. The `linked` account always stays, and so does the last key of each kind.
    pub(super) fn enforce_account_limit(
        &mut self,
        linked: &AccountId,
        rules: &Rulebook,
        now: Time,
    ) {
        for kind in KeyKind::ALL {
            while let Some(account) = self.account_to_drop(kind, linked, rules, now) {
                let last_keys =
                    KeyKind::ALL.map(|kind| self.state.last_key(kind).map(|key| key.digest));
                let digests = account.keys.iter().map(|key| key.digest);
                let dropped: Vec<_> = digests
                    .filter(|&it| !last_keys.contains(&Some(it)))
                    .collect();
                self.state.drop_keys(&dropped);
            }
        }
    }

    /// The account that is least worth keeping, if too many have a key of this kind.
    fn account_to_drop(
        &self,
        kind: KeyKind,
        linked: &AccountId,
        rules: &Rulebook,
        now: Time,
    ) -> Option<&Account> {
        let all = &self.state.accounts;
        let of_kind = || {
            all.iter()
                .filter(|account| account.keys_of(kind).next().is_some())
        };
        let excess = of_kind()
            .count()
            .checked_sub(MOST_ACCOUNTS)
            .filter(|&it| it > 0)?;

        let in_use = self.state.account_with(self.state.last_key(kind)?.digest)?;
        let candidates =
            of_kind().filter(|account| account.id != *linked && account.id != in_use.id);
        let candidates: Vec<_> = candidates
            .map(|it| (self.worth(it, all, rules, now), it))
            .collect();
        let (least, oldest) = candidates.iter().min_by_key(|(worth, _)| worth)?;
        let (_, newest) = candidates.iter().rfind(|(worth, _)| worth == least)?;

        // An account with a key that the Store has not seen may well be one of the others, and must cost them no claim.
        let is_unproven = self
            .state
            .account(linked)?
            .keys
            .iter()
            .any(|key| !key.is_accepted());
        if excess == 1 && is_unproven && least.claims == Claims::Held {
            return None;
        }
        // Accounts that show nothing cannot be told apart, and the newest is the likeliest twin of the one just linked.
        Some(if least.has_live_purchase {
            oldest
        } else {
            newest
        })
    }

    fn worth(&self, account: &Account, all: &[Account], rules: &Rulebook, now: Time) -> Worth {
        let mut granted = self.granted_by(account, rules, now);
        let grants_anything = !granted.is_empty();
        for other in all.iter().filter(|other| other.id != account.id) {
            granted = &granted - &self.granted_by(other, rules, now);
        }
        let mut live = account.live_records(rules, now);
        Worth {
            claims: self.claims_of(account, rules, now),
            is_sole_source: !granted.is_empty(),
            grants_anything,
            has_live_purchase: live.next().is_some(),
            is_regular: account.keys.iter().any(|key| key.relinked_at.is_some()),
        }
    }

    fn claims_of(&self, account: &Account, rules: &Rulebook, now: Time) -> Claims {
        let live = account.live_records(rules, now);
        let claims: Vec<_> = live.filter_map(|record| self.claim_on(record)).collect();
        if claims.iter().any(|claim| claim.is_held()) {
            Claims::Held
        } else if claims.contains(&Claim::HeldByOthers) {
            Claims::HeldByOthers
        } else {
            Claims::None
        }
    }

    /// The names of the entitlements that the account grants this customer.
    fn granted_by<'r>(
        &self,
        account: &Account,
        rules: &'r Rulebook,
        now: Time,
    ) -> HashSet<&'r str> {
        let mut names = HashSet::new();
        for key in &account.keys {
            for record in key.records() {
                let standing = record.standing(&rules.policy, now, now);
                let grants = standing.is_ok_and(|standing| standing.status.grants());
                if grants && self.claim_on(record) != Some(Claim::HeldByOthers) {
                    let entitlements = rules.entitlements_of(key.kind.source(), record);
                    names.extend(entitlements.map(|entitlement| entitlement.name.as_str()));
                }
            }
        }
        names
    }
}

//! What a change does to a customer's access, for support to see beforehand and afterwards.

use smol_str::SmolStr;

use crate::domain::customer::{Customer, StoredVerdicts};
use crate::domain::time::Time;
use crate::domain::verdict::{Entitlement, Rulebook, Verdict};

/// One entitlement's verdict before and after a change. A verdict is `None` if the stored records cannot decide it.
pub struct Shift {
    pub entitlement: SmolStr,
    pub before: Option<Verdict>,
    pub after: Option<Verdict>,
}

impl Shift {
    /// One shift for each entitlement whose verdict differs, or may differ, between `before` and `after`.
    pub fn between(before: &Customer, after: &Customer, rules: &Rulebook, now: Time) -> Vec<Self> {
        let verdict = |customer: &Customer, entitlement: &Entitlement| {
            let stored = StoredVerdicts::new(customer, rules, now, now);
            stored
                .decide(entitlement)
                .ok()
                .or_else(|| stored.expected(entitlement))
        };
        let all = rules.current_entitlements().map(|entitlement| Self {
            entitlement: entitlement.name.clone(),
            before: verdict(before, entitlement),
            after: verdict(after, entitlement),
        });
        all.filter(Self::may_be_change).collect()
    }

    fn may_be_change(&self) -> bool {
        let gist = |it: &Verdict| (it.status, it.entitled_until, it.will_renew);
        self.before.is_none() || self.before.as_ref().map(gist) != self.after.as_ref().map(gist)
    }

    pub fn shortens_access(&self) -> bool {
        let end = |verdict: &Option<Verdict>| {
            let yes = verdict.as_ref().filter(|it| it.entitled);
            yes.map(|it| it.entitled_until.unwrap_or(Time::NEVER))
        };
        end(&self.after) < end(&self.before)
    }
}

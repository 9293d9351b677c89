//! What a caller wants to know, and how fresh it must be.

use std::sync::Arc;

use tokio::time::Instant;

use crate::domain::problem::Problem;
use crate::domain::verdict::{Entitlement, Listing, MaxAge, RecordsDigest, Rulebook, Source};

/// Charges the caller's rate limit for going to the Store, or refuses.
pub type Charge<'a> = &'a (dyn Fn() -> Result<(), Problem> + Sync);

/// When the Store is asked about a key that has records.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reload {
    WhenOld,
    /// Whatever the records' age, but at most once in 5 s per key.
    Refresh,
    Always,
}

/// Why a check is made, which decides the keys that it needs and how their records are cached.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// The keys are a customer's. Their records are in the database, and need no lasting place in memory.
    ForCustomer,
    /// The keys came with the request. A collections key is also asked about the consumables.
    ByKey,
    /// Like `ByKey`, but a key is queried even if no wanted entitlement needs it, since it may lead to a guest who has
    /// a grant.
    ByEveryKey,
}

#[derive(Clone, Copy)]
pub struct CheckOptions<'a> {
    pub rules: &'a Arc<Rulebook>,
    /// The entitlements of `rules` that the caller wants to know about.
    pub entitlements: &'a [Entitlement],
    pub reload: Reload,
    pub max_age: MaxAge,
    /// Whether the caller waits only for `cache.stale_wait`, and not until the deadline, if stale records hold a yes.
    pub may_leave_early: bool,
    /// Whether the caller checks on every request to an API, as the gate does. After a failed query, such a caller
    /// neither queries again at once nor waits again.
    pub is_frequent: bool,
    pub charge: Option<Charge<'a>>,
    pub purpose: Purpose,
    /// A digest of the customer's stored records, for a caller who will store the answers.
    pub stored: Option<RecordsDigest>,
    /// When the request arrived. All its queries share one deadline, which counts from this time.
    pub asked_at: Instant,
}

impl<'a> CheckOptions<'a> {
    /// Options that ask about every entitlement.
    pub fn new(rules: &'a Arc<Rulebook>, reload: Reload) -> Self {
        Self {
            rules,
            entitlements: &rules.entitlements,
            reload,
            max_age: MaxAge::default(),
            may_leave_early: reload == Reload::WhenOld,
            is_frequent: false,
            charge: None,
            purpose: Purpose::ForCustomer,
            stored: None,
            asked_at: Instant::now(),
        }
    }

    /// The wanted entitlements that `source` can grant.
    pub(super) fn entitlements_using(
        &self,
        source: Source,
    ) -> impl Iterator<Item = &'a Entitlement> + use<'a> {
        self.entitlements
            .iter()
            .filter(move |entitlement| entitlement.uses(source))
    }

    /// Whether this check needs the records of `source`.
    pub(super) fn needs(&self, source: Source) -> bool {
        self.entitlements_using(source).next().is_some()
            || (self.purpose == Purpose::ByEveryKey && self.rules.uses(source))
            || (source == Source::Product && !self.consumables().is_empty())
    }

    pub(super) fn is_by_key(&self) -> bool {
        self.purpose != Purpose::ForCustomer
    }

    fn consumables(&self) -> &[Listing] {
        if self.is_by_key() {
            &self.rules.consumables
        } else {
            &[]
        }
    }
}

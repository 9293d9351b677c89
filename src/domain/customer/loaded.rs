//! A customer as loaded: the stored state, and where they stand with each purchase.

use std::collections::BTreeSet;
use std::sync::Arc;

use smol_str::SmolStr;

use super::{CustomerId, FailedLink, Mark, State};
use crate::domain::problem::{Code, Problem};
use crate::domain::store_key::KeyKind;
use crate::domain::time::Time;
use crate::domain::verdict::{Record, Rulebook, Sharing};

#[derive(Clone)]
pub struct Customer {
    pub id: CustomerId,
    /// A number that changes with each write. `None` if nobody is stored under this id.
    pub revision: Option<i64>,
    /// When the customer was last linked or read.
    pub used_at: Time,
    /// When a job next looks at the customer.
    pub due_at: Option<Time>,
    /// When this id was last erased, for as long as that is on record.
    pub erased_at: Option<Time>,
    /// The customer's latest failed link, if it is under 7 days old or its keys are still kept.
    pub failed_link: Option<Box<FailedLink>>,
    /// The last version of a named grant, even one that the customer no longer has.
    /// It is loaded only for a notice about that grant.
    pub last_version: Option<i64>,
    /// The first purchase of each key, set only while a guest is being created.
    /// The commit fails if another guest was created for one of them.
    pub first_purchases: Vec<(KeyKind, Mark)>,
    pub state: State,
    /// The customer's live purchases whose slots other customers have all taken, by [`purchase_name`].
    pub waiting_for: BTreeSet<String>,
    /// The customer's encrypted keys. No rule reads them: they are only written back to the database.
    pub sealed_keys: Option<Arc<SealedKeys>>,
}

pub struct SealedKeys {
    /// The id of the encryption key.
    pub sealed_with: String,
    pub bytes: Vec<u8>,
}

/// Who holds a purchase. `held`: this customer does. `held_since_read`: this customer took it on a read and has not
/// linked since, so the claim is provisional at first. `freed`: an admin has freed it, so it is theirs only until
/// another customer wants it. `held_by_others`: other customers hold it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Claim {
    Held,
    HeldSinceRead,
    Freed,
    HeldByOthers,
}

impl Claim {
    pub fn is_held(self) -> bool {
        matches!(self, Self::Held | Self::HeldSinceRead)
    }
}

/// A purchase's name in the database: its id in lower case, since Microsoft's APIs do not agree on the case.
pub fn purchase_name(purchase_id: &str) -> String {
    purchase_id.to_lowercase()
}

pub(super) fn purchase_names<'a>(
    records: impl IntoIterator<Item = &'a Record>,
) -> impl Iterator<Item = String> {
    records
        .into_iter()
        .filter_map(|record| record.purchase_id.as_deref())
        .map(purchase_name)
}

pub fn unknown_customer() -> Problem {
    Code::UnknownCustomer.because(
        "Nothing is held under this id. Link the customer's keys, or grant them something.",
    )
}

impl Customer {
    /// A customer who is not stored yet.
    pub fn new(id: CustomerId, now: Time) -> Self {
        Self {
            id,
            revision: None,
            used_at: now,
            due_at: None,
            erased_at: None,
            failed_link: None,
            last_version: None,
            first_purchases: Vec::new(),
            state: State::default(),
            waiting_for: BTreeSet::new(),
            sealed_keys: None,
        }
    }

    /// The customer's own id, and then their former ones.
    pub fn ids(&self) -> impl Iterator<Item = &CustomerId> {
        std::iter::once(&self.id).chain(&self.state.former_ids)
    }

    /// Whether the customer needs a claim to use a purchase. A guest takes none, and so keeps nobody out.
    pub fn needs_claims(&self, sharing: &Sharing) -> bool {
        sharing.is_limited() && !self.id.is_guest()
    }

    pub fn is_stored(&self) -> bool {
        self.revision.is_some()
    }

    pub fn require_stored(self) -> Result<Self, Problem> {
        self.is_stored()
            .then_some(self)
            .ok_or_else(unknown_customer)
    }

    /// Whether the customer is stored, or a failed link of theirs is.
    pub fn is_known(&self) -> bool {
        self.is_stored() || self.failed_link.is_some()
    }

    /// Why there is no answer for someone who is not stored.
    pub fn why_unknown(&self) -> Problem {
        match &self.failed_link {
            Some(link) if link.casts_doubt() => link.problem(!link.unchecked.is_empty()),
            _ => unknown_customer(),
        }
    }

    pub fn records(&self) -> impl Iterator<Item = &Record> {
        self.state.keys().flat_map(|key| key.records())
    }

    pub fn claim_on(&self, record: &Record) -> Option<Claim> {
        self.claim(&purchase_name(record.purchase_id.as_ref()?))
    }

    /// Where the customer stands with `purchase`. `None` if they neither hold it nor wait for a slot.
    pub fn claim(&self, purchase: &str) -> Option<Claim> {
        if self.waiting_for.contains(purchase) {
            return Some(Claim::HeldByOthers);
        }
        Some(match self.state.slots.get(purchase)? {
            slot if slot.is_freed => Claim::Freed,
            slot if slot.provisional_until.is_some() => Claim::HeldSinceRead,
            _ => Claim::Held,
        })
    }

    /// The ids of the purchases that other customers hold.
    pub fn held_by_others(&self) -> BTreeSet<SmolStr> {
        if self.waiting_for.is_empty() {
            return BTreeSet::new();
        }
        self.records()
            .filter(|record| self.claim_on(record) == Some(Claim::HeldByOthers))
            .filter_map(|record| record.purchase_id.clone())
            .collect()
    }

    /// Whether a read at `now` must be written to `used_at`.
    pub fn needs_use_recorded(&self, sharing: &Sharing, now: Time) -> bool {
        now.since(self.used_at) >= sharing.use_precision()
    }

    /// Whether the customer has long been unused, and holds nothing. Such a customer's keys are left to expire.
    pub fn is_lapsing(&self, rules: &Rulebook, now: Time) -> bool {
        if now.since(self.used_at) < rules.lapse_after {
            return false;
        }
        let mut keys = self.state.keys();
        let has_purchase = keys.any(|key| key.shows_a_purchase(rules, now));
        !has_purchase && self.state.granted(now).is_empty()
    }
}

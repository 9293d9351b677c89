//! A link that did not work. Until one does, nobody has found out what the player owns, so no read says no.
//!
//! A failed link is not part of the customer's state. So it announces no event, holds none back, and prolongs no yes.

use serde::Serialize;

use super::State;
use crate::domain::problem::{Code, Problem};
use crate::domain::store_key::{KeyKind, StoreKey};
use crate::domain::time::Time;
use crate::domain::verdict::Reading;

/// The `code` of a link that is still under way, and so has no error yet. It is never stored.
const UNDER_WAY: &str = "under_way";

/// The latest link that did not work.
#[derive(Clone, PartialEq, Serialize, utoipa::ToSchema)]
pub struct FailedLink {
    pub failed_at: Time,
    /// The code of the link's error. `unknown_customer` if the player's game only read, and sent no keys.
    pub code: String,
    /// The kinds of key that were offered, and could not be checked.
    #[serde(skip)]
    pub unchecked: Vec<KeyKind>,
    /// The kinds of key that were empty or of no use, and that no link has brought since.
    #[serde(skip)]
    pub unusable: Vec<KeyKind>,
    /// Some unchecked keys are kept, to be linked as soon as the Store accepts them.
    #[serde(skip)]
    pub has_keys: bool,
}

/// Whose fault a failed link was.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Blame {
    /// The keys could not be checked, and may well be good.
    Service,
    /// The keys were checked, and are of no use.
    Keys,
    /// The request offered no keys, or was not allowed to link any.
    Request,
}

impl Blame {
    pub fn of(code: Code) -> Self {
        match code {
            Code::StoreUnavailable
            | Code::StoreReplyInvalid
            | Code::DatabaseUnavailable
            | Code::RateLimited
            | Code::Internal => Self::Service,
            Code::KeyEmpty
            | Code::KeyMalformed
            | Code::KeyExpired
            | Code::KeyWrongApp
            | Code::KeyRejected => Self::Keys,
            _ => Self::Request,
        }
    }
}

impl FailedLink {
    /// A link that failed with `code`. `keys` are those of its keys that look sound without asking the Store.
    pub fn new(code: Code, keys: &[StoreKey], has_an_empty_key: bool, now: Time) -> Self {
        let unchecked: Vec<_> = keys.iter().map(|key| key.kind).collect();
        let mut unusable = Vec::new();
        if Blame::of(code) != Blame::Request && (has_an_empty_key || keys.is_empty()) {
            unusable.extend(KeyKind::ALL.iter().filter(|it| !unchecked.contains(it)));
        }
        Self {
            failed_at: now,
            code: code.name().into(),
            has_keys: !keys.is_empty(),
            unchecked,
            unusable,
        }
    }

    /// A link that has not worked yet, since the Store is still being asked about keys of these kinds.
    pub fn under_way(unchecked: Vec<KeyKind>, now: Time) -> Self {
        Self {
            failed_at: now,
            code: UNDER_WAY.into(),
            unchecked,
            unusable: Vec::new(),
            has_keys: false,
        }
    }

    /// Whether the link leaves any kind of key in doubt.
    /// False if the player's game only read, or a later link has settled everything.
    pub fn casts_doubt(&self) -> bool {
        !self.unchecked.is_empty() || !self.unusable.is_empty()
    }

    /// Adds the kinds of key that an `earlier` failed link left in doubt, since they still are.
    pub fn add_doubts_of(&mut self, earlier: &Self) {
        let union = |one: &[KeyKind], other: &[KeyKind]| {
            let kinds = KeyKind::ALL.into_iter();
            kinds
                .filter(|it| one.contains(it) || other.contains(it))
                .collect()
        };
        self.unchecked = union(&self.unchecked, &earlier.unchecked);
        self.unusable = union(&self.unusable, &earlier.unusable);
    }

    /// What a read gives in place of a no.
    pub(super) fn problem(&self, is_unchecked: bool) -> Problem {
        if self.code == UNDER_WAY {
            return Code::StoreUnavailable.because(
                "The Store is still being asked about this player's new keys. Try again shortly.",
            );
        }
        let cause = self.code.parse().unwrap_or(Code::Internal);
        let (code, remedy) = match (is_unchecked, Blame::of(cause)) {
            (true, _) if cause == Code::StoreReplyInvalid => (cause, "Try again later."),
            (true, _) => (Code::StoreUnavailable, "Try again shortly."),
            (false, Blame::Keys) => (cause, "Have the client link new keys."),
            (false, _) => (Code::KeyEmpty, "Have the client link new keys."),
        };
        code.because(format!(
            "This player's latest link failed ({}), so what they own is not known. {remedy}",
            self.code
        ))
    }

    /// A failed reading for each kind of key about which a no would be a guess. `state` is the player's.
    pub fn readings(&self, state: &State) -> impl Iterator<Item = Reading> {
        KeyKind::ALL.into_iter().filter_map(|kind| {
            let is_unchecked = self.unchecked.contains(&kind);
            // Keys that are of no use cast no doubt on good ones, or a refunded player could put off their no at will.
            let lacks_a_key =
                self.unusable.contains(&kind) && !state.keys_of(kind).any(|key| key.is_accepted());
            let reading = || Reading::failed(kind.source(), self.problem(is_unchecked));
            (is_unchecked || lacks_a_key).then(reading)
        })
    }
}

//! A link that did not work. Until one does, nobody has found out what the player owns, so no read says no.
//!
//! It is no part of the customer's state. So it raises no event, holds none back, and prolongs no yes.

use serde::Serialize;

use super::Customer;
use crate::domain::problem::{Code, Problem};
use crate::domain::store_key::KeyKind;
use crate::domain::time::Time;
use crate::domain::verdict::Reading;

/// The latest link that did not work.
#[derive(Clone, PartialEq, Serialize, utoipa::ToSchema)]
pub struct FailedLink {
    pub failed_at: Time,
    /// The error that it got. `unknown_customer` if the player's game only read, and sent no keys.
    pub code: String,
    /// The kinds of key that it offered, and that no link has brought since.
    #[serde(skip)]
    pub unchecked: Vec<KeyKind>,
    /// Its keys are kept, to be linked as soon as the Store accepts them.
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
    /// The request offered no keys, or was not allowed to.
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
    /// What a read gives in place of a no.
    fn problem(&self) -> Problem {
        let cause = self.code.parse().unwrap_or(Code::Internal);
        let (code, remedy) = match Blame::of(cause) {
            Blame::Keys if !self.has_keys => (cause, "Have the client link new keys."),
            _ if cause == Code::StoreReplyInvalid => (cause, "Try again later."),
            _ => (Code::StoreUnavailable, "Try again shortly."),
        };
        code.because(format!(
            "This player's latest link failed ({}), so what they own is not known. {remedy}",
            self.code
        ))
    }
}

impl Customer {
    /// One for each kind of key about which a no would be a guess.
    pub fn unchecked_readings(&self) -> impl Iterator<Item = Reading> {
        self.failed_link.iter().flat_map(|link| {
            let kinds = link
                .unchecked
                .iter()
                .filter(|&&kind| self.is_left_in_doubt_by(link, kind));
            kinds.map(|kind| Reading::failed(kind.source(), link.problem()))
        })
    }

    /// Keys that are of no use cast no doubt on good ones, or a refunded player could put off their no at will.
    fn is_left_in_doubt_by(&self, link: &FailedLink, kind: KeyKind) -> bool {
        let were_of_no_use = !link.has_keys && link.code.parse().map(Blame::of) == Ok(Blame::Keys);
        !were_of_no_use || !self.state.keys_of(kind).any(|key| key.is_accepted())
    }

    /// Why there is no answer for someone who is not stored.
    pub fn why_unknown(&self) -> Problem {
        match &self.failed_link {
            Some(link) if !link.unchecked.is_empty() => link.problem(),
            _ => super::unknown_customer(),
        }
    }
}

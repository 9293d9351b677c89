//! The search terms that a customer can be found by.

use std::collections::BTreeSet;

use super::State;
use crate::domain::time::Time;
use crate::domain::verdict::Record;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum TermKind {
    Id,
    /// A subscription, transaction or purchase id in the stored records.
    Purchase,
    /// An entitlement and its status or [group](super::Group): `pro active`.
    Announced,
    /// The name of an entitlement that a grant gives now. The empty text stands for any entitlement.
    Granted,
    Label,
    /// An order of a consumable, or one that was refunded. These do not follow from the state.
    Order,
    FormerId,
    /// A guest's [mark](super::Mark).
    Mark,
    /// The one term of every guest who has a grant in force.
    GrantedGuest,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Term {
    pub kind: TermKind,
    /// The text to match, with its letter case folded.
    pub text: String,
}

impl Term {
    pub fn new(kind: TermKind, text: &str) -> Self {
        if text.is_ascii() {
            let text = text.to_ascii_lowercase();
            return Self { kind, text };
        }
        // Fold through upper case, a letter at a time, so that ß becomes ss and a final sigma matches any other sigma.
        let letters = text
            .chars()
            .flat_map(char::to_lowercase)
            .flat_map(char::to_uppercase);
        Self {
            kind,
            text: letters.flat_map(char::to_lowercase).collect(),
        }
    }

    pub fn announced(entitlement: &str, status: &str) -> Self {
        Self::new(TermKind::Announced, &format!("{entitlement} {status}"))
    }
}

/// The search terms that follow from a customer's state.
pub fn terms_of(state: &State, now: Time) -> BTreeSet<Term> {
    let mut terms = BTreeSet::new();
    terms.extend(state.label.iter().map(|it| Term::new(TermKind::Label, it)));
    for record in state.keys().flat_map(|key| key.records()) {
        terms.extend(ids_of(record).map(|id| Term::new(TermKind::Purchase, id)));
    }
    for (name, last) in &state.announced {
        terms.extend(last.terms(name));
    }
    for name in state.granted(now) {
        terms.extend([name, ""].map(|it| Term::new(TermKind::Granted, it)));
        terms.extend((!state.marks.is_empty()).then(|| Term::new(TermKind::GrantedGuest, "")));
    }
    terms.extend(
        state
            .former_ids
            .iter()
            .map(|id| Term::new(TermKind::FormerId, id.as_str())),
    );
    terms.extend(
        state
            .marks
            .all()
            .map(|mark| Term::new(TermKind::Mark, &mark.0)),
    );
    terms
}

/// Every id that a player might quote for this purchase.
pub fn ids_of(record: &Record) -> impl Iterator<Item = &str> {
    let purchase_id = record.purchase_id.as_deref();
    let transaction_id = purchase_id.and_then(|id| {
        id.strip_suffix(record.product_id.as_str())?
            .strip_suffix(':')
    });
    let others = record.other_ids.iter().map(|id| id.as_str());
    purchase_id.into_iter().chain(transaction_id).chain(others)
}

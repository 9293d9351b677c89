//! The lists that a customer is in: by their status, and by what their access rests on.
//!
//! Each search term is a row in the database, and most customers pay.
//! So for a single entitlement, payers get no `paying` term. Those who have access without paying get `unpaid` instead.

use std::collections::BTreeSet;

use smol_str::SmolStr;
use strum::VariantArray;

use super::{Announcement, State, Term};
use crate::domain::verdict::{Source, Status, Verdict};

/// An announced yes has run out, and the Store cannot say what follows it.
pub const UNCONFIRMED: &str = "unconfirmed";
const UNPAID: &str = "unpaid";

#[derive(Clone, Copy, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum Group {
    Paying,
    Trial,
    /// Access through something else, such as Game Pass.
    Pass,
    /// Two subscriptions or grants will each renew. A customer can be in this group as well as one of the others.
    PayingTwice,
}

impl Group {
    pub fn name(self) -> &'static str {
        self.into()
    }

    pub fn is_named(word: &str) -> bool {
        Self::VARIANTS.iter().any(|group| group.name() == word)
    }

    fn of(verdict: &Verdict) -> Option<Self> {
        let is_leased = verdict.period_end.is_none() && verdict.entitled_until.is_some();
        match verdict.source.filter(|_| verdict.entitled)? {
            Source::Grant => None,
            _ if verdict.trial => Some(Self::Trial),
            Source::Product if is_leased => Some(Self::Pass),
            Source::Product | Source::Subscription => Some(Self::Paying),
        }
    }
}

/// The name of every status that can be announced.
pub fn statuses() -> impl Iterator<Item = &'static str> {
    Status::VARIANTS
        .iter()
        .map(|status| status.name())
        .chain([UNCONFIRMED])
}

/// Selects the customers who have one of the terms in `any`, and lack the term `without`.
/// For one entitlement, nobody has two of `any`.
pub struct Selection {
    pub any: Vec<Term>,
    pub without: Option<Term>,
}

impl Selection {
    /// `word` is a status, a group's name, or the empty text for any status but `none`. With a group's name, the empty
    /// `entitlement` stands for any.
    pub fn new(entitlement: &str, word: &str) -> Self {
        let term = |word: &str| Term::announced(entitlement, word);
        let is_of_payers = word == Group::Paying.name() && !entitlement.is_empty();
        let any = match word {
            "" => statuses().map(term).collect(),
            _ if is_of_payers => Status::VARIANTS
                .iter()
                .filter(|it| it.grants())
                .map(|it| term(it.name()))
                .collect(),
            _ if FAILING.map(Status::name).contains(&word) => {
                vec![term(word), term(&under_a_grant(word))]
            }
            _ => vec![term(word)],
        };
        Self {
            any,
            without: is_of_payers.then(|| term(UNPAID)),
        }
    }
}

/// The statuses of a failed payment. They are listed even if a grant decides, since the payment needs attention.
const FAILING: [Status; 2] = [Status::InGrace, Status::OnHold];

fn under_a_grant(status: &str) -> String {
    format!("granted {status}")
}

/// The value of [`Announcement::behind_grant`], from the verdict that the purchases alone give.
pub(super) fn behind_grant(without_grants: &Verdict) -> Box<[SmolStr]> {
    let failing = Some(without_grants.status).filter(|it| FAILING.contains(it));
    let group = Group::of(without_grants).map(|it| it.name().into());
    group
        .into_iter()
        .chain(failing.map(|it| under_a_grant(it.name()).into()))
        .collect()
}

impl State {
    /// The terms of the customer's announcements that they would not have without `purchases`.
    pub fn terms_resting_on(&self, purchases: &BTreeSet<&str>) -> BTreeSet<Term> {
        let (mut resting, mut others) = (BTreeSet::new(), BTreeSet::new());
        for (name, last) in &self.announced {
            match last.verdict.purchase_id.as_deref() {
                Some(id) if purchases.contains(id) => resting.extend(last.terms(name)),
                _ => others.extend(last.terms(name)),
            }
        }
        &resting - &others
    }
}

impl Announcement {
    pub fn status_name(&self) -> &'static str {
        if self.unconfirmed {
            UNCONFIRMED
        } else {
            self.verdict.status.name()
        }
    }

    /// The search terms of this announcement.
    /// The status `none` gets no term, or every customer would have one for each entitlement.
    pub(super) fn terms(&self, entitlement: &str) -> Vec<Term> {
        let mut words: Vec<&str> = Vec::new();
        if self.verdict.entitled && !self.unconfirmed {
            words.extend(self.behind_grant.iter().map(SmolStr::as_str));
            words.extend(Group::of(&self.verdict).map(|it| -> &str { it.name() }));
            if !words.contains(&Group::Paying.name()) {
                words.push(UNPAID);
            }
        }
        if self.verdict.paying_twice && !self.unconfirmed {
            words.push(Group::PayingTwice.name());
        }
        let groups = words.iter().filter(|it| Group::is_named(it));
        let mut terms: Vec<_> = groups.map(|group| Term::announced("", group)).collect();
        words.push(self.status_name());
        words.retain(|&word| word != Group::Paying.name() && word != Status::None.name());
        terms.extend(words.iter().map(|word| Term::announced(entitlement, word)));
        terms
    }
}

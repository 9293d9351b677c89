//! Writing customers: their rows, each only if its revision has not moved, and the claims and terms that follow.

use std::collections::{BTreeSet, HashSet};

use super::claims::ClaimRow;
use crate::domain::customer::{
    Customer, CustomerId, Edit, Grant, SealedKeys, State, Term, TermKind, terms_of,
};
use crate::domain::problem::Problem;
use crate::domain::store_key::KeyKind;
use crate::domain::time::Time;
use crate::storage::connection::{Arg, args};
use crate::storage::format::document;
use crate::storage::{Connection, Result};

/// An edit, encoded beforehand so that a transaction holds its locks only for its statements.
pub struct RowEdit {
    pub before: Customer,
    /// The customer after the edit. `None` leaves no row.
    pub after: Option<Customer>,
    /// This and the next two fields are copied from [`Edit`].
    pub is_erasure: bool,
    pub takes_access: bool,
    versioned_grants: Vec<Grant>,
    pub(in crate::storage) document: Vec<u8>,
    folded_id: String,
    terms: Difference<Term>,
    claims: Difference<ClaimRow>,
    new_former_ids: Vec<CustomerId>,
}

struct Difference<T> {
    gone: Vec<T>,
    new: Vec<T>,
}

impl RowEdit {
    /// Encodes `edit`, and gives `edit.after` its next revision. Its keys must be sealed already.
    pub fn new(edit: Edit, now: Time) -> Result<Self> {
        let Edit {
            before,
            mut after,
            is_erasure,
            takes_access,
            versioned_grants,
        } = edit;
        let mut document = Vec::new();
        if let Some(after) = &mut after {
            after.revision = Some(before.revision.map_or_else(first_revision, |it| it + 1));
            document = document::encode(&after.state).map_err(Problem::internal)?;
        }
        let nothing = State::default();
        let state = after.as_ref().map_or(&nothing, |after| &after.state);
        let new_terms = terms_of(state, now);
        let old_claims = ClaimRow::all_of(&before.state);
        let new_claims = ClaimRow::all_of(state);
        Ok(Self {
            folded_id: Term::new(TermKind::Id, before.id.as_str()).text,
            terms: Difference {
                // The old terms are computed for the earliest time, so that a grant that has just expired loses its
                // term.
                gone: without(&terms_of(&before.state, Time::EARLIEST), &new_terms),
                new: without(&new_terms, &terms_of(&before.state, now)),
            },
            claims: Difference {
                gone: without(&old_claims, &new_claims),
                new: without(&new_claims, &old_claims),
            },
            new_former_ids: without(&state.former_ids, &before.state.former_ids),
            before,
            after,
            is_erasure,
            takes_access,
            versioned_grants,
            document,
        })
    }

    pub fn id(&self) -> &str {
        self.before.id.as_str()
    }

    /// The purchases whose slots this edit gives up, with nobody to take them.
    fn released(&self) -> impl Iterator<Item = &String> {
        let is_kept = |name: &String| {
            let after = self.after.as_ref();
            after.is_some_and(|it| {
                it.state.slots.contains_key(name) || it.waiting_for.contains(name)
            })
        };
        let held = self.before.state.slots.keys();
        held.filter(move |name| !is_kept(name))
    }

    /// The sealed keys, if they differ from the stored ones.
    pub fn new_keys(&self) -> Option<&SealedKeys> {
        let keys = self.after.as_ref()?.sealed_keys.as_deref()?;
        let stored = self.before.sealed_keys.as_ref();
        stored
            .is_none_or(|stored| stored.bytes != keys.bytes)
            .then_some(keys)
    }

    /// The values for `COLUMNS`. Unchanged keys are passed as NULL, which spares the database from rewriting them.
    pub(in crate::storage) fn cells<'a>(&'a self, after: &'a Customer) -> [Arg<'a>; 8] {
        let keys = self.new_keys();
        *args![
            self.id(),
            after.revision,
            after.used_at,
            after.due_at,
            self.folded_id.as_bytes(),
            keys.map(|keys| keys.sealed_with.as_str()),
            self.document.as_slice(),
            keys.map(|keys| keys.bytes.as_slice())
        ]
    }
}

/// The cells `first_subscription` and `first_product`, which only a guest has.
fn first_purchases(new: &Customer) -> [Arg<'_>; 2] {
    [KeyKind::Purchase, KeyKind::Collections].map(|wanted| {
        let first = new.first_purchases.iter().find(|(kind, _)| *kind == wanted);
        first.map(|(_, mark)| mark.0.as_str()).into()
    })
}

/// A new row's revision. It is random, so that a customer is not mistaken for an erased one with the same id.
pub(super) fn first_revision() -> i64 {
    fastrand::i64(0..1 << 62)
}

fn without<T: Ord + Clone>(all: &BTreeSet<T>, others: &BTreeSet<T>) -> Vec<T> {
    all.difference(others).cloned().collect()
}

const COLUMNS: &str =
    "id, revision, used_at, next_look_at, folded_id, sealed_with, stored_state, sealed_keys";

impl Connection {
    /// Writes the customers' rows, and returns the ids of those written. The rest lost a race with another write. No
    /// two edits may have the same id.
    ///
    /// A locked row is skipped, so that one customer holds up no other.
    pub async fn write_rows(&mut self, edits: &[&RowEdit]) -> Result<HashSet<String>> {
        let mut written = HashSet::new();
        let mut new = Vec::new();
        let mut changed = Vec::new();
        for edit in edits {
            match &edit.after {
                None if !edit.before.is_stored() => {
                    written.extend(self.keep_others_from_adding(edit.id()).await?)
                }
                None => {
                    let sql = format!(
                        "DELETE FROM customers WHERE id = (SELECT id FROM customers WHERE id = $1 {}) AND revision = $2 RETURNING id",
                        self.skip_locked()
                    );
                    let args = args![edit.id(), edit.before.revision];
                    written.extend(self.texts(&sql, args).await?);
                }
                Some(after) if edit.before.is_stored() => changed.extend(edit.cells(after)),
                Some(after) => {
                    new.extend(edit.cells(after).into_iter().chain(first_purchases(after)))
                }
            }
        }
        let columns = format!("{COLUMNS}, first_subscription, first_product");
        let insert = format!(
            "INSERT INTO customers ({columns}) SELECT * FROM given WHERE true ON CONFLICT DO NOTHING RETURNING id"
        );
        written.extend(self.with_rows(&columns, &new, &insert).await?);

        let update = format!(
            "UPDATE customers SET revision = given.revision, used_at = given.used_at, next_look_at = given.next_look_at,
                 stored_state = given.stored_state, sealed_with = coalesce(given.sealed_with, customers.sealed_with),
                 sealed_keys = coalesce(given.sealed_keys, customers.sealed_keys)
             FROM given
             WHERE customers.id = (SELECT c.id FROM customers c WHERE c.id = given.id {})
               AND customers.revision = given.revision - 1
             RETURNING customers.id",
            self.dialect("FOR NO KEY UPDATE SKIP LOCKED", "")
        );
        written.extend(self.with_rows(COLUMNS, &changed, &update).await?);
        Ok(written)
    }

    /// Locks an unused id by adding a row and deleting it again. Returns the id, unless another write has added it
    /// first.
    async fn keep_others_from_adding(&mut self, id: &str) -> Result<Vec<String>> {
        let sql = "INSERT INTO customers (id, revision, used_at, folded_id, stored_state) VALUES ($1, 0, 0, $2, $2)
                   ON CONFLICT DO NOTHING";
        if self.count_changed(sql, args![id, b"".as_slice()]).await? == 0 {
            return Ok(Vec::new());
        }
        self.texts(
            "DELETE FROM customers WHERE id = $1 RETURNING id",
            args![id],
        )
        .await
    }

    /// Writes the claims, terms and other rows that follow from edits whose rows have been written. Fails with
    /// `Contended` if another customer has taken one of the slots meanwhile.
    pub async fn write_what_follows(&mut self, edits: &[&RowEdit], now: Time) -> Result<()> {
        self.delete_claims(&of_all(edits, |it| &it.claims.gone))
            .await?;
        self.add_claims(&of_all(edits, |it| &it.claims.new)).await?;
        self.delete_terms(&of_all(edits, |it| &it.terms.gone))
            .await?;
        self.add_terms(&of_all(edits, |it| &it.terms.new)).await?;
        self.add_former_ids(&of_all(edits, |it| &it.new_former_ids))
            .await?;
        self.add_grant_versions(&of_all(edits, |it| &it.versioned_grants), now)
            .await?;
        for edit in edits {
            while edit.is_erasure && self.erase_some_history(&edit.before, now).await? {}
            for purchase in edit.released() {
                let term = Term::new(TermKind::Purchase, purchase);
                self.wake_customers_with(&term, now).await?;
            }
        }
        Ok(())
    }
}

/// The `items` of all the edits, each paired with its customer's id.
fn of_all<'a, T>(edits: &[&'a RowEdit], items: fn(&RowEdit) -> &Vec<T>) -> Vec<(&'a str, &'a T)> {
    let of_one = |&edit: &&'a RowEdit| items(edit).iter().map(move |item| (edit.id(), item));
    edits.iter().flat_map(of_one).collect()
}

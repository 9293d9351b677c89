//! Finding guests.

use std::collections::BTreeSet;

use super::terms::{bytes_of, letter_of};
use crate::domain::customer::{Customer, CustomerId, GUEST_PREFIX, Mark, Term, TermKind};
use crate::storage::connection::args;
use crate::storage::{Connection, Result};

impl Connection {
    /// Each of `marks` that some guest has, with that guest.
    pub async fn guests_with(&mut self, marks: &[&Mark]) -> Result<Vec<(Mark, CustomerId)>> {
        let letter = letter_of(TermKind::Mark);
        // One index lookup per mark. Until a new table has statistics, PostgreSQL would answer an `IN` by reading every
        // mark, and that is just when a launch makes many guests.
        let sql = format!(
            "SELECT mark || coalesce(
                 (SELECT string_agg(' ' || customer_id, '') FROM terms WHERE letter = '{letter}' AND terms.term = given.term), ''
             ) FROM given"
        );
        let mut cells = Vec::new();
        for Mark(mark) in marks {
            cells.extend(args![mark.as_str(), mark.as_bytes()]);
        }
        let mut found = Vec::new();
        for row in self.with_rows("mark, term", &cells, &sql).await? {
            let mut words = row.split(' ');
            let mark = Mark(words.next().unwrap_or_default().into());
            for id in words {
                found.push((mark.clone(), id.parse()?));
            }
        }
        Ok(found)
    }

    /// The guests who have one of a signed-in `customer`'s purchases.
    pub async fn guests_beside(&mut self, customer: &Customer) -> Result<Vec<CustomerId>> {
        let keys = customer.state.keys().filter(|_| !customer.id.is_guest());
        let marks: Vec<_> = keys
            .flat_map(|key| Mark::of_records(key.records()))
            .collect();
        let found = self.guests_with(&Vec::from_iter(&marks)).await?;
        Ok(Vec::from_iter(BTreeSet::from_iter(
            found.into_iter().map(|(_, id)| id),
        )))
    }

    /// The ids of the guests that sort after the id `after`, up to and including `last`.
    pub async fn guests_between(&mut self, after: &str, last: &str) -> Result<Vec<String>> {
        let sql = format!(
            "SELECT id FROM customers WHERE id > $1 AND id <= $2 AND {}",
            is_guest("id")
        );
        self.texts(&sql, args![after, last]).await
    }

    /// The purchases among `purchases` that some signed-in customer's keys also show.
    pub async fn shown_to_the_signed_in<'a>(
        &mut self,
        purchases: &[&'a str],
    ) -> Result<BTreeSet<&'a str>> {
        let letter = letter_of(TermKind::Purchase);
        let sql = format!(
            "SELECT term FROM terms WHERE letter = '{letter}' AND NOT {} AND term IN",
            is_guest("customer_id")
        );
        let hash_of = |purchase: &&str| bytes_of(&Term::new(TermKind::Purchase, purchase));
        let hashes: Vec<_> = purchases.iter().map(hash_of).collect();
        let wanted: Vec<_> = hashes.iter().map(Vec::as_slice).collect();
        let found = BTreeSet::from_iter(self.fetch_in::<(Vec<u8>,)>(&sql, &wanted).await?);
        let shown = purchases
            .iter()
            .zip(hashes)
            .filter(|(_, hash)| found.contains(&(hash.clone(),)));
        Ok(shown.map(|(&purchase, _)| purchase).collect())
    }
}

/// SQL that tests whether `column` holds a guest's id. It avoids `LIKE`, which on SQLite ignores letter case.
fn is_guest(column: &str) -> String {
    format!(
        "substr({column}, 1, {}) = '{GUEST_PREFIX}'",
        GUEST_PREFIX.len()
    )
}

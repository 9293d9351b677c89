//! Finding customers by their terms. Each statement follows one index, and stops when its page is full.

use serde::{Deserialize, Serialize};

use super::terms::{bytes_of, letter_of};
use crate::domain::customer::{Term, TermKind};
use crate::storage::bulk::places;
use crate::storage::connection::{Arg, args};
use crate::storage::{Connection, Database, ListedRow, Result};

/// UTF-8 never has this byte, so a prefix followed by it sorts after every text that starts with that prefix.
const PAST_ANY_TEXT: u8 = 0xFF;

/// A test of a customer's terms.
#[derive(Clone)]
pub enum Match {
    Whole(Term),
    Start(Term),
    /// Matches any of these whole terms, which must be of the kind `Announced`.
    Any(Vec<Term>),
}

/// A position in a list that is sorted by term, and then by customer id.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Place {
    pub term: String,
    pub customer_id: String,
}

impl Place {
    pub(super) fn new(term: Vec<u8>, customer_id: String) -> Self {
        let term = String::from_utf8(term).unwrap_or_default();
        Self { term, customer_id }
    }
}

impl Match {
    /// The table or subquery that has the terms to test. The id's term is in the customer's own row.
    fn table(&self) -> &'static str {
        match self {
            Self::Whole(term) | Self::Start(term) if term.kind == TermKind::Id => {
                "(SELECT 'i' AS letter, folded_id AS term, id AS customer_id FROM customers)"
            }
            _ => "terms",
        }
    }
}

/// A `WHERE` clause that is being built, with its parameters.
#[derive(Default)]
struct Conditions {
    sql: String,
    values: Vec<Vec<u8>>,
}

impl Conditions {
    /// Adds a parameter, and returns its placeholder. `$1` and `$2` are reserved for the page's start and size.
    fn place_of(&mut self, value: impl Into<Vec<u8>>) -> String {
        self.values.push(value.into());
        format!("${}", self.values.len() + 2)
    }

    /// SQL for the condition that the row of terms with the alias `table` passes `test`.
    fn passes(&mut self, table: &str, test: &Match) -> String {
        let (kind, condition) = match test {
            Match::Whole(term) => (term.kind, format!("= {}", self.place_of(bytes_of(term)))),
            Match::Start(term) => {
                let start = self.place_of(bytes_of(term));
                let end = self.place_of([term.text.as_bytes(), &[PAST_ANY_TEXT]].concat());
                (term.kind, format!(">= {start} AND {table}.term < {end}"))
            }
            Match::Any(terms) => {
                let places: Vec<_> = terms.iter().map(|it| self.place_of(bytes_of(it))).collect();
                (TermKind::Announced, format!("IN ({})", places.join(", ")))
            }
        };
        format!(
            "{table}.letter = '{}' AND {table}.term {condition}",
            letter_of(kind)
        )
    }

    fn add_filters(&mut self, id: &str, with: &[Match], without: &[Match]) {
        for (word, tests) in [("EXISTS", with), ("NOT EXISTS", without)] {
            for test in tests {
                let passes = self.passes("o", test);
                let table = test.table();
                self.sql += &format!(
                    " AND {word} (SELECT 1 FROM {table} o WHERE o.customer_id = {id} AND {passes})"
                );
            }
        }
    }

    fn args<'a>(&'a self, after: &'a Place, most: i64) -> Vec<Arg<'a>> {
        let mut all = args![&after.customer_id, most].to_vec();
        all.extend(self.values.iter().map(|value| Arg::from(value.as_slice())));
        all
    }
}

impl Connection {
    /// The next customers who match `lead` and all of `with`, and none of `without`. `lead` chooses the index to
    /// follow; without one, all customers are scanned.
    pub async fn find_customers(
        &mut self,
        lead: Option<&Match>,
        with: &[Match],
        without: &[Match],
        after: &Place,
        most: i64,
    ) -> Result<Vec<Place>> {
        let Some(Match::Any(terms)) = lead else {
            return self.follow_index(lead, with, without, after, most).await;
        };
        // The index sorts customers within one term only, so each term is queried alone and the results are merged.
        let mut first = Vec::new();
        for term in terms {
            let lead = Match::Whole(term.clone());
            let found = self
                .follow_index(Some(&lead), with, without, after, most)
                .await?;
            first = self.merge_by_id(first, found, most).await?;
        }
        Ok(first)
    }

    /// Merges two lists, and keeps the first `most` by id. The database sorts them, since the order depends on its
    /// collation.
    async fn merge_by_id(
        &mut self,
        one: Vec<Place>,
        other: Vec<Place>,
        most: i64,
    ) -> Result<Vec<Place>> {
        if one.is_empty() || other.is_empty() {
            return Ok([one, other].concat());
        }
        let ids: Vec<_> = one
            .iter()
            .chain(&other)
            .map(|it| Arg::from(&it.customer_id))
            .collect();
        let sql = format!(
            "SELECT id FROM customers WHERE id IN {} ORDER BY id LIMIT {most}",
            places(1, ids.len())
        );
        let ids = self.texts(&sql, &ids).await?.into_iter();
        Ok(ids.map(|id| Place::new(Vec::new(), id)).collect())
    }

    async fn follow_index(
        &mut self,
        lead: Option<&Match>,
        with: &[Match],
        without: &[Match],
        after: &Place,
        most: i64,
    ) -> Result<Vec<Place>> {
        let mut conditions = Conditions::default();
        let sql = match lead {
            None => {
                conditions.add_filters("c.id", with, without);
                let filters = &conditions.sql;
                format!(
                    "SELECT c.folded_id, c.id FROM customers c WHERE c.id > $1 {filters} ORDER BY c.id LIMIT $2"
                )
            }
            Some(lead) => {
                let passes = conditions.passes("t", lead);
                let table = lead.table();
                let rest = match lead {
                    Match::Whole(_) | Match::Any(_) => "t.customer_id > $1".to_owned(),
                    // PostgreSQL may start its scan here, so this must not lie before the first match.
                    Match::Start(start) => format!(
                        "(t.term, t.customer_id) > ({}, $1)",
                        conditions.place_of(after.term.as_str().max(&start.text))
                    ),
                };
                conditions.add_filters("t.customer_id", with, without);
                let filters = &conditions.sql;
                format!(
                    "SELECT t.term, t.customer_id FROM {table} t WHERE {passes} AND {rest} {filters}
                     ORDER BY t.term, t.customer_id LIMIT $2"
                )
            }
        };
        let rows = self
            .fetch_sound("customer", &sql, &conditions.args(after, most))
            .await?;
        Ok(rows
            .into_iter()
            .map(|(term, id)| Place::new(term, id))
            .collect())
    }
}

impl Database {
    /// The next page of customers after the id `after`, which is advanced to the page's last id. `None` at the end.
    pub async fn next_customers(&self, after: &mut String) -> Result<Option<Vec<ListedRow>>> {
        let mut connection = self.read().await?;
        let start = Place::new(Vec::new(), after.clone());
        let places = connection
            .find_customers(None, &[], &[], &start, 1000)
            .await?;
        let ids: Vec<_> = places.iter().map(|it| it.customer_id.as_str()).collect();
        let Some(&last) = ids.last() else {
            return Ok(None);
        };
        *after = last.to_owned();
        Ok(Some(connection.listed_customers(&ids).await?))
    }
}

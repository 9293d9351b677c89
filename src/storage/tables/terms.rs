//! The terms that customers are found by.

use crate::domain::customer::{Term, TermKind};
use crate::domain::time::Time;
use crate::storage::connection::{Arg, args};
use crate::storage::{Connection, Locked, Result};
use crate::text::short_hash;

const COLUMNS: &str = "letter, term, customer_id";

pub(super) fn letter_of(kind: TermKind) -> &'static str {
    match kind {
        TermKind::Id => "i",
        TermKind::Purchase => "p",
        TermKind::Announced => "a",
        TermKind::Granted => "g",
        TermKind::Label => "l",
        TermKind::Order => "o",
        TermKind::FormerId => "f",
        TermKind::Mark => "m",
        TermKind::GrantedGuest => "u",
    }
}

/// A term as it is stored. Purchase and order ids are hashed, since they are long and only ever looked up whole.
pub(super) fn bytes_of(term: &Term) -> Vec<u8> {
    match term.kind {
        TermKind::Purchase | TermKind::Order => short_hash(&term.text),
        _ => term.text.clone().into(),
    }
}

fn cells<'a>(terms: &[(&'a str, &Term)], bytes: &'a [Vec<u8>]) -> Vec<Arg<'a>> {
    let mut cells = Vec::new();
    for (&(id, term), bytes) in terms.iter().zip(bytes) {
        cells.extend(args![letter_of(term.kind), bytes.as_slice(), id]);
    }
    cells
}

impl Connection {
    /// Lets support find a customer by these orders.
    pub async fn add_orders(&mut self, customer: &Locked, orders: &[&str]) -> Result<()> {
        let terms: Vec<_> = orders
            .iter()
            .map(|order| Term::new(TermKind::Order, order))
            .collect();
        let rows: Vec<_> = terms
            .iter()
            .map(|term| (customer.id().as_str(), term))
            .collect();
        self.add_terms(&rows).await
    }

    /// Stores terms, each given with its customer's id.
    pub(in crate::storage) async fn add_terms(&mut self, terms: &[(&str, &Term)]) -> Result<()> {
        let bytes: Vec<_> = terms.iter().map(|(_, term)| bytes_of(term)).collect();
        let cells = cells(terms, &bytes);
        self.insert_rows("terms", COLUMNS, &cells, "ON CONFLICT DO NOTHING")
            .await
    }

    pub(super) async fn delete_terms(&mut self, terms: &[(&str, &Term)]) -> Result<()> {
        let bytes: Vec<_> = terms.iter().map(|(_, term)| bytes_of(term)).collect();
        self.delete_rows("terms", COLUMNS, &cells(terms, &bytes))
            .await
    }

    pub async fn customers_with(&mut self, term: &Term) -> Result<Vec<String>> {
        let sql = "SELECT customer_id FROM terms WHERE letter = $1 AND term = $2";
        self.texts(sql, args![letter_of(term.kind), bytes_of(term).as_slice()])
            .await
    }

    /// Makes the customers with this term due now. Their revisions rise, which fails any plan under way that would put
    /// the old due time back.
    pub(super) async fn wake_customers_with(&mut self, term: &Term, now: Time) -> Result<()> {
        // Fails with `Contended` if a customer is locked, so that the writer never waits for one.
        let sql = format!(
            "UPDATE customers SET next_look_at = $3, revision = revision + 1 WHERE id IN (
                 SELECT id FROM customers WHERE id IN (SELECT customer_id FROM terms WHERE letter = $1 AND term = $2) {}
             )",
            self.dialect("FOR NO KEY UPDATE NOWAIT", "")
        );
        let bytes = bytes_of(term);
        self.execute(&sql, args![letter_of(term.kind), &*bytes, now])
            .await
    }
}

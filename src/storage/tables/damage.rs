//! Finding damaged customers, and clearing the way for a new state.
//!
//! Only a customer's state says which claims and terms are theirs, since an index for that would slow every link. So a
//! damaged customer's claims and terms are found by scanning both tables.

use std::collections::BTreeSet;

use super::terms::letter_of;
use crate::domain::customer::{Customer, CustomerId, Mark, State, TermKind};
use crate::domain::problem::Problem;
use crate::domain::time::Time;
use crate::storage::connection::{Arg, args};
use crate::storage::driver::MaybeDamaged;
use crate::storage::format::document;
use crate::storage::{Connection, Database, Locked, Result};
use crate::text;

const ROWS_PER_PAGE: i64 = 50_000;
const CUSTOMERS_PER_PAGE: i64 = 200;

/// A damaged customer's rows in other tables.
#[derive(Default)]
pub struct Leftovers {
    /// Each term's letter and bytes.
    terms: Vec<(String, Vec<u8>)>,
    /// Each claim's purchase hash, slot, and 1 if it is freed.
    claims: Vec<(Vec<u8>, i64, i64)>,
}

impl Leftovers {
    pub fn label(&self) -> Option<String> {
        let mut terms = self.terms.iter();
        let (_, label) = terms.find(|(letter, _)| letter == letter_of(TermKind::Label))?;
        String::from_utf8(label.clone()).ok()
    }

    pub fn marks(&self) -> Vec<Mark> {
        let marks = self
            .terms
            .iter()
            .filter(|(letter, _)| letter == letter_of(TermKind::Mark));
        marks
            .map(|(_, mark)| Mark(String::from_utf8_lossy(mark).into()))
            .collect()
    }

    /// The hash of each purchase that the customer holds, in hex.
    pub fn claims(&self) -> BTreeSet<String> {
        let held = self.claims.iter().filter(|(_, _, freed)| *freed == 0);
        held.map(|(purchase, ..)| text::hex(purchase)).collect()
    }
}

/// SQL that scans one page of `table`. It returns the page's rows that belong to customer `$1`, and then the page's
/// last row. The parameters from `$2` on are the `key` after which the page starts.
fn scan(table: &str, key: &[&str]) -> String {
    let columns = key.join(", ");
    let start: Vec<_> = (2..).take(key.len()).map(|it| format!("${it}")).collect();
    let backwards = key.join(" DESC, ");
    format!(
        "WITH page AS MATERIALIZED (
             SELECT {columns}, customer_id AS owner FROM {table} WHERE ({columns}) > ({}) ORDER BY {columns} LIMIT {ROWS_PER_PAGE}
         )
         SELECT {columns}, 0 AS is_last FROM page WHERE owner = $1
         UNION ALL SELECT * FROM (SELECT {columns}, 1 FROM page ORDER BY {backwards} DESC LIMIT 1) last ORDER BY is_last",
        start.join(", ")
    )
}

impl Connection {
    /// Finds a damaged customer's terms and claims. The scan takes no lock, so nobody waits for it.
    pub async fn leftovers_of(&mut self, id: &CustomerId) -> Result<Leftovers> {
        let mut found = Leftovers::default();
        let sql = scan("terms", &["letter", "term", "customer_id"]);
        let mut start = Some(<(String, Vec<u8>, String)>::default());
        while let Some((letter, term, owner)) = start {
            let mut rows = self
                .fetch(&sql, args![id.as_str(), &letter, &*term, &owner])
                .await?;
            start = rows.pop();
            found
                .terms
                .extend(rows.into_iter().map(|(letter, term, _)| (letter, term)));
        }
        // Order terms do not follow from the state, so they are kept.
        found
            .terms
            .retain(|(letter, _)| letter != letter_of(TermKind::Order));

        let sql = scan("claims", &["purchase", "slot", "freed"]);
        let mut start = Some(<(Vec<u8>, i64, i64)>::default());
        while let Some((purchase, slot, freed)) = start {
            let mut rows = self
                .fetch(&sql, args![id.as_str(), &*purchase, slot, freed])
                .await?;
            start = rows.pop();
            found.claims.extend(rows);
        }
        Ok(found)
    }

    /// Gives a damaged customer an empty state, with no claims or terms.
    pub async fn reset_customer(
        &mut self,
        customer: &Locked,
        used_at: Time,
        leftovers: &Leftovers,
    ) -> Result<()> {
        let id = customer.id().as_str();
        let mut cells: Vec<Arg> = Vec::new();
        for (letter, term) in &leftovers.terms {
            cells.extend(args![letter, term.as_slice(), id]);
        }
        self.delete_rows("terms", "letter, term, customer_id", &cells)
            .await?;
        let mut cells: Vec<Arg> = Vec::new();
        for (purchase, slot, _) in &leftovers.claims {
            cells.extend(args![purchase.as_slice(), *slot, id]);
        }
        self.delete_rows("claims", "purchase, slot, customer_id", &cells)
            .await?;

        let document = document::encode(&State::default()).map_err(Problem::internal)?;
        let sql = "UPDATE customers SET revision = $2, used_at = $3, next_look_at = NULL, stored_state = $4 WHERE id = $1";
        let revision = super::rows::first_revision();
        self.execute(sql, args![id, revision, used_at, &*document])
            .await
    }
}

impl Database {
    /// The ids of the customers whose state cannot be read, or who have lost a key that was still alive.
    pub async fn damaged_customers(&self, now: Time) -> Result<Vec<String>> {
        let mut damaged = Vec::new();
        let mut after = String::new();
        loop {
            let mut connection = self.read().await?;
            let sql = "SELECT id FROM customers WHERE id > $1 ORDER BY id LIMIT $2";
            let mut page = Vec::new();
            for MaybeDamaged { name, row } in connection
                .fetch::<MaybeDamaged<(String,)>>(sql, args![&after, CUSTOMERS_PER_PAGE])
                .await?
            {
                match row {
                    Some(id) => page.push(id),
                    // A damaged id at the end of a page appears again on the next.
                    None if damaged.contains(&name) => {}
                    None => damaged.push(name),
                }
            }
            let Some((last,)) = page.last() else {
                return Ok(damaged);
            };
            after.clone_from(last);
            let ids: Vec<CustomerId> = page.iter().filter_map(|(id,)| id.parse().ok()).collect();
            let mut loaded = connection.customers(&ids, now).await?;
            for (written,) in page {
                let customer = written.parse().ok().and_then(|id| loaded.remove(&id)?.ok());
                if customer.is_none_or(|it| has_just_lost_keys(&it)) {
                    damaged.push(written);
                }
            }
        }
    }
}

/// Whether the customer's sealed keys are lost, and that has not been announced. After that, they are ordinary dead
/// keys.
fn has_just_lost_keys(customer: &Customer) -> bool {
    let mut keys = customer.state.keys();
    customer.sealed_keys.is_none() && keys.any(|key| !key.death_announced)
}

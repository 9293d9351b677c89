//! Former ids, and moving what has happened to one customer to another.

use std::collections::BTreeSet;

use secrecy::ExposeSecret;

use crate::domain::customer::CustomerId;
use crate::storage::connection::args;
use crate::storage::{Connection, Locked, Result};

/// A merge moves all in one transaction, for which other writers wait on SQLite. This many take about a second.
pub const MOST_ROWS_MOVED: i64 = 20_000;

/// The tables whose rows change hands as they are.
const MOVED: [&str; 4] = ["actions", "consumes", "events", "deliveries"];
/// The tables in which both customers may have the same row: each with its other columns, and the rows that are meant.
const COPIED: [(&str, &str, &str); 3] = [
    ("customer_refunds", "refund_id, created_at, body", "true"),
    ("imported", "digest", "true"),
    ("terms", "letter, term", "letter = 'o'"),
];

impl Connection {
    /// The id that `id` has been merged into, or else `id` itself.
    pub async fn current_id(&mut self, id: &CustomerId) -> Result<CustomerId> {
        let sql = "SELECT customer_id FROM former_ids WHERE id = $1";
        let current = self.texts(sql, args![id.as_str()]).await?.pop();
        Ok(current.map_or(Ok(id.clone()), |current| current.parse())?)
    }

    pub async fn former_ids_of(&mut self, id: &CustomerId) -> Result<BTreeSet<CustomerId>> {
        let sql = "SELECT id FROM former_ids WHERE customer_id = $1";
        let ids = self.texts(sql, args![id.as_str()]).await?;
        Ok(ids.iter().flat_map(|id| id.parse()).collect())
    }

    /// Each is a customer's id, and a former id of theirs. They go with the customer's row.
    pub(super) async fn add_former_ids(&mut self, ids: &[(&str, &CustomerId)]) -> Result<()> {
        let cells: Vec<_> = ids
            .iter()
            .flat_map(|&(id, former)| *args![former.as_str(), id])
            .collect();
        // One who has been mended still has their rows.
        self.insert_rows(
            "former_ids",
            "id, customer_id",
            &cells,
            "ON CONFLICT DO NOTHING",
        )
        .await
    }

    pub async fn has_too_much_to_move(&mut self, customer: &Locked) -> Result<bool> {
        let test = |table| {
            format!(
                "EXISTS (SELECT 1 FROM {table} WHERE customer_id = $1 LIMIT 1 OFFSET {MOST_ROWS_MOVED})"
            )
        };
        let sql = format!("SELECT 'too much' WHERE {}", MOVED.map(test).join(" OR "));
        Ok(!self
            .texts(&sql, args![customer.id().as_str()])
            .await?
            .is_empty())
    }

    /// Call it while the row of `from` is still there, since some of these rows would go with that.
    pub async fn move_history(&mut self, from: &Locked, to: &Locked) -> Result<()> {
        let (from, to) = (from.id().as_str(), to.id().as_str());
        // The record of an earlier erasure of that id would count as one of the other customer.
        let sql = "UPDATE actions SET customer_id = '' WHERE customer_id = $1 AND action = 'erase'";
        self.execute(sql, args![from]).await?;
        for table in MOVED {
            let sql = format!("UPDATE {table} SET customer_id = $2 WHERE customer_id = $1");
            self.execute(&sql, args![from, to]).await?;
        }
        for (table, columns, rows) in COPIED {
            let sql = format!(
                "INSERT INTO {table} (customer_id, {columns})
                 SELECT $2, {columns} FROM {table} WHERE customer_id = $1 AND {rows} ON CONFLICT DO NOTHING"
            );
            self.execute(&sql, args![from, to]).await?;
            let sql = format!("DELETE FROM {table} WHERE customer_id = $1 AND {rows}");
            self.execute(&sql, args![from]).await?;
        }
        Ok(())
    }

    /// Moves a failed link, and the keys that are kept for that or for a consume. A failed link is saved under the lock
    /// of [`Self::add_write`], so this takes that.
    pub async fn move_kept_keys(&mut self, from: &Locked, to: &Locked) -> Result<()> {
        let (from, to) = (from.id().as_str(), to.id().as_str());
        self.add_write(&[]).await?;
        self.copy_failed_link(from, to).await?;
        // Each is sealed for its owner, so it is sealed anew. Where both have a key waiting, that of `to` stays.
        for (name, secret) in self.secrets(from).await? {
            self.add_secret(to, &name, secret.expose_secret()).await?;
        }
        self.erase_kept_keys(from).await
    }
}

//! Former ids, and moving one customer's history to another in a merge.

use std::collections::BTreeSet;

use secrecy::ExposeSecret;

use crate::domain::customer::CustomerId;
use crate::storage::connection::args;
use crate::storage::{Connection, Locked, Result};

/// The most rows of one table that a merge moves. It moves all in one transaction, which blocks other writers on
/// SQLite. This many take about a second.
pub const MOST_ROWS_MOVED: i64 = 20_000;

/// The tables whose rows move by a change of `customer_id`.
const MOVED: [&str; 4] = ["actions", "consumes", "events", "deliveries"];
/// The tables in which both customers may have the same row. Each comes with its other columns, and a condition that
/// selects the rows to move.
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

    /// Stores pairs of a customer's id and a former id. These rows are deleted with the customer's row.
    pub(super) async fn add_former_ids(&mut self, ids: &[(&str, &CustomerId)]) -> Result<()> {
        let cells: Vec<_> = ids
            .iter()
            .flat_map(|&(id, former)| *args![former.as_str(), id])
            .collect();
        // A customer who was repaired after damage still has these rows.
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

    /// Moves the history of `from` to `to`. Call it before deleting the row of `from`, which would delete some of these
    /// rows too.
    pub async fn move_history(&mut self, from: &Locked, to: &Locked) -> Result<()> {
        let (from, to) = (from.id().as_str(), to.id().as_str());
        // Otherwise the record of an earlier erasure of `from` would count as an erasure of `to`.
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

    /// Moves a failed link, and the keys that are kept for it or for a consume. It calls [`Self::add_write`], since
    /// failed links are saved under the lock that that takes.
    pub async fn move_kept_keys(&mut self, from: &Locked, to: &Locked) -> Result<()> {
        let (from, to) = (from.id().as_str(), to.id().as_str());
        self.add_write(&[]).await?;
        self.copy_failed_link(from, to).await?;
        // A secret is bound to its owner, so it is resealed. If both customers have a key waiting, `to` keeps its own.
        for (name, secret) in self.secrets(from).await? {
            self.add_secret(to, &name, secret.expose_secret()).await?;
        }
        self.erase_kept_keys(from).await
    }
}

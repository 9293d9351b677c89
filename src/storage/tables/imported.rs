//! What `entitled import` has already stored.

use crate::storage::connection::args;
use crate::storage::{Connection, Result};

/// The id `$1`, or the one that it has been merged into.
const CURRENT_ID: &str = "coalesce((SELECT customer_id FROM former_ids WHERE id = $1), $1)";

impl Connection {
    /// The digests of the keys, grants and labels that have been imported for this customer.
    pub async fn imported(&mut self, customer_id: &str) -> Result<Vec<String>> {
        let sql = format!("SELECT digest FROM imported WHERE customer_id = {CURRENT_ID}");
        self.texts(&sql, args![customer_id]).await
    }

    pub async fn add_imported(&mut self, customer_id: &str, digest: &str) -> Result<()> {
        let sql = format!(
            "INSERT INTO imported (customer_id, digest) VALUES ({CURRENT_ID}, $2) ON CONFLICT DO NOTHING"
        );
        self.execute(&sql, args![customer_id, digest]).await
    }
}

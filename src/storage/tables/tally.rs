//! Counting customers, and where the job that does so has got to.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::search::Place;
use super::terms::letter_of;
use crate::domain::customer::TermKind;
use crate::domain::problem::Problem;
use crate::domain::time::Time;
use crate::storage::connection::args;
use crate::storage::{Connection, LEASE, Result};

impl Connection {
    /// Counts up to `most` customers after the id `after`. Returns the count and the last id.
    pub async fn count_customers(
        &mut self,
        after: &str,
        most: i64,
    ) -> Result<(i64, Option<String>)> {
        let sql = "SELECT count(*), max(id) FROM (SELECT id FROM customers WHERE id > $1 ORDER BY id LIMIT $2) page";
        self.row_or_default(sql, args![after, most]).await
    }

    /// Counts the next `most` terms of this kind. Returns, in order, each distinct term's count and its last position.
    pub async fn count_terms(
        &mut self,
        kind: TermKind,
        after: &Place,
        most: i64,
    ) -> Result<Vec<(i64, Place)>> {
        let sql = "SELECT count(*), term, max(customer_id) FROM (
                       SELECT term, customer_id FROM terms WHERE letter = $1 AND (letter, term, customer_id) > ($1, $2, $3)
                       ORDER BY letter, term, customer_id LIMIT $4
                   ) page GROUP BY term ORDER BY term";
        let args = args![
            letter_of(kind),
            after.term.as_bytes(),
            &after.customer_id,
            most
        ];
        let rows = self.fetch(sql, args).await?.into_iter();
        Ok(rows
            .map(|(count, term, id)| (count, Place::new(term, id)))
            .collect())
    }

    /// Leases the counting job. Returns false if it is not due, or another replica is running it.
    pub async fn lease_tally(&mut self, now: Time) -> Result<bool> {
        let sql = "UPDATE sweeps SET due_at = $2 WHERE name = 'tally' AND due_at <= $1";
        Ok(self.count_changed(sql, args![now, now + LEASE]).await? == 1)
    }

    pub async fn tally_progress<P: DeserializeOwned + Default>(&mut self) -> Result<P> {
        let sql = "SELECT progress FROM sweeps WHERE name = 'tally'";
        let stored = self.texts(sql, &[]).await?.concat();
        // If the progress cannot be read, counting starts over.
        Ok(serde_json::from_str(&stored).unwrap_or_default())
    }

    pub async fn save_tally(&mut self, progress: &impl Serialize, due_at: Time) -> Result<()> {
        let progress = serde_json::to_string(progress).map_err(Problem::internal)?;
        let sql = "UPDATE sweeps SET progress = $1, due_at = $2 WHERE name = 'tally'";
        self.execute(sql, args![&progress, due_at]).await
    }
}

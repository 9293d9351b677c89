//! What replicas share about a Store API that has stopped listing anyone's purchases.

use crate::domain::time::Time;
use crate::storage::connection::args;
use crate::storage::{Connection, Result};

impl Connection {
    /// Each payer's hash, and when their purchases vanished.
    pub async fn vanished_payers(&mut self, api: &str) -> Result<Vec<(u32, Time)>> {
        let sql = "SELECT payer, vanished_at FROM vanished WHERE api = $1";
        let rows: Vec<(i64, Time)> = self.fetch(sql, args![api]).await?;
        Ok(rows
            .into_iter()
            .map(|(payer, at)| (payer as u32, at))
            .collect())
    }

    pub async fn add_vanished_payer(&mut self, api: &str, payer: u32, at: Time) -> Result<()> {
        let sql = "INSERT INTO vanished (api, payer, vanished_at) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING";
        self.execute(sql, args![api, i64::from(payer), at]).await
    }

    /// When the API last listed items after some payer's had vanished.
    pub async fn items_listed_at(&mut self, api: &str) -> Result<Option<Time>> {
        let sql = "SELECT value FROM counters WHERE name = 'items_listed_at ' || $1";
        Ok(self.integer(sql, args![api]).await?.map(Time::from_millis))
    }

    /// Notes that the API listed items at `at`. Forgets the payers up to then, and keeps replicas that have not heard
    /// yet from adding them again.
    pub async fn note_items_listed(&mut self, api: &str, at: Time) -> Result<()> {
        let sql = "INSERT INTO counters (name, value) VALUES ('items_listed_at ' || $1, $2)
                   ON CONFLICT (name) DO UPDATE SET value = $2 WHERE counters.value < $2";
        self.execute(sql, args![api, at]).await?;

        let sql = "DELETE FROM vanished WHERE api = $1 AND vanished_at <= $2";
        self.execute(sql, args![api, at]).await
    }
}

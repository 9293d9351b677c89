//! Converting the customers of storage formats 1 and 2. No other module knows those.
//!
//! Migration 9 sets their tables aside. Each transaction here copies a page of customers, in the order of their ids,
//! so the greatest id in the new table says where to go on after a crash. Migration 10 drops the old tables.

mod accounts;
mod page;

use std::time::{Duration, Instant};

use super::connection::args;
use super::{Connection, Database, OpenError, Result};

const CONVERTING: i64 = 9;
const REPORT_EVERY: Duration = Duration::from_secs(5);

/// Those with a column `sealed_with`, after this migration.
pub(super) fn sealed_tables(migration: i64) -> &'static [&'static str] {
    match migration {
        ..CONVERTING => &["secrets"],
        CONVERTING => &["secrets", "customers", "old_secrets"],
        _ => &["secrets", "customers"],
    }
}

impl Database {
    /// Any number of replicas may run this at once. They take turns.
    pub(super) async fn convert_formats_1_and_2(&self) -> std::result::Result<(), OpenError> {
        if self.migrate(CONVERTING).await?.after > CONVERTING {
            return Ok(());
        }
        let mut reported_at: Option<Instant> = None;
        while let Some(left) = self.convert_next_page().await? {
            if reported_at.is_none_or(|at| at.elapsed() >= REPORT_EVERY) {
                tracing::info!(left, "converting the stored customers");
                reported_at = Some(Instant::now());
            }
        }
        tracing::info!("every customer is converted; dropping the old tables");
        Ok(())
    }

    /// Gives how many customers are left, or `None` if there were none.
    async fn convert_next_page(&self) -> Result<Option<i64>> {
        let mut connection = self.write_secrets().await?.begin().await?;
        // It is gone if another replica has finished, and otherwise this waits for that one's page.
        if count_down(&mut connection, 0).await?.is_none() {
            return Ok(None);
        }
        let count = page::convert(&mut connection, &self.rules).await?;
        let left = count_down(&mut connection, count).await?;
        connection.commit().await?;
        Ok(left.filter(|_| count > 0))
    }
}

async fn count_down(connection: &mut Connection, by: i64) -> Result<Option<i64>> {
    let sql = "UPDATE counters SET value = value - $1 WHERE name = 'customers_to_convert' RETURNING value";
    connection.integer(sql, args![by]).await
}

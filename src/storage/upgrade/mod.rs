//! Converting the customers of storage formats 1 and 2. No other module knows those formats' tables.
//!
//! Migration 9 sets their tables aside. Each transaction here copies a page of customers, in the order of their ids,
//! so the greatest id in the new table says where to go on after a crash. Migration 10 drops the old tables.

mod accounts;
mod page;

use std::time::{Duration, Instant};

use super::connection::args;
use super::{Connection, Database, OpenError, Result};

/// The migration at which the database stays while customers are converted.
const CONVERTING: i64 = 9;
const REPORT_EVERY: Duration = Duration::from_secs(5);

/// The tables that have a column `sealed_with` once this migration has run.
pub(super) fn sealed_tables(migration: i64) -> &'static [&'static str] {
    match migration {
        ..CONVERTING => &["secrets"],
        CONVERTING => &["secrets", "customers", "old_secrets"],
        _ => &["secrets", "customers"],
    }
}

impl Database {
    /// Converts every old customer. Any number of replicas may run this at once, and they take turns.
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

    /// Converts one page, and returns how many customers are left. `None` if there was nothing to convert.
    async fn convert_next_page(&self) -> Result<Option<i64>> {
        let mut connection = self.write_secrets().await?.begin().await?;
        // The counter is gone if another replica has finished. Otherwise, updating it waits for that replica's page.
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

//! Customers' rows, and the leases by which replicas share the work on them.

use std::collections::BTreeMap;

use super::connection::{Arg, args, places_after_first};
use super::{Backlog, Connection, LEASE, Result};
use crate::customers::model::Claim;
use crate::time::Time;

pub struct CustomerRow {
    pub used_at: Time,
    pub due_at: Option<Time>,
    pub state: String,
    /// By purchase id in lower case.
    pub purchases: BTreeMap<String, Claim>,
}

/// `first`, then `ids`.
fn followed_by<'a>(first: impl Into<Arg<'a>>, ids: &[&'a str]) -> Vec<Arg<'a>> {
    [first.into()]
        .into_iter()
        .chain(ids.iter().copied().map(Arg::from))
        .collect()
}

impl Connection {
    /// Those of `ids` that exist, in one statement. A purchase has `slots` claims to give; 0 is no limit.
    pub async fn customers(
        &mut self,
        ids: &[&str],
        slots: i64,
    ) -> Result<BTreeMap<String, CustomerRow>> {
        if ids.is_empty() {
            return Ok(BTreeMap::new());
        }
        type Joined = (
            String,
            i64,
            Option<i64>,
            String,
            Option<String>,
            Option<i64>,
            Option<i64>,
            Option<i64>,
        );
        let sql = format!(
            "SELECT c.id, c.used_at, c.due_at, c.state, p.purchase_id, p.freed, p.provisional_until,
                    CASE WHEN p.slot IS NULL OR p.slot >= $1 THEN (
                        SELECT count(*) FROM purchases o WHERE o.purchase_id = p.purchase_id AND o.slot < $1 AND o.freed = 0
                    ) END
             FROM customers c LEFT JOIN purchases p ON p.customer_id = c.id
             WHERE c.id IN ({})",
            places_after_first(ids.len())
        );
        let mut customers = BTreeMap::new();
        for joined in self.fetch::<Joined>(&sql, &followed_by(slots, ids)).await? {
            let (id, used_at, due_at, state, purchase_id, freed, provisional_until, other_holders) =
                joined;
            let used_at = Time::from_millis(used_at);
            let due_at = due_at.map(Time::from_millis);
            let row = customers.entry(id).or_insert(CustomerRow {
                used_at,
                due_at,
                state,
                purchases: BTreeMap::new(),
            });
            let claim = match other_holders {
                None if freed == Some(1) => Claim::Freed,
                None if provisional_until.is_some() => Claim::Provisional,
                None => Claim::Held,
                Some(holders) if slots > 0 && holders >= slots => Claim::HeldByOthers,
                Some(_) => Claim::Open,
            };
            row.purchases
                .extend(purchase_id.map(|purchase_id| (purchase_id, claim)));
        }
        Ok(customers)
    }

    /// The ids and states of the next few customers after `after` who have ever been granted something.
    pub async fn granted_customers(&mut self, after: &str) -> Result<Vec<(String, String)>> {
        let sql = "SELECT id, state FROM customers WHERE id IN (
                       SELECT DISTINCT customer_id FROM actions WHERE action = 'grant' AND customer_id > $1
                       ORDER BY customer_id LIMIT 500
                   ) ORDER BY id";
        self.fetch(sql, args![after]).await
    }

    /// Leaves a customer who exists as they are.
    pub async fn add_customer(&mut self, id: &str, now: Time) -> Result<()> {
        let sql = "INSERT INTO customers (id, used_at, state) VALUES ($1, $2, '{}') ON CONFLICT DO NOTHING";
        self.execute(sql, args![id, now]).await.map(drop)
    }

    /// Keeps other transactions from the customer until this one ends. On SQLite, beginning one did that.
    pub async fn lock_customer(&mut self, id: &str) -> Result<()> {
        if self.context.is_postgres {
            self.texts(
                "SELECT id FROM customers WHERE id = $1 FOR UPDATE",
                args![id],
            )
            .await?;
        }
        Ok(())
    }

    pub async fn save_customer(
        &mut self,
        id: &str,
        used_at: Time,
        due_at: Option<Time>,
        state: &str,
    ) -> Result<()> {
        let sql = "UPDATE customers SET used_at = $2, due_at = $3, state = $4 WHERE id = $1";
        self.execute(sql, args![id, used_at, due_at, state])
            .await
            .map(drop)
    }

    /// Passes over locked rows, so that two batches cannot deadlock. The next read marks those.
    pub async fn mark_used(&mut self, ids: &[&str], now: Time) -> Result<()> {
        let places = places_after_first(ids.len());
        let skip_locked = self.skip_locked();
        let sql = format!(
            "UPDATE customers SET used_at = $1 WHERE id IN (SELECT id FROM customers WHERE id IN ({places}) {skip_locked})"
        );
        self.execute(&sql, &followed_by(now, ids)).await.map(drop)
    }

    /// Every row that names the customer.
    pub async fn delete_customer(&mut self, id: &str) -> Result<()> {
        for sql in [
            "DELETE FROM secrets WHERE owner = $1",
            "DELETE FROM actions WHERE customer_id = $1",
            "DELETE FROM events WHERE customer_id = $1",
            "DELETE FROM deliveries WHERE customer_id = $1",
            "DELETE FROM customers WHERE id = $1",
        ] {
            self.execute(sql, args![id]).await?;
        }
        Ok(())
    }

    /// The customers who have been due longest, now due again only if this replica never finishes with them.
    pub async fn lease_customers(&mut self, now: Time, most: u32) -> Result<Vec<String>> {
        let sql = format!(
            "WITH due AS MATERIALIZED (SELECT id FROM customers WHERE due_at <= $1 ORDER BY due_at LIMIT $2 {})
             UPDATE customers SET due_at = $3 WHERE id IN (SELECT id FROM due) RETURNING id",
            self.skip_locked()
        );
        self.texts(&sql, args![now, i64::from(most), now + LEASE])
            .await
    }

    pub async fn customer_backlog(&mut self, now: Time) -> Result<Backlog> {
        self.backlog("customers WHERE due_at <= $1", args![now])
            .await
    }
}

//! The refunds that have been read from the queue, and those that have named a customer.

use std::collections::BTreeSet;

use crate::domain::time::Time;
use crate::domain::verdict::fingerprint;
use crate::storage::connection::args;
use crate::storage::{Connection, Result};

pub struct NewRefund<'a> {
    pub id: &'a str,
    pub order_id: Option<&'a str>,
    pub body: String,
    pub at: Time,
}

impl Connection {
    /// Locks these orders: until this transaction ends, no other can store a refund of them or a consume from them. So
    /// whichever comes second finds the first. On SQLite, beginning the transaction has locked them already.
    pub async fn lock_orders(&mut self, order_ids: impl Iterator<Item = &str>) -> Result<()> {
        let locks: BTreeSet<_> = order_ids.map(fingerprint).collect();
        if self.context.is_postgres {
            for lock in locks {
                self.execute("SELECT pg_advisory_xact_lock($1)", args![i64::from(lock)])
                    .await?;
            }
        }
        Ok(())
    }

    pub async fn is_refund_announced(&mut self, id: &str) -> Result<bool> {
        let sql = "SELECT created_at FROM refunds WHERE id = $1";
        Ok(self.integer(sql, args![id]).await?.is_some())
    }

    /// Records that a refund is announced. Fails with `Contended` if another replica has announced it meanwhile.
    pub async fn add_announced_refund(&mut self, refund: NewRefund<'_>) -> Result<()> {
        let sql = "DELETE FROM waiting_refunds WHERE id = $1 RETURNING number";
        let number = match self.integer(sql, args![refund.id]).await? {
            Some(number) => Some(number),
            None => self.take_refund_number().await?,
        };
        self.insert_refund("refunds", refund, number).await
    }

    /// Stores a refund that has no known customer yet, unless it is stored already. A refund without an order is not
    /// stored, since a consume could only find it by its order.
    pub async fn add_waiting_refund(&mut self, refund: NewRefund<'_>) -> Result<()> {
        let sql = "SELECT number FROM waiting_refunds WHERE id = $1";
        if refund.order_id.is_none() || self.integer(sql, args![refund.id]).await?.is_some() {
            return Ok(());
        }
        let number = self.take_refund_number().await?;
        self.insert_refund("waiting_refunds", refund, number).await
    }

    async fn take_refund_number(&mut self) -> Result<Option<i64>> {
        let sql = "UPDATE counters SET value = value + 1 WHERE name = 'refunds' RETURNING value";
        self.integer(sql, &[]).await
    }

    async fn insert_refund(
        &mut self,
        table: &str,
        refund: NewRefund<'_>,
        number: Option<i64>,
    ) -> Result<()> {
        let sql = format!(
            "INSERT INTO {table} (id, order_id, body, created_at, number) VALUES ($1, $2, $3, $4, $5)"
        );
        let args = args![refund.id, refund.order_id, &refund.body, refund.at, number];
        self.execute(&sql, args).await
    }

    /// Notes the latest refund number on a consume that is about to be sent. No refund up to that number can be about
    /// what it spends.
    pub async fn note_refunds_before(&mut self, action_id: &str) -> Result<()> {
        let sql = "UPDATE consumes SET refunds_before = (SELECT value FROM counters WHERE name = 'refunds')
                   WHERE id = $1";
        self.execute(sql, args![action_id]).await
    }

    /// The JSON of each refund of this consume's orders that has arrived since it was sent, oldest first.
    pub async fn refunds_during_consume(&mut self, action_id: &str) -> Result<Vec<String>> {
        let sql = "WITH orders AS (SELECT lower(order_id) AS id FROM order_lines WHERE action_id = $1),
                   found AS (
                       SELECT body, number FROM refunds WHERE lower(order_id) IN (SELECT id FROM orders)
                       UNION ALL
                       SELECT body, number FROM waiting_refunds w
                       WHERE lower(order_id) IN (SELECT id FROM orders) AND NOT EXISTS (SELECT 1 FROM refunds WHERE id = w.id)
                   )
                   SELECT body FROM found WHERE number > (SELECT refunds_before FROM consumes WHERE id = $1) ORDER BY number";
        self.texts(sql, args![action_id]).await
    }

    pub async fn prune_refunds(&mut self, before: Time) -> Result<()> {
        for table in ["refunds", "waiting_refunds"] {
            let sql = format!("DELETE FROM {table} WHERE created_at < $1");
            self.execute(&sql, args![before]).await?;
        }
        Ok(())
    }

    pub async fn add_customer_refund(
        &mut self,
        customer_id: &str,
        refund_id: &str,
        now: Time,
        body: &str,
    ) -> Result<()> {
        let sql = "INSERT INTO customer_refunds (customer_id, refund_id, created_at, body)
                   VALUES ($1, $2, $3, $4) ON CONFLICT (customer_id, refund_id) DO UPDATE SET body = excluded.body";
        self.execute(sql, args![customer_id, refund_id, now, body])
            .await
    }
}

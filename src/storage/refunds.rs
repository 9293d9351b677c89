//! The refunds that have been read from the queue, and those that have named a customer.

use std::collections::BTreeSet;

use super::connection::args;
use super::{Connection, Result};
use crate::time::Time;
use crate::verdict::fingerprint;

impl Connection {
    /// Until this transaction ends, no other notes a refund of these orders or a consume from them. So whichever comes
    /// second finds the first. On SQLite, beginning the transaction did that.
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

    /// Stores the refund if it is new. Says whether an event has told of it.
    pub async fn add_refund(
        &mut self,
        id: &str,
        order_id: Option<&str>,
        body: &str,
        now: Time,
    ) -> Result<bool> {
        let sql = "SELECT is_told FROM refunds WHERE id = $1";
        if let Some(is_told) = self.integer(sql, args![id]).await? {
            return Ok(is_told == 1);
        }
        let sql = "UPDATE counters SET value = value + 1 WHERE name = 'refunds' RETURNING value";
        let number = self.integer(sql, &[]).await?;
        // Contended if another replica has added it meanwhile.
        let sql = "INSERT INTO refunds (id, order_id, body, created_at, number, is_told) VALUES ($1, $2, $3, $4, $5, 0)";
        self.execute(sql, args![id, order_id, body, now, number])
            .await?;
        Ok(false)
    }

    /// False if it had been told already.
    pub async fn mark_refund_told(&mut self, id: &str) -> Result<bool> {
        let sql = "UPDATE refunds SET is_told = 1 WHERE id = $1 AND is_told = 0";
        Ok(self.execute(sql, args![id]).await? == 1)
    }

    /// For a consume that is about to be sent: no refund that is stored by now can be about its spending.
    pub async fn note_refunds_before(&mut self, action_id: &str) -> Result<()> {
        let sql = "UPDATE consumes SET refunds_before = (SELECT value FROM counters WHERE name = 'refunds')
                   WHERE action_id = $1";
        self.execute(sql, args![action_id]).await?;
        Ok(())
    }

    /// The bodies of the refunds of this consume's orders that have come since it was sent, oldest first. Dates decide
    /// only for the rows of an earlier release, which have no numbers.
    pub async fn refunds_during_consume(&mut self, action_id: &str) -> Result<Vec<String>> {
        let sql = "SELECT r.body FROM refunds r, consumes c JOIN actions a ON a.id = c.action_id
                   WHERE c.action_id = $1
                     AND lower(r.order_id) IN (SELECT lower(order_id) FROM order_lines WHERE action_id = $1)
                     AND coalesce(r.number > c.refunds_before, r.created_at >= a.created_at)
                   ORDER BY coalesce(r.number, 0), r.created_at";
        self.texts(sql, args![action_id]).await
    }

    pub async fn prune_refunds(&mut self, before: Time) -> Result<()> {
        self.execute("DELETE FROM refunds WHERE created_at < $1", args![before])
            .await?;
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
            .await?;
        Ok(())
    }

    /// Bodies, newest first.
    pub async fn latest_refunds(&mut self, customer_id: &str, most: i64) -> Result<Vec<String>> {
        let sql = "SELECT body FROM customer_refunds WHERE customer_id = $1 ORDER BY created_at DESC LIMIT $2";
        self.texts(sql, args![customer_id, most]).await
    }
}

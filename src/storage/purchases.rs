//! Which customers show a purchase, and which of them hold a claim on it.

use super::connection::args;
use super::{Connection, Error, Result};
use crate::customers::model::Holder;
use crate::time::Time;

impl Connection {
    pub async fn add_purchase(&mut self, customer_id: &str, purchase_id: &str) -> Result<()> {
        let sql = "INSERT INTO purchases (customer_id, purchase_id) VALUES ($1, $2)";
        self.execute(sql, args![customer_id, purchase_id])
            .await
            .map(drop)
    }

    pub async fn delete_purchase(&mut self, customer_id: &str, purchase_id: &str) -> Result<()> {
        let sql = "DELETE FROM purchases WHERE customer_id = $1 AND purchase_id = $2";
        self.execute(sql, args![customer_id, purchase_id])
            .await
            .map(drop)
    }

    pub async fn customers_showing(&mut self, purchase_id: &str) -> Result<Vec<String>> {
        let sql = "SELECT customer_id FROM purchases WHERE purchase_id = $1 ORDER BY customer_id";
        self.texts(sql, args![purchase_id]).await
    }

    /// Of the first `slots` slots, the longest idle first.
    pub async fn holders(&mut self, purchase_id: &str, slots: i64) -> Result<Vec<Holder>> {
        let sql = "SELECT p.customer_id, p.slot, p.freed, c.used_at
                   FROM purchases p JOIN customers c ON c.id = p.customer_id
                   WHERE p.purchase_id = $1 AND p.slot < $2 ORDER BY c.used_at, p.slot";
        let holder = |(customer_id, slot, freed, used_at): (String, i64, i64, i64)| Holder {
            customer_id,
            slot,
            freed: freed == 1,
            used_at: Time::from_millis(used_at),
        };
        Ok(self
            .fetch(sql, args![purchase_id, slots])
            .await?
            .into_iter()
            .map(holder)
            .collect())
    }

    /// Contended if another customer has taken the slot meanwhile.
    pub async fn take_slot(
        &mut self,
        customer_id: &str,
        purchase_id: &str,
        slot: i64,
    ) -> Result<()> {
        let sql =
            "UPDATE purchases SET slot = $3, freed = 0 WHERE customer_id = $1 AND purchase_id = $2";
        self.execute(sql, args![customer_id, purchase_id, slot])
            .await
            .map(drop)
    }

    /// Contended if `holder` has lost the slot, or been used, meanwhile.
    pub async fn vacate_slot(&mut self, purchase_id: &str, holder: &Holder) -> Result<()> {
        self.lock_customer(&holder.customer_id).await?;
        let sql = "UPDATE purchases SET slot = NULL, freed = 0
                   WHERE customer_id = $1 AND purchase_id = $2 AND slot = $3
                     AND (SELECT used_at FROM customers WHERE id = $1) = $4";
        let vacated = self
            .execute(
                sql,
                args![
                    &holder.customer_id,
                    purchase_id,
                    holder.slot,
                    holder.used_at
                ],
            )
            .await?;
        if vacated == 1 {
            Ok(())
        } else {
            Err(Error::Contended)
        }
    }

    pub async fn free_claims(&mut self, customer_id: &str) -> Result<()> {
        let sql = "UPDATE purchases SET freed = 1 WHERE customer_id = $1 AND slot IS NOT NULL";
        self.execute(sql, args![customer_id]).await.map(drop)
    }
}

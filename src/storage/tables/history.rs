//! Reading what has happened to one customer, newest first, a page at a time.

use serde_json::Value;

use crate::storage::connection::args;
use crate::storage::{Connection, Result};

/// Where a page starts: just before the row with this time or number, and this id.
#[derive(Clone)]
pub struct Before(pub(in crate::storage) i64, pub(in crate::storage) String);

impl Before {
    pub const NOW: Self = Self(i64::MAX, String::new());
}

/// The lists whose rows hold JSON.
#[derive(Clone, Copy)]
pub enum Bodies {
    Events,
    /// The events that a webhook has not accepted yet.
    Deliveries,
    Refunds,
}

impl Connection {
    /// A page of one customer's `list` as JSON, newest first, each item with its position. Damaged rows are skipped.
    pub async fn bodies_about(
        &mut self,
        customer_id: &str,
        list: Bodies,
        before: &Before,
        most: i64,
    ) -> Result<Vec<(Before, Value)>> {
        let (table, order, id) = match list {
            Bodies::Events => ("events", "number", "customer_id"),
            Bodies::Deliveries => ("deliveries", "number", "webhook"),
            Bodies::Refunds => ("customer_refunds", "created_at", "refund_id"),
        };
        let sql = format!(
            "SELECT {order}, {id}, body FROM {table} WHERE customer_id = $1 AND {order} <= $2 AND ({order}, {id}) < ($2, $3)
             ORDER BY {order} DESC, {id} DESC LIMIT $4"
        );
        let args = args![customer_id, before.0, &before.1, most];
        let mut bodies = Vec::new();
        for (number, id, body) in self
            .fetch_sound::<(i64, String, String)>(table, &sql, args)
            .await?
        {
            match serde_json::from_str(&body) {
                Ok(body) => bodies.push((Before(number, id), body)),
                Err(_) => {
                    tracing::error!(what = table, name = number, "a damaged row is passed over")
                }
            }
        }
        Ok(bodies)
    }
}

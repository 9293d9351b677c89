//! Consumes, and the orders that they drew on.

use std::collections::HashMap;

use serde::Serialize;

use super::actions::BEFORE;
use crate::domain::events::{OrderLine, Spending, Spent};
use crate::domain::time::Time;
use crate::storage::connection::args;
use crate::storage::{ActionOutcome, Backlog, Before, Connection, Result};

/// A consume without its order lines.
#[derive(sqlx::FromRow)]
pub struct StoredConsume {
    pub action_id: String,
    pub customer_id: String,
    #[sqlx(rename = "created_at")]
    pub begun_at: Time,
    #[sqlx(try_from = "&'a str")]
    outcome: ActionOutcome,
    tracking_id: String,
    product_id: String,
    quantity: i64,
}

const SELECT_CONSUMES: &str = "
    SELECT action_id, customer_id, created_at, outcome, tracking_id, product_id, quantity
    FROM consumes c JOIN actions a ON a.id = c.action_id";

/// Where the attempts at one consume stand.
#[derive(Clone, Copy, Default, sqlx::FromRow)]
pub struct Attempts {
    /// The number of the one that began last.
    #[sqlx(rename = "attempt")]
    pub latest: i64,
    pub leased_until: Option<Time>,
    pub refusals: i64,
    /// When the job may take it up. `None` once it has ended.
    pub due_at: Option<Time>,
}

#[derive(Serialize, utoipa::ToSchema)]
#[schema(as = Consume)]
pub struct ConsumeRow {
    pub at: Time,
    pub outcome: ActionOutcome,
    #[serde(flatten)]
    pub spending: Spending,
}

impl StoredConsume {
    pub fn spending(&self) -> Spending {
        Spending {
            tracking_id: self.tracking_id.clone(),
            product_id: self.product_id.as_str().into(),
            quantity: self.quantity,
            order_lines: Vec::new(),
        }
    }
}

impl Connection {
    /// Leaves a row that exists as it is.
    pub async fn add_consume(
        &mut self,
        action_id: &str,
        spending: &Spending,
        due_at: Time,
    ) -> Result<()> {
        let sql = "INSERT INTO consumes (action_id, tracking_id, product_id, quantity, due_at)
                   VALUES ($1, $2, $3, $4, $5) ON CONFLICT DO NOTHING";
        let (tracking_id, product_id) = (&spending.tracking_id, spending.product_id.as_str());
        let args = args![
            action_id,
            tracking_id,
            product_id,
            spending.quantity,
            due_at
        ];
        self.execute(sql, args).await
    }

    pub async fn consume_attempts(&mut self, action_id: &str) -> Result<Attempts> {
        let sql =
            "SELECT attempt, leased_until, refusals, due_at FROM consumes WHERE action_id = $1";
        self.row_or_default(sql, args![action_id]).await
    }

    pub async fn save_consume_attempts(&mut self, action_id: &str, it: Attempts) -> Result<()> {
        let sql = "UPDATE consumes SET attempt = $2, leased_until = $3, refusals = $4, due_at = $5 WHERE action_id = $1";
        let args = args![
            action_id,
            it.latest,
            it.leased_until,
            it.refusals,
            it.due_at
        ];
        self.execute(sql, args).await
    }

    pub async fn postpone_consume(&mut self, action_id: &str, due_at: Time) -> Result<()> {
        let sql = "UPDATE consumes SET due_at = $2 WHERE action_id = $1";
        self.execute(sql, args![action_id, due_at]).await
    }

    /// Those that have been due longest, of those never sent or begun before `sent_before`. Needs a transaction, until
    /// whose end no other replica gets them.
    pub async fn due_consumes(
        &mut self,
        now: Time,
        sent_before: Time,
        most: i64,
    ) -> Result<Vec<StoredConsume>> {
        let lock = self.dialect("FOR UPDATE OF c SKIP LOCKED", "");
        let sql = format!(
            "{SELECT_CONSUMES} WHERE due_at <= $1 AND (memo IS NULL OR created_at < $2) ORDER BY due_at LIMIT $3 {lock}"
        );
        self.fetch_sound("consumes", &sql, args![now, sent_before, most])
            .await
    }

    /// All that have not ended, and when the first of them began.
    pub async fn consume_backlog(&mut self) -> Result<Backlog> {
        let pending =
            "(SELECT a.created_at AS due_at FROM consumes c JOIN actions a ON a.id = c.action_id
                        WHERE c.due_at IS NOT NULL) pending";
        self.backlog("due_at", pending, &[]).await
    }

    pub async fn is_erased_consume(&mut self, idempotency_key: &str) -> Result<bool> {
        let sql = "SELECT erased_at FROM erased_consumes WHERE idempotency_key = $1";
        Ok(self.integer(sql, args![idempotency_key]).await?.is_some())
    }

    /// Removes the keys that are held for the unsettled consumes from before `before`.
    pub async fn prune_held_keys(&mut self, before: Time) -> Result<()> {
        let sql = "DELETE FROM secrets WHERE (owner, name) IN (
                       SELECT customer_id, 'consume ' || id FROM actions
                       WHERE action = 'consume' AND outcome = 'unknown' AND created_at < $1
                   )";
        self.execute(sql, args![before]).await
    }

    /// Removes some of the ended consumes from before `before`, with their order lines. Says whether there were any.
    pub async fn prune_consumes(&mut self, before: Time) -> Result<bool> {
        let sql = "DELETE FROM actions WHERE id IN (
                       SELECT a.id FROM actions a LEFT JOIN consumes c ON c.action_id = a.id
                       WHERE a.action = 'consume' AND a.created_at < $1 AND c.due_at IS NULL LIMIT 1000
                   )";
        let consumes = self.count_changed(sql, args![before]).await?;
        let sql = "DELETE FROM erased_consumes WHERE idempotency_key IN (
                       SELECT idempotency_key FROM erased_consumes WHERE erased_at < $1 LIMIT 1000
                   )";
        Ok(consumes + self.count_changed(sql, args![before]).await? > 0)
    }

    pub async fn add_order_lines(&mut self, action_id: &str, lines: &[OrderLine]) -> Result<()> {
        let mut cells = Vec::new();
        for (position, line) in (0_i64..).zip(lines) {
            cells.extend(args![action_id, position, &line.order_id]);
            cells.extend(args![line.line_item_id.as_deref(), line.quantity]);
        }
        let columns = "action_id, position, order_id, line_item_id, quantity";
        self.insert_rows("order_lines", columns, &cells, "").await
    }

    pub async fn order_lines(&mut self, action_id: &str) -> Result<Vec<OrderLine>> {
        let mut lines = self.order_lines_of(&[action_id]).await?;
        Ok(lines.remove(action_id).unwrap_or_default())
    }

    async fn order_lines_of(
        &mut self,
        action_ids: &[&str],
    ) -> Result<HashMap<String, Vec<OrderLine>>> {
        let sql = "SELECT position, action_id, order_id, line_item_id, quantity FROM order_lines WHERE action_id IN";
        let mut rows: Vec<(i64, String, _, _, _)> = self.fetch_in(sql, action_ids).await?;
        rows.sort_by_key(|&(position, ..)| position);
        let mut lines: HashMap<_, Vec<_>> = HashMap::new();
        for (_, action_id, order_id, line_item_id, quantity) in rows {
            let line = OrderLine {
                order_id,
                line_item_id,
                quantity,
            };
            lines.entry(action_id).or_default().push(line);
        }
        Ok(lines)
    }

    /// Each consume that drew on this order, with its customer's id. A bundle's products share order and line ids.
    pub async fn spent_from_order(
        &mut self,
        order_id: &str,
        line_item_id: Option<&str>,
        product_id: &str,
    ) -> Result<Vec<(String, Spent)>> {
        let sql = "SELECT a.customer_id, c.tracking_id, coalesce(l.quantity, c.quantity)
                   FROM order_lines l JOIN consumes c ON c.action_id = l.action_id JOIN actions a ON a.id = l.action_id
                   WHERE lower(l.order_id) = lower($1) AND c.product_id = upper($3)
                     AND coalesce(lower(l.line_item_id) = lower($2), TRUE)
                   ORDER BY a.created_at, a.id";
        let args = args![order_id, line_item_id, product_id];
        let mut all = Vec::new();
        for (customer_id, tracking_id, quantity) in self.fetch(sql, args).await? {
            let spent = Spent {
                tracking_id,
                quantity,
            };
            all.push((customer_id, spent));
        }
        Ok(all)
    }

    /// One customer's, the newest first, each with its place.
    pub async fn consumes_of(
        &mut self,
        customer_id: &str,
        before: &Before,
        most: i64,
    ) -> Result<Vec<(Before, ConsumeRow)>> {
        let sql = format!("{SELECT_CONSUMES} WHERE customer_id = $1 AND {BEFORE}");
        let args = args![customer_id, before.0, &before.1, most];
        let rows: Vec<StoredConsume> = self.fetch_sound("consumes", &sql, args).await?;
        let ids: Vec<_> = rows.iter().map(|row| row.action_id.as_str()).collect();
        let mut lines = self.order_lines_of(&ids).await?;
        let mut consumes = Vec::new();
        for row in rows {
            let mut spending = row.spending();
            spending.order_lines = lines.remove(&row.action_id).unwrap_or_default();
            let consume = ConsumeRow {
                at: row.begun_at,
                outcome: row.outcome,
                spending,
            };
            consumes.push((Before(row.begun_at.millis(), row.action_id), consume));
        }
        Ok(consumes)
    }
}

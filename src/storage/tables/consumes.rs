//! Consumes, and the orders that they drew on.

use std::collections::HashMap;

use serde::Serialize;

use crate::domain::consume::{ConsumeRecord, ConsumeState};
use crate::domain::events::{OrderLine, Spending, Spent};
use crate::domain::problem::Problem;
use crate::domain::time::Time;
use crate::storage::connection::{Arg, args};
use crate::storage::{ActionOutcome, Backlog, Before, Connection, Result};

const SELECT_CONSUMES: &str = "
    SELECT id, customer_id, begun_at, tracking_id, product_id, quantity, state, source, attempt, leased_until, refusals
    FROM consumes";

#[derive(sqlx::FromRow)]
struct Row {
    id: String,
    customer_id: String,
    begun_at: Time,
    tracking_id: String,
    product_id: String,
    quantity: i64,
    #[sqlx(try_from = "&'a str")]
    state: ConsumeState,
    source: Option<String>,
    attempt: i64,
    leased_until: Option<Time>,
    refusals: i64,
}

/// A consume as support sees it.
#[derive(Serialize, utoipa::ToSchema)]
#[schema(as = Consume)]
pub struct ConsumeRow {
    pub at: Time,
    pub outcome: ActionOutcome,
    #[serde(flatten)]
    pub spending: Spending,
}

impl Row {
    /// Converts the row to a record, without its order lines.
    fn read(self) -> Result<ConsumeRecord> {
        let source = self.source.as_deref().map(serde_json::from_str);
        Ok(ConsumeRecord {
            source: source.transpose().map_err(Problem::internal)?,
            id: self.id,
            customer_id: self.customer_id,
            begun_at: self.begun_at,
            spending: Spending {
                tracking_id: self.tracking_id,
                product_id: self.product_id.into(),
                quantity: self.quantity,
                order_lines: Vec::new(),
            },
            state: self.state,
            attempt: self.attempt,
            leased_until: self.leased_until,
            refusals: self.refusals,
        })
    }
}

fn outcome_of(state: ConsumeState) -> ActionOutcome {
    match state {
        ConsumeState::Opened | ConsumeState::Sent => ActionOutcome::Sent,
        ConsumeState::Unknown | ConsumeState::Abandoned | ConsumeState::Erased => {
            ActionOutcome::Unknown
        }
        ConsumeState::Done => ActionOutcome::Done,
        ConsumeState::Refused => ActionOutcome::Failed,
    }
}

impl Connection {
    /// Opens a consume for the action `id`. Fails with `Contended` if another consume has its tracking id.
    pub async fn add_consume(&mut self, id: &str, spending: &Spending, due_at: Time) -> Result<()> {
        let sql = "INSERT INTO consumes (id, customer_id, begun_at, tracking_id, product_id, quantity, state, due_at)
                   SELECT id, customer_id, created_at, $2, $3, $4, 'opened', $5 FROM actions WHERE id = $1";
        let (tracking_id, product_id) = (&spending.tracking_id, spending.product_id.as_str());
        self.execute(
            sql,
            args![id, tracking_id, product_id, spending.quantity, due_at],
        )
        .await
    }

    pub async fn consume(&mut self, id: &str) -> Result<Option<ConsumeRecord>> {
        self.consume_where("id = $1", args![id]).await
    }

    /// The consume with this tracking id. Refused consumes are ignored, since they release their tracking id.
    pub async fn consume_tracked_as(&mut self, tracking_id: &str) -> Result<Option<ConsumeRecord>> {
        self.consume_where(
            "tracking_id = $1 AND state <> 'refused'",
            args![tracking_id],
        )
        .await
    }

    async fn consume_where(
        &mut self,
        condition: &str,
        args: &[Arg<'_>],
    ) -> Result<Option<ConsumeRecord>> {
        let sql = format!("{SELECT_CONSUMES} WHERE {condition}");
        let Some(row) = self.fetch::<Row>(&sql, args).await?.pop() else {
            return Ok(None);
        };
        let mut record = row.read()?;
        if record.state == ConsumeState::Done {
            let mut lines = self.order_lines_of(&[&record.id]).await?;
            record.spending.order_lines = lines.remove(&record.id).unwrap_or_default();
        }
        Ok(Some(record))
    }

    /// Saves a consume, and updates its action's outcome. `before` is the state that is currently stored.
    pub async fn save_consume(
        &mut self,
        record: &ConsumeRecord,
        before: ConsumeState,
    ) -> Result<()> {
        let source = record.source.as_ref().map(serde_json::to_string);
        let source = source.transpose().map_err(Problem::internal)?;
        let sql = "UPDATE consumes SET state = $2, source = $3, attempt = $4, leased_until = $5, refusals = $6,
                       due_at = CASE WHEN $7 = 0 THEN due_at END
                   WHERE id = $1";
        let (state, has_ended) = (<&str>::from(record.state), i64::from(record.state.is_end()));
        let args = args![
            &record.id,
            state,
            source.as_deref(),
            record.attempt,
            record.leased_until,
            record.refusals,
            has_ended
        ];
        self.execute(sql, args).await?;
        if outcome_of(record.state) != outcome_of(before) {
            self.end_action(&record.id, outcome_of(record.state))
                .await?;
        }
        Ok(())
    }

    /// Deletes a consume and its action.
    pub async fn delete_consume(&mut self, id: &str) -> Result<()> {
        self.execute("DELETE FROM consumes WHERE id = $1", args![id])
            .await?;
        self.execute("DELETE FROM actions WHERE id = $1", args![id])
            .await
    }

    pub async fn postpone_consume(&mut self, id: &str, due_at: Time) -> Result<()> {
        let sql = "UPDATE consumes SET due_at = $2 WHERE id = $1";
        self.execute(sql, args![id, due_at]).await
    }

    /// The id, customer and start time of the consumes that have been due longest. A consume that has been sent is
    /// included only if it began before `sent_before`. Needs a transaction: no other replica gets these rows until it
    /// ends.
    pub async fn due_consumes(
        &mut self,
        now: Time,
        sent_before: Time,
        most: i64,
    ) -> Result<Vec<(String, String, Time)>> {
        let sql = format!(
            "SELECT id, customer_id, begun_at FROM consumes WHERE due_at <= $1 AND (state = 'opened' OR begun_at < $2)
             ORDER BY due_at LIMIT $3 {}",
            self.skip_locked()
        );
        self.fetch_sound("consumes", &sql, args![now, sent_before, most])
            .await
    }

    /// How many consumes have not ended, and when the oldest of them began.
    pub async fn consume_backlog(&mut self) -> Result<Backlog> {
        self.backlog("begun_at", "consumes WHERE due_at IS NOT NULL", &[])
            .await
    }

    /// Removes the keys that are held for the unsettled consumes from before `before`.
    pub async fn prune_held_keys(&mut self, before: Time) -> Result<()> {
        let sql = "DELETE FROM secrets WHERE (owner, name) IN (
                       SELECT customer_id, 'consume ' || id FROM consumes
                       WHERE state IN ('unknown', 'abandoned') AND begun_at < $1
                   )";
        self.execute(sql, args![before]).await
    }

    /// Deletes a batch of the ended consumes from before `before`, with their actions and order lines. Returns whether
    /// there were any. Needs a transaction.
    pub async fn prune_consumes(&mut self, before: Time) -> Result<bool> {
        let sql = "SELECT a.id FROM actions a LEFT JOIN consumes c ON c.id = a.id
                   WHERE a.action = 'consume' AND a.created_at < $1 AND c.due_at IS NULL LIMIT 1000";
        let mut ids = self.texts(sql, args![before]).await?;
        let sql = "SELECT id FROM consumes WHERE customer_id = '' AND begun_at < $1 LIMIT 1000";
        ids.extend(self.texts(sql, args![before]).await?);

        let cells: Vec<_> = ids.iter().map(Arg::from).collect();
        self.delete_rows("consumes", "id", &cells).await?;
        self.delete_rows("actions", "id", &cells).await?;
        Ok(!ids.is_empty())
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

    /// Each consume that drew on this order, with its customer's id. The product is matched too, since a bundle's
    /// products share order and line ids.
    pub async fn spent_from_order(
        &mut self,
        order_id: &str,
        line_item_id: Option<&str>,
        product_id: &str,
    ) -> Result<Vec<(String, Spent)>> {
        let sql = "SELECT c.customer_id, c.tracking_id, coalesce(l.quantity, c.quantity)
                   FROM order_lines l JOIN consumes c ON c.id = l.action_id
                   WHERE lower(l.order_id) = lower($1) AND c.product_id = upper($3)
                     AND coalesce(lower(l.line_item_id) = lower($2), TRUE)
                   ORDER BY c.begun_at, c.id";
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

    /// A page of one customer's consumes, newest first, each with its position in the list.
    pub async fn consumes_of(
        &mut self,
        customer_id: &str,
        before: &Before,
        most: i64,
    ) -> Result<Vec<(Before, ConsumeRow)>> {
        let sql = format!(
            "{SELECT_CONSUMES} WHERE customer_id = $1 AND begun_at <= $2 AND (begun_at, id) < ($2, $3)
             ORDER BY begun_at DESC, id DESC LIMIT $4"
        );
        let args = args![customer_id, before.0, &before.1, most];
        let rows: Vec<Row> = self.fetch_sound("consumes", &sql, args).await?;
        let records: Vec<_> = rows.into_iter().flat_map(Row::read).collect();
        let ids: Vec<_> = records.iter().map(|record| record.id.as_str()).collect();
        let mut lines = self.order_lines_of(&ids).await?;

        let mut consumes = Vec::new();
        for mut record in records {
            record.spending.order_lines = lines.remove(&record.id).unwrap_or_default();
            let consume = ConsumeRow {
                at: record.begun_at,
                outcome: outcome_of(record.state),
                spending: record.spending,
            };
            consumes.push((Before(record.begun_at.millis(), record.id), consume));
        }
        Ok(consumes)
    }
}

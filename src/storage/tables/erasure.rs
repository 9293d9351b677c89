//! Deleting all that names an erased customer, beside their row and the claims and terms that follow from it.

use std::sync::atomic::Ordering;

use crate::domain::customer::{Customer, Names};
use crate::domain::time::Time;
use crate::storage::connection::args;
use crate::storage::{Connection, Result};
use crate::text::short_hash;

/// So many rows of each table go in a few milliseconds.
const PAGE: usize = 200;

/// The tables beside `actions` in which one customer can have any number of rows: which rows are theirs, and the key.
const HISTORY: [(&str, &str, &str); 4] = [
    ("events", "customer_id = $1", "number"),
    ("deliveries", "customer_id = $1", "webhook, event_id"),
    (
        "customer_refunds",
        "customer_id = $1",
        "customer_id, refund_id",
    ),
    (
        "terms",
        "letter = 'o' AND customer_id = $1",
        "letter, term, customer_id",
    ),
];

impl Connection {
    /// Whether it takes more than one [page](Self::erase_some_history) to erase.
    pub async fn has_long_history(&mut self, id: &str) -> Result<bool> {
        let tables = HISTORY
            .iter()
            .chain([&("actions", "customer_id = $1", "id")]);
        let tests = tables.map(|(table, rows, _)| {
            format!("EXISTS (SELECT 1 FROM {table} WHERE {rows} LIMIT 1 OFFSET {PAGE})")
        });
        let sql = format!("SELECT 'long' WHERE {}", Vec::from_iter(tests).join(" OR "));
        Ok(!self.texts(&sql, args![id]).await?.is_empty())
    }

    /// Erases a page of each table, and says whether more may be left. The customer must be locked.
    pub async fn erase_some_history(&mut self, customer: &Customer, now: Time) -> Result<bool> {
        self.context.has_erased.store(true, Ordering::Relaxed);
        let mut largest_page = self.take_out_of_some_actions(customer, now).await?;
        for (table, rows, key) in HISTORY {
            let sql = format!(
                "DELETE FROM {table} WHERE ({key}) IN (SELECT {key} FROM {table} WHERE {rows} LIMIT {PAGE})"
            );
            let count = self
                .count_changed(&sql, args![customer.id.as_str()])
                .await?;
            largest_page = largest_page.max(count as usize);
        }
        Ok(largest_page == PAGE)
    }

    /// Their actions stay, with nothing that leads back to them. Says how many it has done.
    async fn take_out_of_some_actions(&mut self, customer: &Customer, now: Time) -> Result<usize> {
        let reason = self.bytes_of_text("reason");
        let sql = format!(
            "SELECT id, {reason} FROM actions WHERE customer_id = $1 ORDER BY created_at LIMIT {PAGE}"
        );
        let actions: Vec<(String, Option<Vec<u8>>)> =
            self.fetch(&sql, args![customer.id.as_str()]).await?;
        let names = Names::of([customer]);
        let clean = |reason: &Vec<u8>| names.taken_out_of(&String::from_utf8_lossy(reason));
        let reasons: Vec<_> = actions
            .iter()
            .map(|(_, reason)| reason.as_ref().map(clean))
            .collect();
        let mut cells = Vec::new();
        for ((id, _), reason) in actions.iter().zip(&reasons) {
            cells.extend(args![id, reason.as_deref(), now]);
        }
        for statement in [
            // The tracking ids that the Store has been sent are kept, so that none spends twice.
            "INSERT INTO erased_consumes (idempotency_key, erased_at)
             SELECT idempotency_key, erased_at FROM given JOIN actions ON actions.id = given.id
             WHERE action = 'consume' AND idempotency_key IS NOT NULL AND memo IS NOT NULL ON CONFLICT DO NOTHING",
            "DELETE FROM consumes WHERE action_id IN (SELECT id FROM given)",
            "DELETE FROM order_lines WHERE action_id IN (SELECT id FROM given)",
            // The other details have the id of a purchase, an account or a subscription elsewhere.
            "UPDATE actions SET customer_id = '', reason = given.reason, idempotency_key = NULL, memo = NULL, effect = NULL,
                 detail = CASE WHEN action IN ('grant', 'remove_grant', 'consume') AND detail NOT LIKE '%/%'
                          THEN detail ELSE '' END
             FROM given WHERE actions.id = given.id",
        ] {
            self.with_rows("id, reason, erased_at", &cells, statement).await?;
        }
        Ok(actions.len())
    }

    /// Their failed link, and the keys that are kept for that or for a consume. A failed link is saved under the lock of
    /// [`Self::add_write`], so this must follow that.
    pub async fn erase_kept_keys(&mut self, id: &str) -> Result<()> {
        self.execute("DELETE FROM failed_links WHERE customer_id = $1", args![id])
            .await?;
        self.execute("DELETE FROM secrets WHERE owner = $1", args![id])
            .await
    }

    /// The id in the record of an erasure is the last trace of a customer. A hash takes its place.
    pub async fn prune_erasures(&mut self, before: Time) -> Result<()> {
        let sql = "SELECT id, customer_id, created_at FROM actions
                   WHERE action = 'erase' AND customer_id > '' AND created_at < $1 LIMIT 1000";
        let old: Vec<(String, String, Time)> =
            self.fetch_sound("actions", sql, args![before]).await?;
        for (action_id, customer_id, erased_at) in old {
            let sql = "INSERT INTO erased_ids (id_hash, erased_at) VALUES ($1, $2)
                       ON CONFLICT (id_hash) DO UPDATE SET erased_at = $2";
            self.execute(sql, args![&*short_hash(&customer_id), erased_at])
                .await?;
            let sql = "UPDATE actions SET customer_id = '', idempotency_key = NULL WHERE id = $1";
            self.execute(sql, args![&action_id]).await?;
            self.context.has_erased.store(true, Ordering::Relaxed);
        }
        Ok(())
    }

    /// Whether they were erased lately, or long ago and have not come back.
    pub async fn was_erased(&mut self, id: &str) -> Result<bool> {
        let sql = "SELECT created_at FROM actions WHERE action = 'erase' AND customer_id = $1
                   UNION ALL SELECT erased_at FROM erased_ids
                   WHERE id_hash = $2 AND NOT EXISTS (SELECT 1 FROM customers WHERE id = $1)";
        Ok(self
            .integer(sql, args![id, &*short_hash(id)])
            .await?
            .is_some())
    }

    /// When they were erased, if only the hash of their id is left of that.
    pub async fn erased_long_ago(&mut self, id: &str) -> Result<Option<Time>> {
        let sql = "SELECT erased_at FROM erased_ids WHERE id_hash = $1";
        let mut rows: Vec<(Time,)> = self.fetch(sql, args![&*short_hash(id)]).await?;
        Ok(rows.pop().map(|(erased_at,)| erased_at))
    }

    pub async fn prune_erased_ids(&mut self, before: Time) -> Result<()> {
        self.execute("DELETE FROM erased_ids WHERE erased_at < $1", args![before])
            .await
    }
}

//! Deleting all that names an erased customer, beside their row and the claims and terms that follow from it.

use std::sync::atomic::Ordering;

use crate::domain::customer::{Customer, Names};
use crate::domain::time::Time;
use crate::storage::connection::args;
use crate::storage::{Connection, Result};
use crate::text::short_hash;

/// Rows per table in one step of an erasure. This many are deleted in a few milliseconds.
const PAGE: usize = 200;

/// What an erasure does to a table.
#[derive(Clone, Copy)]
enum OnErasure {
    /// The table has no customer's id, or only a hash of it.
    Nothing,
    /// The table's rows are deleted with the customer's row, by a foreign key or because they follow from the state.
    GoesWithTheRow,
    /// One customer can have any number of `rows`, so they are deleted by their `key`, a page at a time.
    DeletePages {
        rows: &'static str,
        key: &'static str,
    },
    /// The rows with the id in this column are deleted last, since failed links are saved without the customer's lock.
    DeleteLast(&'static str),
    /// The rows stay, but whatever identifies the customer is removed when their actions are anonymised.
    Anonymise,
}

const fn pages(rows: &'static str, key: &'static str) -> OnErasure {
    OnErasure::DeletePages { rows, key }
}

/// What an erasure does to each table. A test fails if a table is missing.
const TABLES: [(&str, OnErasure); 26] = [
    ("actions", OnErasure::Anonymise),
    ("catalogues", OnErasure::Nothing),
    ("claims", OnErasure::GoesWithTheRow),
    ("consumes", OnErasure::Anonymise),
    ("counters", OnErasure::Nothing),
    (
        "customer_refunds",
        pages("customer_id = $1", "customer_id, refund_id"),
    ),
    ("customers", OnErasure::GoesWithTheRow),
    ("deliveries", pages("customer_id = $1", "webhook, event_id")),
    ("encryption_keys", OnErasure::Nothing),
    ("erased_ids", OnErasure::Nothing),
    ("events", pages("customer_id = $1", "number")),
    ("failed_links", OnErasure::DeleteLast("customer_id")),
    ("former_ids", OnErasure::GoesWithTheRow),
    ("grant_versions", OnErasure::Nothing),
    ("imported", OnErasure::GoesWithTheRow),
    ("in_force", OnErasure::Nothing),
    ("order_lines", OnErasure::Anonymise),
    ("refunds", OnErasure::Nothing),
    ("secrets", OnErasure::DeleteLast("owner")),
    ("signed_out", OnErasure::Nothing),
    ("sweeps", OnErasure::Nothing),
    // Only order terms are deleted here. The other terms follow from the state.
    (
        "terms",
        pages(
            "letter = 'o' AND customer_id = $1",
            "letter, term, customer_id",
        ),
    ),
    ("vanished", OnErasure::Nothing),
    ("waiting_refunds", OnErasure::Nothing),
    ("webhooks", OnErasure::Nothing),
    ("writes", OnErasure::Nothing),
];

/// Each table that is deleted from in pages, with its `rows` and `key`.
fn paged_tables() -> impl Iterator<Item = (&'static str, &'static str, &'static str)> {
    TABLES
        .into_iter()
        .filter_map(|(table, on_erasure)| match on_erasure {
            OnErasure::DeletePages { rows, key } => Some((table, rows, key)),
            _ => None,
        })
}

impl Connection {
    /// Whether erasing this customer takes more than one [page](Self::erase_some_history).
    pub async fn has_long_history(&mut self, id: &str) -> Result<bool> {
        let tables = paged_tables().chain([("actions", "customer_id = $1", "id")]);
        let tests = tables.map(|(table, rows, _)| {
            format!("EXISTS (SELECT 1 FROM {table} WHERE {rows} LIMIT 1 OFFSET {PAGE})")
        });
        let sql = format!("SELECT 'long' WHERE {}", Vec::from_iter(tests).join(" OR "));
        Ok(!self.texts(&sql, args![id]).await?.is_empty())
    }

    /// Erases a page of the customer's rows in each table. Returns whether more may be left.
    pub async fn erase_some_history(&mut self, customer: &Customer, now: Time) -> Result<bool> {
        self.context.has_erased.store(true, Ordering::Relaxed);
        let mut largest_page = self.take_out_of_some_actions(customer, now).await?;
        for (table, rows, key) in paged_tables() {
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

    /// Anonymises a page of the customer's actions, with their consumes. Returns how many actions there were.
    async fn take_out_of_some_actions(&mut self, customer: &Customer, now: Time) -> Result<usize> {
        let reason = self.bytes_of_text("reason");
        let sql = format!(
            "SELECT id, {reason} FROM actions WHERE customer_id = $1 ORDER BY created_at LIMIT {PAGE}"
        );
        let actions: Vec<(String, Option<Vec<u8>>)> =
            self.fetch(&sql, args![customer.id.as_str()]).await?;
        let names = Names::of([customer]);
        let clean = |reason: &Vec<u8>| names.erased_from(&String::from_utf8_lossy(reason));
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
            "DELETE FROM consumes WHERE id IN (SELECT id FROM given) AND state IN ('opened', 'refused')",
            "UPDATE consumes SET id = tracking_id, customer_id = '', begun_at = erased_at, product_id = '', quantity = 0,
                 state = 'erased', source = NULL, due_at = NULL, leased_until = NULL, refunds_before = NULL
             FROM given WHERE consumes.id = given.id",
            "DELETE FROM order_lines WHERE action_id IN (SELECT id FROM given)",
            // Any other detail holds the id of a purchase, an account or an outside subscription, so it is cleared.
            "UPDATE actions SET customer_id = '', reason = given.reason, idempotency_key = NULL, effect = NULL,
                 detail = CASE WHEN action IN ('grant', 'remove_grant', 'consume') AND detail NOT LIKE '%/%'
                          THEN detail ELSE '' END
             FROM given WHERE actions.id = given.id",
        ] {
            self.with_rows("id, reason, erased_at", &cells, statement).await?;
        }
        Ok(actions.len())
    }

    /// The distinct reasons of a customer's actions. Reasons that only consumes have come last.
    pub async fn different_reasons(&mut self, id: &str, most: i64) -> Result<Vec<String>> {
        let reason = self.bytes_of_text("reason");
        let sql = format!(
            "SELECT {reason} FROM actions WHERE customer_id = $1 AND reason IS NOT NULL GROUP BY reason
             ORDER BY min(CASE WHEN action = 'consume' THEN 1 ELSE 0 END), reason LIMIT $2"
        );
        let rows: Vec<(Vec<u8>,)> = self.fetch(&sql, args![id, most]).await?;
        Ok(rows
            .iter()
            .map(|(reason,)| String::from_utf8_lossy(reason).into_owned())
            .collect())
    }

    /// Clears the reasons of a page of a customer's actions. Returns whether more may be left.
    pub async fn clear_some_reasons(&mut self, id: &str) -> Result<bool> {
        let sql = "UPDATE actions SET reason = NULL
                   WHERE id IN (SELECT id FROM actions WHERE customer_id = $1 AND reason IS NOT NULL LIMIT 2000)";
        Ok(self.count_changed(sql, args![id]).await? > 0)
    }

    /// Deletes a customer's failed link, and the keys that are kept for it or for a consume. Call it after
    /// [`Self::add_write`], since failed links are saved under the lock that it takes.
    pub async fn erase_kept_keys(&mut self, id: &str) -> Result<()> {
        for (table, on_erasure) in TABLES {
            if let OnErasure::DeleteLast(column) = on_erasure {
                let sql = format!("DELETE FROM {table} WHERE {column} = $1");
                self.execute(&sql, args![id]).await?;
            }
        }
        Ok(())
    }

    /// Replaces the customer's id with a hash in the records of old erasures. That id is the last trace of a customer.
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

    /// Whether this customer was erased recently, or was erased long ago and has not come back.
    pub async fn was_erased(&mut self, id: &str) -> Result<bool> {
        let sql = "SELECT created_at FROM actions WHERE action = 'erase' AND customer_id = $1
                   UNION ALL SELECT erased_at FROM erased_ids
                   WHERE id_hash = $2 AND NOT EXISTS (SELECT 1 FROM customers WHERE id = $1)
                     AND NOT EXISTS (SELECT 1 FROM former_ids WHERE id = $1)";
        Ok(self
            .integer(sql, args![id, &*short_hash(id)])
            .await?
            .is_some())
    }

    /// When this customer was erased, if it was so long ago that only the hash of their id is left.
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tests::Rig;

    #[tokio::test]
    async fn every_table_declares_what_an_erasure_does_to_it() {
        let rig = Rig::start("").await;
        let columns = match rig.database.scheme() {
            "sqlite" => {
                "SELECT t.name || ' ' || c.name FROM sqlite_schema t, pragma_table_info(t.name) c WHERE t.type = 'table'"
            }
            _ => {
                "SELECT table_name::text || ' ' || column_name::text FROM information_schema.columns WHERE table_schema = 'public'"
            }
        };
        let columns = rig.sql(columns).await;
        assert!(columns.contains(&"actions customer_id".into()));
        for (table, column) in columns.iter().filter_map(|it| it.split_once(' ')) {
            match TABLES.iter().find(|(name, _)| *name == table) {
                None => assert_eq!(table, "_sqlx_migrations", "add it to TABLES"),
                Some((_, OnErasure::Nothing)) => {
                    assert!(!["customer_id", "owner"].contains(&column), "{table}")
                }
                Some(_) => {}
            }
        }
    }
}

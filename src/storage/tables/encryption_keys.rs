//! Which encryption key is in use, and resealing with it what older keys have sealed.
//!
//! The database, and not each replica's settings, says which key is in use. So a replica that was missed in a key
//! rotation cannot reseal anything with the old key.

use secrecy::ExposeSecret;

use crate::storage::connection::args;
use crate::storage::{Connection, Database, Result};

pub(super) const KEY_IN_USE: &str = "SELECT id FROM encryption_keys ORDER BY number DESC LIMIT 1";

impl Connection {
    pub(in crate::storage) async fn sealing_key(&mut self) -> Result<Option<String>> {
        Ok(self.texts(KEY_IN_USE, &[]).await?.pop())
    }

    /// The ids of all encryption keys that have been in use, the latest last.
    pub(in crate::storage) async fn encryption_keys(&mut self) -> Result<Vec<String>> {
        self.texts("SELECT id FROM encryption_keys ORDER BY number", &[])
            .await
    }

    pub(in crate::storage) async fn learn_sealing_key(&mut self) -> Result<()> {
        let id = self.sealing_key().await?;
        self.context.vault.set_in_use(id);
        Ok(())
    }

    /// The ids of the keys that have sealed something in `tables`. It jumps from id to id in each table's index,
    /// whereas `DISTINCT` would read the whole index.
    pub(in crate::storage) async fn seals_in(&mut self, tables: &[&str]) -> Result<Vec<String>> {
        let mut seals = Vec::new();
        for table in tables {
            // Read as bytes, since a damaged id may not be valid text.
            let least = self.bytes_of_text("min(sealed_with)");
            let start = self.dialect("convert_from($1, 'UTF8')", "CAST($1 AS TEXT)");
            let sql = format!("SELECT {least} FROM {table} WHERE sealed_with > {start}");
            let mut last = Vec::new();
            while let Some((Some(next),)) = self.fetch(&sql, args![last.as_slice()]).await?.pop()
                && next > last
            {
                last = next;
                seals.push(String::from_utf8_lossy(&last).into());
            }
        }
        Ok(seals)
    }

    /// Deletes what the key `lost` has sealed, and returns the number of rows. Customers' Store keys then count as
    /// dead, and their records and grants stay.
    pub(in crate::storage) async fn drop_sealed_with(
        &mut self,
        lost: &str,
        tables: &[&str],
    ) -> Result<u64> {
        let mut dropped = 0;
        for &table in tables {
            let sql = match table {
                "customers" => "UPDATE customers SET sealed_with = NULL, sealed_keys = NULL
                                WHERE id IN (SELECT id FROM customers WHERE sealed_with = $1 LIMIT 1000)".into(),
                _ => format!(
                    "DELETE FROM {table} WHERE (owner, name) IN (SELECT owner, name FROM {table} WHERE sealed_with = $1 LIMIT 1000)"
                ),
            };
            while let count @ 1.. = self.count_changed(&sql, args![lost]).await? {
                dropped += count;
            }
        }
        Ok(dropped)
    }

    pub(in crate::storage) async fn forget_encryption_key(&mut self, id: &str) -> Result<()> {
        self.execute("DELETE FROM encryption_keys WHERE id = $1", args![id])
            .await
    }

    /// Reseals a batch of the secrets that the key `older` sealed, and returns how many.
    async fn reseal_secrets(&mut self, older: &str) -> Result<usize> {
        let sql = format!(
            "SELECT owner, name FROM secrets WHERE sealed_with = $1 LIMIT 100 {}",
            self.skip_locked()
        );
        let places: Vec<(String, String)> = self.fetch(&sql, args![older]).await?;
        for (owner, name) in &places {
            if let Some(secret) = self.secrets(owner).await?.remove(name) {
                self.replace_secrets(&[((owner, name), secret.expose_secret())])
                    .await?;
            }
        }
        Ok(places.len())
    }

    /// Reseals the keys of a batch of customers, and returns how many. Their revisions stay the same, since a plan that
    /// is under way either leaves the keys alone or brings its own.
    async fn reseal_customers(&mut self, older: &str) -> Result<usize> {
        let sql = format!(
            "SELECT id, sealed_keys FROM customers WHERE sealed_with = $1 LIMIT 100 {}",
            self.skip_locked()
        );
        let rows: Vec<(String, Option<Vec<u8>>)> = self.fetch(&sql, args![older]).await?;
        for (id, sealed) in &rows {
            let sealed = sealed.as_deref().unwrap_or_default();
            let keys = self.context.vault.reseal_keys(id, older, sealed)?;
            if keys.is_none() {
                tracing::error!(
                    customer = id,
                    "damaged keys are deleted; the next link replaces them"
                );
            }
            let sealed_with = keys.as_ref().map(|it| it.sealed_with.as_str());
            let bytes = keys.as_ref().map(|it| it.bytes.as_slice());
            let sql = "UPDATE customers SET sealed_with = $2, sealed_keys = $3 WHERE id = $1";
            self.execute(sql, args![id, sealed_with, bytes]).await?;
        }
        Ok(rows.len())
    }
}

impl Database {
    /// Makes the first key of the settings the one in use, unless the database has had it before.
    pub(in crate::storage) async fn take_first_key_into_use(&self) -> Result<()> {
        let mut connection = self.write().await?;
        let known = connection.encryption_keys().await?;
        let is_new = |id: &&str| !known.iter().any(|it| it == id);
        if let Some(first) = self.vault().ids().next().filter(is_new) {
            connection = connection.begin().await?;
            // Any other key that has sealed something is older, so it is listed first.
            let seals = connection.seals_in(&["secrets", "customers"]).await?;
            let has_sealed = |id: &&str| *id != first && seals.iter().any(|it| it == id);
            let older = self.vault().ids().rev().filter(has_sealed);
            for id in older.filter(is_new).chain([first]) {
                let sql = "INSERT INTO encryption_keys SELECT $1, coalesce(max(number), 0) + 1 FROM encryption_keys";
                connection.execute(sql, args![id]).await?;
            }
            connection.commit().await?;
            connection = self.write().await?;
        }
        connection.learn_sealing_key().await
    }

    pub async fn is_sealed_with_one_key(&self) -> Result<bool> {
        let mut connection = self.read().await?;
        let seals = connection.seals_in(&["secrets", "customers"]).await?;
        Ok(!self.other_keys().iter().any(|id| seals.contains(id)))
    }

    /// Reseals a batch of what older keys have sealed, and returns how many rows. 0 means that none are left.
    pub async fn reseal_some(&self) -> Result<usize> {
        if self.vault().ids().count() == 1 {
            return Ok(0);
        }
        let mut connection = self.begin().await?;
        connection.learn_sealing_key().await?;
        let mut count = 0;
        for older in self.other_keys() {
            count += connection.reseal_customers(&older).await?;
            count += connection.reseal_secrets(&older).await?;
        }
        connection.commit().await?;
        Ok(count)
    }

    /// The ids of the keys that are not in use for sealing, and only open.
    fn other_keys(&self) -> Vec<String> {
        let in_use = self.vault().sealing_id();
        let others = self.vault().ids().filter(|id| *id != in_use);
        others.map(String::from).collect()
    }
}

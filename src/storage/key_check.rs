//! Checking at startup that the encryption keys open what is stored, and carrying on without a key that is lost.

use super::{Connection, Database, OpenError, Purpose, schema, upgrade};

impl Database {
    /// Fails if an encryption key is missing, unless the purpose is `DropSealed`. `migration` is the database's latest,
    /// and is returned unchanged.
    pub(super) async fn check_encryption_keys(&self, migration: i64) -> Result<i64, OpenError> {
        let mut connection = Connection::new(&self.readers, &self.context).await?;
        let tables = upgrade::sealed_tables(migration);
        // Read the seals before the list of keys: a key is listed before it seals, so the list then covers them all.
        let mut missing = connection.seals_in(tables).await?;
        let has_order = migration == schema::latest();
        let mut known = Vec::new();
        if has_order {
            known = connection.encryption_keys().await?;
            connection.learn_sealing_key().await?;
        }
        missing.extend(known.last().cloned());
        missing.retain(|id| self.vault().lacks(id));
        if !known.is_empty() {
            let never_in_use = missing.extract_if(.., |id| !known.contains(id));
            self.vault().set_damaged_ids(never_in_use.collect());
        }
        if missing.is_empty() {
            return Ok(migration);
        }
        if self.purpose != Purpose::DropSealed {
            return Err(OpenError::WrongKey);
        }
        self.drop_sealed(&mut connection, &missing, &known, tables)
            .await?;
        Ok(migration)
    }

    /// Deletes what the `lost` keys have sealed. `known` lists every key that has been in use, the latest last.
    async fn drop_sealed(
        &self,
        connection: &mut Connection,
        lost: &[String],
        known: &[String],
        tables: &[&str],
    ) -> Result<(), OpenError> {
        let (_, replaced) = known.split_last().unzip();
        let first = self.vault().ids().next().unwrap_or_default();
        if replaced.into_iter().flatten().any(|id| id == first) {
            return Err(OpenError::ReplacedKey);
        }
        let mut rows = 0;
        for id in lost {
            rows += connection.drop_sealed_with(id, tables).await?;
        }
        for id in known.iter().filter(|id| self.vault().lacks(id)) {
            connection.forget_encryption_key(id).await?;
        }
        self.vault().set_in_use(None);
        tracing::warn!(
            rows,
            "what the lost encryption key had sealed is deleted; a replica that still runs must be restarted"
        );
        Ok(())
    }
}

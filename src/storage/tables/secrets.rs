//! Secrets, which are sealed on their way in and opened on their way out.

use std::collections::BTreeMap;

use secrecy::SecretString;

use crate::storage::connection::args;
use crate::storage::{Connection, Result};

/// Where a secret is stored, and the secret.
pub(super) type NewSecret<'a> = ((&'a str, &'a str), &'a str);

impl Connection {
    /// Stores a secret, unless the owner already has one with this name.
    pub async fn add_secret(&mut self, owner: &str, name: &str, secret: &str) -> Result<()> {
        self.add_secrets(&[((owner, name), secret)], "DO NOTHING")
            .await
    }

    pub(super) async fn replace_secrets(&mut self, secrets: &[NewSecret<'_>]) -> Result<()> {
        let replace = "DO UPDATE SET sealed_with = excluded.sealed_with, sealed = excluded.sealed";
        self.add_secrets(secrets, replace).await
    }

    async fn add_secrets(&mut self, secrets: &[NewSecret<'_>], on_conflict: &str) -> Result<()> {
        // No key is in use before the last migration, and the table `encryption_keys` may not exist until then.
        if !secrets.is_empty() && self.context.vault.in_use().is_some() {
            self.learn_sealing_key().await?;
        }
        let mut rows = Vec::new();
        for &(place, secret) in secrets {
            rows.push((place, self.context.vault.seal_text(place, secret)?));
        }
        let mut cells = Vec::new();
        for ((owner, name), (sealed_with, sealed)) in &rows {
            cells.extend(args![*owner, *name, sealed_with, sealed]);
        }
        let ending = format!("ON CONFLICT (owner, name) {on_conflict}");
        self.insert_rows(
            "secrets",
            "owner, name, sealed_with, sealed",
            &cells,
            &ending,
        )
        .await
    }

    /// An owner's secrets, by name. A damaged secret is deleted, since it would keep a new one from taking its place.
    pub async fn secrets(&mut self, owner: &str) -> Result<BTreeMap<String, SecretString>> {
        let sealed = self.bytes_of_text("sealed");
        let sql = format!("SELECT name, sealed_with, {sealed} FROM secrets WHERE owner = $1");
        let rows: Vec<(String, String, Vec<u8>)> = self.fetch(&sql, args![owner]).await?;
        let mut secrets = BTreeMap::new();
        for (name, id, sealed) in rows {
            match self.context.vault.open_text((owner, &name), &id, &sealed)? {
                Some(secret) => _ = secrets.insert(name, secret),
                None => {
                    tracing::error!(customer = owner, name, "a damaged secret is deleted");
                    self.delete_secret(owner, &name).await?;
                }
            }
        }
        Ok(secrets)
    }

    pub async fn delete_secret(&mut self, owner: &str, name: &str) -> Result<()> {
        let sql = "DELETE FROM secrets WHERE owner = $1 AND name = $2";
        self.execute(sql, args![owner, name]).await
    }
}

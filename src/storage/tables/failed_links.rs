//! The latest link of each player that did not work, and the keys that it could not check.

use secrecy::SecretString;

use crate::domain::customer::FailedLink;
use crate::domain::problem::Code;
use crate::domain::store_key::{KeyKind, StoreKey};
use crate::domain::time::{HOUR, MINUTE, Time};
use crate::storage::connection::args;
use crate::storage::{Connection, Result};

/// A player's id, their failed link, and the keys to keep.
pub type NewFailedLink<'a> = (&'a str, &'a FailedLink, &'a [StoreKey]);

fn bit_of(kind: KeyKind) -> i64 {
    match kind {
        KeyKind::Purchase => 1,
        KeyKind::Collections => 2,
    }
}

fn bits_of(kinds: &[KeyKind]) -> i64 {
    kinds.iter().fold(0, |bits, &kind| bits | bit_of(kind))
}

pub(super) fn kinds_in(bits: i64) -> Vec<KeyKind> {
    let kinds = KeyKind::ALL.into_iter();
    kinds.filter(|&kind| bits & bit_of(kind) != 0).collect()
}

fn secret_name(kind: KeyKind) -> &'static str {
    match kind {
        KeyKind::Purchase => "unchecked purchase key",
        KeyKind::Collections => "unchecked collections key",
    }
}

impl Connection {
    /// A game reads after its link has failed, which must not hide the cause.
    pub async fn add_failed_links(&mut self, links: &[NewFailedLink<'_>]) -> Result<()> {
        let mut cells = Vec::new();
        let mut secrets = Vec::new();
        for &(id, link, keys) in links {
            let retry_at = link.has_keys.then_some(link.failed_at + MINUTE / 2);
            cells.extend(args![
                id,
                link.failed_at,
                &link.code,
                bits_of(&link.unchecked),
                retry_at
            ]);
            secrets.extend(
                keys.iter()
                    .map(|key| ((id, secret_name(key.kind)), key.expose())),
            );
        }
        let merge = "ON CONFLICT (customer_id) DO UPDATE SET failed_at = excluded.failed_at, code = excluded.code,
                         unchecked_kinds = excluded.unchecked_kinds | failed_links.unchecked_kinds,
                         retry_at = coalesce(excluded.retry_at, failed_links.retry_at)
                     WHERE excluded.unchecked_kinds > 0 OR failed_links.unchecked_kinds = 0
                       AND (excluded.code <> 'unknown_customer' OR failed_links.failed_at < excluded.failed_at - 3600000)";
        let columns = "customer_id, failed_at, code, unchecked_kinds, retry_at";
        self.insert_rows("failed_links", columns, &cells, merge)
            .await?;
        self.replace_secrets(&secrets).await
    }

    /// Those that are kept of this player's failed links.
    pub async fn unchecked_keys(&mut self, id: &str) -> Result<Vec<(KeyKind, SecretString)>> {
        let mut secrets = self.secrets(id).await?;
        let key = |kind| Some((kind, secrets.remove(secret_name(kind))?));
        Ok(KeyKind::ALL.into_iter().filter_map(key).collect())
    }

    /// A link has brought keys of the kinds `linked`. Gives the kinds of which a kept key is still unchecked.
    pub async fn settle_failed_link(
        &mut self,
        id: &str,
        linked: &[KeyKind],
    ) -> Result<Vec<KeyKind>> {
        let kept = self.unchecked_keys(id).await?;
        let mut left: Vec<_> = kept.into_iter().map(|(kind, _)| kind).collect();
        left.retain(|kind| !linked.contains(kind));
        let sql = "UPDATE failed_links SET unchecked_kinds = $2, retry_at = CASE WHEN $2 > 0 THEN retry_at END
                   WHERE customer_id = $1";
        self.execute(sql, args![id, bits_of(&left)]).await?;
        self.delete_unchecked_keys(id, linked).await?;
        Ok(left)
    }

    /// The kept keys have turned out to be of no use, for `cause`.
    pub async fn give_up_on_link(&mut self, id: &str, cause: Code, now: Time) -> Result<()> {
        let sql = "UPDATE failed_links SET code = $2, failed_at = $3, retry_at = NULL WHERE customer_id = $1";
        self.execute(sql, args![id, cause.name(), now]).await?;
        self.delete_unchecked_keys(id, &KeyKind::ALL).await
    }

    async fn delete_unchecked_keys(&mut self, id: &str, kinds: &[KeyKind]) -> Result<()> {
        for &kind in kinds {
            self.delete_secret(id, secret_name(kind)).await?;
        }
        Ok(())
    }

    /// The players whose kept keys are due to be tried. Each is put off by half its age, from a minute to an hour.
    pub async fn lease_failed_links(&mut self, now: Time, most: u32) -> Result<Vec<String>> {
        let (least, greatest) = (
            self.dialect("least", "min"),
            self.dialect("greatest", "max"),
        );
        let sql = format!(
            "WITH due AS MATERIALIZED (SELECT customer_id FROM failed_links WHERE retry_at <= $1 ORDER BY retry_at LIMIT $2 {})
             UPDATE failed_links SET retry_at = {greatest}($3, {least}($4, $1 + ($1 - failed_at) / 2))
             WHERE customer_id IN (SELECT customer_id FROM due) RETURNING customer_id",
            self.skip_locked()
        );
        let args = args![now, i64::from(most), now + MINUTE, now + HOUR];
        let ids = self.fetch_sound("failed link", &sql, args).await?;
        Ok(ids.into_iter().map(|(id,)| id).collect())
    }

    /// Keeps the latest `most` of those from `since` on, and all whose keys are still to be checked.
    pub async fn prune_failed_links(&mut self, since: Time, most: i64) -> Result<()> {
        let sql = "DELETE FROM failed_links WHERE retry_at IS NULL AND (failed_at < $1 OR customer_id IN (
                       SELECT customer_id FROM failed_links ORDER BY failed_at DESC LIMIT 1000000 OFFSET $2
                   ))";
        self.execute(sql, args![since, most]).await
    }
}

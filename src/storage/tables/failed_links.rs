//! Each player's latest failed link, and the keys that it could not check.

use std::collections::BTreeMap;

use secrecy::{ExposeSecret, SecretString};
use strum::VariantArray;

use crate::domain::customer::FailedLink;
use crate::domain::store_key::{KeyKind, StoreKey};
use crate::domain::time::{HOUR, MINUTE, Time};
use crate::storage::connection::args;
use crate::storage::{Connection, Result};

/// Where a player's unchecked keys are kept. Each place holds one key of each kind.
///
/// Only the Store can tell which account a key belongs to. So in a long outage, the keys between the first and the
/// latest are dropped.
#[derive(Clone, Copy, PartialEq, Eq, strum::Display, VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum KeyPlace {
    Imported,
    First,
    Latest,
}

pub struct NewFailedLink<'a> {
    pub customer_id: &'a str,
    pub link: &'a FailedLink,
    pub keys: Vec<(KeyPlace, &'a StoreKey)>,
}

/// A key from a failed link, kept until the Store can check it.
pub struct KeptKey {
    pub place: KeyPlace,
    pub kind: KeyKind,
    pub text: SecretString,
}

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

fn secret_name(place: KeyPlace, kind: KeyKind) -> String {
    format!("{place} unchecked key {}", bit_of(kind))
}

const COLUMNS: &str = "failed_at, code, unchecked_kinds, unusable_kinds, retry_at";
/// Merges a new failed link into the stored one, unless that would hide the cause: a game reads after its link has
/// failed, and the read fails too.
const ADD_TO_EARLIER: &str = "ON CONFLICT (customer_id) DO UPDATE SET failed_at = excluded.failed_at, code = excluded.code,
                 unchecked_kinds = excluded.unchecked_kinds | failed_links.unchecked_kinds,
                 unusable_kinds = excluded.unusable_kinds | failed_links.unusable_kinds,
                 retry_at = coalesce(excluded.retry_at, failed_links.retry_at)
             WHERE excluded.unchecked_kinds + excluded.unusable_kinds > 0
                OR failed_links.unchecked_kinds + failed_links.unusable_kinds = 0
               AND (excluded.code <> 'unknown_customer' OR failed_links.failed_at < excluded.failed_at - 3600000)";

impl Connection {
    pub async fn add_failed_links(&mut self, links: &[NewFailedLink<'_>]) -> Result<()> {
        let mut cells = Vec::new();
        let mut keys = BTreeMap::new();
        for new in links {
            let NewFailedLink {
                customer_id, link, ..
            } = *new;
            let retry_at = link.has_keys.then_some(link.failed_at + MINUTE / 2);
            let (unchecked, unusable) = (bits_of(&link.unchecked), bits_of(&link.unusable));
            cells.extend(args![
                customer_id,
                link.failed_at,
                &link.code,
                unchecked,
                unusable,
                retry_at
            ]);
            for &(place, key) in &new.keys {
                keys.insert((customer_id, secret_name(place, key.kind)), key.expose());
            }
        }
        self.insert_rows(
            "failed_links",
            &format!("customer_id, {COLUMNS}"),
            &cells,
            ADD_TO_EARLIER,
        )
        .await?;
        let secrets = keys
            .iter()
            .map(|((id, name), &key)| ((*id, name.as_str()), key));
        self.replace_secrets(&Vec::from_iter(secrets)).await
    }

    pub(super) async fn copy_failed_link(&mut self, from: &str, to: &str) -> Result<()> {
        let sql = format!(
            "INSERT INTO failed_links (customer_id, {COLUMNS})
             SELECT $2, {COLUMNS} FROM failed_links WHERE customer_id = $1 {ADD_TO_EARLIER}"
        );
        self.execute(&sql, args![from, to]).await
    }

    /// A customer's kept keys, in the order in which to try them.
    pub async fn kept_keys(&mut self, id: &str) -> Result<Vec<KeptKey>> {
        let mut secrets = self.secrets(id).await?;
        let mut kept = Vec::new();
        for &place in KeyPlace::VARIANTS {
            for kind in KeyKind::ALL {
                let text = secrets.remove(&secret_name(place, kind));
                kept.extend(text.map(|text| KeptKey { place, kind, text }));
            }
        }
        Ok(kept)
    }

    /// Deletes the kept keys that are among `checked`, and returns the kinds of the others.
    pub async fn delete_kept_keys(&mut self, id: &str, checked: &[&str]) -> Result<Vec<KeyKind>> {
        let mut left = Vec::new();
        for key in self.kept_keys(id).await? {
            if checked.contains(&key.text.expose_secret()) {
                self.delete_secret(id, &secret_name(key.place, key.kind))
                    .await?;
            } else {
                left.push(key.kind);
            }
        }
        Ok(left)
    }

    pub async fn update_failed_link(&mut self, id: &str, link: &FailedLink) -> Result<()> {
        let sql = "UPDATE failed_links SET failed_at = $2, code = $3, unchecked_kinds = $4, unusable_kinds = $5,
                       retry_at = CASE WHEN $4 > 0 THEN retry_at END
                   WHERE customer_id = $1";
        let (unchecked, unusable) = (bits_of(&link.unchecked), bits_of(&link.unusable));
        self.execute(
            sql,
            args![id, link.failed_at, &link.code, unchecked, unusable],
        )
        .await
    }

    /// Leases the players whose kept keys are due to be tried. The next try is put off by half the failed link's age,
    /// but by at least a minute and at most an hour.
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

    /// Deletes failed links from before `since`, and those beyond the latest `most`. A link whose keys are still to be
    /// checked is always kept.
    pub async fn prune_failed_links(&mut self, since: Time, most: i64) -> Result<()> {
        let sql = "DELETE FROM failed_links WHERE retry_at IS NULL AND (failed_at < $1 OR customer_id IN (
                       SELECT customer_id FROM failed_links ORDER BY failed_at DESC LIMIT 1000000 OFFSET $2
                   ))";
        self.execute(sql, args![since, most]).await
    }
}

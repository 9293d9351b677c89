//! The latest transactions on customers, by which replicas learn of each other's changes.

use aws_lc_rs::digest::{SHA256, digest};

use super::encryption_keys::KEY_IN_USE;
use crate::domain::customer::CustomerId;
use crate::storage::connection::args;
use crate::storage::{Connection, Result};

/// How many writes are kept. A replica that has missed more than this forgets every cached customer.
const WRITES_KEPT: i64 = 2000;

/// The start of an id's SHA-256, which is too short to lead back to an erased customer.
pub type IdHash = [u8; 4];

pub fn id_hash(id: &CustomerId) -> IdHash {
    let hash = digest(&SHA256, id.as_str().as_bytes());
    hash.as_ref().first_chunk().copied().unwrap_or_default()
}

/// One transaction on customers: its number, and the hashes of their ids.
#[derive(Clone, PartialEq, sqlx::FromRow)]
pub struct Write {
    pub number: i64,
    customers: Option<Vec<u8>>,
}

impl Write {
    pub fn customers(&self) -> &[IdHash] {
        self.customers.as_deref().unwrap_or_default().as_chunks().0
    }

    /// The customers who lost some access in this write. They are marked by being listed twice in a row.
    pub fn losers(&self) -> impl Iterator<Item = IdHash> {
        let pairs = self.customers().array_windows();
        pairs.filter_map(|[one, next]| (one == next).then_some(*one))
    }
}

/// What plans depend on besides their customers. `format` and `catalogue` cannot change until the transaction ends.
#[derive(Default, sqlx::FromRow)]
pub struct Premises {
    pub format: i64,
    pub catalogue: i64,
    /// The id of the encryption key that seals.
    pub sealing_key: Option<String>,
}

impl Connection {
    /// Records a write to `customers`, each given as the hash of their id and whether they lost some access.
    ///
    /// Other writers wait from here until this transaction ends, so call it after all work on customers.
    pub async fn add_write(&mut self, customers: &[(IdHash, bool)]) -> Result<Premises> {
        let insert = self.dialect(
            // The counter is behind in a database that was copied from SQLite.
            "WITH next AS (
                 UPDATE counters SET value = greatest(value, (SELECT max(number) FROM writes)) + 1
                 WHERE name = 'writes' RETURNING value
             )
             INSERT INTO writes SELECT value, $1 FROM next",
            "INSERT INTO writes SELECT coalesce(max(number), 0) + 1, $1 FROM writes",
        );
        let mut listed = Vec::new();
        for &(id, has_lost) in customers {
            listed.extend(id.repeat(if has_lost { 2 } else { 1 }));
        }
        let lock = self.dialect("FOR KEY SHARE", "");
        let sql = format!(
            "{insert} RETURNING (SELECT format FROM in_force {lock}) AS format,
                                (SELECT catalogue FROM in_force {lock}) AS catalogue, ({KEY_IN_USE}) AS sealing_key"
        );
        self.row_or_default(&sql, args![&*listed]).await
    }

    /// The writes from the latest back to the number `first`, or as far back as they are kept.
    pub async fn writes_back_to(&mut self, first: i64) -> Result<Vec<Write>> {
        // The latest write is returned even if numbers have gone back, as after a restore.
        let sql = "SELECT number, customers FROM writes
                   WHERE number >= (SELECT CASE WHEN max(number) < $1 THEN max(number) ELSE $1 END FROM writes)
                   ORDER BY number DESC LIMIT $2";
        self.fetch(sql, args![first, WRITES_KEPT]).await
    }

    pub async fn prune_writes(&mut self) -> Result<()> {
        let sql = "DELETE FROM writes WHERE number < (SELECT max(number) FROM writes) - $1";
        self.execute(sql, args![WRITES_KEPT]).await
    }
}

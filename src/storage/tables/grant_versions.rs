//! The last versions of named grants, which outlive an erased or damaged customer. Only hashes are stored.

use std::collections::BTreeMap;

use crate::domain::customer::{Customer, Grant};
use crate::domain::time::Time;
use crate::storage::connection::args;
use crate::storage::{Connection, Result};
use crate::text::short_hash;

/// The hashes that a grant's version is stored under, one per name of its entitlement. No part can hold a NUL.
fn hashes(customer_id: &str, grant: &Grant) -> Vec<Vec<u8>> {
    let name = grant.name.as_deref().unwrap_or_default();
    let hash = |entitlement| short_hash(&format!("{customer_id}\0{entitlement}\0{name}"));
    grant.entitlements.iter().map(hash).collect()
}

impl Connection {
    /// The highest stored version of this grant, under the customer's current or former ids.
    pub async fn last_version(
        &mut self,
        customer: &Customer,
        grant: &Grant,
    ) -> Result<Option<i64>> {
        let hashes: Vec<_> = customer
            .ids()
            .flat_map(|id| hashes(id.as_str(), grant))
            .collect();
        let hashes: Vec<_> = hashes.iter().map(Vec::as_slice).collect();
        let sql = "SELECT version FROM grant_versions WHERE grant_hash IN";
        let versions = self.fetch_in::<(i64,)>(sql, &hashes).await?;
        Ok(versions.into_iter().map(|(version,)| version).max())
    }

    /// Stores the versions of `grants`, unless higher ones are stored. Each grant comes with its customer's id.
    pub(super) async fn add_grant_versions(
        &mut self,
        grants: &[(&str, &Grant)],
        now: Time,
    ) -> Result<()> {
        let mut versions = BTreeMap::new();
        for (id, grant) in grants {
            for hash in hashes(id, grant) {
                let highest: &mut Option<i64> = versions.entry(hash).or_default();
                *highest = grant.version.max(*highest);
            }
        }
        let mut cells = Vec::new();
        for (hash, version) in versions.iter().filter(|(_, version)| version.is_some()) {
            cells.extend(args![hash.as_slice(), *version, now]);
        }
        let keep_highest = "ON CONFLICT (grant_hash) DO UPDATE SET version = excluded.version, changed_at = excluded.changed_at
                            WHERE grant_versions.version < excluded.version";
        self.insert_rows(
            "grant_versions",
            "grant_hash, version, changed_at",
            &cells,
            keep_highest,
        )
        .await
    }

    pub async fn prune_grant_versions(&mut self, before: Time) -> Result<()> {
        let sql = "DELETE FROM grant_versions WHERE grant_hash IN (
                       SELECT grant_hash FROM grant_versions WHERE changed_at < $1 LIMIT 10000
                   )";
        self.execute(sql, args![before]).await
    }
}

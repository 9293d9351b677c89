//! Who else may use this service's tables.

use super::{Connection, Result, schema};

/// A role, other than their owner, that has been granted something on the tables.
#[derive(sqlx::FromRow)]
pub struct Grantee {
    /// The role's name, quoted as SQL needs it.
    pub role: String,
    pub tables: String,
}

impl Grantee {
    /// Whether anyone can act as this role. Supabase's web API runs as `anon` and `authenticated`.
    pub fn is_public(&self) -> bool {
        ["PUBLIC", "anon", "authenticated"].contains(&self.role.as_str())
    }
}

impl Connection {
    pub async fn grantees(&mut self) -> Result<Vec<Grantee>> {
        if !self.context.is_postgres {
            return Ok(Vec::new());
        }
        let tables = Vec::from_iter(schema::tables()).join("', '");
        let sql = format!(
            "SELECT CASE acl.grantee WHEN 0 THEN 'PUBLIC' ELSE acl.grantee::regrole::text END AS role,
                    string_agg(DISTINCT relname::text, ', ') AS tables
             FROM pg_class, aclexplode(relacl) acl
             WHERE relname IN ('{tables}') AND pg_table_is_visible(pg_class.oid)
               AND acl.grantee <> relowner AND NOT relrowsecurity
               AND acl.grantee NOT IN (SELECT oid FROM pg_roles WHERE rolname = current_user)
             GROUP BY 1 ORDER BY 1"
        );
        self.fetch(&sql, &[]).await
    }
}

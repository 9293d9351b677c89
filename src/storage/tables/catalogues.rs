//! The published catalogues, which of them is in force, and how far the jobs have got through the customers since it
//! changed.

use super::terms::letter_of;
use crate::domain::customer::TermKind;
use crate::domain::problem::Problem;
use crate::domain::time::Time;
use crate::domain::verdict::Catalogue;
use crate::storage::connection::args;
use crate::storage::format::grounds;
use crate::storage::{Connection, Error, LEASE, Result};

#[derive(Default, sqlx::FromRow)]
pub struct InForce {
    pub format: i64,
    /// The number of the catalogue in force.
    pub catalogue: i64,
    /// The jobs have not yet looked at the customers after this id under the catalogue in force.
    pub catch_up_after: Option<String>,
    /// The id of any guest who has a grant in force.
    pub granted_guest: Option<String>,
}

impl Connection {
    pub async fn in_force(&mut self) -> Result<InForce> {
        let sql = format!(
            "SELECT format, catalogue, catch_up_after,
                    (SELECT customer_id FROM terms WHERE letter = '{}' ORDER BY letter, term LIMIT 1) AS granted_guest
             FROM in_force",
            letter_of(TermKind::GrantedGuest)
        );
        self.row_or_default(&sql, &[]).await
    }

    /// The catalogue with this number. `None` if there is none, or it is damaged. For number 0, `own` fills in what
    /// format 3 did not store.
    pub async fn catalogue(&mut self, number: i64, own: &Catalogue) -> Result<Option<Catalogue>> {
        let sql = "SELECT document FROM catalogues WHERE number = $1";
        let Some(document) = self.texts(sql, args![number]).await?.pop() else {
            return Ok(None);
        };
        if number == 0 {
            return Ok(Some(grounds::added_to(own, &document)));
        }
        let log = |error: &_| tracing::error!(number, %error, "the stored catalogue is damaged; the next start replaces it");
        Ok(serde_json::from_str(&document).inspect_err(log).ok())
    }

    /// Whether `catalogue` has ever been published.
    pub async fn has_had(&mut self, catalogue: &Catalogue) -> Result<bool> {
        let documents = self.texts("SELECT document FROM catalogues", &[]).await?;
        let mut all = documents.iter().flat_map(|it| serde_json::from_str(it));
        Ok(all.any(|earlier: Catalogue| earlier == *catalogue))
    }

    /// Puts `catalogue` in force in place of the one numbered `replaced`, which makes every customer outdated. Returns
    /// the new number. Fails with `Contended` if another was published first. Needs a transaction.
    pub async fn publish(&mut self, catalogue: &Catalogue, replaced: i64) -> Result<i64> {
        let sql = "UPDATE in_force SET catalogue = catalogue + 1, catch_up_after = '' WHERE catalogue = $1
                   RETURNING catalogue";
        let number = self.integer(sql, args![replaced]).await?;
        let number = number.ok_or(Error::Contended)?;

        let document = serde_json::to_string(catalogue).map_err(Problem::internal)?;
        let sql = "INSERT INTO catalogues (number, document) VALUES ($1, $2)";
        self.execute(sql, args![number, &document]).await?;
        // A separate statement, so that it sees the customers whose creation the first statement waited for.
        let sql =
            "UPDATE in_force SET catch_up_after = NULL WHERE NOT EXISTS (SELECT 1 FROM customers)";
        self.execute(sql, &[]).await?;
        Ok(number)
    }

    /// Leases the next outdated customers, if this `catalogue` is still in force. Needs a transaction.
    pub async fn lease_outdated_customers(
        &mut self,
        catalogue: Option<i64>,
        now: Time,
        most: u32,
    ) -> Result<Vec<String>> {
        let lock = self.dialect("FOR NO KEY UPDATE", "");
        let sql = format!(
            "SELECT catch_up_after FROM in_force WHERE catalogue = $1 AND catch_up_after IS NOT NULL {lock}"
        );
        let Some(after) = self.texts(&sql, args![catalogue]).await?.pop() else {
            return Ok(Vec::new());
        };

        let sql = "SELECT id FROM customers WHERE id > $1 ORDER BY id LIMIT $2";
        let ids = self.texts(sql, args![&after, i64::from(most)]).await?;
        let last = ids.last().map(String::as_str);
        let sql = "UPDATE customers SET next_look_at = $3 WHERE id > $1 AND id <= $2";
        self.execute(sql, args![&after, last, now + LEASE]).await?;

        let is_finished = ids.len() < most as usize;
        let sql = "UPDATE in_force SET catch_up_after = $1";
        self.execute(sql, args![last.filter(|_| !is_finished)])
            .await?;
        Ok(ids)
    }

    /// Counts the outdated customers, stopping at `most` so that counting stays quick.
    pub async fn outdated_customers(&mut self, most: i64) -> Result<i64> {
        let Some(after) = self.in_force().await?.catch_up_after else {
            return Ok(0);
        };
        let sql = "SELECT count(*) FROM (SELECT 1 FROM customers WHERE id > $1 LIMIT $2) outdated";
        let (count,) = self.row_or_default(sql, args![&after, most]).await?;
        Ok(count)
    }
}

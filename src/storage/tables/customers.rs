//! Reading customers' rows, and the leases by which replicas share the work on them.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::failed_links::kinds_in;
use super::rows::first_revision;
use crate::domain::customer::{
    Customer, CustomerId, FailedLink, SealedKeys, State, Term, TermKind,
};
use crate::domain::problem::{Code, Problem};
use crate::domain::time::Time;
use crate::storage::bulk::places;
use crate::storage::connection::{Arg, args};
use crate::storage::driver::MaybeDamaged;
use crate::storage::format::document;
use crate::storage::{Backlog, Connection, Error, LEASE, Result, Vault};

/// The loaded customers, by the id that was asked for. A damaged customer does not fail the others.
pub type Loaded = BTreeMap<CustomerId, std::result::Result<Customer, Damaged>>;

/// Proof that no other transaction can change or erase this customer until this one ends. Only locking creates one.
pub struct Locked(CustomerId);

impl Locked {
    pub fn id(&self) -> &CustomerId {
        &self.0
    }
}

/// A customer whose row cannot be read.
#[derive(Clone)]
pub struct Damaged {
    pub id: CustomerId,
    pub used_at: Option<Time>,
    /// False only if it is certain that the customer has never linked a key.
    pub may_have_linked: bool,
}

impl From<Damaged> for Problem {
    fn from(damaged: Damaged) -> Self {
        log_damage(damaged.id.as_str());
        Code::Internal
            .because("This customer's stored row is damaged. Linking their keys again repairs it.")
    }
}

impl From<Damaged> for Error {
    fn from(damaged: Damaged) -> Self {
        Self::Problem(damaged.into())
    }
}

fn log_damage(customer: &str) {
    tracing::error!(
        customer,
        "this customer's row is damaged; their next link repairs it"
    );
}

/// A customer joined with their failed link and erasure. Each table's columns are NULL if it has no such row.
#[derive(sqlx::FromRow)]
struct CustomerRow {
    /// The id that was asked for, or the one that it has been merged into.
    current_id: String,
    erased_at: Option<Time>,
    revision: Option<i64>,
    used_at: Option<Time>,
    next_look_at: Option<Time>,
    stored_state: Option<Vec<u8>>,
    /// The encryption key's id. It is read as bytes, so that damage to it loses only the keys and not the whole row.
    sealed_with: Option<Vec<u8>>,
    sealed_keys: Option<Vec<u8>>,
    failed_at: Option<Time>,
    code: Option<String>,
    unchecked_kinds: Option<i64>,
    unusable_kinds: Option<i64>,
    retry_at: Option<Time>,
}

/// A customer without their keys, for lists.
pub struct ListedRow {
    pub id: String,
    pub used_at: Time,
    /// `None` if the state cannot be read. That is logged, and must not hide the other customers.
    pub state: Option<State>,
}

impl CustomerRow {
    /// Converts the row to a customer. Returns `None` if the stored state is damaged.
    fn read(self, id: CustomerId, vault: &Vault, now: Time) -> Option<Customer> {
        let decoded = self
            .stored_state
            .as_deref()
            .map(document::decode)
            .transpose();
        let mut state = decoded.ok()?.unwrap_or_default();
        let sealed_with = self
            .sealed_with
            .map(|id| String::from_utf8_lossy(&id).into());
        let sealed = sealed_with.zip(self.sealed_keys);
        let sealed = sealed.map(|(sealed_with, bytes)| SealedKeys { sealed_with, bytes });
        let sealed = sealed.filter(|keys| !vault.are_damaged(id.as_str(), keys));
        if sealed.is_none() {
            state.lose_keys(now);
        }
        let failed_link = self
            .failed_at
            .zip(self.code)
            .map(|(failed_at, code)| FailedLink {
                failed_at,
                code,
                unchecked: kinds_in(self.unchecked_kinds.unwrap_or(0)),
                unusable: kinds_in(self.unusable_kinds.unwrap_or(0)),
                has_keys: self.retry_at.is_some(),
            });
        Some(Customer {
            revision: self.revision,
            due_at: self.next_look_at,
            erased_at: self.erased_at,
            failed_link: failed_link.map(Box::new),
            state,
            sealed_keys: sealed.map(Arc::new),
            ..Customer::new(id, self.used_at.unwrap_or(now))
        })
    }
}

impl Connection {
    /// Loads a customer for each of `ids`, whether stored or not, in one statement. A former id gives the customer that
    /// it was merged into.
    pub async fn customers(&mut self, ids: &[CustomerId], now: Time) -> Result<Loaded> {
        let mut loaded = Loaded::new();
        if ids.is_empty() {
            return Ok(loaded);
        }
        let sql = format!(
            "WITH asked (id) AS (VALUES {}),
                  wanted AS (SELECT id AS asked_id, coalesce(customer_id, id) AS id FROM asked LEFT JOIN former_ids USING (id))
             SELECT asked_id, wanted.id AS current_id, e.created_at AS erased_at, revision, used_at, next_look_at, stored_state, {} AS sealed_with,
                    sealed_keys, failed_at, code, unchecked_kinds, unusable_kinds, retry_at
             FROM wanted
             LEFT JOIN customers c ON c.id = wanted.id
             LEFT JOIN failed_links f ON f.customer_id = wanted.id
             LEFT JOIN actions e ON e.customer_id = wanted.id AND e.action = 'erase'",
            places(ids.len(), 1),
            self.bytes_of_text("sealed_with")
        );
        let args: Vec<_> = ids.iter().map(|id| Arg::from(id.as_str())).collect();
        for MaybeDamaged { name, row } in
            self.fetch::<MaybeDamaged<CustomerRow>>(&sql, &args).await?
        {
            let id: CustomerId = row.as_ref().map_or(&name, |row| &row.current_id).parse()?;
            let damaged = Damaged {
                id: id.clone(),
                used_at: row.as_ref().and_then(|row| row.used_at),
                may_have_linked: row.as_ref().is_none_or(|row| row.sealed_keys.is_some()),
            };
            let customer = row.and_then(|row| row.read(id.clone(), &self.context.vault, now));
            loaded.insert(name.parse()?, customer.ok_or(damaged));
        }
        Ok(loaded)
    }

    /// Loads the stored customers among `ids` without their keys, in no particular order.
    pub async fn listed_customers(&mut self, ids: &[&str]) -> Result<Vec<ListedRow>> {
        let sql = "SELECT id, used_at, stored_state FROM customers WHERE id IN";
        let read = |MaybeDamaged { name, row }: MaybeDamaged<(String, Time, Vec<u8>)>| {
            let (_, used_at, document) = row.unwrap_or((String::new(), Time::EARLIEST, Vec::new()));
            let decoded = document::decode(&document).inspect_err(|_| log_damage(&name));
            ListedRow {
                id: name,
                used_at,
                state: decoded.ok(),
            }
        };
        let rows = self.fetch_in(sql, ids).await?;
        Ok(rows.into_iter().map(read).collect())
    }

    /// Locks the customer with this id or former id, if there is one. On SQLite, beginning the transaction has already
    /// locked everyone.
    pub async fn lock_customer(&mut self, id: &CustomerId) -> Result<Option<Locked>> {
        let lock = self.dialect("FOR UPDATE", "");
        let sql = format!("SELECT id FROM customers WHERE id = $1 {lock}");
        let mut tried = id.clone();
        // Loop, since the transaction that this one waits for may merge the customer into another.
        while self.texts(&sql, args![tried.as_str()]).await?.is_empty() {
            let current = self.current_id(id).await?;
            if current == tried {
                return Ok(None);
            }
            tried = current;
        }
        Ok(Some(Locked(tried)))
    }

    /// Like `lock_customer`, but a customer who is not stored gets an empty row, which the transaction must fill or
    /// delete.
    pub async fn lock_or_add_customer(&mut self, id: &CustomerId) -> Result<Locked> {
        if let Some(locked) = self.lock_customer(id).await? {
            return Ok(locked);
        }
        let sql = "INSERT INTO customers (id, revision, used_at, folded_id, stored_state) VALUES ($1, $2, 0, $3, $4)";
        let folded_id = Term::new(TermKind::Id, id.as_str()).text;
        let document = document::encode(&State::default()).map_err(Problem::internal)?;
        self.execute(
            sql,
            args![
                id.as_str(),
                first_revision(),
                folded_id.as_bytes(),
                &*document
            ],
        )
        .await?;
        let is_merged_meanwhile = self.current_id(id).await? != *id;
        (!is_merged_meanwhile)
            .then(|| Locked(id.clone()))
            .ok_or(Error::Contended)
    }

    /// Leases the customers who have been due longest. They fall due again if this replica never finishes with them.
    pub async fn lease_customers(&mut self, now: Time, most: u32) -> Result<Vec<String>> {
        let sql = format!(
            "WITH due AS MATERIALIZED (SELECT id FROM customers WHERE next_look_at <= $1 ORDER BY next_look_at LIMIT $2 {})
             UPDATE customers SET next_look_at = $3 WHERE id IN (SELECT id FROM due) RETURNING id",
            self.skip_locked()
        );
        let args = args![now, i64::from(most), now + LEASE];
        let ids = self.fetch_sound("customer", &sql, args).await?;
        Ok(ids.into_iter().map(|(id,)| id).collect())
    }

    pub async fn customer_backlog(&mut self, now: Time) -> Result<Backlog> {
        self.backlog(
            "next_look_at",
            "customers WHERE next_look_at <= $1",
            args![now],
        )
        .await
    }
}

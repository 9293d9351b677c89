//! Storing one row. Each part is noted once it is stored, so a second run neither asks the Store again nor undoes what
//! has happened since.

use std::sync::Arc;

use aws_lc_rs::digest::{SHA256, digest};
use backon::{ExponentialBuilder, Retryable};

use super::keys::{Sibling, import_keys, note_lost_keys};
use super::row::{NewGrant, Row, column_of};
use crate::customers::{Attempt, CustomerId, Customers, Label, Requester};
use crate::domain::customer::{Change, Customer, GrantedPeriod, Notice, Origin};
use crate::domain::problem::{Code, Problem};
use crate::domain::store_key::StoreKey;
use crate::domain::time::Time;
use crate::storage::Database;
use crate::text;

pub struct Importer {
    pub customers: Arc<Customers>,
    pub database: Arc<Database>,
}

/// What became of a row.
pub struct Stored {
    /// Whether this run stored any part of the row. False if an earlier run had stored every usable part.
    pub is_new: bool,
    pub failures: Vec<String>,
}

impl Stored {
    pub fn nothing_new(failures: Vec<String>) -> Self {
        Self {
            is_new: false,
            failures,
        }
    }
}

impl Importer {
    /// Whether an earlier run has stored every usable part of the row.
    pub async fn has_stored(&self, row: &Row) -> bool {
        let Ok(done) = self.already_stored(&row.id).await else {
            return false;
        };
        let label = row.label_text().map(label_mark);
        let mut marks = row
            .keys
            .iter()
            .map(key_mark)
            .chain(row.grant.as_ref().map(grant_mark))
            .chain(label);
        marks.all(|mark| done.contains(&mark))
    }

    pub async fn store(&self, row: Row) -> Stored {
        let mut stored = Stored::nothing_new(row.failures.clone());
        if let Err(problem) = self.store_parts(&row, &mut stored).await {
            stored.failures.push(problem.to_string());
        }
        stored
    }

    async fn store_parts(&self, row: &Row, stored: &mut Stored) -> Result<(), Problem> {
        let id = &row.id;
        let done = despite_outage(|| self.already_stored(id)).await?;
        let is_new = |mark: &String| !done.contains(mark);

        let mut keys = row.keys.clone();
        keys.retain(|key| is_new(&key_mark(key)));
        self.store_keys(row, &keys, stored).await?;

        if let Some(grant) = &row.grant
            && is_new(&grant_mark(grant))
        {
            self.store_grant(row, grant, stored).await?;
        }
        if let Some(label) = &row.label
            && label
                .text()
                .map(label_mark)
                .is_some_and(|mark| is_new(&mark))
        {
            self.store_label(id, label, &done, stored).await?;
        }
        Ok(())
    }

    async fn store_grant(
        &self,
        row: &Row,
        grant: &NewGrant,
        stored: &mut Stored,
    ) -> Result<(), Problem> {
        let id = &row.id;
        if !stored.failures.is_empty() && !row.key_kinds.is_empty() {
            despite_outage(|| note_lost_keys(&self.customers, id, &row.key_kinds)).await?;
        }
        despite_outage(|| self.grant(id, grant)).await?;
        self.note(id, &grant_mark(grant), stored).await
    }

    async fn grant(&self, id: &CustomerId, new: &NewGrant) -> Result<Customer, Problem> {
        let period = GrantedPeriod {
            details: new.actor.grant(new.until, self.customers.clock.now())?,
            period_end: new.period_end,
            will_renew: new.will_renew,
        };
        let change = Change::Grant(Notice {
            entitlement: new.entitlement.clone(),
            name: new.name.clone(),
            version: new.version,
            period: Some(period),
            origin: Origin::Import,
        });
        self.customers.act(id, change, &new.actor).await
    }

    /// Stores the row's label, unless a service has set one. That label is newer than the file's, so it stays.
    async fn store_label(
        &self,
        id: &CustomerId,
        label: &Label,
        done: &[String],
        stored: &mut Stored,
    ) -> Result<(), Problem> {
        let current = self.customers.repository.find(id).await?.state.label;
        if current.is_none_or(|current| done.contains(&label_mark(&current))) {
            match despite_outage(|| self.customers.set_label(id, label)).await {
                // The customer does not exist because no key was accepted. That failure is already in the list.
                Err(problem)
                    if problem.code == Code::UnknownCustomer && !stored.failures.is_empty() =>
                {
                    return Ok(());
                }
                outcome => outcome?,
            }
        }
        self.note(id, &label_mark(label.text().unwrap_or_default()), stored)
            .await
    }

    async fn already_stored(&self, id: &CustomerId) -> Result<Vec<String>, Problem> {
        let mut connection = self.database.read().await?;
        if connection.was_erased(id.as_str()).await? {
            return Err(Code::Conflict
                .because("This customer has been erased, so their old data is not brought back."));
        }
        Ok(connection.imported(id.as_str()).await?)
    }

    /// Links both keys together if the Store accepts them, and otherwise tries each alone.
    async fn store_keys(
        &self,
        row: &Row,
        keys: &[StoreKey],
        stored: &mut Stored,
    ) -> Result<(), Problem> {
        let id = &row.id;
        let attempt = Attempt {
            requester: Requester::Service,
            origin: Origin::Import,
            follows_erasures_until: Time::EARLIEST,
        };
        if keys.len() == 2
            && import_keys(&self.customers, id, keys, Sibling::None)
                .await
                .is_ok()
        {
            for key in keys {
                self.note(id, &key_mark(key), stored).await?;
            }
            return Ok(());
        }
        let sibling = if row.key_kinds.len() == 2 {
            Sibling::Lost
        } else {
            Sibling::None
        };
        for key in keys {
            match despite_outage(|| {
                import_keys(&self.customers, id, std::slice::from_ref(key), sibling)
            })
            .await
            {
                Ok(()) => self.note(id, &key_mark(key), stored).await?,
                Err(problem) => {
                    let column = column_of(key.kind);
                    stored.failures.push(format!("{column}: {problem}"));
                    let written = [key.expose()];
                    self.customers
                        .note_failed_link(id, &written, attempt, problem.code)
                        .await;
                }
            }
        }
        Ok(())
    }

    /// Records that the part with this `mark` is stored, so that a later run skips it.
    async fn note(&self, id: &CustomerId, mark: &str, stored: &mut Stored) -> Result<(), Problem> {
        stored.is_new = true;
        Ok(self
            .database
            .write()
            .await?
            .add_imported(id.as_str(), mark)
            .await?)
    }
}

/// Runs `attempt`, and retries up to three times while the Store or the database is unavailable.
async fn despite_outage<T, F: Future<Output = Result<T, Problem>>>(
    attempt: impl FnMut() -> F,
) -> Result<T, Problem> {
    let may_pass = |problem: &Problem| {
        matches!(
            problem.code,
            Code::StoreUnavailable | Code::DatabaseUnavailable
        )
    };
    attempt
        .retry(ExponentialBuilder::new().with_max_times(3))
        .when(may_pass)
        .await
}

fn key_mark(key: &StoreKey) -> String {
    mark("key", key.expose())
}

fn label_mark(label: &str) -> String {
    mark("label", label)
}

fn grant_mark(grant: &NewGrant) -> String {
    let part = match &grant.name {
        Some(name) => format!("grant/{} {:?}", name.as_str(), grant.version),
        None => "grant".into(),
    };
    mark(&part, &format!("{} {:?}", grant.entitlement, grant.until))
}

/// A short hash that identifies one part of a row: a key, a label or a grant.
fn mark(part: &str, content: &str) -> String {
    let hash = digest(&SHA256, format!("{part} {content}").as_bytes());
    text::hex(hash.as_ref().get(..12).unwrap_or_default())
}

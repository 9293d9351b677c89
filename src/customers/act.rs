//! What a studio's staff and services do to a customer. Each is one change, which needs nothing from the Store.

use std::sync::Arc;

use super::{Actor, CustomerId, Customers, keys};
use crate::checker::{CheckOptions, Reload};
use crate::domain::customer::{Change, Customer};
use crate::domain::problem::{Code, Problem};
use crate::domain::verdict::{Decisions, Rulebook};
use crate::text;

/// A name that support can find a customer by, such as a gamertag. `None` is no label.
pub struct Label(Option<String>);

impl Label {
    pub fn parse(written: &str) -> Result<Self, Problem> {
        let label = text::trim(written);
        if label.len() > 256 || label.contains(char::is_control) {
            return Err(Code::InvalidRequest
                .because("label: expected up to 256 bytes, and no control characters."));
        }
        Ok(Self((!label.is_empty()).then(|| label.to_owned())))
    }

    pub fn text(&self) -> Option<&str> {
        self.0.as_deref()
    }
}

impl Customers {
    pub async fn set_label(&self, id: &CustomerId, label: &Label) -> Result<(), Problem> {
        let change = Change::Label(label.0.clone());
        self.repository.load_and_change(id, &change, None).await?;
        Ok(())
    }

    /// Makes the change, and records who made it.
    pub async fn act(
        &self,
        id: &CustomerId,
        change: Change,
        actor: &Actor,
    ) -> Result<Customer, Problem> {
        if let Change::Erase = change {
            return self.erase(id, actor).await;
        }
        self.repository
            .load_and_change(id, &change, Some(actor))
            .await
    }

    pub async fn act_and_decide<'a>(
        &'a self,
        id: &CustomerId,
        change: Change,
        actor: &Actor,
        rules: &'a Arc<Rulebook>,
    ) -> Result<Decisions<'a>, Problem> {
        let customer = self.act(id, change, actor).await?;
        let options = CheckOptions::new(rules, Reload::WhenOld);
        Ok(self.decide_after_write(customer, options).await)
    }

    /// Erases a customer. A long history is deleted first, and their keys are cleared from memory afterwards.
    async fn erase(&self, id: &CustomerId, actor: &Actor) -> Result<Customer, Problem> {
        let repository = &self.repository;
        let database = &repository.storage.database;
        self.save_failed_link_of(id).await;
        let mut person = repository.find_known(id).await?;
        let id = &person.id.clone();
        // All writes share the writer, so a long history is deleted beforehand, in short transactions.
        while repository
            .connect()
            .await?
            .has_long_history(id.as_str())
            .await?
        {
            let mut connection = database.begin().await?;
            connection.lock_customer(id).await?;
            connection
                .erase_some_history(&person, self.clock.now())
                .await?;
            connection.commit().await?;
            // Load again, since the deleted history may have included the record of an earlier erasure.
            person = repository.find_known(id).await?;
        }
        let erased = repository
            .change(person, &Change::Erase, Some(actor))
            .await?
            .customer;

        let digests: Vec<_> = erased.state.keys().map(|key| key.digest).collect();
        // The keys are opened only to clear them from this replica's memory, so a failure to open them is ignored.
        for key in keys::open(repository.vault(), &erased, &digests).unwrap_or_default() {
            self.checker.forget(&key);
            self.store.forget(&key);
        }
        Ok(erased)
    }
}

//! Loading the customers and guests of concurrent requests in shared SQL statements.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::batches::Batches;
use super::{CustomerId, Repository};
use crate::domain::customer::{Customer, Mark};
use crate::domain::problem::Problem;
use crate::storage::{Loaded, Result, unavailable};

pub struct Loader {
    repository: Arc<Repository>,
    by_id: Arc<Batches<CustomerId, Loaded>>,
    by_marks: Arc<Batches<Vec<Mark>, FoundGuests>>,
}

struct FoundGuests {
    ids: Vec<(Mark, CustomerId)>,
    loaded: Loaded,
}

impl Loader {
    pub fn new(repository: Arc<Repository>) -> Self {
        let (for_ids, for_marks) = (Arc::clone(&repository), Arc::clone(&repository));
        Self {
            repository,
            by_id: Batches::new(move |ids| load(Arc::clone(&for_ids), ids)),
            by_marks: Batches::new(move |marks| load_guests(Arc::clone(&for_marks), marks)),
        }
    }

    /// Like [`Repository::find_to_change`], but in a shared statement.
    pub(super) async fn find(&self, id: &CustomerId) -> Result<Customer> {
        let loaded = self.by_id.ask(id.clone()).await?;
        self.take(&loaded, id).await
    }

    /// Loads a customer for a read. A damaged customer is an error, and is not repaired.
    pub(super) async fn find_as_stored(&self, id: &CustomerId) -> Result<Customer> {
        let loaded = self.by_id.ask(id.clone()).await?;
        let customer = loaded.get(id).cloned().ok_or_else(unavailable)?;
        Ok(customer.map_err(Problem::from)?)
    }

    /// The guests who have one of `marks`, in the order of `marks`.
    pub(super) async fn guests_with(&self, marks: Vec<Mark>) -> Result<Vec<Customer>> {
        let found = self.by_marks.ask(marks.clone()).await?;
        let mut guests: Vec<Customer> = Vec::new();
        for wanted in &marks {
            for (_, id) in found.ids.iter().filter(|(mark, _)| mark == wanted) {
                if !guests
                    .iter()
                    .flat_map(Customer::ids)
                    .any(|known| known == id)
                {
                    guests.push(self.take(&found.loaded, id).await?);
                }
            }
        }
        // A guest may have been erased between the two statements.
        guests.retain(Customer::is_stored);
        Ok(guests)
    }

    async fn take(&self, loaded: &Loaded, id: &CustomerId) -> Result<Customer> {
        let customer = loaded.get(id).cloned().ok_or_else(unavailable)?;
        self.repository.mended(customer).await
    }
}

async fn load(repository: Arc<Repository>, ids: Vec<CustomerId>) -> Result<Loaded> {
    repository.find_many(&ids).await
}

async fn load_guests(repository: Arc<Repository>, marks: Vec<Vec<Mark>>) -> Result<FoundGuests> {
    let marks: Vec<_> = marks.iter().flatten().collect();
    let mut connection = repository.connect().await?;
    let ids = connection.guests_with(&marks).await?;
    let distinct = Vec::from_iter(BTreeSet::from_iter(ids.iter().map(|(_, id)| id.clone())));
    let loaded = repository.find_many_on(&mut connection, &distinct).await?;
    Ok(FoundGuests { ids, loaded })
}

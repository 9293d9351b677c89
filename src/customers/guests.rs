//! Finding the guest of a check by key in the database, or making one.

use std::sync::Arc;

use super::{Actor, CustomerId, Customers};
use crate::domain::customer::{Change, Customer, Mark, Moves, Visit};
use crate::domain::problem::Problem;
use crate::storage::{self, Error, retrying};

/// The actor's name in the record of actions, for what the service does by itself.
const OWN_NAME: &str = "entitled";

impl Customers {
    /// Finds a guest by the marks of keys from their earlier checks. The first mark that leads to a guest decides.
    pub(super) async fn guest_by_key(
        self: Arc<Self>,
        marks: Vec<Mark>,
    ) -> storage::Result<Option<Customer>> {
        let stamp = self
            .repository
            .cache()
            .stamp(self.rules().number, self.clock.instant());
        let guest = self.loader.guests_with(marks).await?.into_iter().next();
        if let Some(guest) = &guest {
            self.repository.cache().insert(guest.clone(), stamp);
        }
        Ok(guest)
    }

    /// Finds the one guest of the visit's Store account, or makes one if the keys show a purchase. It also returns the
    /// visit, without any key of another account.
    pub(super) async fn guest_for(
        self: Arc<Self>,
        visit: Visit,
    ) -> storage::Result<(Option<Customer>, Visit)> {
        retrying(|| self.try_guest_for(visit.clone())).await
    }

    async fn try_guest_for(&self, mut visit: Visit) -> storage::Result<(Option<Customer>, Visit)> {
        let rules = self.rules();
        let stamp = self
            .repository
            .cache()
            .stamp(rules.number, self.clock.instant());
        let found = self.loader.guests_with(visit.marks()).await?;
        let guest = match visit.choose(found, &rules).as_slice() {
            [] if !visit.shows_a_purchase() => return Ok((None, visit)),
            [] => self.make_guest(visit.clone()).await?,
            [only] => only.clone(),
            [oldest, younger, ..] => {
                let actor = Actor::new(
                    OWN_NAME,
                    Some("Two guests have turned out to be one Store account."),
                )?;
                self.repository
                    .try_merge(&oldest.id, &younger.id, Moves::Everything, &actor)
                    .await?;
                return Err(Error::Contended);
            }
        };
        self.repository.cache().insert(guest.clone(), stamp);
        Ok((Some(guest), visit))
    }

    /// Makes a guest for the visit. Fails with `Contended` if another check has made one for the same purchase first.
    async fn make_guest(&self, mut visit: Visit) -> storage::Result<Customer> {
        let mut random = [0; 12];
        aws_lc_rs::rand::fill(&mut random).map_err(Problem::internal)?;
        let id = CustomerId::for_guest(random);
        visit.new_guest = Some(id.clone());
        let nobody = Customer::new(id, self.clock.now());
        let made = self
            .repository
            .try_change(nobody, &Change::Visit(visit), None)
            .await?;
        Ok(made.customer)
    }

    pub(super) async fn save_visit(
        self: Arc<Self>,
        guest: Customer,
        visit: Visit,
    ) -> storage::Result<()> {
        self.repository
            .change(guest, &Change::Visit(visit), None)
            .await?;
        Ok(())
    }
}

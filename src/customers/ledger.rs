//! One transaction on customers. Whatever changed them, the same things follow: claims, events and the schedule.

use std::collections::BTreeSet;

use super::announce::Outlook;
use super::events::Happening;
use super::{Customer, CustomerId, Customers, unknown_customer};
use crate::problem::Problem;
use crate::storage::{Bucket, Error, Result, Session};
use crate::time::Time;

pub struct Ledger<'a> {
    pub customers: &'a Customers,
    pub session: Session,
    /// When the operation began.
    pub as_of: Time,
    pub now: Time,
    /// Written at the commit.
    pub happenings: Vec<(Option<CustomerId>, Happening)>,
    /// Customers who have lost a claim, and so must be settled too.
    pub displaced: Vec<CustomerId>,
    /// Those of the customers who were locked.
    buckets: BTreeSet<Bucket>,
}

/// A customer whom no other transaction can change. Edit it, then [`Ledger::settle`] it.
pub(super) struct Locked {
    pub customer: Customer,
    /// The purchases shown by keys that are being linked, which may take over a claim.
    pub linked_purchases: Vec<String>,
    before: Customer,
}

impl<'a> Ledger<'a> {
    pub async fn begin(customers: &'a Customers, as_of: Time) -> Result<Self> {
        let session = customers.database.begin().await?;
        let (happenings, displaced, buckets) = Default::default();
        Ok(Self {
            customers,
            session,
            as_of,
            now: customers.now(),
            happenings,
            displaced,
            buckets,
        })
    }

    pub(super) async fn try_lock(&mut self, id: &CustomerId) -> Result<Option<Locked>> {
        self.session.lock_customer(id.as_str()).await?;
        self.buckets.insert(Bucket::of(id.as_str()));
        self.now = self.customers.now();
        let found = self.customers.find(&mut self.session, id).await?;
        Ok(found.map(|customer| Locked {
            before: customer.clone(),
            linked_purchases: Vec::new(),
            customer,
        }))
    }

    pub(super) async fn lock(&mut self, id: &CustomerId) -> Result<Locked> {
        Ok(self.try_lock(id).await?.ok_or_else(unknown_customer)?)
    }

    pub(super) async fn lock_or_create(&mut self, id: &CustomerId) -> Result<Locked> {
        self.session.add_customer(id.as_str(), self.now).await?;
        // Absent if an erasure came between the two statements.
        self.try_lock(id).await?.ok_or(Error::Contended)
    }

    pub(super) async fn settle(&mut self, mut locked: Locked) -> Result<Customer> {
        let customers = self.customers;
        let customer = &mut locked.customer;
        let mut happenings = customer.state.bury(&customers.checker.rules, self.now);
        self.settle_claims(customer, &locked.linked_purchases)
            .await?;
        let outlook = Outlook::new(customer, &customers.checker, self.as_of, self.now);
        happenings.extend(customer.state.announce(&outlook));
        self.happenings.extend(
            happenings
                .into_iter()
                .map(|happening| (Some(customer.id.clone()), happening)),
        );
        customer.due_at = customers.due_at(customer, &outlook);
        self.save(locked).await
    }

    /// Without settling: for a job that is not done with the customer, and must keep its lease.
    pub(super) async fn save(
        &mut self,
        Locked {
            customer, before, ..
        }: Locked,
    ) -> Result<Customer> {
        let id = customer.id.as_str();
        for old in &before.state.keys {
            if !customer
                .state
                .keys
                .iter()
                .any(|key| key.digest == old.digest)
            {
                self.session.delete_secret(id, &old.digest.encode()).await?;
            }
        }
        if (customer.used_at, customer.due_at, &customer.state)
            != (before.used_at, before.due_at, &before.state)
        {
            let state = serde_json::to_string(&customer.state).map_err(Problem::internal)?;
            self.session
                .save_customer(id, customer.used_at, customer.due_at, &state)
                .await?;
        }
        Ok(customer)
    }

    /// Settles the one customer that was locked, and commits.
    pub(super) async fn close(mut self, locked: Locked) -> Result<Customer> {
        let customer = self.settle(locked).await?;
        self.commit().await?;
        Ok(customer)
    }

    pub async fn commit(mut self) -> Result<()> {
        while let Some(id) = self.displaced.pop() {
            let locked = self.lock(&id).await?;
            self.settle(locked).await?;
        }
        for &bucket in &self.buckets {
            self.session.count_write(bucket).await?;
        }
        self.write_events().await?;
        let committed = self.session.commit().await;
        // Whatever the outcome: a commit whose answer was lost may have happened.
        self.buckets
            .iter()
            .for_each(|&bucket| self.customers.recent.forget(bucket));
        committed
    }
}

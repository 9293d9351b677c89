//! The one loop by which a customer changes: load, plan, commit, and start again if another write came first.

use std::collections::BTreeSet;
use std::sync::Arc;

use tokio::sync::Mutex;
use tokio::time::timeout;

use super::transaction::Commit;
use super::writer::{LONGEST_WAIT, Writer};
use super::{Actor, CustomerCache, CustomerId, Storage, Transaction, keys};
use crate::domain::customer::{Change, Customer, Draft, Plan, unknown_customer};
use crate::domain::problem::Problem;
use crate::domain::time::Time;
use crate::domain::verdict::Rulebook;
use crate::storage::{
    self, Connection, Damaged, Error, Holders, Loaded, Locked, RowEdit, Vault, id_hash, retrying,
};

pub struct Repository {
    pub(super) storage: Arc<Storage>,
    writer: Arc<Writer>,
    /// Changes that have lost a race queue here, by the hash of their customer's id, so that they do not starve each
    /// other.
    retry_turns: Vec<Mutex<()>>,
}

/// A customer as a change has left them.
pub struct Changed {
    pub customer: Customer,
    /// See [`Plan::needs_requery`].
    pub needs_requery: bool,
}

impl Repository {
    pub fn new(storage: Storage) -> Self {
        let storage = Arc::new(storage);
        Self {
            writer: Arc::new(Writer::new(Arc::clone(&storage))),
            retry_turns: (0..=u8::MAX).map(|_| Mutex::default()).collect(),
            storage,
        }
    }

    /// Applies `change` to a customer who has been loaded. The `actor` is recorded unless there was nothing to do.
    pub async fn change(
        &self,
        loaded: Customer,
        change: &Change,
        actor: Option<&Actor>,
    ) -> Result<Changed, Problem> {
        let id = loaded.id.clone();
        match self.try_change(loaded, change, actor).await {
            Err(Error::Contended) => {}
            outcome => return Ok(outcome?),
        }
        let [group, ..] = id_hash(&id);
        let group = self.retry_turns.get(usize::from(group));
        let waiting = timeout(LONGEST_WAIT, group.ok_or(Error::Contended)?.lock());
        let _turn = waiting.await.map_err(|_| Error::Contended)?;
        let again = || async { self.try_change(self.find(&id).await?, change, actor).await };
        Ok(retrying(again).await?)
    }

    /// Loads the customer and applies `change`, for a change that needs nothing from the Store.
    pub async fn load_and_change(
        &self,
        id: &CustomerId,
        change: &Change,
        actor: Option<&Actor>,
    ) -> Result<Customer, Problem> {
        let changed = self
            .change(self.find_to_change(id).await?, change, actor)
            .await?;
        Ok(changed.customer)
    }

    /// One attempt at a change: plan, then commit. Fails with `Contended` if the caller must load and try again.
    pub(super) async fn try_change(
        &self,
        customer: Customer,
        change: &Change,
        actor: Option<&Actor>,
    ) -> storage::Result<Changed> {
        let plan = self.plan(customer, change).await?;
        if let Some(loser) = plan
            .edits
            .iter()
            .skip(1)
            .find(|it| !it.before.is_stored() && !it.is_erasure)
        {
            self.mend_loser(&loser.before).await?;
            return Err(Error::Contended);
        }
        let (commit, changed) = self.encode(plan, change, actor)?;
        if !commit.rows.is_empty() {
            self.writer.commit(Arc::new(commit)).await?;
        }
        Ok(changed)
    }

    /// What `change` would do. Nothing is written.
    pub async fn plan(&self, mut customer: Customer, change: &Change) -> storage::Result<Plan> {
        let rules = self.rules();
        let now = self.storage.clock.now();
        if let Change::Grant(notice) = change
            && notice.version.is_some()
        {
            let grant = notice.as_grant(&rules, now);
            let mut connection = self.connect().await?;
            customer.last_version = connection.last_version(&customer, &grant).await?;
        }
        let draft = Draft::new(customer, change, &rules, now)?;
        let mut rivals = Vec::new();
        if !draft.contested().is_empty() {
            rivals = self.rivals(&mut self.connect().await?, &draft).await?;
        }
        Ok(draft.finish(rivals))
    }

    /// Begins a transaction, for an operation with rows of its own to write, such as a consume. It changes a customer
    /// through [`Self::change_within`].
    pub async fn begin(&self) -> storage::Result<Transaction<'_>> {
        Transaction::begin(&self.storage).await
    }

    /// Applies `change` to a locked customer within `transaction`. A damaged customer is logged and left unchanged, and
    /// `None` is returned, so that the rest of the work goes on.
    pub async fn change_within(
        &self,
        transaction: &mut Transaction<'_>,
        locked: &Locked,
        change: &Change,
        actor: Option<&Actor>,
    ) -> storage::Result<Option<Customer>> {
        let connection = &mut transaction.connection;
        let rules = self.rules();
        let Ok(customer) = self
            .find_on(connection, locked.id())
            .await?
            .map_err(Problem::from)
        else {
            return Ok(None);
        };
        let now = self.storage.clock.now();
        let draft = Draft::new(customer, change, &rules, now)?;
        let rivals = self.rivals(connection, &draft).await?;
        let (commit, changed) = self.encode(draft.finish(rivals), change, actor)?;
        match transaction.write(&[Arc::new(commit)]).await?.as_slice() {
            [true] => Ok(Some(changed.customer)),
            _ => Err(Error::Contended),
        }
    }

    /// Loads the other customers who hold claims on the purchases that `draft` contests.
    async fn rivals(
        &self,
        connection: &mut Connection,
        draft: &Draft<'_>,
    ) -> storage::Result<Vec<Customer>> {
        let slots = draft.rules.sharing.slots;
        let holders = connection
            .holders(Holders::All, &draft.contested(), slots)
            .await?;
        let mut ids: BTreeSet<_> = holders.into_values().flatten().collect();
        ids.remove(draft.id());
        let mut rivals = Vec::new();
        for rival in self
            .find_many_on(connection, &Vec::from_iter(ids))
            .await?
            .into_values()
        {
            rivals.push(match rival {
                Ok(rival) => rival,
                // A damaged holder keeps their claims by the usual rules. An unstored customer with their slots stands
                // in for them.
                Err(Damaged { id, used_at, .. }) => {
                    let mut stand_in = Customer::new(id, used_at.unwrap_or(Time::EARLIEST));
                    stand_in.state.slots = connection
                        .slots_of(&stand_in.id, &draft.contested())
                        .await?;
                    stand_in
                }
            });
        }
        Ok(rivals)
    }

    /// Turns a plan into what is written: rows with sealed keys, events and actions.
    fn encode(
        &self,
        mut plan: Plan,
        change: &Change,
        actor: Option<&Actor>,
    ) -> storage::Result<(Commit, Changed)> {
        let now = self.storage.clock.now();
        if let Some(own) = plan.edits.first_mut()
            && let Some(after) = &mut own.after
        {
            keys::seal(self.vault(), &own.before, after, change.new_keys())?;
        }
        let actions = actor.map(|it| it.actions_of(change, &plan, now));
        let rows = plan.edits.into_iter().map(|edit| RowEdit::new(edit, now));
        let rows = rows.collect::<storage::Result<Vec<_>>>()?;
        let written = rows.first().and_then(|own| own.after.clone());
        let changed = Changed {
            customer: written.unwrap_or(plan.customer),
            needs_requery: plan.needs_requery,
        };
        let events = plan.events.into_iter();
        let commit = Commit {
            rows,
            events: events.map(|(id, event)| (Some(id), event)).collect(),
            actions: actions.unwrap_or_default(),
            catalogue: plan.catalogue,
        };
        Ok((commit, changed))
    }

    /// The rulebook of the catalogue in force now. A plan always uses it, whichever catalogue its request began under.
    pub fn rules(&self) -> Arc<Rulebook> {
        self.storage.catalogue.rules()
    }

    pub(super) fn vault(&self) -> &Vault {
        self.storage.database.vault()
    }

    pub fn cache(&self) -> &CustomerCache {
        &self.storage.cache
    }

    /// A connection for reading what is stored beside a customer, such as their events and actions.
    pub async fn connect(&self) -> storage::Result<Connection> {
        self.storage.database.read().await
    }

    /// Loads a customer, and fails if they are not stored.
    pub async fn load(&self, id: &CustomerId) -> Result<Customer, Problem> {
        self.find(id).await?.require_stored()
    }

    /// Loads a customer who is stored, or who has only a failed link, and fails for anyone else. A damaged customer is
    /// repaired.
    pub async fn find_known(&self, id: &CustomerId) -> Result<Customer, Problem> {
        let person = self.find_to_change(id).await?;
        person
            .is_known()
            .then_some(person)
            .ok_or_else(unknown_customer)
    }

    /// Loads a customer. If none is stored under `id`, it returns an unstored one.
    pub async fn find(&self, id: &CustomerId) -> storage::Result<Customer> {
        Ok(self.find_on(&mut self.connect().await?, id).await??)
    }

    pub(super) async fn find_on(
        &self,
        connection: &mut Connection,
        id: &CustomerId,
    ) -> storage::Result<Result<Customer, Damaged>> {
        let ids = std::slice::from_ref(id);
        let mut found = self.find_many_on(connection, ids).await?;
        Ok(found.remove(id).ok_or_else(unknown_customer)?)
    }

    /// Loads several customers in one statement. It takes a second if some of them show a purchase that they do not
    /// hold.
    pub(super) async fn find_many(&self, ids: &[CustomerId]) -> storage::Result<Loaded> {
        self.find_many_on(&mut self.connect().await?, ids).await
    }

    pub(super) async fn find_many_on(
        &self,
        connection: &mut Connection,
        ids: &[CustomerId],
    ) -> storage::Result<Loaded> {
        let rules = self.rules();
        let sharing = rules.sharing;
        let now = self.storage.clock.now();
        let mut all = connection.customers(ids, now).await?;
        for customer in all.values_mut().flatten() {
            customer.waiting_for = customer.unheld_purchases(&rules, now);
        }
        let unheld = all.values().flatten().flat_map(|it| &it.waiting_for);
        let unheld = Vec::from_iter(BTreeSet::from_iter(unheld.map(String::as_str)));
        let holders = connection
            .holders(Holders::NotFreed, &unheld, sharing.slots)
            .await?;
        let is_full = |name: &String| holders.get(name).map_or(0, Vec::len) as i64 >= sharing.slots;
        for customer in all.values_mut().flatten() {
            customer.waiting_for.retain(is_full);
        }
        Ok(all)
    }
}

//! Everything held on a customer, for support. Never the keys themselves.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::Value;
use smol_str::SmolStr;
use utoipa::ToSchema;

use super::{AccountView, KeyView, PurchaseView};
use crate::checker::{CheckOptions, Reload};
use crate::customers::{CustomerId, Customers, UpToDate};
use crate::domain::customer::{Claim, Customer, FailedLink, Grant, GrantDetails};
use crate::domain::events::{Event, Refund};
use crate::domain::problem::{Code, Problem};
use crate::domain::store_key::KeyKind;
use crate::domain::time::Time;
use crate::domain::verdict::{Entitlement, Evidence, Note, Verdict};
use crate::storage::{Action, Before, Bodies, ConsumeRow, Holders};

pub const HISTORY_SHOWN: i64 = 100;

#[derive(Serialize, ToSchema)]
#[schema(as = Customer)]
pub struct View {
    pub customer_id: CustomerId,
    /// Whether this customer is a guest: one that a check by key created, and that stands for one Store account.
    pub is_guest: bool,
    /// The ids that have been merged into this one.
    pub former_ids: Vec<CustomerId>,
    /// The guests who have one of this signed-in customer's purchases. They may be someone else on the same PC.
    pub guests_with_same_purchase: Vec<CustomerId>,
    #[schema(required)]
    pub label: Option<String>,
    /// When the customer was last linked or read, to within an hour.
    pub used_at: Time,
    /// When a background job will next look at the customer.
    #[schema(required)]
    pub next_check_at: Option<Time>,
    #[schema(value_type = BTreeMap<String, Explained>)]
    pub entitlements: BTreeMap<SmolStr, Explained>,
    /// The customer's Store accounts, most recently linked first.
    pub accounts: Vec<AccountView>,
    /// The keys of all the customer's accounts.
    pub keys: Vec<KeyView>,
    #[schema(value_type = BTreeMap<String, GrantDetails>)]
    pub grants: BTreeMap<SmolStr, GrantDetails>,
    pub named_grants: Vec<Grant>,
    /// The purchases that this customer holds, in lower case.
    pub claims: Vec<String>,
    /// For each purchase that is `claimed` for this customer, the customers who hold it.
    #[schema(value_type = BTreeMap<String, Vec<String>>)]
    pub claimed_by: BTreeMap<String, Vec<CustomerId>>,
    /// The latest 100 events, newest first.
    #[schema(value_type = Vec<Event>)]
    pub events: Vec<Value>,
    /// The latest 100 actions, newest first.
    pub actions: Vec<Action>,
    /// The latest 100 consumes, newest first.
    pub consumes: Vec<ConsumeRow>,
    /// The latest 100 refunds, newest first, as `purchase.refunded` announced them.
    #[schema(value_type = Vec<Refund>)]
    pub refunds: Vec<Value>,
    /// The latest failed link, if it is under 7 days old or its keys are still to be checked.
    #[schema(required)]
    pub failed_link: Option<FailedLink>,
}

/// The decision on one entitlement, with its evidence. Either `verdict` or `undecided` is null.
#[derive(Serialize, ToSchema)]
pub struct Explained {
    #[schema(required)]
    pub verdict: Option<Verdict>,
    #[schema(required)]
    pub undecided: Option<Cause>,
    /// The records that bear on the entitlement, the decisive one first.
    pub records: Vec<Note>,
    /// The kinds of key that the entitlement needs but the customer has not linked. The Store has not been asked about
    /// those.
    pub unlinked_keys: Vec<KeyKind>,
}

#[derive(Serialize, ToSchema)]
pub struct Cause {
    pub code: Code,
    pub detail: String,
}

impl View {
    /// The purchases of all the customer's Store accounts.
    pub fn purchases(&self) -> impl Iterator<Item = &PurchaseView> {
        self.accounts.iter().flat_map(|account| &account.purchases)
    }
}

impl Explained {
    fn new(entitlement: &Entitlement, evidence: &Evidence, customer: &Customer) -> Self {
        let decision = evidence.decide(entitlement);
        let undecided = decision.as_ref().err().map(|problem| Cause {
            code: problem.code,
            detail: problem.detail.to_string(),
        });
        let mut unlinked_keys = KeyKind::ALL.to_vec();
        unlinked_keys.retain(|&kind| {
            entitlement.uses(kind.source()) && customer.state.last_key(kind).is_none()
        });
        Self {
            verdict: decision.ok(),
            undecided,
            records: evidence.explain(entitlement),
            unlinked_keys,
        }
    }
}

/// Builds support's view of a customer. It asks the Store as a read would, but does not count as use: a look by support
/// must not keep a customer's claims alive.
pub async fn view(customers: &Customers, id: &CustomerId, reload: Reload) -> Result<View, Problem> {
    let loaded = customers.repository.load(id).await?;
    view_with_history(customers, loaded, reload, HISTORY_SHOWN).await
}

/// Builds the view with up to `most` each of events, actions, consumes and refunds.
pub(super) async fn view_with_history(
    customers: &Customers,
    person: Customer,
    reload: Reload,
    most: i64,
) -> Result<View, Problem> {
    let rules = &customers.rules();
    let options = CheckOptions::new(rules, reload);
    let (check, customer) = if person.is_stored() {
        let UpToDate {
            customer, check, ..
        } = customers.bring_up_to_date(person, options).await?;
        (check, customer)
    } else {
        (customers.begin_check(&person, options), person)
    };
    let id = &customer.id;
    let evidence = check.evidence();
    let mut entitlements = BTreeMap::new();
    for entitlement in options.entitlements {
        entitlements.insert(
            entitlement.name.clone(),
            Explained::new(entitlement, &evidence, &customer),
        );
    }

    let accounts = customer
        .state
        .accounts
        .iter()
        .rev()
        .map(|account| AccountView::new(account, &customer, rules, evidence.now))
        .collect();

    let mut held = Vec::from_iter(customer.state.slots.keys().cloned());
    held.retain(|name| {
        rules.sharing.is_limited() && customer.claim(name).is_some_and(Claim::is_held)
    });
    let waiting_for: Vec<_> = customer.waiting_for.iter().map(String::as_str).collect();
    let mut connection = customers.repository.connect().await?;
    let slots = rules.sharing.slots;
    let claimed_by = connection
        .holders(Holders::NotFreed, &waiting_for, slots)
        .await?;
    let grants = customer.state.grants.iter().cloned();
    let (named_grants, unnamed): (_, Vec<_>) = grants.partition(|grant| grant.name.is_some());
    let latest = &Before::NOW;
    Ok(View {
        customer_id: id.clone(),
        is_guest: id.is_guest(),
        former_ids: customer.state.former_ids.iter().cloned().collect(),
        guests_with_same_purchase: connection.guests_beside(&customer).await?,
        label: customer.state.label.clone(),
        used_at: customer.used_at,
        next_check_at: customer.due_at,
        entitlements,
        accounts,
        keys: customer
            .state
            .keys()
            .map(|key| KeyView::new(key, evidence.now))
            .collect(),
        claims: held,
        claimed_by,
        events: without_places(
            connection
                .bodies_about(id.as_str(), Bodies::Events, latest, most)
                .await?,
        ),
        actions: without_places(connection.actions_on(id.as_str(), latest, most).await?),
        consumes: without_places(connection.consumes_of(id.as_str(), latest, most).await?),
        refunds: without_places(
            connection
                .bodies_about(id.as_str(), Bodies::Refunds, latest, most)
                .await?,
        ),
        failed_link: customer.failed_link.map(|link| *link),
        grants: by_entitlement(&unnamed),
        named_grants,
    })
}

fn by_entitlement(grants: &[Grant]) -> BTreeMap<SmolStr, GrantDetails> {
    let mut all = BTreeMap::new();
    for grant in grants {
        for name in &grant.entitlements {
            all.extend(grant.details().map(|it| (name.clone(), it.clone())));
        }
    }
    all
}

fn without_places<T>(page: Vec<(Before, T)>) -> Vec<T> {
    page.into_iter().map(|(_, row)| row).collect()
}

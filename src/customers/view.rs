//! Everything held on a customer, for support. Never the keys themselves.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Serialize;
use serde_json::Value;
use smol_str::SmolStr;
use utoipa::ToSchema;

use super::state::{Grant, LinkedKey};
use super::{CustomerId, Customers, Event};
use crate::checker::{Ask, Reload};
use crate::microsoft::KeyKind;
use crate::problem::{Code, Problem};
use crate::storage::{Action, Claim};
use crate::time::Time;
use crate::verdict::{Note, Verdict};

#[derive(Serialize, ToSchema)]
#[schema(as = Customer)]
pub struct View {
    pub customer_id: CustomerId,
    /// When it was last linked or read, to within an hour.
    pub used_at: Time,
    /// When a job will next look at it.
    #[schema(required)]
    pub next_check_at: Option<Time>,
    #[schema(value_type = BTreeMap<String, Explained>)]
    pub entitlements: BTreeMap<SmolStr, Explained>,
    pub keys: Vec<KeyView>,
    #[schema(value_type = BTreeMap<String, Grant>)]
    pub grants: BTreeMap<SmolStr, Grant>,
    /// The purchases that this customer holds, in lower case.
    pub claims: Vec<String>,
    /// For each purchase that is `claimed` for this customer, those who hold it.
    pub claimed_by: BTreeMap<String, Vec<String>>,
    /// The latest 100, newest first.
    #[schema(value_type = Vec<Event>)]
    pub events: Vec<Value>,
    /// The latest 100, newest first.
    pub actions: Vec<Action>,
}

/// One of `verdict` and `undecided` is null.
#[derive(Serialize, ToSchema)]
pub struct Explained {
    #[schema(required)]
    pub verdict: Option<Verdict>,
    #[schema(required)]
    pub undecided: Option<Cause>,
    /// The decisive one first.
    pub records: Vec<Note>,
}

#[derive(Serialize, ToSchema)]
pub struct Cause {
    pub code: Code,
    pub detail: String,
}

#[derive(Serialize, ToSchema)]
#[schema(as = StoredKey)]
pub struct KeyView {
    pub kind: KeyKind,
    pub linked_at: Time,
    pub issued_at: Time,
    pub expires_at: Time,
    pub dead: bool,
    /// When the Store last gave its records.
    #[schema(required)]
    pub checked_at: Option<Time>,
    #[schema(required)]
    pub failing_since: Option<Time>,
    #[schema(required)]
    pub rejected_since: Option<Time>,
}

impl KeyView {
    fn new(key: &LinkedKey, now: Time) -> Self {
        let &LinkedKey {
            kind,
            linked_at,
            issued_at,
            expires_at,
            failing_since,
            rejected_since,
            ..
        } = key;
        let dead = key.is_dead(now);
        let checked_at = key.snapshot.as_ref().map(|snapshot| snapshot.checked_at);
        Self {
            kind,
            linked_at: linked_at.0,
            issued_at,
            expires_at,
            dead,
            checked_at,
            failing_since,
            rejected_since,
        }
    }
}

impl Customers {
    /// Asks the Store as a read would, but is no use of the customer: a look must not keep their claims alive.
    pub async fn view(self: &Arc<Self>, id: &CustomerId, reload: Reload) -> Result<View, Problem> {
        let ask = Ask::new(&self.checker.rules.entitlements, reload);
        let (customer, inquiry) = self.consult(self.load(id).await?, ask).await?;
        let case = inquiry.case();
        let entitlements = ask.wanted.iter().map(|entitlement| {
            let decision = case.decide(entitlement);
            let undecided = decision.as_ref().err().map(|it| Cause {
                code: it.code,
                detail: it.detail.to_string(),
            });
            (
                entitlement.name.clone(),
                Explained {
                    verdict: decision.ok(),
                    undecided,
                    records: case.explain(entitlement),
                },
            )
        });

        let mut session = self.database.read().await?;
        let purchases = |wanted| {
            customer
                .purchases
                .iter()
                .filter(move |(_, claim)| **claim == wanted)
                .map(|(name, _)| name.clone())
        };
        let mut claimed_by = BTreeMap::new();
        for purchase in purchases(Claim::Taken) {
            let holders = session.holders(&purchase, self.slots()).await?;
            claimed_by.insert(
                purchase,
                holders
                    .into_iter()
                    .map(|holder| holder.customer_id)
                    .collect(),
            );
        }
        let events = session.latest_events(id.as_str()).await?;
        Ok(View {
            customer_id: id.clone(),
            used_at: customer.used_at,
            next_check_at: customer.due_at,
            actions: session.latest_actions(id.as_str()).await?,
            entitlements: entitlements.collect(),
            keys: customer
                .state
                .keys
                .iter()
                .map(|key| KeyView::new(key, case.now))
                .collect(),
            claims: purchases(Claim::Held).collect(),
            claimed_by,
            events: events
                .iter()
                .map(|body| serde_json::from_str(body))
                .collect::<Result<_, _>>()
                .map_err(Problem::internal)?,
            grants: customer.state.grants,
        })
    }
}

//! All that is held on a customer, for a player who asks for their data. It names nobody else.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use serde::Serialize;
use serde_json::{Value, json};
use strum::VariantArray;
use utoipa::ToSchema;

use super::View;
use super::view::view_with_history;
use crate::checker::Reload;
use crate::customers::{CustomerId, Repository};
use crate::domain::customer::{Customer, Names, State, Term, TermKind};
use crate::domain::events::Event;
use crate::domain::problem::Problem;
use crate::purchases::{Purchases, Unspent};
use crate::storage::{Action, Before, Bodies};

const ROWS_PER_PAGE: i64 = 200;
/// How many sharers, who are other customers with the same purchase, are loaded at a time. Any number of customers can
/// link a leaked key.
const SHARERS_AT_ONCE: usize = 100;

/// All that is held on a customer, except the keys themselves. Its lists are complete.
#[derive(Serialize, ToSchema)]
pub struct Export {
    #[serde(flatten)]
    view: View,
    /// The customer's records and announcements as they are stored. This format may change.
    #[schema(value_type = Object)]
    stored: State,
    /// The events about this customer that a webhook has not accepted yet.
    #[schema(value_type = Vec<Event>)]
    pending_deliveries: Vec<Value>,
    /// The customer's consumables as the Store shows them now. Null if the Store could not tell.
    #[schema(required)]
    unspent: Option<Vec<Unspent>>,
}

/// The fields of an [`Export`] that can be of any length.
#[derive(Clone, Copy, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "snake_case")]
enum LongList {
    Events,
    Actions,
    Consumes,
    Refunds,
    PendingDeliveries,
}

/// An [`Export`] whose long lists are read while it is sent, a page at a time.
pub struct ExportFile {
    /// The export, with its long lists still empty.
    start: Export,
    /// The names of other customers, to be left out.
    others: Names,
    repository: Arc<Repository>,
}

impl ExportFile {
    /// Whether the Store has said which consumables the customer has left.
    pub fn is_whole(&self) -> bool {
        self.start.unspent.is_some()
    }

    /// Streams the export as JSON. A failure aborts the download, so that a part is never mistaken for the whole.
    pub fn into_json(self) -> impl Stream<Item = Result<Bytes, Problem>> {
        let mut fields = json!(self.start).as_object().cloned().unwrap_or_default();
        for &list in LongList::VARIANTS {
            fields.remove(<&str>::from(list));
        }
        let start = format!("{:#}", Value::Object(fields));
        let start = start.strip_suffix("\n}").unwrap_or_default().to_owned();
        let file = Arc::new(self);
        let lists = stream::iter(LongList::VARIANTS)
            .flat_map(move |&list| Arc::clone(&file).whole_list(list));
        text(start).chain(lists).chain(text("\n}\n".into()))
    }

    /// Streams one long list as a further field of the JSON object, with one item to a line.
    fn whole_list(self: Arc<Self>, list: LongList) -> impl Stream<Item = Result<Bytes, Problem>> {
        let pages = stream::try_unfold(
            (self, Before::NOW, ""),
            move |(file, mut before, mut comma)| async move {
                let mut lines = String::new();
                for (place, item) in file.page(list, &before).await? {
                    lines += &format!("{comma}\n    {item}");
                    (before, comma) = (place, ",");
                }
                Ok((!lines.is_empty()).then(|| (lines.into(), (file, before, comma))))
            },
        );
        let name: &str = list.into();
        text(format!(",\n  \"{name}\": ["))
            .chain(pages)
            .chain(text("\n  ]".into()))
    }

    async fn page(&self, list: LongList, before: &Before) -> Result<Vec<(Before, Value)>, Problem> {
        let id = self.start.view.customer_id.as_str();
        let mut connection = self.repository.connect().await?;
        let bodies = match list {
            LongList::Events => Bodies::Events,
            LongList::Refunds => Bodies::Refunds,
            LongList::PendingDeliveries => Bodies::Deliveries,
            LongList::Actions => {
                let page = connection
                    .actions_on(id, before, ROWS_PER_PAGE)
                    .await?
                    .into_iter();
                return Ok(page
                    .map(|(place, it)| (place, json!(self.without_others(it))))
                    .collect());
            }
            LongList::Consumes => {
                let page = connection
                    .consumes_of(id, before, ROWS_PER_PAGE)
                    .await?
                    .into_iter();
                return Ok(page.map(|(place, it)| (place, json!(it))).collect());
            }
        };
        Ok(connection
            .bodies_about(id, bodies, before, ROWS_PER_PAGE)
            .await?)
    }

    fn without_others(&self, mut action: Action) -> Action {
        action.service = self.others.left_out_of(&action.service);
        action.reason = action.reason.map(|it| self.others.left_out_of(&it));
        action
    }
}

fn text(text: String) -> impl Stream<Item = Result<Bytes, Problem>> {
    stream::iter([Ok(text.into())])
}

impl Export {
    /// Removes other people's names. A grant's `reason` may mention another player, and its `granted_by` may be the
    /// e-mail address of a member of staff.
    fn remove_names(&mut self, others: &Names) {
        let Self { view, stored, .. } = self;
        view.claimed_by.values_mut().for_each(Vec::clear);
        view.guests_with_same_purchase.clear();
        let grants = view.named_grants.iter_mut().chain(&mut stored.grants);
        let details = grants.filter_map(|grant| Some(&mut grant.period.as_mut()?.details));
        for grant in view.grants.values_mut().chain(details) {
            grant.granted_by = others.left_out_of(&grant.granted_by);
            grant.reason = others.left_out_of(&grant.reason);
        }
    }
}

pub async fn export(purchases: &Purchases, id: &CustomerId) -> Result<ExportFile, Problem> {
    let repository = &purchases.repository;
    let person = repository.find_known(id).await?;
    let view = view_with_history(&purchases.customers, person, Reload::WhenOld, 0).await?;
    let mut person = repository.find(id).await?;
    let sharers = sharers_of(&person, repository).await?;
    // The view already has the label.
    person.state.label = None;
    let mut export = Export {
        view,
        stored: person.state,
        pending_deliveries: Vec::new(),
        // Orders are stored only as hashes, so the unspent ones must come from the Store. If that fails, the export says so.
        unspent: purchases.unspent(id).await.ok(),
    };
    let others = Names::of(&sharers);
    export.remove_names(&others);
    Ok(ExportFile {
        start: export,
        others,
        repository: Arc::clone(repository),
    })
}

/// The other customers whose keys show one of `person`'s purchases, with only their ids and labels.
async fn sharers_of(person: &Customer, repository: &Repository) -> Result<Vec<Customer>, Problem> {
    let mut connection = repository.connect().await?;
    let mut ids = BTreeSet::new();
    for purchase in person
        .records()
        .filter_map(|record| record.purchase_id.as_ref())
    {
        let term = Term::new(TermKind::Purchase, purchase);
        ids.extend(connection.customers_with(&term).await?);
    }
    ids.remove(person.id.as_str());
    let ids: Vec<_> = ids.iter().map(String::as_str).collect();
    let mut sharers = Vec::new();
    for page in ids.chunks(SHARERS_AT_ONCE) {
        // `listed_customers` passes over damage, so another customer's row cannot make this export fail.
        for row in connection.listed_customers(page).await? {
            let mut sharer = Customer::new(row.id.parse()?, row.used_at);
            sharer.state.label = row.state.and_then(|state| state.label);
            sharers.push(sharer);
        }
    }
    Ok(sharers)
}

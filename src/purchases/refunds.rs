//! Recording and announcing the refunds that the Store reports.
//!
//! A refund is a reason to ask the Store again, and never decides the verdict: the user may keep what was refunded.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::Purchases;
use crate::customers::Transaction;
use crate::domain::consume::ConsumeRecord;
use crate::domain::customer::{Change, Term, TermKind};
use crate::domain::events::{EventDetail, Refund, Spent};
use crate::domain::problem::Problem;
use crate::domain::time::Time;
use crate::storage::{self, Before, Bodies, Connection, Locked, NewRefund, retrying};

/// What to do about a refund that names none of this deployment's customers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Untraced {
    Wait,
    AnnounceWithoutCustomer,
}

pub enum Noted {
    Announced,
    AnnouncedBefore,
    /// The refund names no customer yet. It is stored all the same, so that a consume which is settled later finds it.
    Waiting,
}

impl Purchases {
    /// Whether the refunded product is one that this deployment lists, or has consumed from that order.
    pub async fn knows_product_of(&self, refund: &Refund) -> Result<bool, Problem> {
        let Some(id) = &refund.product_id else {
            return Ok(false);
        };
        let is_consumable = self
            .consumables
            .iter()
            .any(|it| it.product_id.eq_ignore_ascii_case(id));
        let rules = self.repository.rules();
        if is_consumable || rules.lists_product(id) || rules.lists_subscription(id) {
            return Ok(true);
        }
        let spent = spent_from(&mut self.database.read().await?, refund).await?;
        Ok(!spent.is_empty())
    }

    /// Announces the refund for each customer concerned, and makes them due for a query.
    pub async fn note_refund(&self, refund: &Refund, untraced: Untraced) -> Result<Noted, Problem> {
        Ok(retrying(|| self.try_note_refund(refund, untraced)).await?)
    }

    async fn try_note_refund(&self, refund: &Refund, untraced: Untraced) -> storage::Result<Noted> {
        let mut transaction = self.repository.begin().await?;
        let now = self.clock.now();
        let row = as_row(refund, now)?;
        let connection = &mut transaction.connection;
        connection.lock_orders(row.order_id.into_iter()).await?;
        if connection.is_refund_announced(row.id).await? {
            return Ok(Noted::AnnouncedBefore);
        }
        let concerned = customers_concerned(connection, refund).await?;
        if concerned.is_empty() && untraced == Untraced::Wait {
            connection.add_waiting_refund(row).await?;
            transaction.commit().await?;
            return Ok(Noted::Waiting);
        }
        connection.add_announced_refund(row).await?;

        let mut is_matched = false;
        for (id, spent) in concerned {
            let Some(locked) = transaction.connection.lock_customer(&id.parse()?).await? else {
                continue;
            };
            if locked.id().as_str() != id {
                // The customer has been merged meanwhile. Start again, to announce what both have spent together.
                return Err(storage::Error::Contended);
            }
            is_matched = true;
            let refund = refund.with_spent(spent);
            record(&mut transaction.connection, &locked, &refund, now).await?;
            transaction.announce(Some(&locked), EventDetail::Refunded(refund));
            let requery = Change::Requery { changed: None };
            self.repository
                .change_within(&mut transaction, &locked, &requery, None)
                .await?;
        }
        if !is_matched {
            transaction.announce(None, EventDetail::Refunded(refund.clone()));
        }
        transaction.commit().await?;
        Ok(Noted::Announced)
    }
}

/// Announces each refund that came while this consume, now settled, was in doubt, even one that was announced before.
/// The event lists only this consume's spending.
pub(super) async fn trace_earlier_refunds(
    transaction: &mut Transaction<'_>,
    customer: &Locked,
    consume: &ConsumeRecord,
    now: Time,
) -> storage::Result<()> {
    let id = customer.id();
    for body in transaction
        .connection
        .refunds_during_consume(&consume.id)
        .await?
    {
        let Ok(refund) = serde_json::from_str::<Refund>(&body) else {
            tracing::error!(customer = id.as_str(), "a damaged refund is passed over");
            continue;
        };
        let mut by_customer = customers_concerned(&mut transaction.connection, &refund).await?;
        let mut spent = by_customer.remove(id.as_str()).unwrap_or_default();
        let whole = refund.with_spent(spent.clone());
        spent.retain(|part| part.tracking_id == consume.spending.tracking_id);
        if !spent.is_empty() {
            let row = as_row(&refund, now)?;
            if !transaction.connection.is_refund_announced(row.id).await? {
                transaction.connection.add_announced_refund(row).await?;
            }
            record(&mut transaction.connection, customer, &whole, now).await?;
            transaction.announce(
                Some(customer),
                EventDetail::Refunded(refund.with_spent(spent)),
            );
        }
    }
    Ok(())
}

fn as_row(refund: &Refund, now: Time) -> Result<NewRefund<'_>, Problem> {
    Ok(NewRefund {
        id: &refund.refund_id,
        order_id: refund.order_id.as_deref(),
        body: serde_json::to_string(refund).map_err(Problem::internal)?,
        at: now,
    })
}

/// Stores the refund with the customer, for their page and for a search by its order.
async fn record(
    connection: &mut Connection,
    customer: &Locked,
    refund: &Refund,
    now: Time,
) -> storage::Result<()> {
    let body = serde_json::to_string(refund).map_err(Problem::internal)?;
    connection
        .add_customer_refund(customer.id().as_str(), &refund.refund_id, now, &body)
        .await?;
    connection
        .add_orders(customer, refund.order_id.as_deref().as_slice())
        .await
}

/// The customers whom a refund concerns, by id, each with what they spent from the purchase. They are those whose
/// records show the purchase, and those who have spent from it.
async fn customers_concerned(
    connection: &mut Connection,
    refund: &Refund,
) -> storage::Result<BTreeMap<String, Vec<Spent>>> {
    let mut ids = Vec::new();
    for purchase_id in refund.purchase_ids() {
        ids.extend(
            connection
                .customers_with(&Term::new(TermKind::Purchase, &purchase_id))
                .await?,
        );
    }
    // A subscription that is listed under `products` is stored by its order, and each renewal has a new order.
    if let Some(recurrence_id) = &refund.recurrence_id {
        ids.extend(
            connection
                .customers_with(&Term::new(TermKind::Purchase, recurrence_id))
                .await?,
        );
    }
    let mut customers: BTreeMap<_, Vec<_>> = ids.into_iter().map(|id| (id, Vec::new())).collect();
    for (id, spent) in spent_from(connection, refund).await? {
        let is_settled = is_revoked_already(connection, &id, &spent, refund).await?;
        customers
            .entry(id)
            .or_default()
            .extend((!is_settled).then_some(spent));
    }
    Ok(customers)
}

/// Whether an earlier revocation has already taken this spending back. A reversal restores a developer-managed unit in
/// the Store, but not in the wallet. So if the order is revoked a second time, the first spending must not be taken
/// back again.
async fn is_revoked_already(
    connection: &mut Connection,
    customer_id: &str,
    spent: &Spent,
    refund: &Refund,
) -> storage::Result<bool> {
    if !refund.is_revocation() || !refund.is_developer_managed() {
        return Ok(false);
    }
    let all = connection
        .bodies_about(customer_id, Bodies::Refunds, &Before::NOW, i64::MAX)
        .await?;
    for earlier in all.iter().flat_map(|(_, body)| Refund::deserialize(body)) {
        let lists_it = earlier
            .spent
            .iter()
            .any(|it| it.tracking_id == spent.tracking_id);
        if lists_it && earlier.is_revocation() && earlier.refund_id != refund.refund_id {
            return Ok(true);
        }
    }
    Ok(false)
}

async fn spent_from(
    connection: &mut Connection,
    refund: &Refund,
) -> storage::Result<Vec<(String, Spent)>> {
    let (Some(order_id), Some(product_id)) = (&refund.order_id, &refund.product_id) else {
        return Ok(Vec::new());
    };
    connection
        .spent_from_order(order_id, refund.line_item_id.as_deref(), product_id)
        .await
}

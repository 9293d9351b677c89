//! Writing a customer's claims. [`decide_claim`] says who gets one; the unique slots decide races.

use std::collections::BTreeSet;

use super::CustomerId;
use super::model::{
    Claim, ClaimDecision, Claimant, Customer, ModelSettings, decide_claim, purchase_names,
};
use crate::storage::{Connection, Result};
use crate::time::Time;

/// Takes every claim that the customer wants and can have. Gives the customers who have lost one to them.
///
/// `linked` names the purchases that the keys being linked show.
pub(super) async fn update_claims(
    connection: &mut Connection,
    customer: &mut Customer,
    linked: &BTreeSet<String>,
    settings: &ModelSettings,
    now: Time,
) -> Result<Vec<CustomerId>> {
    list_purchases(connection, customer).await?;
    let mut displaced = Vec::new();
    if !settings.sharing.is_limited() {
        return Ok(displaced);
    }

    for purchase in customer.live_purchases(&settings.rules, now) {
        let Some(claim) = customer.purchases.get_mut(&purchase) else {
            continue;
        };
        let claimant = if linked.contains(&purchase) {
            Claimant::Link
        } else {
            Claimant::StoredKey
        };
        if !claimant.can_change(*claim) {
            continue;
        }
        let holders = connection
            .holders(&purchase, settings.sharing.slots)
            .await?;
        let slot = match decide_claim(&customer.id, claimant, &holders, &settings.sharing, now) {
            ClaimDecision::Take { slot } => slot,
            ClaimDecision::Displace(holder) => {
                connection.vacate_slot(&purchase, holder).await?;
                displaced.push(holder.customer_id.parse()?);
                holder.slot
            }
            ClaimDecision::Refuse => {
                *claim = Claim::HeldByOthers;
                continue;
            }
        };
        connection
            .take_slot(customer.id.as_str(), &purchase, slot)
            .await?;
        *claim = Claim::Held;
    }
    Ok(displaced)
}

/// Makes the customer's rows in `purchases` match what their keys show. A claim ends with its row.
async fn list_purchases(connection: &mut Connection, customer: &mut Customer) -> Result<()> {
    let shown: BTreeSet<_> = purchase_names(customer.records()).collect();
    let id = customer.id.as_str();
    for purchase in customer.purchases.keys() {
        if !shown.contains(purchase) {
            connection.delete_purchase(id, purchase).await?;
        }
    }
    customer
        .purchases
        .retain(|purchase, _| shown.contains(purchase));
    for purchase in shown {
        if !customer.purchases.contains_key(&purchase) {
            connection.add_purchase(id, &purchase).await?;
        }
        customer.purchases.entry(purchase).or_insert(Claim::Open);
    }
    Ok(())
}

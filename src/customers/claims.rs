//! Writing a customer's claims. [`decide_claim`] says who gets one; the unique slots decide races.

use std::collections::BTreeSet;

use super::CustomerId;
use super::model::{
    Claim, ClaimDecision, Customer, Holder, ModelSettings, decide_claim, purchase_names,
};
use super::repository::parse_state;
use crate::storage::{Connection, HolderRow, Result};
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
    list_purchases(connection, customer, now).await?;
    let sharing = &settings.sharing;
    let mut displaced = Vec::new();
    if !sharing.is_limited() {
        return Ok(displaced);
    }

    for (purchase, claimant) in customer.wanted_claims(linked, &settings.rules, now) {
        let Some(claim) = customer.purchases.get_mut(&purchase) else {
            continue;
        };
        if !claimant.can_change(*claim) {
            continue;
        }
        let rows = connection.holders(&purchase, sharing.slots).await?;
        let holders = rows.iter().map(read_holder).collect::<Result<Vec<_>>>()?;
        let slot = match decide_claim(&purchase, &customer.id, claimant, &holders, sharing, now) {
            ClaimDecision::Take { slot } => slot,
            ClaimDecision::Displace { slot } => {
                for loser in rows.iter().filter(|row| row.slot == slot) {
                    connection.vacate_slot(&purchase, loser).await?;
                    displaced.push(loser.customer_id.parse()?);
                }
                slot
            }
            ClaimDecision::Refuse => {
                *claim = Claim::HeldByOthers;
                continue;
            }
        };
        let provisional_until = claimant.provisional_until(sharing, now);
        connection
            .take_slot(customer.id.as_str(), &purchase, slot, provisional_until)
            .await?;
        *claim = match provisional_until {
            Some(_) => Claim::Provisional,
            None => Claim::Held,
        };
    }
    Ok(displaced)
}

fn read_holder(row: &HolderRow) -> Result<Holder> {
    Ok(Holder {
        customer_id: row.customer_id.parse()?,
        slot: row.slot,
        is_freed: row.freed,
        provisional_until: row.provisional_until,
        used_at: row.used_at,
        state: parse_state(&row.state)?,
    })
}

/// Makes the customer's rows in `purchases` match what their keys show. A claim ends with its row.
async fn list_purchases(
    connection: &mut Connection,
    customer: &mut Customer,
    now: Time,
) -> Result<()> {
    let shown: BTreeSet<_> = purchase_names(customer.records()).collect();
    let id = customer.id.as_str();
    for (purchase, claim) in &customer.purchases {
        if shown.contains(purchase) {
            continue;
        }
        connection.delete_purchase(id, purchase).await?;
        if claim.is_held() {
            connection.wake_waiting_customers(purchase, now).await?;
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

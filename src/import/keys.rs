//! Imports keys that a studio stored, perhaps weeks ago. Whatever has happened in this service since takes priority.

use crate::checker::{CheckOptions, Reload};
use crate::customers::{CustomerId, Customers};
use crate::domain::customer::{Change, Origin};
use crate::domain::problem::Problem;
use crate::domain::store_key::{KeyKind, StoreKey};

/// For a key that is imported alone: whether its row also had a key of the other kind.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sibling {
    None,
    /// The row had the other key, but it could not be used. Entitlements that need it must not read as "owns nothing".
    Lost,
}

/// Stores all of `keys` or none. Unlike a link, this has the Store verify even the keys that no entitlement needs.
pub async fn import_keys(
    customers: &Customers,
    id: &CustomerId,
    keys: &[StoreKey],
    sibling: Sibling,
) -> Result<(), Problem> {
    let mut written = Vec::new();
    for key in keys {
        written.push(accepted_form(customers, key).await?);
    }
    if sibling == Sibling::Lost && !has_other_kind(customers, id, keys).await? {
        written.push(String::new());
    }
    let rules = customers.rules();
    let options = CheckOptions::new(&rules, Reload::WhenOld);
    let customer = customers.repository.find_to_change(id).await?;
    customers
        .ask_and_link(customer, &written, options, Origin::Import)
        .await?;
    Ok(())
}

/// Records that a row's keys were unusable, before its grant creates the customer. Otherwise the customer would seem to
/// own nothing in the Store.
pub async fn note_lost_keys(
    customers: &Customers,
    id: &CustomerId,
    kinds: &[KeyKind],
) -> Result<(), Problem> {
    let change = Change::LostKeys(kinds.into());
    customers
        .repository
        .load_and_change(id, &change, None)
        .await?;
    Ok(())
}

/// The text of `key` to link. The link itself queries a key that an entitlement needs. Any other key is renewed here,
/// which proves that the Store accepts it.
async fn accepted_form(customers: &Customers, key: &StoreKey) -> Result<String, Problem> {
    if customers.rules().uses(key.kind.source()) {
        return Ok(key.expose().to_owned());
    }
    let renewed = customers
        .store
        .renew(key)
        .await
        .map_err(|failure| failure.problem())?;
    Ok(renewed.expose().to_owned())
}

async fn has_other_kind(
    customers: &Customers,
    id: &CustomerId,
    keys: &[StoreKey],
) -> Result<bool, Problem> {
    let customer = customers.repository.find_to_change(id).await?;
    let mut stored = customer.state.keys();
    Ok(stored.any(|old| keys.iter().all(|new| new.kind != old.kind)))
}

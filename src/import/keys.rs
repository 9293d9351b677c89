//! Keys that a studio has stored, perhaps weeks ago. What has happened here since comes first.

use crate::checker::{CheckOptions, Reload};
use crate::customers::{CustomerId, Customers};
use crate::domain::customer::{Change, Origin};
use crate::domain::problem::Problem;
use crate::domain::store_key::{KeyKind, StoreKey};

/// The other kind of key, for one that comes alone.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sibling {
    None,
    /// There was one, and it could not be used. What needs it must not read as owning nothing.
    Lost,
}

/// Stores all of `keys` or none. Unlike a link, it has the Store accept those that no entitlement needs too.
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

/// For a customer whom a grant is about to create. Without this, the keys that failed would read as owning nothing.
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

/// The link queries a key that is needed. For any other, a renewal is the Store's word.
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

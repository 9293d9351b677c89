//! A customer's keys, which are sealed together in their row.

use std::sync::Arc;

use secrecy::{ExposeSecret, SecretString};

use crate::domain::customer::{Customer, LinkedKey};
use crate::domain::problem::{Code, Problem};
use crate::domain::store_key::{KeyDigest, StoreKey};
use crate::domain::time::Time;
use crate::storage::Vault;

/// Seals the customer's keys again, into `after`, if any have been added or dropped.
pub(super) fn seal(
    vault: &Vault,
    before: &Customer,
    after: &mut Customer,
    mut new: Vec<&StoreKey>,
) -> Result<(), Problem> {
    let state = &after.state;
    new.retain(|key| state.keeps_key(key.digest));
    let old = before.state.keys().map(|key| key.digest);
    let old = old.filter(|&old| before.state.keeps_key(old));
    let stays = |old: &KeyDigest| state.keeps_key(*old) && new.iter().all(|key| key.digest != *old);
    let (kept, dropped): (Vec<_>, Vec<_>) = old.partition(stays);
    if new.is_empty() && dropped.is_empty() {
        return Ok(());
    }
    let kept = unseal(vault, before, &kept)?;
    let kept = kept.iter().map(ExposeSecret::expose_secret);
    let keys: Vec<_> = kept.chain(new.iter().map(|key| key.expose())).collect();
    after.sealed_keys = Some(Arc::new(vault.seal_keys(after.id.as_str(), &keys)?));
    Ok(())
}

fn unseal(
    vault: &Vault,
    customer: &Customer,
    digests: &[KeyDigest],
) -> Result<Vec<SecretString>, Problem> {
    let (Some(sealed), [_, ..]) = (&customer.sealed_keys, digests) else {
        return Ok(Vec::new());
    };
    let mut keys = vault.open_keys(customer.id.as_str(), sealed)?;
    keys.retain(|key| digests.contains(&KeyDigest::of(key.expose_secret())));
    Ok(keys)
}

/// Decrypts those of the customer's keys that are among `digests`.
pub(super) fn open(
    vault: &Vault,
    customer: &Customer,
    digests: &[KeyDigest],
) -> Result<Vec<StoreKey>, Problem> {
    let parse =
        |key: &SecretString| StoreKey::parse(key.expose_secret()).map_err(Problem::internal);
    unseal(vault, customer, digests)?
        .iter()
        .map(parse)
        .collect()
}

/// Decrypts one key, for a call to the Store about a purchase. Fails if the key is dead or damaged.
pub fn open_live_key(
    vault: &Vault,
    customer: &Customer,
    key: &LinkedKey,
    now: Time,
) -> Result<StoreKey, Problem> {
    if key.is_dead(now) {
        return Err(key.kind.expired(key.dies_at));
    }
    let lost = || Code::KeyMissing.because("The stored key is damaged. Link the customer again.");
    open(vault, customer, &[key.digest])?.pop().ok_or_else(lost)
}

//! A customer's Store accounts as support sees them, each with its keys and purchases.

use std::collections::HashSet;

use serde::Serialize;
use smol_str::SmolStr;
use utoipa::ToSchema;

use crate::domain::customer::{Account, Claim, Customer, LinkedKey};
use crate::domain::store_key::KeyKind;
use crate::domain::time::Time;
use crate::domain::verdict::{Record, Rulebook, Source, Status, Terms};

#[derive(Serialize, ToSchema)]
#[schema(as = Account)]
pub struct AccountView {
    /// This service's id for the account, among the customer's accounts.
    #[schema(value_type = String, example = "3fa94c0b7d12")]
    pub account_id: SmolStr,
    /// When the account was last linked.
    pub linked_at: Time,
    /// The kinds of key for which this is the most recently linked account. Reading the customer counts as use of this
    /// account's purchases only for these kinds.
    pub linked_last: Vec<KeyKind>,
    pub keys: Vec<KeyView>,
    pub purchases: Vec<PurchaseView>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = AccountPurchase)]
pub struct PurchaseView {
    pub source: Source,
    #[schema(value_type = String)]
    pub product_id: SmolStr,
    #[schema(required, value_type = Option<String>)]
    pub purchase_id: Option<SmolStr>,
    #[schema(required)]
    pub period_end: Option<Time>,
    /// The purchase's own status, regardless of who holds the claim on it. Null if the record cannot be read.
    #[schema(required)]
    pub status: Option<Status>,
    /// This customer's claim on the purchase. Null if they have none, and are not waiting for one.
    #[schema(required)]
    pub claim: Option<Claim>,
    /// Whether any entitlement lists this product.
    #[serde(skip)]
    pub is_listed: bool,
    /// Whether the subscription ended because its payment never came.
    #[serde(skip)]
    pub payment_failed: bool,
}

#[derive(Serialize, ToSchema)]
#[schema(as = StoredKey)]
pub struct KeyView {
    pub kind: KeyKind,
    pub linked_at: Time,
    pub issued_at: Time,
    pub expires_at: Time,
    pub dead: bool,
    /// When the Store last returned this key's records. Null for a key that no entitlement has needed yet.
    #[schema(required)]
    pub checked_at: Option<Time>,
    #[schema(required)]
    pub failing_since: Option<Time>,
    #[schema(required)]
    pub rejected_since: Option<Time>,
}

impl AccountView {
    pub(super) fn new(account: &Account, customer: &Customer, rules: &Rulebook, now: Time) -> Self {
        let mut linked_last = KeyKind::ALL.to_vec();
        linked_last.retain(|&kind| customer.state.is_linked_last(account, kind));

        let mut purchases = Vec::new();
        let mut seen = HashSet::new();
        // Newest key first, so that its record is used if two keys show the same purchase.
        for key in account.keys.iter().rev() {
            for record in key.records() {
                if seen.insert((&record.purchase_id, &record.product_id)) {
                    purchases.push(PurchaseView::new(record, key, customer, rules, now));
                }
            }
        }
        Self {
            account_id: account.id.0.clone(),
            linked_at: account.last_linked_at(),
            linked_last,
            keys: account
                .keys
                .iter()
                .map(|key| KeyView::new(key, now))
                .collect(),
            purchases,
        }
    }
}

impl PurchaseView {
    fn new(
        record: &Record,
        key: &LinkedKey,
        customer: &Customer,
        rules: &Rulebook,
        now: Time,
    ) -> Self {
        let checked_at = key.checked_at().unwrap_or(now);
        let standing = record.standing(&rules.policy, checked_at, now);
        Self {
            source: key.kind.source(),
            product_id: record.product_id.clone(),
            purchase_id: record.purchase_id.clone(),
            period_end: record.end.and_then(Time::finite),
            status: standing.ok().map(|standing| standing.status),
            claim: customer.claim_on(record),
            is_listed: rules.is_configured(key.kind.source(), record),
            payment_failed: matches!(record.terms, Terms::Subscription(terms) if terms.payment_failed),
        }
    }
}

impl KeyView {
    pub(super) fn new(key: &LinkedKey, now: Time) -> Self {
        Self {
            kind: key.kind,
            linked_at: key.linked_at.0,
            issued_at: key.issued_at,
            expires_at: key.dies_at,
            dead: key.is_dead(now),
            checked_at: key.checked_at().filter(|_| key.is_accepted()),
            failing_since: key.failing_since,
            rejected_since: key.rejected_since,
        }
    }
}

//! What the Store says of one purchase, reduced to the fields that a verdict depends on.
//!
//! Records are stored as they serialise here, so a field may be added (with a default) but not renamed.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};
use smol_str::SmolStr;

use crate::domain::time::Time;

/// Where a record comes from.
// The order of the variants breaks ties between records.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    Deserialize,
    strum::VariantArray,
    utoipa::ToSchema,
)]
#[serde(rename_all = "snake_case")]
pub enum Source {
    Product,
    Subscription,
    Grant,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Record {
    /// The product's Store ID, or empty if the Store gave none. A grant has its entitlement's name here.
    pub product_id: SmolStr,
    /// The SKU's id. An empty one matches any SKU.
    pub sku_id: SmolStr,
    pub purchase_id: Option<SmolStr>,
    /// Other ids by which a refund or a player may name the purchase: its subscription's id and its order's.
    /// A consumable may have the id of its item instead.
    #[serde(default, skip_serializing_if = "<[_]>::is_empty")]
    pub other_ids: Box<[SmolStr]>,
    pub start: Option<Time>,
    /// The Store's `expirationTime` or `endDate`, or the end of a grant's paid period.
    pub end: Option<Time>,
    pub trial: bool,
    pub terms: Terms,
}

/// The fields that are particular to each kind of record.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Terms {
    Subscription(Subscription),
    Product(Product),
    Grant(Box<GrantTerms>),
    /// A record whose `field` is missing, unknown or cannot be parsed. After `ends` it simply counts as expired.
    Unreadable {
        field: Box<str>,
        ends: Option<Time>,
    },
}

/// The terms of a grant. Access lasts until `until`, while the record's own `end` is the end of the paid period.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct GrantTerms {
    pub name: Option<SmolStr>,
    pub until: Option<Time>,
    pub will_renew: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Subscription {
    pub state: SubscriptionState,
    pub auto_renew: bool,
    pub grace_end: Option<Time>,
    /// The subscription has ended because its payment never came.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub payment_failed: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SubscriptionState {
    Active,
    InDunning,
    Perpetual,
    Ended,
    Canceled,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Product {
    pub state: ProductState,
    pub kind: ProductKind,
    /// The product is held through something else that can end, such as Game Pass.
    pub borrowed: bool,
    /// A consumable with nothing left.
    pub spent: bool,
    pub trial_seconds_left: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ProductState {
    Active,
    Expired,
    Revoked,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ProductKind {
    Durable,
    /// The Store keeps the balance.
    Consumable,
    /// The publisher keeps the balance.
    UnmanagedConsumable,
}

impl Record {
    /// Access to `entitlement` without a purchase.
    pub fn grant(entitlement: &SmolStr, period_end: Option<Time>, terms: GrantTerms) -> Self {
        Self {
            product_id: entitlement.clone(),
            sku_id: SmolStr::default(),
            purchase_id: None,
            other_ids: Box::default(),
            start: None,
            end: period_end,
            trial: false,
            terms: Terms::Grant(Box::new(terms)),
        }
    }

    pub fn grant_name(&self) -> Option<&SmolStr> {
        match &self.terms {
            Terms::Grant(terms) => terms.name.as_ref(),
            _ => None,
        }
    }

    /// Whether both records are of one purchase. A record without a purchase id is compared by its product id.
    pub fn is_same_purchase_as(&self, other: &Self) -> bool {
        let [own, others] =
            [self, other].map(|it| it.purchase_id.as_ref().unwrap_or(&it.product_id));
        own.eq_ignore_ascii_case(others)
    }

    pub fn is_unreadable(&self) -> bool {
        matches!(self.terms, Terms::Unreadable { .. })
    }

    pub fn is_spent(&self) -> bool {
        matches!(self.terms, Terms::Product(Product { spent: true, .. }))
    }
}

/// Orders product ids whatever their case.
pub(super) fn compare_products(one: &str, other: &str) -> Ordering {
    let one = one.bytes().map(|byte| byte.to_ascii_uppercase());
    one.cmp(other.bytes().map(|byte| byte.to_ascii_uppercase()))
}

/// The items for `product_id`, found by binary search. `sorted` must be in the order of `compare_products`.
pub(super) fn with_product<'a, T>(
    sorted: &'a [T],
    product_id: &str,
    id_of: fn(&T) -> &str,
) -> &'a [T] {
    let order = |item: &T| compare_products(id_of(item), product_id);
    let start = sorted.partition_point(|item| order(item).is_lt());
    let rest = sorted.get(start..).unwrap_or_default();
    let count = rest.iter().take_while(|item| order(item).is_eq()).count();
    rest.get(..count).unwrap_or_default()
}

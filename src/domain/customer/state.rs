//! What is stored of a customer, as one JSON document.
//!
//! Every release must read what earlier ones wrote: a field may be added, with a default, but not renamed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use smol_str::SmolStr;

use super::{CustomerId, Marks};
use crate::domain::store_key::{KeyDigest, KeyKind};
use crate::domain::time::{Moment, Time};
use crate::domain::verdict::{Snapshot, Verdict};

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct State {
    /// A name that support can find the customer by.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub label: Option<String>,
    /// The ids that have been merged into this customer, and now refer to them.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub former_ids: BTreeSet<CustomerId>,
    /// The hashes by which a guest is found. Empty for other customers.
    #[serde(skip_serializing_if = "Marks::is_empty")]
    pub marks: Marks,
    /// The customer's Store accounts. The one that was linked longest ago comes first.
    pub accounts: Vec<Account>,
    /// The kinds of key that the latest links should have brought, and did not.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub missing_keys: Vec<MissingKey>,
    /// The customer's claims, by purchase name.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub slots: BTreeMap<String, Slot>,
    /// The purchases that support has freed from this customer, and that another has taken since.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub freed_purchases: BTreeSet<String>,
    pub grants: Vec<Grant>,
    /// The verdict that was last announced for each entitlement.
    pub announced: BTreeMap<SmolStr, Announcement>,
    /// Set if this state was rebuilt from a damaged one, whose announcements are lost.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mended: Option<Box<Mending>>,
    /// When the customer will be allowed a full burst of events again. See `pace`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pace: Option<Moment>,
    /// When a refund, an action or two answers that disagree last gave reason to ask the Store again.
    #[serde(rename = "cued_at", skip_serializing_if = "Option::is_none")]
    pub requery_at: Option<Moment>,
    /// When a job last looked at this customer.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub attempted_at: Option<Moment>,
}

/// One Store user.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Account {
    pub id: AccountId,
    /// One key of each kind. An older key stays too, earlier in the list, until the Store has accepted the newer one.
    pub keys: Vec<LinkedKey>,
}

/// What is known of a linked key. The key itself is encrypted and stored apart.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct LinkedKey {
    pub digest: KeyDigest,
    pub kind: KeyKind,
    /// When the key was first linked. A renewal keeps this time, so it also tells one link from another.
    pub linked_at: Moment,
    /// When the key was last linked again, or linked in place of another key of its Store account.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub relinked_at: Option<Moment>,
    /// The customer's last use before a newer key of its kind was linked.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub used_until: Option<Moment>,
    pub issued_at: Time,
    /// When the key stops working: at its `exp`, or earlier if the Store has rejected it for too long or it is lost.
    #[serde(rename = "expires_at")]
    pub dies_at: Time,
    /// The key's records. `None` once a dead key's records are too old, and the key itself is then deleted too.
    pub snapshot: Option<Arc<Snapshot>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub renewed_at: Option<Moment>,
    /// Since when every query has failed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub failing_since: Option<Time>,
    /// Since when every query has given `key_rejected`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rejected_since: Option<Time>,
    /// Since when no answer has been wholly readable.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unreadable_since: Option<Time>,
    /// `keys.expired` has been announced for this key.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub death_announced: bool,
}

/// Our name for one Store account among a customer's. The Store gives none that can be trusted.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct AccountId(pub SmolStr);

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct MissingKey {
    pub kind: KeyKind,
    pub cause: MissingBecause,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum MissingBecause {
    /// The link had an empty key, since Windows failed to make it.
    SentEmpty,
    /// The link had only a kind of key that no entitlement needs, or an import could not use this one.
    NotSent,
}

/// When a damaged state was repaired, and which claims it had.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Mending {
    pub at: Moment,
    /// The claims of the damaged state, which the customer takes back once their keys show the purchase.
    /// Only the hash of each purchase's name is known, in hex.
    pub claims: BTreeSet<String>,
}

/// One of a purchase's `sharing.max_customers` places.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Slot {
    pub number: i64,
    /// Set if a read or a job took the slot. Until this time, another customer's link can take it over.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub provisional_until: Option<Moment>,
    /// An admin has freed the slot. The customer keeps it only until someone else wants it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_freed: bool,
    /// When support gave the slot to this customer, which counts as a use of the purchase.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub given_at: Option<Moment>,
}

/// Access without a purchase.
#[derive(Clone, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
#[schema(as = NamedGrant)]
pub struct Grant {
    /// The name of the grant's source, such as a web shop.
    /// A customer can have several grants of one entitlement under different names.
    #[schema(required, value_type = String, example = "stripe")]
    pub name: Option<SmolStr>,
    /// The entitlement that is granted. A renamed entitlement is listed under each of its names.
    #[schema(value_type = Vec<String>)]
    pub entitlements: BTreeSet<SmolStr>,
    #[schema(required)]
    pub version: Option<i64>,
    pub changed_at: Time,
    /// The period that is granted. Null once the grant has been deleted, though its version is still kept.
    #[schema(required)]
    pub period: Option<GrantedPeriod>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct GrantedPeriod {
    #[serde(rename = "grant")]
    pub details: GrantDetails,
    #[schema(required)]
    pub period_end: Option<Time>,
    pub will_renew: bool,
}

/// Until when a grant lasts, and who gave it and why.
#[derive(Clone, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
#[schema(as = Grant)]
pub struct GrantDetails {
    #[schema(required)]
    pub until: Option<Time>,
    pub reason: String,
    pub granted_by: String,
    pub granted_at: Time,
}

impl From<GrantDetails> for GrantedPeriod {
    fn from(details: GrantDetails) -> Self {
        Self {
            details,
            period_end: None,
            will_renew: false,
        }
    }
}

/// What was last announced about one entitlement.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Announcement {
    /// Boxed, since a map sets aside room for 11 values even when it holds one.
    pub verdict: Box<Verdict>,
    /// `entitlement.unconfirmed` has been announced since this verdict was.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub unconfirmed: bool,
    /// The event gave no `entitled_until`, since the verdict's was only an estimate.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_no_end: bool,
    /// If a grant decides the verdict, the lists that the customer's purchases alone would put them in. See `groups`.
    #[serde(default, skip_serializing_if = "<[_]>::is_empty")]
    pub behind_grant: Box<[SmolStr]>,
}

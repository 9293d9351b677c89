//! The products that an entitlement names.

use std::fmt;
use std::ops::Deref;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use smol_str::{SmolStr, StrExt};

use super::Record;
use super::record::with_product;

/// Up to this many listings, a scan is quicker than a binary search.
const SHORT_LIST: usize = 8;

/// `PRODUCT` or `PRODUCT/SKU`, in upper case.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Listing {
    pub product_id: SmolStr,
    pub sku_id: Option<SmolStr>,
}

impl Listing {
    /// Whether the listing looks like a Store ID, and not like a product ID that the publisher chose.
    pub fn is_store_id(&self) -> bool {
        let id = &self.product_id;
        let is_word =
            id.contains(['A', 'E', 'I', 'O', 'U']) && !id.starts_with(|c: char| c.is_ascii_digit());
        id.len() == 12 && !is_word && self.sku_id.as_ref().is_none_or(|sku| sku.len() == 4)
    }

    pub fn matches(&self, record: &Record) -> bool {
        let sku_matches =
            |sku: &SmolStr| record.sku_id.is_empty() || sku.eq_ignore_ascii_case(&record.sku_id);
        self.product_id.eq_ignore_ascii_case(&record.product_id)
            && self.sku_id.as_ref().is_none_or(sku_matches)
    }
}

impl FromStr for Listing {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let id = |part: &str| {
            if (1..=64).contains(&part.len())
                && part.bytes().all(|byte| byte.is_ascii_alphanumeric())
            {
                Ok(part.to_ascii_uppercase_smolstr())
            } else {
                Err(format!(
                    "expected a Store ID such as 9NBLGGH52Q8X or 9NBLGGH52Q8X/0024, found {text:?}"
                ))
            }
        };
        Ok(match text.split_once('/') {
            Some((product, sku)) => Self {
                product_id: id(product)?,
                sku_id: Some(id(sku)?),
            },
            None => Self {
                product_id: id(text)?,
                sku_id: None,
            },
        })
    }
}

impl fmt::Display for Listing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.sku_id {
            Some(sku) => write!(f, "{}/{sku}", self.product_id),
            None => f.write_str(&self.product_id),
        }
    }
}

/// A sorted list of listings, so that a long one allows a binary search.
#[derive(Clone, Debug, Default)]
pub struct Listings(Vec<Listing>);

impl Listings {
    pub fn matches(&self, record: &Record) -> bool {
        let likely = if self.0.len() <= SHORT_LIST {
            &self.0
        } else {
            with_product(&self.0, &record.product_id, |listing| &listing.product_id)
        };
        likely.iter().any(|listing| listing.matches(record))
    }

    /// The distinct product ids in the list.
    pub fn product_ids(&self) -> impl Iterator<Item = &SmolStr> {
        let groups = self.chunk_by(|one, other| one.product_id == other.product_id);
        groups.filter_map(|group| Some(&group.first()?.product_id))
    }
}

impl FromIterator<Listing> for Listings {
    fn from_iter<I: IntoIterator<Item = Listing>>(listings: I) -> Self {
        let mut listings = Vec::from_iter(listings);
        listings.sort();
        listings.dedup();
        Self(listings)
    }
}

impl Deref for Listings {
    type Target = [Listing];

    fn deref(&self) -> &[Listing] {
        &self.0
    }
}

//! The records of one answer, arranged so that those of one entitlement can be found without scanning them all.

use std::ops::Deref;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::record::{compare_products, with_product};
use super::{Entitlement, Record, Source};

/// Up to this many records stay in the Store's order, and are simply scanned.
const FEW: usize = 32;

/// The records of one answer. They are stored as a plain list.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Records {
    /// Sorted by product id, if there are more than `FEW`.
    all: Box<[Record]>,
    has_unreadable: bool,
}

impl Records {
    pub fn has_unreadable(&self) -> bool {
        self.has_unreadable
    }

    /// Every record that may bear on `entitlement`. If there are only a few records, it returns them all.
    pub fn candidates_for<'a>(
        &'a self,
        entitlement: &Entitlement,
        source: Source,
    ) -> impl Iterator<Item = &'a Record> + use<'a> {
        let mut few: &[Record] = &[];
        let mut by_product = Vec::new();
        if self.all.len() <= FEW {
            few = &self.all;
        } else {
            // A record without a product id could be of any product.
            by_product.push(self.of_product(""));
            for id in entitlement.product_ids(source) {
                by_product.push(self.of_product(id));
            }
        }
        few.iter().chain(by_product.into_iter().flatten())
    }

    fn of_product(&self, product_id: &str) -> &[Record] {
        with_product(&self.all, product_id, |record| &record.product_id)
    }
}

impl FromIterator<Record> for Records {
    fn from_iter<I: IntoIterator<Item = Record>>(records: I) -> Self {
        let mut all = Box::from_iter(records);
        if all.len() > FEW {
            all.sort_by(|one, other| compare_products(&one.product_id, &other.product_id));
        }
        Self {
            has_unreadable: all.iter().any(Record::is_unreadable),
            all,
        }
    }
}

impl Deref for Records {
    type Target = [Record];

    fn deref(&self) -> &[Record] {
        &self.all
    }
}

impl<'a> IntoIterator for &'a Records {
    type Item = &'a Record;
    type IntoIter = std::slice::Iter<'a, Record>;

    fn into_iter(self) -> Self::IntoIter {
        self.all.iter()
    }
}

impl Serialize for Records {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.all.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Records {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Vec::deserialize(deserializer).map(Self::from_iter)
    }
}

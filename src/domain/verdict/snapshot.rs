//! The records of one key, as the Store last gave them.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{QueryScope, Record, Records};
use crate::domain::time::{self, Time};

/// Stored as it serialises here.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    /// When the latest query began, by the clock of the replica that sent it.
    #[serde(with = "time::as_millis")]
    pub asked_at: Time,
    #[serde(with = "time::as_millis")]
    pub checked_at: Time,
    pub scope: QueryScope,
    pub records: Records,
    /// Earlier queries, under settings that named other products. What only they asked for is still in `records`.
    #[serde(default, skip_serializing_if = "<[_]>::is_empty")]
    pub also_asked: Box<[EarlierQuery]>,
    /// The last answer that was wholly readable, kept while this one is not.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub earlier: Option<Arc<Snapshot>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct EarlierQuery {
    /// As in [`QueryScope::products`].
    pub products: u32,
    #[serde(with = "time::as_millis")]
    pub checked_at: Time,
}

impl Snapshot {
    /// Records that need no query, as known at `now`.
    pub fn at(now: Time, records: impl IntoIterator<Item = Record>) -> Self {
        Self {
            asked_at: now,
            checked_at: now,
            scope: QueryScope::default(),
            records: records.into_iter().collect(),
            also_asked: Box::default(),
            earlier: None,
        }
    }

    /// For a key that the Store has not seen. It is of no app or sandbox, so every release takes it as no records.
    pub fn never_asked() -> Self {
        Self::at(Time::EARLIEST, [])
    }

    /// This answer, and then the last readable one if that is kept.
    pub fn with_earlier(&self) -> impl Iterator<Item = &Self> {
        std::iter::once(self).chain(self.earlier.as_deref())
    }

    pub fn all_records(&self) -> impl Iterator<Item = &Record> {
        self.with_earlier().flat_map(|snapshot| &snapshot.records)
    }

    /// An estimate of the memory that it takes.
    pub fn bytes(&self) -> usize {
        let records = self.all_records();
        self.with_earlier().count() * size_of::<Self>() + records.map(record_bytes).sum::<usize>()
    }

    /// Every query that the records come from, the latest first.
    pub fn queries(&self) -> impl Iterator<Item = EarlierQuery> {
        let latest = EarlierQuery {
            products: self.scope.products,
            checked_at: self.checked_at,
        };
        std::iter::once(latest).chain(self.also_asked.iter().copied())
    }

    /// When the Store last answered for all that `scope` asks.
    pub fn checked_for(&self, scope: QueryScope) -> Option<Time> {
        let matching = self
            .queries()
            .filter(|query| self.scope.realm == scope.realm && query.products == scope.products);
        matching.map(|query| query.checked_at).max()
    }

    /// This snapshot, noting that a query for one of the `wider` lists has answered for `own` too. `None` if that
    /// adds nothing.
    pub fn narrowed_to(&self, own: QueryScope, wider: &[u32]) -> Option<Self> {
        let covering = self
            .queries()
            .filter(|query| wider.contains(&query.products));
        let checked_at = covering.map(|query| query.checked_at).max()?;
        if self.scope.products == own.products || self.checked_for(own) >= Some(checked_at) {
            return None;
        }
        let mut also_asked = vec![EarlierQuery {
            products: own.products,
            checked_at,
        }];
        also_asked.extend(
            self.also_asked
                .iter()
                .filter(|query| query.products != own.products),
        );
        Some(Self {
            also_asked: also_asked.into(),
            ..self.clone()
        })
    }
}

fn record_bytes(record: &Record) -> usize {
    let ids = [&record.product_id, &record.sku_id]
        .into_iter()
        .chain(&record.purchase_id)
        .chain(&record.other_ids);
    let on_heap: usize = ids
        .filter(|id| id.is_heap_allocated())
        .map(|id| id.len() + 32)
        .sum();
    size_of::<Record>() + on_heap
}

/// A digest of some records, in whatever order. It is never stored.
///
/// A query notes the digest of what was stored when it began. If that is still stored when it ends, its answer is
/// the newer, whatever any clock says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RecordsDigest(u64);

impl RecordsDigest {
    pub fn of<'a>(records: impl IntoIterator<Item = &'a Record>) -> Self {
        let mut sum = 0_u64;
        for record in records {
            let mut hasher = DefaultHasher::new();
            record.hash(&mut hasher);
            sum = sum.wrapping_add(hasher.finish());
        }
        Self(sum)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wider_query_answers_for_a_narrower_list_unless_that_has_a_later_answer() {
        let scope = |products| QueryScope {
            products,
            ..QueryScope::default()
        };
        let [early, late] = [1, 2].map(Time::from_seconds);
        let snapshot = |latest, earlier| Snapshot {
            scope: scope(latest),
            also_asked: [EarlierQuery {
                products: earlier,
                checked_at: early,
            }]
            .into(),
            ..Snapshot::at(late, [])
        };
        let (own, wider) = (1, 2);
        let narrowed = snapshot(wider, own).narrowed_to(scope(own), &[wider]);
        assert_eq!(narrowed.unwrap().checked_for(scope(own)), Some(late));
        assert_eq!(snapshot(own, wider).narrowed_to(scope(own), &[wider]), None);

        let mut asked_since = snapshot(3, wider);
        let own_query = EarlierQuery {
            products: own,
            checked_at: late,
        };
        asked_since.also_asked = [own_query, asked_since.also_asked[0]].into();
        assert_eq!(asked_since.narrowed_to(scope(own), &[wider]), None);
    }
}

//! The records of one key, as the Store last gave them.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{QueryScope, Record, Records};
use crate::domain::time::{self, Time};

/// The records of one answer of the Store, with its times. A snapshot is stored as it serialises here.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    /// When the latest query began, by the clock of the replica that sent it.
    #[serde(with = "time::as_millis")]
    pub asked_at: Time,
    /// When the Store answered.
    #[serde(with = "time::as_millis")]
    pub checked_at: Time,
    pub scope: QueryScope,
    pub records: Records,
    /// The last answer that was wholly readable, kept while this one has unreadable records.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub earlier: Option<Arc<Snapshot>>,
}

impl Snapshot {
    /// A snapshot of records that need no query, such as grants, dated `now`.
    pub fn at(now: Time, records: impl IntoIterator<Item = Record>) -> Self {
        Self {
            asked_at: now,
            checked_at: now,
            scope: QueryScope::default(),
            records: records.into_iter().collect(),
            earlier: None,
        }
    }

    /// The snapshot of a key that the Store has not seen. It is of no app or sandbox, so every release ignores it.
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

    /// An estimate of the memory that the snapshot takes.
    pub fn bytes(&self) -> usize {
        let records = self.all_records();
        self.with_earlier().count() * size_of::<Self>() + records.map(record_bytes).sum::<usize>()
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

/// A digest of some records, which does not depend on their order. It is never stored.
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

//! Who has which slot of a purchase.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use crate::domain::customer::{CustomerId, Slot, State};
use crate::storage::connection::{Arg, args};
use crate::storage::{Connection, Result};
use crate::text::short_hash;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct ClaimRow {
    purchase: Vec<u8>,
    slot: i64,
    is_freed: bool,
}

impl ClaimRow {
    pub fn all_of(state: &State) -> BTreeSet<Self> {
        let rows = state.slots.iter().map(|(purchase, slot)| Self {
            purchase: short_hash(purchase),
            slot: slot.number,
            is_freed: slot.is_freed,
        });
        rows.collect()
    }
}

/// Which of a purchase's holders are meant.
#[derive(Clone, Copy)]
pub enum Holders {
    All,
    NotFreed,
}

const COLUMNS: &str = "purchase, slot, freed, customer_id";

fn cells<'a>(rows: &[(&'a str, &'a ClaimRow)]) -> Vec<Arg<'a>> {
    let mut cells = Vec::new();
    for &(id, row) in rows {
        let freed = i64::from(row.is_freed);
        cells.extend(args![row.purchase.as_slice(), row.slot, freed, id]);
    }
    cells
}

impl Connection {
    pub(super) async fn add_claims(&mut self, rows: &[(&str, &ClaimRow)]) -> Result<()> {
        self.insert_rows("claims", COLUMNS, &cells(rows), "").await
    }

    pub(super) async fn delete_claims(&mut self, rows: &[(&str, &ClaimRow)]) -> Result<()> {
        self.delete_rows("claims", COLUMNS, &cells(rows)).await
    }

    /// The customer's slot in each of `purchases`, read from the table `claims`. For a customer whose state is damaged.
    pub async fn slots_of(
        &mut self,
        id: &CustomerId,
        purchases: &[&str],
    ) -> Result<BTreeMap<String, Slot>> {
        let mut slots = BTreeMap::new();
        for &purchase in purchases {
            let sql = "SELECT slot FROM claims WHERE purchase = $1 AND customer_id = $2";
            if let Some(number) = self
                .integer(sql, args![&*short_hash(purchase), id.as_str()])
                .await?
            {
                slots.insert(
                    purchase.to_owned(),
                    Slot {
                        number,
                        ..Slot::default()
                    },
                );
            }
        }
        Ok(slots)
    }

    /// The customers who hold the first `slots` slots of each purchase, by the purchase's name.
    pub async fn holders(
        &mut self,
        which: Holders,
        purchases: &[&str],
        slots: i64,
    ) -> Result<BTreeMap<String, Vec<CustomerId>>> {
        let names: HashMap<_, _> = purchases.iter().map(|&it| (short_hash(it), it)).collect();
        let hashes: Vec<_> = names.keys().map(Vec::as_slice).collect();
        let filter = match which {
            Holders::All => "",
            Holders::NotFreed => "AND freed = 0",
        };
        let sql = format!(
            "SELECT purchase, customer_id FROM claims WHERE slot < {slots} {filter} AND purchase IN"
        );
        let mut holders: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for (hash, id) in self.fetch_in::<(Vec<u8>, String)>(&sql, &hashes).await? {
            let name = names.get(&hash).copied().unwrap_or_default();
            holders
                .entry(name.to_owned())
                .or_default()
                .push(id.parse()?);
        }
        Ok(holders)
    }
}

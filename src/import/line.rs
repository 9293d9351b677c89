//! One line of a file, whatever its format.

use std::collections::HashMap;

use strum::VariantArray;

use crate::text;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::Display, VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum Column {
    CustomerId,
    Label,
    PurchaseKey,
    CollectionsKey,
    Entitlement,
    Until,
    Reason,
}

impl Column {
    /// `Customer ID` and `customerId` are `customer_id` too. A name is never passed over: `untill` would grant for ever.
    pub fn named(name: &str) -> Result<Self, String> {
        let letters = |name: &str| {
            text::trim(name)
                .replace(['_', ' ', '-'], "")
                .to_ascii_lowercase()
        };
        let found = Self::VARIANTS
            .iter()
            .find(|known| letters(&known.to_string()) == letters(name));
        found.copied().ok_or_else(|| {
            let known: Vec<_> = Self::VARIANTS.iter().map(Self::to_string).collect();
            // Only its start, since a file without a heading has a key here.
            format!(
                "unknown column {:?}; expected some of {}",
                text::excerpt(name, 24),
                known.join(", ")
            )
        })
    }
}

/// Those that are not empty.
pub type Cells = HashMap<Column, String>;

pub struct Line {
    /// From 1, as an editor counts.
    pub number: u64,
    pub cells: Result<Cells, String>,
}

/// An error ends the file: what follows cannot be read.
pub type Lines = Box<dyn Iterator<Item = anyhow::Result<Line>>>;

/// The decoder leaves this mark for UTF-16 that it cannot read.
pub fn require_text(bytes: &[u8]) -> Result<&str, String> {
    let text = str::from_utf8(bytes)
        .ok()
        .filter(|text| !text.contains(char::REPLACEMENT_CHARACTER));
    text.ok_or_else(|| "it is not UTF-8; in Excel, save the file as \"CSV UTF-8\"".into())
}

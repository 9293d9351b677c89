//! One line of a file, whatever its format.

use std::collections::HashMap;

use super::columns::Column;
use crate::text;

/// How databases, their consoles, pandas and JavaScript write a missing value.
const NOTHING: [&str; 15] = [
    "NULL",
    "null",
    "\\N",
    "(NULL)",
    "(null)",
    "<NULL>",
    "<null>",
    "[NULL]",
    "[null]",
    "None",
    "NaN",
    "nan",
    "NaT",
    "<NA>",
    "undefined",
];

/// Two keys of the largest size take half of it.
pub const LONGEST_LINE: usize = 64 * 1024;

/// Those that are not empty.
pub type Cells = HashMap<Column, String>;

pub struct Line {
    /// From 1, as an editor counts.
    pub number: u64,
    pub cells: Result<Cells, String>,
}

/// An error ends the file: what follows cannot be read.
pub type Lines = Box<dyn Iterator<Item = anyhow::Result<Line>>>;

/// `None` for an empty cell, however the exporting tool spells one.
pub fn content(cell: &str) -> Option<&str> {
    Some(text::trim(cell)).filter(|cell| !cell.is_empty() && !NOTHING.contains(cell))
}

/// The decoder leaves this mark for UTF-16 that it cannot read.
pub fn require_text(bytes: &[u8]) -> Result<&str, String> {
    let text = str::from_utf8(bytes)
        .ok()
        .filter(|text| !text.contains(char::REPLACEMENT_CHARACTER));
    text.ok_or_else(|| "it is not UTF-8; in Excel, save the file as \"CSV UTF-8\"".into())
}

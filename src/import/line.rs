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

/// The longest line allowed, in bytes. Two keys of the largest size take half of it.
pub const LONGEST_LINE: usize = 64 * 1024;

/// A line's non-empty cells, by column.
pub type Cells = HashMap<Column, String>;

pub struct Line {
    /// The line's number, counted from 1 as in an editor.
    pub number: u64,
    pub cells: Result<Cells, String>,
}

/// The lines of a file. An error ends the file, since what follows cannot be read.
pub type Lines = Box<dyn Iterator<Item = anyhow::Result<Line>>>;

/// A cell's trimmed text, or `None` if it is empty, however the exporting tool spells that.
pub fn content(cell: &str) -> Option<&str> {
    Some(text::trim(cell)).filter(|cell| !cell.is_empty() && !NOTHING.contains(cell))
}

/// Reads `bytes` as UTF-8. Also refuses the replacement character, which the decoder leaves for invalid UTF-16.
pub fn require_text(bytes: &[u8]) -> Result<&str, String> {
    let text = str::from_utf8(bytes)
        .ok()
        .filter(|text| !text.contains(char::REPLACEMENT_CHARACTER));
    text.ok_or_else(|| "it is not UTF-8; in Excel, save the file as \"CSV UTF-8\"".into())
}

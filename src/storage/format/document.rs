//! A customer's state as compressed JSON: an array of the format's number and the state.

use anyhow::ensure;

pub use super::compression::compress;
use super::compression::expand;
use super::earlier::EarlierState;
use crate::domain::customer::State;

/// The number of this release's storage format. A release that stores what this one would misread or drop must increase
/// it.
pub const FORMAT: i64 = 4;

pub fn decode(document: &[u8]) -> anyhow::Result<State> {
    let json = String::from_utf8(expand(document)?)?;
    if json.starts_with('{') {
        return Ok(serde_json::from_str::<EarlierState>(&json)?.into());
    }
    let (format, state): (i64, State) = serde_json::from_str(&json)?;
    ensure!(format == FORMAT, "it is in format {format}");
    Ok(state)
}

pub fn encode(state: &State) -> anyhow::Result<Vec<u8>> {
    Ok(compress(&serde_json::to_vec(&(FORMAT, state))?)?)
}

//! Flags and whole numbers as other people's software writes them: `True` from Python and C#, `3600.0` from Godot.

use serde::de::{Deserialize, Deserializer, Error};
use serde_json::Value;

/// For `deserialize_with`.
pub fn flag<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<bool>, D::Error> {
    match as_text(deserializer)?
        .map(|text| text.to_ascii_lowercase())
        .as_deref()
    {
        None => Ok(None),
        Some("true") => Ok(Some(true)),
        Some("false") => Ok(Some(false)),
        _ => Err(D::Error::custom("expected true or false")),
    }
}

/// For `deserialize_with`.
pub fn whole<'de, D: Deserializer<'de>, T: TryFrom<i64>>(
    deserializer: D,
) -> Result<Option<T>, D::Error> {
    let Some(text) = as_text(deserializer)? else {
        return Ok(None);
    };
    let number = text
        .parse()
        .ok()
        .filter(|number: &f64| number.fract() == 0.0);
    let number =
        number.ok_or_else(|| D::Error::custom("expected a whole number, without a unit"))?;
    let in_range = T::try_from(number as i64)
        .map_err(|_| D::Error::custom("expected a whole number within its range"))?;
    Ok(Some(in_range))
}

fn as_text<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<String>, D::Error> {
    Ok(match Value::deserialize(deserializer)? {
        Value::Null => None,
        Value::String(text) => Some(text),
        other => Some(other.to_string()),
    })
}

//! Flags and whole numbers as other people's software writes them: `True` from Python and C#, `3600.0` from Godot.

use serde::de::{Deserializer, Error};

use crate::text::scalar_as_text;

/// For `deserialize_with`: reads true or false, as a boolean or as text in any letter case.
pub fn flag<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<bool>, D::Error> {
    match scalar_as_text(deserializer)?
        .map(|text| text.to_ascii_lowercase())
        .as_deref()
    {
        None => Ok(None),
        Some("true") => Ok(Some(true)),
        Some("false") => Ok(Some(false)),
        _ => Err(D::Error::custom("expected true or false")),
    }
}

/// For `deserialize_with`: reads a whole number, even if it is written as text or as `3600.0`.
pub fn whole<'de, D: Deserializer<'de>, T: TryFrom<i64>>(
    deserializer: D,
) -> Result<Option<T>, D::Error> {
    let Some(text) = scalar_as_text(deserializer)? else {
        return Ok(None);
    };
    // Try an integer first, since a float cannot hold every large whole number exactly.
    if let Some(Ok(exact)) = text.parse::<i64>().ok().map(T::try_from) {
        return Ok(Some(exact));
    }
    let number = text
        .parse()
        .ok()
        .filter(|number: &f64| number.fract() == 0.0);
    let number =
        number.ok_or_else(|| D::Error::custom("expected a whole number, without a unit"))?;
    let in_range = T::try_from(number as i64)
        .ok()
        .filter(|_| number.abs() < i64::MAX as f64);
    let in_range =
        in_range.ok_or_else(|| D::Error::custom("expected a whole number within its range"))?;
    Ok(Some(in_range))
}

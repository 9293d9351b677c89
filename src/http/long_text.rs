//! Fast parsing of a JSON string that is kilobytes long, such as a key. Null is read as the empty string.

use std::borrow::Cow;
use std::fmt;

use serde::de::{Deserialize, Deserializer, Error, Visitor};

/// A string that is borrowed from the body unless it has escapes. It is read as bytes, which serde_json scans several
/// times faster because it does not check for control characters. Whoever uses the text must check for those.
pub struct LongText<'a>(Cow<'a, str>);

impl AsRef<str> for LongText<'_> {
    fn as_ref(&self) -> &str {
        &self.0
    }
}

impl<'de: 'a, 'a> Deserialize<'de> for LongText<'a> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_option(Utf8).map(Self)
    }
}

struct Utf8;

impl<'de> Visitor<'de> for Utf8 {
    type Value = Cow<'de, str>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a string")
    }

    fn visit_none<E: Error>(self) -> Result<Self::Value, E> {
        Ok(Cow::Borrowed(""))
    }

    fn visit_some<D: Deserializer<'de>>(self, deserializer: D) -> Result<Self::Value, D::Error> {
        deserializer.deserialize_bytes(self)
    }

    fn visit_borrowed_bytes<E: Error>(self, bytes: &'de [u8]) -> Result<Self::Value, E> {
        str::from_utf8(bytes)
            .map(Cow::Borrowed)
            .map_err(|_| E::custom("expected a string of Unicode text"))
    }

    fn visit_bytes<E: Error>(self, bytes: &[u8]) -> Result<Self::Value, E> {
        Utf8.visit_borrowed_bytes(bytes)
            .map(|text| Cow::Owned(text.into_owned()))
    }
}

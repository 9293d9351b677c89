//! Bytes to text, however the editor or shell saved them.

use std::borrow::Cow;
use std::io;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use serde::{Deserialize, Deserializer};
use serde_json::Value;

#[derive(Debug, thiserror::Error)]
#[error("line {line} is not valid {encoding}; save the text as UTF-8")]
pub struct NotText {
    line: usize,
    encoding: &'static str,
}

/// Reads UTF-8 and UTF-16, with or without a byte-order mark. A legacy code page is never guessed.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, NotText> {
    // Everything read here starts with an ASCII character, so a zero beside it means UTF-16.
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [1..=255, 0, ..] => (UTF_16LE, 0),
        [0, 1..=255, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    });
    let bytes = bytes.get(mark..).unwrap_or_default();
    encoding
        .decode_without_bom_handling_and_without_replacement(bytes)
        .ok_or_else(|| {
            let (lossy, _) = encoding.decode_without_bom_handling(bytes);
            let sound = lossy
                .chars()
                .take_while(|&c| c != char::REPLACEMENT_CHARACTER);
            NotText {
                line: 1 + sound.filter(|&c| c == '\n').count(),
                encoding: encoding.name(),
            }
        })
}

pub fn read_file(path: &Path) -> io::Result<String> {
    decode(&std::fs::read(path)?)
        .map(Cow::into_owned)
        .map_err(io::Error::other)
}

/// Drops white space, the byte-order mark that a file's text brings along when it is pasted, and the NUL that ends a
/// C string.
pub fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}' || c == '\0')
}

/// Drops one pair of quotes, which Docker's `--env-file` and the Windows command prompt leave around a value.
pub fn unquote(text: &str) -> &str {
    let inside = |quote: char| trim(text).strip_prefix(quote)?.strip_suffix(quote);
    inside('"').or(inside('\'')).unwrap_or(text)
}

/// Someone else's text, made fit to quote in a message: one line, of bounded length.
pub fn excerpt(text: &str, most_characters: usize) -> String {
    text.chars()
        .take(most_characters)
        .map(|c| if c.is_control() { ' ' } else { c })
        .collect()
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// For `deserialize_with`: a string as it is, and a number or a flag as it would be written.
pub fn scalar_as_text<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<String>, D::Error> {
    Ok(match Value::deserialize(deserializer)? {
        Value::Null => None,
        Value::String(text) => Some(text),
        other => Some(other.to_string()),
    })
}

/// The first 16 bytes of its SHA-256.
pub fn short_hash(text: &str) -> Vec<u8> {
    let hash = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, text.as_bytes());
    hash.as_ref().iter().take(16).copied().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unicode_form_gives_the_same_text() {
        let units = |text: &str| text.encode_utf16().collect::<Vec<_>>();
        for text in ["a = \"é\"", "\u{feff}a = \"é\""] {
            let little = units(text).into_iter().flat_map(u16::to_le_bytes).collect();
            let big = units(text).into_iter().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.as_bytes().to_vec(), little, big] {
                assert_eq!(decode(&bytes).unwrap(), "a = \"é\"");
            }
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused_with_its_line() {
        let error = decode(b"a = 1\nb = \"\xe9\"").unwrap_err();
        assert_eq!(
            error.to_string(),
            "line 2 is not valid UTF-8; save the text as UTF-8"
        );
    }
}

//! Helpers for text: decoding it however an editor or shell saved it, and trimming, quoting and hashing it.

use std::borrow::Cow;
use std::io;
use std::path::Path;

use encoding_rs::UTF_8;
use serde::{Deserialize, Deserializer};
use serde_json::Value;

#[derive(Debug, thiserror::Error)]
#[error("line {line} is not valid {encoding}; save the text as UTF-8")]
pub struct NotText {
    line: usize,
    encoding: &'static str,
}

/// Reads UTF-8, and UTF-16 that has its byte-order mark.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, NotText> {
    let (text, encoding, has_errors) = UTF_8.decode(bytes);
    if !has_errors {
        return Ok(text);
    }
    let sound = text.split(char::REPLACEMENT_CHARACTER).next();
    Err(NotText {
        line: sound.unwrap_or_default().split('\n').count(),
        encoding: encoding.name(),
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

/// A pasted name as it looks: trimmed, and without the invisible marks that chats and mail programs put into it.
pub fn as_seen(text: &str) -> String {
    // The zero-width joiner and non-joiner are kept, since they belong to some words and emoji.
    let is_invisible = |c: char| matches!(c, '\u{ad}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}' | '\u{2066}'..='\u{2069}');
    trim(&text.replace(is_invisible, "")).to_owned()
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

/// The first 16 bytes of the SHA-256 of `text`.
pub fn short_hash(text: &str) -> Vec<u8> {
    let hash = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, text.as_bytes());
    hash.as_ref().iter().take(16).copied().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unicode_form_gives_the_same_text() {
        let marked = "\u{feff}a = \"é\"";
        let little = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [Vec::from("a = \"é\""), Vec::from(marked), little, big] {
            assert_eq!(decode(&bytes).unwrap(), "a = \"é\"");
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

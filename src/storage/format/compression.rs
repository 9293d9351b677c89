//! Zstandard, with a dictionary of the words that every state and key has.

use std::cell::RefCell;
use std::io;
use std::sync::LazyLock;

use zstd::bulk::{Compressor, Decompressor};
use zstd::dict::{DecoderDictionary, EncoderDictionary};
use zstd::zstd_safe::get_frame_content_size;

/// Stored rows refer to offsets in this dictionary, so not one byte of it may change.
const DICTIONARY: &[u8] = include_bytes!("dictionary.txt");
const LEVEL: i32 = 3;
/// The limit on the decompressed size, so that a damaged row cannot ask for all memory.
const LARGEST: u64 = 1 << 30;

static FOR_WRITING: LazyLock<EncoderDictionary> =
    LazyLock::new(|| EncoderDictionary::copy(DICTIONARY, LEVEL));
static FOR_READING: LazyLock<DecoderDictionary> =
    LazyLock::new(|| DecoderDictionary::copy(DICTIONARY));

thread_local! {
    // These are reused, since creating one takes longer than using it.
    static COMPRESSOR: RefCell<Compressor<'static>> = RefCell::default();
    static DECOMPRESSOR: RefCell<Decompressor<'static>> = RefCell::default();
}

pub fn compress(bytes: &[u8]) -> io::Result<Vec<u8>> {
    COMPRESSOR.with_borrow_mut(|compressor| {
        compressor.set_prepared_dictionary(&FOR_WRITING)?;
        compressor.compress(bytes)
    })
}

pub fn expand(bytes: &[u8]) -> io::Result<Vec<u8>> {
    let Ok(Some(size @ ..LARGEST)) = get_frame_content_size(bytes) else {
        return Err(io::Error::other("a customer's row is damaged"));
    };
    DECOMPRESSOR.with_borrow_mut(|decompressor| {
        decompressor.set_prepared_dictionary(&FOR_READING)?;
        decompressor.decompress(bytes, size as usize)
    })
}

#[test]
fn the_dictionary_is_the_released_one() {
    let text = str::from_utf8(DICTIONARY).unwrap();
    let digest = crate::domain::store_key::KeyDigest::of(text);
    assert_eq!(
        (text.len(), digest.encode().as_str()),
        (2462, "x9c-WbFtmJ-gyo6_X5VsUVG9eIU5DgfaAvB6eZ40Ncc")
    );
}

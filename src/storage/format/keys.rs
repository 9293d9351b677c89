//! A compact encoding of a customer's keys. Each key comes back byte for byte, whatever its form.
//!
//! A key is split at its dots. Each part is stored as a byte of flags, its length in four bytes, and its bytes. A part
//! is stored decoded, since only then does it compress, provided it is base64url that encodes back to the same text.

use anyhow::Context;
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use secrecy::SecretString;

use super::compression::{compress, expand};

const STARTS_A_KEY: u8 = 1;
const IS_DECODED: u8 = 2;

pub fn pack(keys: &[&str]) -> anyhow::Result<Vec<u8>> {
    let mut packed = Vec::new();
    for (index, part) in keys.iter().flat_map(|key| key.split('.').enumerate()) {
        let starts = if index == 0 { STARTS_A_KEY } else { 0 };
        let (flags, bytes) = match BASE64_URL_SAFE_NO_PAD.decode(part) {
            Ok(decoded) => (starts | IS_DECODED, decoded),
            Err(_) => (starts, part.into()),
        };
        packed.push(flags);
        packed.extend(u32::try_from(bytes.len())?.to_le_bytes());
        packed.extend(bytes);
    }
    Ok(compress(&packed)?)
}

pub fn unpack(packed: &[u8]) -> anyhow::Result<Vec<SecretString>> {
    let packed = expand(packed)?;
    let mut rest = packed.as_slice();
    let mut keys: Vec<String> = Vec::new();
    while let Some((&[flags, length @ ..], after)) = rest.split_first_chunk::<5>() {
        let split = after.split_at_checked(u32::from_le_bytes(length) as usize);
        let (bytes, after) = split.context("a stored key is cut short")?;
        let part = match flags & IS_DECODED {
            0 => String::from_utf8(bytes.into())?,
            _ => BASE64_URL_SAFE_NO_PAD.encode(bytes),
        };
        match keys.last_mut() {
            Some(key) if flags & STARTS_A_KEY == 0 => key.extend([".", &part]),
            _ => keys.push(part),
        }
        rest = after;
    }
    Ok(keys.into_iter().map(SecretString::from).collect())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use secrecy::ExposeSecret;

    use super::*;

    proptest! {
        #[test]
        fn any_keys_come_back_byte_for_byte(keys in prop::collection::vec("[.=_A-Da-d0é+/ -]{0,14}", 0..5)) {
            let texts: Vec<_> = keys.iter().map(String::as_str).collect();
            let back = unpack(&pack(&texts).unwrap()).unwrap();
            prop_assert_eq!(Vec::from_iter(back.iter().map(|key| key.expose_secret())), texts);
        }
    }
}

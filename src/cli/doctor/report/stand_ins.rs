//! Stand-ins: made-up ids that look like the real ones, but reveal nothing about them.

use std::collections::HashMap;

const DIGITS: &[u8] = b"123456789";
const HEX: &[u8] = b"0123456789abcdef";
/// The alphabet for any other id. It has no vowels, since Store IDs have none.
const ANY: &[u8] = b"0123456789bcdfghjklmnpqrstvwxz";

/// Gives each real id the same stand-in every time. The stand-in depends on the order in which ids are met, and is not
/// derived from the id's value.
pub struct StandIns {
    dice: fastrand::Rng,
    /// The stand-in for each part of an id seen so far, keyed by the real part in lower case.
    given: HashMap<String, String>,
}

impl Default for StandIns {
    fn default() -> Self {
        Self {
            dice: fastrand::Rng::with_seed(0),
            given: HashMap::new(),
        }
    }
}

impl StandIns {
    /// The stand-in for `id`, which must be ASCII. It keeps the separators, and each part's length, alphabet and case.
    pub fn of(&mut self, id: &str) -> String {
        let parts = id
            .as_bytes()
            .chunk_by(|one, other| one.is_ascii_alphanumeric() == other.is_ascii_alphanumeric());
        parts
            .map(|part| self.part(&String::from_utf8_lossy(part)))
            .collect()
    }

    fn part(&mut self, real: &str) -> String {
        // Zeros stand for "no id", and every subscription id begins with `mdr`.
        let is_no_secret =
            real == "mdr" || real.chars().all(|c| c == '0' || !c.is_ascii_alphanumeric());
        if is_no_secret {
            return real.to_owned();
        }
        let lower = real.to_ascii_lowercase();
        let stand_in = match self.given.get(&lower) {
            Some(given) => given.clone(),
            None => self.new_like(&lower),
        };
        self.given.insert(lower, stand_in.clone());
        if real.contains(|c: char| c.is_ascii_uppercase()) {
            stand_in.to_ascii_uppercase()
        } else {
            stand_in
        }
    }

    fn new_like(&mut self, real: &str) -> String {
        let (first, alphabet) = match real {
            _ if real.bytes().all(|byte| byte.is_ascii_digit()) => (DIGITS, DIGITS),
            _ if real.bytes().all(|byte| byte.is_ascii_hexdigit()) => (&b"abcdef"[..], HEX),
            _ => (&b"z"[..], ANY),
        };
        let alphabets = std::iter::once(first).chain(std::iter::repeat(alphabet));
        let letters = alphabets
            .take(real.len())
            .filter_map(|alphabet| self.dice.choice(alphabet));
        letters.map(|&letter| char::from(letter)).collect()
    }
}

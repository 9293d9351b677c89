//! Ids that look like the real ones, and say nothing of them.

use std::collections::HashMap;

const DIGITS: &[u8] = b"123456789";
const HEX: &[u8] = b"0123456789abcdef";
/// Store IDs have no vowels.
const ANY: &[u8] = b"0123456789bcdfghjklmnpqrstvwxz";

/// One id always gets the same stand-in. Which one follows from the order of meeting them, and not from the id.
pub struct StandIns {
    dice: fastrand::Rng,
    /// By the real part, in lower case.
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
    /// Keeps the separators, and each part's length, alphabet and letter case. `id` must be ASCII.
    pub fn of(&mut self, id: &str) -> String {
        let parts = id
            .as_bytes()
            .chunk_by(|one, other| one.is_ascii_alphanumeric() == other.is_ascii_alphanumeric());
        parts
            .map(|part| self.part(&String::from_utf8_lossy(part)))
            .collect()
    }

    fn part(&mut self, real: &str) -> String {
        // Zeros stand for "no id", and `mdr` begins every subscription's.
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

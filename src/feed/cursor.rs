//! A position in the feed.
//!
//! After a backup is restored, event numbers are given out a second time. So a cursor also has a mark: a short hash of
//! the event that it follows. It is written as 1, the number in 12 digits and the mark in 6. That way cursors are
//! numbers that rise, and fit in 64 bits.

use std::fmt;
use std::str::FromStr;

use crate::domain::problem::{Code, Problem};
use crate::domain::verdict::fingerprint;

const MARKED: i64 = 1_000_000_000_000_000_000;
const MARKS: i64 = 1_000_000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Cursor {
    pub number: i64,
    /// A short hash of the event. `None` at the start of the feed, and in cursors from earlier releases.
    mark: Option<i64>,
}

impl Cursor {
    pub(super) fn unmarked(number: i64) -> Self {
        Self { number, mark: None }
    }

    pub(super) fn after(number: i64, event: &str) -> Self {
        let mark = Some(i64::from(fingerprint(event)) % MARKS);
        Self { number, mark }
    }

    pub(super) fn is_marked(self) -> bool {
        self.mark.is_some()
    }

    pub(super) fn unknown() -> Problem {
        Code::InvalidRequest.because(
            "after: expected the \"next\" of an earlier reply. Leave it out to start over.",
        )
    }
}

impl FromStr for Cursor {
    type Err = Problem;

    fn from_str(text: &str) -> Result<Self, Problem> {
        match text.parse() {
            Ok(number @ 0..MARKED) => Ok(Self::unmarked(number)),
            Ok(written) if written / MARKED == 1 => Ok(Self {
                number: (written - MARKED) / MARKS,
                mark: Some(written % MARKS),
            }),
            _ => Err(Self::unknown()),
        }
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.mark {
            Some(mark) => write!(f, "1{:012}{mark:06}", self.number),
            None => self.number.fmt(f),
        }
    }
}

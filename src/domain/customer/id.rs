//! A customer's id: the publisher's own name for them, or ours for a guest.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use smol_str::SmolStr;

use crate::domain::problem::{Code, Problem};
use crate::text;

/// The start of every guest's id. It is not just `guest_`, which sign-in systems use for their own anonymous users.
pub const GUEST_PREFIX: &str = "entitled-guest-";

#[derive(
    Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, utoipa::ToSchema,
)]
#[schema(value_type = String, example = "player-42")]
pub struct CustomerId(SmolStr);

impl CustomerId {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn for_guest(random: [u8; 12]) -> Self {
        Self(format!("{GUEST_PREFIX}{}", text::hex(&random)).into())
    }

    pub fn is_guest(&self) -> bool {
        self.0.starts_with(GUEST_PREFIX)
    }

    /// Fails for a guest's id.
    /// Only a check by key may give a guest keys, or one guest could end up with two Store accounts.
    pub fn require_no_guest(&self) -> Result<(), Problem> {
        if !self.is_guest() {
            return Ok(());
        }
        Err(Code::InvalidRequest.because(
            "id: this is a guest's, who stands for one Store account. Use an id of your own sign-in.",
        ))
    }

    pub fn invalid() -> Problem {
        Code::InvalidRequest.because(
            "id: expected 1 to 256 bytes of UTF-8 without control characters, percent-encoded in a path.",
        )
    }
}

impl FromStr for CustomerId {
    type Err = Problem;

    fn from_str(id: &str) -> Result<Self, Problem> {
        if (1..=256).contains(&id.len()) && !id.contains(char::is_control) {
            Ok(Self(id.into()))
        } else {
            Err(Self::invalid())
        }
    }
}

impl fmt::Display for CustomerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

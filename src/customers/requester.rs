//! Who sends a request about a customer, and whether that may bring them back from an erasure.

use crate::domain::customer::Customer;
use crate::domain::problem::{Code, Problem};
use crate::domain::time::Time;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Requester {
    Service,
    Player { token_issued_at: Option<Time> },
}

impl Requester {
    /// Refuses a player's token that was issued before their erasure. A game that was still running would otherwise
    /// link them again at its next check.
    pub(super) fn require_newer_than_erasure(self, customer: &Customer) -> Result<(), Problem> {
        let (Self::Player { token_issued_at }, Some(erased_at)) = (self, customer.erased_at) else {
            return Ok(());
        };
        let cause = match token_issued_at {
            Some(issued_at) if issued_at > erased_at => return Ok(()),
            Some(_) => "was issued before this player was erased. Sign in again",
            None if customer.is_stored() => return Ok(()),
            None => {
                "has no iat to show that it is newer than this player's erasure. Have your backend link them"
            }
        };
        Err(Code::Unauthenticated.because(format!("Nothing was linked, since the token {cause}.")))
    }
}

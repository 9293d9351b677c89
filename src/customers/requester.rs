//! Who sends a request about a customer, and whether that may bring them back from an erasure.

use super::Customers;
use crate::domain::customer::Customer;
use crate::domain::problem::{Code, Problem};
use crate::domain::time::Time;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Requester {
    Service,
    Player { token_issued_at: Option<Time> },
}

impl Requester {
    /// A game that was running when its player was erased would otherwise link them again at its next check.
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

impl Customers {
    /// A token can outlive the record of an erasure, which is all that a loaded customer shows. The hash lasts longer.
    pub(super) async fn require_newer_than_any_erasure(
        &self,
        requester: Requester,
        customer: &Customer,
    ) -> Result<(), Problem> {
        let has_issue_time = matches!(
            requester,
            Requester::Player {
                token_issued_at: Some(_)
            }
        );
        if !has_issue_time || customer.is_stored() || customer.erased_at.is_some() {
            return requester.require_newer_than_erasure(customer);
        }
        let mut connection = self.repository.storage.database.read().await?;
        let mut customer = customer.clone();
        customer.erased_at = connection.erased_long_ago(customer.id.as_str()).await?;
        requester.require_newer_than_erasure(&customer)
    }
}

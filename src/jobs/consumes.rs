//! Finishing the consumes whose reply was lost, so that a wallet which follows the events misses nothing.

use std::sync::Arc;

use super::step::Next;
use crate::problem::Problem;
use crate::purchases::{CONSUMES_AT_ONCE, Purchases};

pub struct PendingConsumes {
    pub purchases: Arc<Purchases>,
}

impl PendingConsumes {
    pub async fn step(self: Arc<Self>) -> Result<Next, Problem> {
        Ok(match self.purchases.finish_pending_consumes().await? {
            CONSUMES_AT_ONCE => Next::Continue,
            _ => Next::Wait,
        })
    }
}

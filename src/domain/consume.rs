//! The one record of a consume, and how it moves from state to state. Nothing here does I/O or reads a clock.
//!
//! ```text
//! Opened -> Sent -> Done or Refused
//!             `---> Unknown -> Done, Refused or Abandoned
//! ```
//!
//! One attempt holds the record at a time. A record that never leaves `Opened` is deleted, since nothing was sent.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use smol_str::{SmolStr, format_smolstr};

use crate::domain::events::{OrderLine, Spending};
use crate::domain::time::{DAY, MINUTE, Moment, Time};
use crate::domain::verdict::ProductKind;

/// A consume whose outcome is still unknown at this age is abandoned.
pub const LONGEST_DOUBT: Duration = DAY.saturating_mul(7);
/// The length of an attempt's lease. If the attempt has not ended by then, its replica is presumed dead.
const LONGEST_ATTEMPT: Duration = Duration::from_secs(25);
/// A consume ends once the Store has refused this many repeats in a row, and the consume is at least this old.
const ENOUGH_REFUSALS: (i64, Duration) = (3, MINUTE);

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::EnumString, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum ConsumeState {
    /// The balance is being read.
    Opened,
    /// The first attempt is on its way, or its replica has died.
    Sent,
    /// The Store may or may not have applied the consume.
    Unknown,
    Done,
    /// The Store has not applied the consume, and its tracking id is free again.
    Refused,
    /// The outcome is still unknown, and no job will ask again. A caller may still repeat the consume.
    Abandoned,
    /// The customer was erased after the consume was sent. Only its tracking id is kept, so that it cannot spend twice.
    Erased,
}

/// What the Store says of a consume that it has applied.
#[derive(Clone, Default)]
pub struct Receipt {
    pub new_quantity: Option<u64>,
    pub order_lines: Vec<OrderLine>,
}

/// What an attempt has shown.
#[derive(Clone)]
pub enum Finding {
    Applied(Receipt),
    /// This attempt was not applied. That settles the consume only if there was no other attempt.
    ThisOneFailed,
    /// The Store's answer proves that no attempt was applied.
    NeverApplied,
    /// The Store refuses the repeat. One refusal proves nothing: it may be a passing fault, or the first attempt may
    /// still be running there.
    RepeatRefused {
        is_balance_untouched: bool,
    },
    /// The attempt showed nothing either way.
    Nothing,
}

/// What was seen of the consumable before it was spent. Stored as it serialises here.
#[derive(Clone, Serialize, Deserialize)]
pub struct BalanceBefore {
    /// When the first attempt's key was linked. With `purchase_id`, this finds its Store account if that key dies.
    pub linked_at: Moment,
    pub purchase_id: Option<SmolStr>,
    pub kind: ProductKind,
    #[serde(default)]
    pub old_quantity: Option<u64>,
    /// The balance after the consume, filled in from the receipt.
    pub new_quantity: Option<u64>,
}

#[derive(Clone)]
pub struct ConsumeRecord {
    /// The id of the consume, and of its entry in the record of actions.
    pub id: String,
    pub customer_id: String,
    pub begun_at: Time,
    pub spending: Spending,
    pub state: ConsumeState,
    /// The balance that the consume draws on. `None` while the state is `Opened`.
    pub source: Option<BalanceBefore>,
    /// The number of the attempt that began last.
    pub attempt: i64,
    /// Until when the current attempt holds the record. `None` once that attempt has ended.
    pub leased_until: Option<Time>,
    /// How many repeats in a row the Store has refused.
    pub refusals: i64,
}

impl ConsumeState {
    pub fn is_end(self) -> bool {
        matches!(
            self,
            Self::Done | Self::Refused | Self::Abandoned | Self::Erased
        )
    }
}

impl ConsumeRecord {
    /// Whether an attempt holds the record now. A wrong answer does no harm: the Store applies a tracking id only once,
    /// and an attempt that ends late can only add its receipt.
    pub fn is_under_way(&self, now: Time) -> bool {
        self.leased_until
            .is_some_and(|until| now < until && !until.is_far_ahead_of(now))
    }

    /// The ids under which the Store's queries may list the purchases that this consume draws on.
    pub fn purchase_ids(&self) -> Vec<SmolStr> {
        let product_id = &self.spending.product_id;
        let orders = self.spending.order_lines.iter();
        let of_orders = orders.map(|line| format_smolstr!("{}:{product_id}", line.order_id));
        let seen = self
            .source
            .iter()
            .flat_map(|source| source.purchase_id.clone());
        seen.chain(of_orders).collect()
    }

    pub fn begin_attempt(&mut self, now: Time) {
        // The previous attempt never ended, so the Store may have applied it since the last refusal.
        if self.leased_until.is_some() {
            self.refusals = 0;
        }
        self.attempt += 1;
        self.leased_until = Some(now + LONGEST_ATTEMPT);
        if self.state == ConsumeState::Sent {
            self.state = ConsumeState::Unknown;
        }
    }

    /// Updates the record with what attempt `number` has shown.
    pub fn end_attempt(&mut self, number: i64, finding: &Finding, now: Time) {
        if let Finding::Applied(receipt) = finding
            && self.state != ConsumeState::Done
        {
            // A receipt counts however late it comes.
            self.note_receipt(receipt);
            self.state = ConsumeState::Done;
        }
        if number != self.attempt {
            return;
        }
        self.leased_until = None;
        let is_refusal = matches!(finding, Finding::RepeatRefused { .. });
        self.refusals = if is_refusal { self.refusals + 1 } else { 0 };
        let age = now.since(self.begun_at);
        let (refusals, least_age) = ENOUGH_REFUSALS;
        let is_last_refusal = is_refusal && self.refusals >= refusals && age >= least_age;
        self.state = match (self.state, finding) {
            (ConsumeState::Done | ConsumeState::Refused, _) => self.state,
            (ConsumeState::Sent, Finding::ThisOneFailed) | (_, Finding::NeverApplied) => {
                ConsumeState::Refused
            }
            (
                _,
                Finding::RepeatRefused {
                    is_balance_untouched: true,
                },
            ) if is_last_refusal => ConsumeState::Refused,
            (ConsumeState::Abandoned, _) => ConsumeState::Abandoned,
            _ if is_last_refusal || age >= LONGEST_DOUBT => ConsumeState::Abandoned,
            _ => ConsumeState::Unknown,
        };
    }

    fn note_receipt(&mut self, receipt: &Receipt) {
        self.spending.order_lines.clone_from(&receipt.order_lines);
        if let Some(source) = &mut self.source {
            source.new_quantity = receipt.new_quantity;
        }
    }
}

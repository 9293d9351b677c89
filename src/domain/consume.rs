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

pub const LONGEST_DOUBT: Duration = DAY.saturating_mul(7);
/// An attempt that has not ended by then has lost its replica.
const LONGEST_ATTEMPT: Duration = Duration::from_secs(25);
/// Refusals end a consume once there have been this many in a row, and it is this old.
const ENOUGH_REFUSALS: (i64, Duration) = (3, MINUTE);

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::EnumString, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum ConsumeState {
    /// The balance is being read.
    Opened,
    /// The first attempt is on its way, or its replica has died.
    Sent,
    /// The Store may or may not have applied it.
    Unknown,
    Done,
    /// The Store has not applied it, and its tracking id is free again.
    Refused,
    /// Still unknown, and no job will ask again. A caller may.
    Abandoned,
    /// It was sent for a customer who has been erased since. Only its tracking id is left, so that none spends twice.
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
    /// This attempt was not applied. That settles it only if there was no other.
    ThisOneFailed,
    NeverApplied,
    /// The Store refuses the repeat. One refusal proves nothing: it may be a passing fault, or the first attempt may
    /// still be running there.
    RepeatRefused {
        is_balance_untouched: bool,
    },
    Nothing,
}

/// What was seen of the consumable before it was spent. Stored as it serialises here.
#[derive(Clone, Serialize, Deserialize)]
pub struct BalanceBefore {
    /// With `purchase_id`, this finds the Store account again should the first attempt's key die.
    pub linked_at: Moment,
    pub purchase_id: Option<SmolStr>,
    pub kind: ProductKind,
    #[serde(default)]
    pub old_quantity: Option<u64>,
    pub new_quantity: Option<u64>,
}

#[derive(Clone)]
pub struct ConsumeRecord {
    /// Also that of its action.
    pub id: String,
    pub customer_id: String,
    pub begun_at: Time,
    pub spending: Spending,
    pub state: ConsumeState,
    /// Absent while it is `Opened`.
    pub source: Option<BalanceBefore>,
    /// The number of the attempt that began last.
    pub attempt: i64,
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
    /// Misjudging this does no harm: the Store applies a tracking id once, and a late attempt changes nothing here.
    pub fn is_under_way(&self, now: Time) -> bool {
        self.leased_until
            .is_some_and(|until| now < until && !until.is_far_ahead_of(now))
    }

    /// What the Store's queries may call the purchases that it draws on.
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
        // The attempt before never ended, so it may have been applied since the last refusal.
        if self.leased_until.is_some() {
            self.refusals = 0;
        }
        self.attempt += 1;
        self.leased_until = Some(now + LONGEST_ATTEMPT);
        if self.state == ConsumeState::Sent {
            self.state = ConsumeState::Unknown;
        }
    }

    /// Takes in what the attempt with this `number` has shown.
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

//! The events that the feed and the webhooks carry. Nothing here does I/O or reads a clock.

mod consumed;
mod event;
mod refund;

pub use consumed::{OrderLine, Spending};
pub use event::{Event, EventData, EventDetail, ExpiryReason, TEST_EVENT};
pub use refund::{Refund, Spent};

//! The events that the feed and the webhooks carry. Nothing here does I/O or reads a clock.

mod event;
mod refund;

pub use event::{Event, EventDetail, ExpiryReason};
pub use refund::Refund;

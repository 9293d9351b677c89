//! What changes a purchase in the Store: consuming, and subscription actions. And refunds, which the Store reports.

mod attempt;
mod consume;
mod refunds;
mod service;
mod subscriptions;

pub use consume::{Consumed, Consumption};
pub use service::Purchases;
pub use subscriptions::SubscriptionChange;

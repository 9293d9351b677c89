//! What changes a purchase in the Store: consuming, and subscription actions. And refunds, which the Store reports.

mod attempt;
mod balances;
mod consume;
mod finish;
mod pending;
mod refunds;
mod service;
mod subscriptions;

pub use consume::{Consumed, Consumption};
pub use finish::CONSUMES_AT_ONCE;
pub use service::Purchases;
pub use subscriptions::SubscriptionChange;

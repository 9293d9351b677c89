//! What changes a purchase in the Store: consuming, and subscription actions. And refunds, which the Store reports.

mod attempt;
mod balances;
mod consume;
mod finish;
mod ledger;
mod refunds;
mod sending;
mod service;
mod subscriptions;

pub use balances::Unspent;
pub use consume::{Consumed, Consumption};
pub use finish::{CONSUMES_AT_ONCE, Unattended};
pub use refunds::{Noted, Untraced};
pub use service::Purchases;
pub use subscriptions::SubscriptionChange;

//! Looking across customers: search, lists, counts and the record of actions.
//!
//! Search, lists and counts use each customer's [`Term`](crate::domain::customer::Term)s.

mod actions;
mod cursor;
mod search;
mod service;
mod tally;

pub use actions::{ActionList, CustomerAction};
pub use search::{CustomerList, Filter, Listed, statuses};
pub use service::Directory;
pub use tally::Tally;

//! Operations on customers. Each loads a customer, asks the Store if it must, applies the [`model`], and commits.
//!
//! Every write goes through a [`Transaction`], which derives the claims, the events and the next due time.

mod actor;
mod cache;
mod claims;
mod feed;
mod grants;
mod link;
pub mod model;
mod read;
mod recheck;
mod removal;
mod repository;
mod service;
mod transaction;
mod update;
mod view;

pub use actor::Actor;
pub use feed::{Cursor, Feed, read_feed};
pub use model::CustomerId;
pub use repository::Repository;
pub use service::Customers;
pub use transaction::Transaction;
pub use view::{Explained, KeyView, View};

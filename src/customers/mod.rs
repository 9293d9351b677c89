//! Operations on customers. Each loads a customer, asks the Store what is due, and hands a
//! [`Change`](crate::domain::customer::Change) to the loop in `repository`, which plans it and has the `writer` commit
//! it.

mod act;
mod actor;
mod asking;
mod batches;
mod by_key;
mod cache;
mod events;
mod failed_links;
mod guests;
mod keys;
mod link;
mod links_under_way;
mod loader;
mod merge;
mod read;
mod recheck;
mod relink;
mod repository;
mod requester;
mod salvage;
mod service;
mod transaction;
mod unsaved_links;
mod without_database;
mod writer;

pub use act::Label;
pub use actor::Actor;
pub use asking::UpToDate;
pub use cache::{CustomerCache, TRUSTED_FOR};
pub use events::EventSettings;
pub use keys::open_live_key;
pub use links_under_way::LinksUnderWay;
pub use loader::Loader;
pub use repository::Repository;
pub use requester::Requester;
pub use service::Customers;
pub use transaction::{Storage, Transaction};
pub use unsaved_links::{Attempt, UnsavedLinks};

pub use crate::domain::customer::{CustomerId, Usage};

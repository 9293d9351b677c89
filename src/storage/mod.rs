//! All SQL, in one dialect for SQLite and PostgreSQL. Each table's statements are methods of [`Connection`].

mod actions;
mod connection;
mod customers;
mod database;
mod definitions;
mod deliveries;
mod error;
mod events;
mod leases;
mod open;
mod purchases;
mod secrets;
mod vanished;
mod vault;
mod writes;

pub use actions::{Action, ActionName, ActionOutcome, StoredAction};
pub use connection::Connection;
pub use customers::{CustomerRow, StoredState};
pub use database::Database;
pub use definitions::{Announcer, VersionRow};
pub use deliveries::{Delivery, FailedDelivery};
pub use error::{Error, Result, retrying};
pub use events::NewEvent;
pub use leases::{Backlog, LEASE};
pub use open::OpenError;
pub use purchases::HolderRow;
pub use writes::Bucket;

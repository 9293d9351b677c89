//! All SQL, in one dialect for SQLite and PostgreSQL. Each table's statements are methods of [`Connection`].

mod actions;
mod connection;
mod customers;
mod database;
mod definitions;
mod deliveries;
mod driver;
mod error;
mod events;
mod leases;
mod open;
mod pool;
mod postgres_url;
mod privileges;
mod purchases;
mod schema;
mod secrets;
mod sqlite_folder;
mod sqlstate;
mod vanished;
mod vault;
mod writes;

pub use actions::{Action, ActionName, ActionOutcome, StoredAction};
pub use connection::Connection;
pub use customers::{CustomerRow, StoredState};
pub use database::Database;
pub use definitions::{Announcer, VersionRow};
pub use deliveries::{Delivery, FailedDelivery};
pub use error::{Error, OpenError, Result, retrying, unavailable};
pub use events::NewEvent;
pub use leases::{Backlog, LEASE};
pub use postgres_url::doubt_about_url;
pub use purchases::HolderRow;
pub use writes::Bucket;

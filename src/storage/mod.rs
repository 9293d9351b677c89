//! All SQL, in one dialect for SQLite and PostgreSQL.
//!
//! The files here are the engine. `tables` has the statements, `format` turns a customer into bytes, and `upgrade`
//! converts what earlier releases stored.

mod arguments;
mod backup;
mod bulk;
mod certificates;
mod connection;
mod database;
mod driver;
mod error;
#[cfg(test)]
pub mod faults;
mod format;
mod key_check;
mod open;
mod pool;
mod postgres_url;
mod privileges;
mod schema;
mod sqlite_copy;
mod sqlite_folder;
mod sqlstate;
mod tables;
mod transfer;
mod upgrade;
mod volume;

pub use backup::{Backup, back_up};
pub use connection::Connection;
pub use database::{Database, Purpose};
pub use error::{Error, OpenError, Result, retrying, unavailable};
pub use format::document::FORMAT;
pub use format::vault::Vault;
pub use postgres_url::doubt_about_url;
pub use sqlite_copy::SqliteCopy;
pub use tables::actions::{Action, ActionFilter, ActionName, ActionOutcome, StoredAction};
pub use tables::claims::Holders;
pub use tables::consumes::ConsumeRow;
pub use tables::customers::{Damaged, ListedRow, Loaded, Locked};
pub use tables::deliveries::{Delivery, DeliveryCounts, FailedDelivery};
pub use tables::events::NewEvent;
pub use tables::failed_links::{KeptKey, KeyPlace, NewFailedLink};
pub use tables::history::{Before, Bodies};
pub use tables::leases::{Backlog, LEASE};
pub use tables::merges::MOST_ROWS_MOVED;
pub use tables::queues::Queue;
pub use tables::refunds::NewRefund;
pub use tables::rows::RowEdit;
pub use tables::search::{Match, Place};
pub use tables::writes::{IdHash, Write, id_hash};

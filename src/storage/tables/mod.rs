//! Each table's statements, as methods of [`Connection`](super::Connection).

pub mod actions;
mod catalogues;
pub mod claims;
pub mod consumes;
pub mod customers;
pub mod damage;
pub mod deliveries;
mod encryption_keys;
mod erasure;
pub mod events;
pub mod failed_links;
mod grant_versions;
mod guests;
pub mod history;
mod imported;
pub mod leases;
pub mod merges;
pub mod refunds;
pub mod rows;
pub mod search;
mod secrets;
mod sessions;
mod tally;
mod terms;
mod vanished;
mod webhooks;
pub mod writes;

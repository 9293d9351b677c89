//! One file per resource. `registry` lists every route.

mod admin;
mod analytics;
mod check;
mod customers;
mod directory;
mod event_types;
mod events;
pub mod gate;
mod jobs;
mod jwks;
mod merge;
mod named_grants;
mod operations;
mod paging;
mod problems;
mod products;
mod purchases;
mod registry;
mod tickets;
mod webhooks;

pub use analytics::parse_day;
pub use directory::{ActionQuery, CustomerQuery};
pub use purchases::parse_change;
pub use registry::{document, register};

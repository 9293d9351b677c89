//! Microsoft's APIs, one file each, over one transport.

mod analytics;
mod call;
mod capacity;
mod catalog;
mod certificate;
mod change;
mod clawback;
mod collections;
mod consume;
mod credential;
mod entra;
mod entra_codes;
mod failure;
mod fields;
mod health;
mod lanes;
mod managed_identity;
mod paging;
mod probe;
mod query;
mod recurrences;
mod renewal;
mod reply;
#[cfg(test)]
mod samples;
mod store;
mod transport;

pub use analytics::{AnalyticsRow, Report, TOO_MANY_ROWS};
pub use catalog::{CatalogEntry, CatalogKind, look_up};
pub use change::RecurrenceChange;
pub use clawback::{MESSAGES_PER_BATCH, Message};
pub use collections::Holding;
pub use entra::{Audience, Token};
pub use failure::{Failure, Fault};
pub use fields::{Item, parse_date, parse_time_span};
pub use health::{History, Need, Streak};
pub use paging::Answer;
pub use probe::{Probe, Query, RawPage};
#[cfg(test)]
pub use query::read_record;
pub use store::Store;
pub use transport::Api;

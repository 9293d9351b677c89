//! Microsoft's APIs, one file each, over one transport.

mod analytics;
mod call;
mod capacity;
mod change;
mod clawback;
mod collections;
mod consume;
mod entra;
mod failure;
mod fields;
mod lanes;
mod paging;
mod query;
mod recurrences;
mod renewal;
mod reply;
#[cfg(test)]
mod samples;
mod store;
mod transport;

pub use analytics::{AnalyticsRow, Report};
pub use change::Change;
pub use clawback::{MESSAGES_PER_BATCH, Message};
pub use entra::{Audience, Token};
pub use failure::{Failure, Fault};
#[cfg(fuzzing)]
pub use fields::{parse_date, parse_time_span};
pub use paging::Answer;
#[cfg(test)]
pub use query::read_record;
pub use store::Store;
pub use transport::Api;

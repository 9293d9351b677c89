//! From keys to records: the cache, merged queries, breakers, and the fall-back on stale records.
//!
//! A [`Check`] is one caller's question. `due` picks the keys that need the Store, and the `runner` queries them.

mod backoff;
mod breaker;
mod by_key;
mod cache;
mod check;
mod due;
mod empty_answers;
mod health;
mod options;
mod outcome;
mod runner;
mod sent_keys;

pub use by_key::Checker;
pub use cache::QuietGuest;
pub use check::Check;
pub use empty_answers::{EmptyAnswers, VanishedPayer};
pub use options::{Charge, CheckOptions, Purpose, Reload};
pub use runner::QueryRunner;
pub use sent_keys::SentKeys;

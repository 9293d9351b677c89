//! The rules. They take the time and the settings as arguments, and know no SQL, HTTP or async.

pub mod consume;
pub mod customer;
pub mod events;
pub mod problem;
pub mod store_key;
pub mod time;
pub mod verdict;

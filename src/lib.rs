//! Tells a game or app whether a Microsoft Store user is entitled to something, and until when.
//!
//! The product is the `entitled` binary and its HTTP API. `docs/architecture.md` is the map of this crate.

mod app;
mod checker;
mod cli;
mod clock;
mod console;
mod customers;
mod directory;
mod events;
#[cfg(fuzzing)]
pub mod fuzzing;
mod http;
mod import;
mod jobs;
mod logging;
mod metrics;
mod microsoft;
mod open_files;
mod outbound;
mod problem;
mod purchases;
mod reports;
mod settings;
mod signing;
mod simulator;
mod spreadsheet;
mod storage;
mod store_key;
#[cfg(test)]
mod tests;
mod text;
mod time;
mod verdict;

pub use cli::run;

//! Tells a game or app whether a Microsoft Store user is entitled to something, and until when.
//!
//! The product is the `entitled` binary and its HTTP API. `docs/architecture.md` is the map of this crate.

mod activity;
mod analytics;
mod app;
mod catalogue;
mod checker;
mod cli;
mod clock;
mod console;
mod customers;
mod directory;
mod domain;
mod feed;
mod fingerprint;
#[cfg(fuzzing)]
pub mod fuzzing;
mod gate;
mod http;
mod import;
mod jobs;
mod microsoft;
mod net;
mod purchases;
mod rate_limit;
mod settings;
mod simulator;
mod spreadsheet;
mod storage;
mod support;
mod telemetry;
#[cfg(test)]
mod tests;
mod text;
mod tokens;

pub use cli::run;

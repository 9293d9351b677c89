//! Tells a game or app whether a Microsoft Store user is entitled to something, and until when.
//!
//! The product is the `entitled` binary and its HTTP API. `docs/architecture.md` is the map of this crate.

mod app;
mod checker;
mod cli;
mod clock;
mod http;
mod logging;
mod metrics;
mod microsoft;
mod outbound;
mod problem;
mod settings;
mod simulator;
#[cfg(test)]
mod tests;
mod text;
mod time;
mod verdict;

pub use cli::run;

//! Log lines on standard error: readable on a terminal, JSON otherwise.

use std::io::{self, IsTerminal};

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::settings::{Log, LogFormat};

pub fn start(settings: Log) {
    let terminal = io::stderr().is_terminal();
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    let lines = match (settings.format, terminal) {
        (LogFormat::Text, _) | (LogFormat::Auto, true) => lines.with_ansi(terminal).boxed(),
        (LogFormat::Json, _) | (LogFormat::Auto, false) => {
            lines.json().flatten_event(true).with_span_list(false).boxed()
        }
    };
    // Other crates stay quiet whatever the level: their debug lines can quote requests, and so keys.
    let filter =
        Targets::new().with_default(Level::ERROR).with_target(env!("CARGO_CRATE_NAME"), settings.level);
    // This fails only if logging has started already.
    let _ = tracing_subscriber::registry().with(filter).with(lines).try_init();
}

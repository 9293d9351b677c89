//! Log lines on standard error: readable on a terminal, JSON otherwise. Writing one never waits.

use std::fmt;
use std::io::{self, IsTerminal};

use tokio::task::JoinHandle;
use tracing::{Event, Instrument, Level};
use tracing_appender::non_blocking::WorkerGuard;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::{Writer, format};
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::prelude::*;
use tracing_subscriber::registry::Registry;

use super::log_limits::{LineLimit, queued_stderr};
use super::request;
use crate::settings::{Log, LogFormat};

/// Starts a task that logs as part of the current request or job.
pub fn spawn<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) -> JoinHandle<T> {
    tokio::spawn(request::within(request::current(), work.in_current_span()))
}

/// Adds the request's ids to the end of another format's lines.
struct WithRequestId<F> {
    format: F,
    is_json: bool,
}

impl<N: for<'a> FormatFields<'a> + 'static, F: FormatEvent<Registry, N>> FormatEvent<Registry, N>
    for WithRequestId<F>
{
    fn format_event(
        &self,
        context: &FmtContext<Registry, N>,
        mut out: Writer,
        event: &Event,
    ) -> fmt::Result {
        let Some(request) = request::current() else {
            return self.format.format_event(context, out, event);
        };
        let mut line = String::new();
        self.format
            .format_event(context, Writer::new(&mut line), event)?;
        let json = line.strip_suffix("}\n").filter(|_| self.is_json);
        write!(out, "{}", json.unwrap_or(line.trim_end()))?;
        let ids = [
            ("request_id", Some(&request.id)),
            ("trace_id", request.trace_id.as_ref()),
        ];
        for (name, id) in ids {
            match id {
                Some(id) if json.is_some() => write!(out, r#","{name}":"{id}""#)?,
                Some(id) => write!(out, " {name}={id}")?,
                None => {}
            }
        }
        writeln!(out, "{}", json.map_or("", |_| "}"))
    }
}

/// Starts logging. Dropping the returned guard writes the lines that are still queued.
pub fn start(settings: Log) -> WorkerGuard {
    let (stderr, guard) = queued_stderr();
    let terminal = io::stderr().is_terminal();
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(stderr)
        .log_internal_errors(false);
    let lines = match (settings.format, terminal) {
        (LogFormat::Text, _) | (LogFormat::Auto, true) => {
            // On Windows, asking also switches the console's colours on.
            let has_colour = console::colors_enabled_stderr();
            let format = format().with_target(false).with_ansi(has_colour);
            lines
                .with_ansi(has_colour)
                .event_format(WithRequestId {
                    format,
                    is_json: false,
                })
                .boxed()
        }
        (LogFormat::Json, _) | (LogFormat::Auto, false) => {
            let format = format()
                .with_target(false)
                .json()
                .flatten_event(true)
                .with_span_list(false);
            lines
                .json()
                .event_format(WithRequestId {
                    format,
                    is_json: true,
                })
                .boxed()
        }
    };
    // Other crates stay quiet whatever the level: their debug lines can quote requests, and so keys.
    let filter = Targets::new()
        .with_default(Level::ERROR)
        .with_target(env!("CARGO_CRATE_NAME"), settings.level);
    // This fails only if logging has started already.
    let _ = tracing_subscriber::registry()
        .with(lines)
        .with(LineLimit::new())
        .with(filter)
        .try_init();
    // The default panic hook writes straight to standard error, and so blocks if the reader has stalled.
    std::panic::set_hook(Box::new(
        |panic| tracing::error!(%panic, "a bug in the service"),
    ));
    guard
}

//! Keeps logging from harming the service, with a rate limit and with a queue in case the log's reader stalls.
//!
//! Both drop the lines that exceed them, and count those.

use std::num::NonZeroU32;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use governor::{DefaultKeyedRateLimiter, Quota, RateLimiter};
use tracing::callsite::Identifier;
use tracing::{Event, Level, Subscriber};
use tracing_appender::non_blocking::{ErrorCounter, NonBlocking, NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::layer::{Context, Layer};

const MOST_QUEUED_LINES: usize = 2000;
/// The rate limit for each log statement: a burst of 100 lines, and then 5 a second.
const RATE: Quota =
    Quota::per_second(NonZeroU32::new(5).unwrap()).allow_burst(NonZeroU32::new(100).unwrap());

static LINES_PAST_THE_RATE: AtomicU64 = AtomicU64::new(0);
static LINES_PAST_THE_QUEUE: OnceLock<ErrorCounter> = OnceLock::new();

/// Limits each log statement separately, so that a flood of one line hides no other.
pub struct LineLimit(DefaultKeyedRateLimiter<Identifier>);

impl LineLimit {
    pub fn new() -> Self {
        Self(RateLimiter::keyed(RATE))
    }
}

impl<S: Subscriber> Layer<S> for LineLimit {
    fn event_enabled(&self, event: &Event, _: Context<S>) -> bool {
        let about = event.metadata();
        // Whoever chooses `debug` has asked for a line on every request.
        let is_allowed =
            *about.level() == Level::DEBUG || self.0.check_key(&about.callsite()).is_ok();
        if !is_allowed {
            LINES_PAST_THE_RATE.fetch_add(1, Relaxed);
        }
        is_allowed
    }
}

/// A queue to standard error, which its own thread writes out. A click in a Windows console is enough to block a write.
pub fn queued_stderr() -> (NonBlocking, WorkerGuard) {
    let (queue, guard) = NonBlockingBuilder::default()
        .buffered_lines_limit(MOST_QUEUED_LINES)
        .finish(std::io::stderr());
    LINES_PAST_THE_QUEUE.get_or_init(|| queue.error_counter());
    (queue, guard)
}

pub fn dropped_lines() -> u64 {
    let past_the_queue = LINES_PAST_THE_QUEUE
        .get()
        .map_or(0, ErrorCounter::dropped_lines);
    LINES_PAST_THE_RATE.load(Relaxed) + past_the_queue as u64
}

//! What is noted about the request that is being answered: its ids, and where its time has gone.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

tokio::task_local! {
    /// The request being answered. It is not kept in a tracing span: most requests log nothing, and a span would be a
    /// tenth of their work.
    static CURRENT: Option<Arc<Request>>;
}

/// A request's ids and notes. The ids go into JSON log lines unescaped, so they must not need escaping.
pub struct Request {
    pub id: Box<str>,
    /// The trace id from the caller's `traceparent` header.
    pub trace_id: Option<Box<str>>,
    notes: Mutex<Notes>,
}

#[derive(Clone, Copy, Default)]
pub struct Notes {
    pub store: Stopwatch,
    pub database: Stopwatch,
    pub is_from_a_service: bool,
    pub has_stale_yes: bool,
}

#[derive(Clone, Copy)]
pub enum Backend {
    Store,
    Database,
}

/// Measures the time spent waiting for one backend. Waits that overlap count once.
#[derive(Clone, Copy, Default)]
pub struct Stopwatch {
    waits: u32,
    running_since: Option<Instant>,
    earlier: Duration,
}

/// A wait for a backend, which is timed until this is dropped.
pub struct Wait(Option<Arc<Request>>, Backend);

impl Request {
    pub fn new(id: &str, trace_id: Option<&str>) -> Arc<Self> {
        Arc::new(Self {
            id: id.into(),
            trace_id: trace_id.map(Into::into),
            notes: Mutex::default(),
        })
    }

    pub fn notes(&self) -> Notes {
        *self.notes.lock()
    }
}

/// Runs `work` as a part of `request`.
pub fn within<F: Future>(
    request: Option<Arc<Request>>,
    work: F,
) -> impl Future<Output = F::Output> {
    CURRENT.scope(request, work)
}

pub fn current() -> Option<Arc<Request>> {
    CURRENT.try_get().ok().flatten()
}

/// Updates the current request's notes. It does nothing outside a request.
pub fn note(change: impl FnOnce(&mut Notes)) {
    let _ = CURRENT.try_with(|current| current.as_ref().map(|it| change(&mut it.notes.lock())));
}

pub fn waiting_for(backend: Backend) -> Wait {
    note(|notes| notes.stopwatch(backend).start());
    Wait(current(), backend)
}

impl Drop for Wait {
    fn drop(&mut self) {
        if let Self(Some(request), backend) = self {
            request.notes.lock().stopwatch(*backend).stop();
        }
    }
}

impl Notes {
    fn stopwatch(&mut self, backend: Backend) -> &mut Stopwatch {
        match backend {
            Backend::Store => &mut self.store,
            Backend::Database => &mut self.database,
        }
    }
}

impl Stopwatch {
    fn start(&mut self) {
        self.waits += 1;
        self.running_since.get_or_insert_with(Instant::now);
    }

    fn stop(&mut self) {
        self.waits = self.waits.saturating_sub(1);
        if self.waits == 0 {
            self.earlier = self.elapsed();
            self.running_since = None;
        }
    }

    pub fn elapsed(&self) -> Duration {
        self.earlier + self.running_since.map_or(Duration::ZERO, |it| it.elapsed())
    }
}

//! Tracks the open connections, and closes idle ones when there are too many.
//!
//! A connection is idle whenever the service waits for its client: between requests, and also while a request or a
//! reply is in transit. At its own limit the server merely stops accepting, so without this one caller could keep all
//! others out.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::task::Waker;
use std::time::{Duration, Instant};

use actix_web::HttpRequest;
use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::domain::problem::Problem;

/// The most idle connections to keep open. Each takes about 10 kB, or 17 kB with TLS.
const MOST_IDLE: usize = 6000;
/// The bytes that an ordinary request fits in. A buffer that grows past this size keeps the extra memory until its
/// connection closes.
const USUAL_REQUEST: usize = 16 * 1024;
/// The limit on the extra buffer memory of all connections together. Past half of it, idle ones are closed.
const MOST_EXTRA_BYTES: usize = 32 * 1024 * 1024;
const PAUSE_WHILE_CROWDED: Duration = Duration::from_millis(20);

pub struct Connections {
    /// How many connections may stay open. It is below the server's own limit, to leave room for new ones.
    most_open: usize,
    is_encrypted: bool,
    open: Mutex<HashMap<u64, Arc<Connection>>>,
    opened_so_far: AtomicU64,
    extra_bytes: AtomicUsize,
    has_grown: Notify,
    started_at: Instant,
}

pub struct Connection {
    all: Arc<Connections>,
    number: u64,
    is_busy: AtomicBool,
    /// When the connection was opened or last written to, in microseconds since the server started.
    active_at: AtomicU64,
    /// The bytes that the client has sent since the last reply.
    unanswered_bytes: AtomicUsize,
    extra_bytes: AtomicUsize,
    /// Whether the connection has been chosen for closing. It closes once it is idle.
    must_give_way: AtomicBool,
    waker: AtomicWaker,
}

impl Connections {
    /// `limit` is the number at which the server stops accepting.
    pub fn new(limit: usize, is_encrypted: bool) -> Arc<Self> {
        Arc::new(Self {
            most_open: limit - limit.div_ceil(10),
            is_encrypted,
            open: Mutex::default(),
            opened_so_far: AtomicU64::new(0),
            extra_bytes: AtomicUsize::new(0),
            has_grown: Notify::new(),
            started_at: Instant::now(),
        })
    }

    pub fn add(self: &Arc<Self>) -> Arc<Connection> {
        let connection = Arc::new(Connection {
            all: Arc::clone(self),
            number: self.opened_so_far.fetch_add(1, Relaxed),
            is_busy: AtomicBool::new(false),
            active_at: AtomicU64::new(self.now()),
            unanswered_bytes: AtomicUsize::new(0),
            extra_bytes: AtomicUsize::new(0),
            must_give_way: AtomicBool::new(false),
            waker: AtomicWaker::new(),
        });
        let mut open = self.open.lock();
        open.insert(connection.number, Arc::clone(&connection));
        if self.is_crowded(open.len()) {
            self.has_grown.notify_one();
        }
        connection
    }

    /// Closes idle connections whenever there are too many. It runs for as long as the server does.
    pub async fn keep_making_room(self: Arc<Self>) {
        loop {
            self.has_grown.notified().await;
            while self.is_crowded(self.open.lock().len()) {
                self.make_room();
                tokio::time::sleep(PAUSE_WHILE_CROWDED).await;
            }
        }
    }

    pub fn close_all(&self) {
        for connection in self.open.lock().values() {
            connection.give_way();
        }
    }

    fn is_crowded(&self, open: usize) -> bool {
        open > self.most_open.min(MOST_IDLE)
            || self.extra_bytes.load(Relaxed) > MOST_EXTRA_BYTES / 2
    }

    /// Closes the connections that have been idle longest, until the rest are within the limits.
    fn make_room(&self) {
        let mut staying: Vec<_> = self.open.lock().values().cloned().collect();
        staying.retain(|it| !it.must_give_way.load(Relaxed));
        let extra_bytes: usize = staying.iter().map(|it| it.extra_bytes.load(Relaxed)).sum();
        let mut bytes_over = extra_bytes.saturating_sub(MOST_EXTRA_BYTES / 2);
        let open_over = staying.len().saturating_sub(self.most_open);

        let mut idle = staying;
        idle.retain(|it| !it.is_busy.load(Relaxed));
        idle.sort_by_cached_key(|it| it.active_at.load(Relaxed));
        let count_over = open_over.max(idle.len().saturating_sub(MOST_IDLE));
        for (place, connection) in idle.iter().enumerate() {
            let extra_bytes = connection.extra_bytes.load(Relaxed);
            if place < count_over || (bytes_over > 0 && extra_bytes > 0) {
                bytes_over = bytes_over.saturating_sub(extra_bytes);
                connection.give_way();
            }
        }
    }

    fn now(&self) -> u64 {
        self.started_at.elapsed().as_micros() as u64
    }
}

impl Connection {
    pub fn of(request: &HttpRequest) -> Result<Arc<Self>, Problem> {
        let connection = request.conn_data().cloned();
        connection.ok_or_else(|| Problem::internal("a request has no connection"))
    }

    /// Whether this service itself, and not a proxy, serves the connection over TLS.
    pub fn is_encrypted(&self) -> bool {
        self.all.is_encrypted
    }

    /// Runs `work` for a request. Meanwhile the connection counts as busy, and is not closed to make room.
    pub async fn while_busy<T>(&self, work: impl Future<Output = T>) -> T {
        self.is_busy.store(true, Relaxed);
        self.unanswered_bytes.store(0, Relaxed);
        let outcome = work.await;
        self.is_busy.store(false, Relaxed);
        outcome
    }

    /// Counts the connection as idle during `wait`, a wait for the client within [`Self::while_busy`].
    pub async fn while_idle<T>(&self, wait: impl Future<Output = T>) -> T {
        self.is_busy.store(false, Relaxed);
        let outcome = wait.await;
        self.is_busy.store(true, Relaxed);
        outcome
    }

    /// Counts bytes read from the client. Returns false if there is no memory left for a request of that size.
    pub fn note_read(&self, bytes: usize) -> bool {
        let unanswered = self.unanswered_bytes.fetch_add(bytes, Relaxed) + bytes;
        let extra = unanswered.saturating_sub(USUAL_REQUEST);
        let growth = extra.saturating_sub(self.extra_bytes.load(Relaxed));
        if growth == 0 {
            return true;
        }
        self.extra_bytes.store(extra, Relaxed);
        self.all.has_grown.notify_one();
        let in_use = self.all.extra_bytes.fetch_add(growth, Relaxed);
        in_use < MOST_EXTRA_BYTES || self.is_busy.load(Relaxed)
    }

    pub fn note_write(&self) {
        self.active_at.store(self.all.now(), Relaxed);
        self.unanswered_bytes.store(0, Relaxed);
    }

    /// Whether to close the connection instead of waiting for its client. If not, `waker` is woken when that changes.
    pub fn must_close(&self, waker: &Waker) -> bool {
        self.waker.register(waker);
        self.must_give_way.load(Relaxed) && !self.is_busy.load(Relaxed)
    }

    pub fn note_closed(&self) {
        self.all.open.lock().remove(&self.number);
        let extra_bytes = self.extra_bytes.load(Relaxed);
        self.all.extra_bytes.fetch_sub(extra_bytes, Relaxed);
    }

    fn give_way(&self) {
        self.must_give_way.store(true, Relaxed);
        self.waker.wake();
    }
}

//! The connection pool, which replaces connections that are dead or lead to the wrong server.

use std::time::{Duration, Instant};

use deadpool::Runtime;
use deadpool::managed::{self, Metrics, QueueMode, RecycleError, RecycleResult};
use parking_lot::Mutex;
use tokio::time::timeout;

use super::arguments::Arg;
use super::driver::{Address, Driver};
use crate::domain::time::SECOND;

/// A connection that has been idle for longer is pinged before use. Always pinging would cost each read a round trip.
const TRUSTED_IDLE: Duration = SECOND;
const PING_TIMEOUT: Duration = Duration::from_millis(500);
/// Connections are replaced at this age, so that they follow a host name that has moved to another healthy server.
const LONGEST_LIFE: Duration = Duration::from_mins(30);

/// Run on each new connection. The server must end a statement before we give up on it, or each one that waits for a
/// lock would leave a backend behind. The other timeouts free the locks of a replica that stalls, or whose machine has
/// gone.
const POSTGRES_SETUP: &str = "
    SET statement_timeout = '2500ms';
    SET idle_in_transaction_session_timeout = '5s';
    SET tcp_keepalives_idle = 30; SET tcp_keepalives_interval = 10; SET tcp_keepalives_count = 3;
    SELECT pg_backend_pid()::text";

/// Ends an abandoned backend. The last condition spares one that a pooler has since given to someone else.
const END_BACKEND: &str = "
    SELECT pg_terminate_backend(pid) FROM pg_stat_activity
    WHERE pid::text = $1 AND usename = current_user AND datname = current_database()
      AND query_start < clock_timestamp() - $2 * interval '1 millisecond'";

pub(super) type Pool = managed::Pool<Connector>;
pub(super) type Pooled = managed::Object<Connector>;

pub(super) struct OpenConnection {
    pub driver: Driver,
    /// The process id of the connection's backend, on PostgreSQL.
    backend: Option<String>,
}

pub(super) struct Connector {
    address: Address,
    /// Connections opened before this instant are not used again.
    retired_at: Mutex<Instant>,
    /// Connections last used before this instant are pinged before use.
    doubted_at: Mutex<Instant>,
    /// The backends of discarded connections, and when each was discarded. The server may not have noticed yet.
    abandoned: Mutex<Vec<(String, Instant)>>,
}

pub(super) fn pool(
    address: Address,
    size: usize,
    connect_timeout: Duration,
) -> Result<Pool, managed::BuildError> {
    // SQLite's writers queue for one connection.
    let wait = if address.is_postgres() { 2 } else { 5 };
    let connector = Connector {
        address,
        retired_at: Mutex::new(Instant::now()),
        doubted_at: Mutex::new(Instant::now()),
        abandoned: Mutex::default(),
    };
    Pool::builder(connector)
        .max_size(size)
        .queue_mode(QueueMode::Lifo)
        .wait_timeout(Some(wait * SECOND))
        .create_timeout(Some(connect_timeout))
        .runtime(Runtime::Tokio1)
        .build()
}

impl Connector {
    /// Retires every open connection. Called when one has shown that all may be silent, or lead to a server that is no
    /// longer the primary.
    pub fn retire_all(&self) {
        let mut retired_at = self.retired_at.lock();
        // A database that stays read-only must not get a new connection for every request.
        if self.address.is_postgres() && retired_at.elapsed() >= SECOND {
            *retired_at = Instant::now();
        }
    }

    pub fn doubt_all(&self) {
        *self.doubted_at.lock() = Instant::now();
    }

    /// Ends the backends of discarded connections, which frees their locks and keeps this replica within its limit.
    async fn end_abandoned_backends(&self, driver: &mut Driver) {
        let abandoned = std::mem::take(&mut *self.abandoned.lock());
        for (backend, since) in abandoned {
            let millis = i64::try_from(since.elapsed().as_millis()).ok();
            let args = [Arg::Text(Some(&backend)), Arg::Integer(millis)];
            // Some hosts do not allow this. The server's own timeouts then end the backend.
            let _ = driver.execute(END_BACKEND, &args).await;
        }
    }
}

impl managed::Manager for Connector {
    type Type = OpenConnection;
    type Error = sqlx::Error;

    async fn create(&self) -> sqlx::Result<OpenConnection> {
        // Boxed, or every future that asks for a connection would carry this large one.
        let mut driver = Box::pin(self.address.connect()).await?;
        let mut backend = None;
        if self.address.is_postgres() {
            backend = driver.run_script(POSTGRES_SETUP).await?;
            self.end_abandoned_backends(&mut driver).await;
        }
        Ok(OpenConnection { driver, backend })
    }

    async fn recycle(
        &self,
        open: &mut OpenConnection,
        usage: &Metrics,
    ) -> RecycleResult<sqlx::Error> {
        if !self.address.is_postgres() {
            return Ok(());
        }
        if usage.created < *self.retired_at.lock() || usage.age() > LONGEST_LIFE {
            return Err(RecycleError::message("retired"));
        }
        let trusted_for = TRUSTED_IDLE.min(self.doubted_at.lock().elapsed());
        if usage.last_used() > trusted_for {
            let Ok(answer) = timeout(PING_TIMEOUT, open.driver.ping()).await else {
                self.retire_all();
                return Err(RecycleError::message("silent"));
            };
            answer?;
        }
        Ok(())
    }

    fn detach(&self, open: &mut OpenConnection) {
        if let Some(backend) = open.backend.take() {
            self.abandoned.lock().push((backend, Instant::now()));
        }
    }
}

/// Waits for the connections that are in use, and closes them all.
pub(super) async fn close(pool: &Pool) {
    while pool.status().size > 0 {
        close_idle(pool).await;
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
}

pub(super) async fn close_idle(pool: &Pool) {
    let abandoned = &pool.manager().abandoned;
    let before = abandoned.lock().len();
    let idle = pool.retain(|_, _| false).removed;
    // These connections are closed cleanly, so their backends need not be ended later.
    abandoned.lock().truncate(before);
    for open in idle {
        let _ = open.driver.close().await;
    }
}

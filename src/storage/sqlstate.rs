//! Classifying database errors by their remedy. The five-character codes are PostgreSQL's.

use sqlx::Error;

pub(super) const TRANSACTION_POOLING: &str = "it leads to a pooler in transaction mode, such as PgBouncer with \
    pool_mode = transaction. Use pool_mode = session, your host's session port, or a direct connection";

/// The messages by which PgBouncer refuses a connection. They are matched as text, since all its errors have one code.
const POOLER_REFUSALS: [&str; 6] = [
    "authentication failed",
    "no such user",
    "no such database",
    "not allowed",
    "SSL required",
    "unsupported startup parameter",
];

/// Whether the error's code starts with one of `prefixes`, which are whole codes or classes of codes.
fn has_code(error: &Error, prefixes: &[&str]) -> bool {
    let code = error.as_database_error().and_then(|cause| cause.code());
    // SQLite's codes are shorter.
    code.is_some_and(|code| code.len() == 5 && prefixes.iter().any(|it| code.starts_with(it)))
}

/// Whether the error is a unique violation, a deadlock, or a lock that was not available.
pub(super) fn is_lost_race(error: &Error) -> bool {
    let cause = error.as_database_error();
    cause.is_some_and(|cause| cause.is_unique_violation()) || has_code(error, &["40P01", "55P03"])
}

/// Whether the connection has broken, or its server is stopping or accepts no writes.
pub(super) fn calls_for_new_connections(error: &Error) -> bool {
    error.as_database_error().is_none() || has_code(error, &["08", "57P", "25P03", "25006"])
}

/// Whether a prepared statement unexpectedly exists or is missing, as happens behind a pooler in transaction mode.
pub(super) fn shows_transaction_pooling(error: &Error) -> bool {
    has_code(error, &["42P05", "26000"])
}

pub(super) fn is_locked_out(error: &Error) -> bool {
    has_code(error, &["55P03"])
}

/// Whether the role lacks a privilege, or has no schema in which to create tables.
pub(super) fn lacks_privilege(error: &Error) -> bool {
    has_code(error, &["42501", "3F000"])
}

/// Whether only a change of the settings, or of the role, will help. An unclear error counts as an outage.
pub(super) fn is_mistake(error: &Error) -> bool {
    match error {
        Error::Configuration(_) | Error::Tls(_) => true,
        Error::Database(cause) => {
            let is_poolers = POOLER_REFUSALS
                .iter()
                .any(|words| cause.message().contains(words));
            // Not supported, bad value, sign-in, no such database, no such schema, syntax or access.
            is_poolers || has_code(error, &["0A", "22", "28", "3D", "3F", "42"])
        }
        _ => false,
    }
}

pub(super) fn sqlite_code(error: &Error) -> Option<u32> {
    let cause = error.as_database_error()?;
    cause.try_downcast_ref::<sqlx::sqlite::SqliteError>()?;
    cause.code()?.parse().ok()
}

/// Whether SQLite ran out of space. It reports "full" only for the database file, and an I/O error if its log cannot
/// grow.
pub(super) fn is_disk_full(error: &Error) -> bool {
    const IO_ERROR: u32 = 10;
    const FULL: u32 = 13;
    sqlite_code(error).is_some_and(|code| [IO_ERROR, FULL].contains(&(code & 0xff)))
}

//! Shares out the files that the process may open, so that no kind of connection can starve another.

/// The limit on open files to ask for: enough for the largest `microsoft.max_concurrent_requests`.
const WANTED: u64 = 262_144;
/// The files set aside for the database, webhooks, the listener and the runtime itself.
const RESERVED: usize = 192;
/// The fewest files that one fifth of the limit counts as, however low the limit is.
const SMALLEST_SHARE: usize = 8;

/// The shares of the unreserved files. Two fifths go to callers, two to requests to Microsoft, and one to idle
/// connections to Microsoft.
pub struct OpenFiles {
    fifth: usize,
}

impl OpenFiles {
    /// Raises the soft limit as far as the hard one allows.
    pub fn claim() -> Self {
        // If the limit cannot even be read, assume the usual 1024.
        let limit = rlimit::increase_nofile_limit(WANTED).unwrap_or(1024);
        let shared = (limit.min(WANTED) as usize).saturating_sub(RESERVED);
        Self {
            fifth: (shared / 5).max(SMALLEST_SHARE),
        }
    }

    pub fn for_callers(&self) -> usize {
        2 * self.fifth
    }

    pub fn for_microsoft(&self) -> usize {
        2 * self.fifth
    }
}

//! Whether the replica is working or resting. Its requests and its jobs share that state here.
//!
//! A replica that rests, or that its host has frozen, misses what other replicas do. So a request waits until the
//! replica has caught up with the database. `jobs/rest.rs` decides when to rest, and does the catching up, which the
//! names here call a "look".

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::time::sleep;

use crate::clock::Clock;
use crate::domain::time::Time;

/// If the [`Watch`] has not ticked for this long, the process was not running.
const LONGEST_GAP: Duration = Duration::from_secs(3);

/// The replica's activity. It uses the time of day, since monotonic time stands still in a suspended virtual machine.
pub struct Activity {
    clock: Clock,
    /// When a request last used the replica, in Unix milliseconds.
    used_at: AtomicI64,
    /// When the replica was last known to be up to date with the database, in Unix milliseconds.
    current_at: AtomicI64,
    state: watch::Sender<ActivityState>,
    /// Wakes the [`Watch`] when somebody is waiting for the replica to catch up.
    wanted: Notify,
    hurry: Notify,
}

#[derive(Default)]
struct ActivityState {
    /// Whether a [`Watch`] exists. While no jobs run there is none, and so no catching up to wait for.
    is_watched: bool,
    is_resting: bool,
    /// How many jobs hold a [`Turn`].
    turns: usize,
}

/// A guard that a job holds while it works. The replica does not rest until it is dropped.
pub struct Turn(Arc<Activity>);

/// A guard held by the job that notices rests and freezes, and catches up after them.
pub struct Watch(Arc<Activity>);

impl Activity {
    pub fn new(clock: Clock) -> Arc<Self> {
        let now = clock.now().millis();
        Arc::new(Self {
            clock,
            used_at: now.into(),
            current_at: now.into(),
            state: watch::Sender::default(),
            wanted: Notify::new(),
            hurry: Notify::new(),
        })
    }

    fn age_of(&self, moment: &AtomicI64) -> Duration {
        Duration::from_millis(self.clock.now().millis().abs_diff(moment.load(Relaxed)))
    }

    pub fn note_use(&self) {
        // In whole seconds, so that the workers of a busy replica seldom write.
        let now = self.clock.now().whole_seconds().millis();
        if self.used_at.load(Relaxed) != now {
            self.used_at.store(now, Relaxed);
        }
    }

    pub fn unused_for(&self) -> Duration {
        self.age_of(&self.used_at)
    }

    pub fn is_current(&self) -> bool {
        self.age_of(&self.current_at) < LONGEST_GAP
    }

    /// Ends any rest, and waits until the replica has caught up with the database.
    pub async fn until_current(&self) {
        self.note_use();
        self.wanted.notify_one();
        let is_over = |state: &ActivityState| !state.is_watched || self.is_current();
        let _ = self.state.subscribe().wait_for(is_over).await;
    }

    /// Takes a turn for a job to work. `None` during a rest.
    pub fn try_turn(self: &Arc<Self>) -> Option<Turn> {
        let is_taken = self.state.send_if_modified(|state| {
            state.turns += usize::from(!state.is_resting);
            !state.is_resting
        });
        is_taken.then(|| Turn(Arc::clone(self)))
    }

    /// Takes a turn for a job to work, waiting for any rest to end.
    pub async fn turn(self: &Arc<Self>) -> Turn {
        loop {
            if let Some(turn) = self.try_turn() {
                return turn;
            }
            let _ = self.state.subscribe().wait_for(|it| !it.is_resting).await;
        }
    }

    /// A job's pause between two steps. [`Self::hurry`] cuts it short.
    pub async fn pause(&self, span: Duration) {
        tokio::select! {
            () = sleep(span) => {}
            () = self.hurry.notified() => {}
        }
    }

    pub fn hurry(&self) {
        self.hurry.notify_waiters();
    }

    pub fn is_any_job_at_work(&self) -> bool {
        self.state.borrow().turns > 0
    }

    pub fn is_resting(&self) -> bool {
        self.state.borrow().is_resting
    }

    /// Starts a rest, unless a job is at work. Returns whether it did.
    pub fn try_to_rest(&self) -> bool {
        self.state.send_if_modified(|state| {
            state.is_resting = state.turns == 0;
            if state.is_resting {
                self.current_at.store(Time::EARLIEST.millis(), Relaxed);
            }
            state.is_resting
        })
    }

    /// Ends a rest without catching up. The holder of the [`Watch`] then does that.
    pub fn end_rest(&self) {
        self.state.send_modify(|state| state.is_resting = false);
        self.wanted.notify_one();
    }

    pub fn watch(self: &Arc<Self>) -> Watch {
        self.state.send_modify(|state| state.is_watched = true);
        Watch(Arc::clone(self))
    }
}

impl Watch {
    /// Returns after `span`, or as soon as somebody is waiting for the replica to catch up.
    pub async fn tick(&self, span: Duration) {
        tokio::select! {
            () = sleep(span) => {}
            () = self.0.wanted.notified() => {}
        }
    }

    /// Notes that the replica is still up to date. Returns false if there has been a gap, so it must catch up first.
    pub fn keep_current(&self) -> bool {
        let now = self.0.clock.now().millis();
        let gap = Duration::from_millis(now.abs_diff(self.0.current_at.load(Relaxed)));
        let is_current = gap < LONGEST_GAP;
        // Under the state's lock, so that a rest which has just begun is not undone.
        self.0.state.send_modify(|state| {
            if is_current && !state.is_resting {
                self.0.current_at.store(now, Relaxed);
            }
        });
        is_current
    }

    /// Notes that the replica has caught up, and wakes the requests that were waiting for that.
    pub fn note_look(&self) {
        self.0
            .current_at
            .store(self.0.clock.now().millis(), Relaxed);
        self.0.state.send_modify(|_| {});
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.0.state.send_modify(|state| state.turns -= 1);
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.0.state.send_modify(|state| state.is_watched = false);
    }
}

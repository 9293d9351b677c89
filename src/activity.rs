//! Whether the replica is at work or at rest, which its requests and its jobs agree on here.
//!
//! A replica that rests, or that its host has frozen, hears nothing of what other replicas do. So a request waits
//! until the replica has looked at the database again. `jobs/rest.rs` decides when to rest, and takes that look.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::time::sleep;

use crate::clock::Clock;
use crate::domain::time::Time;

/// A longer gap in the watch means that the process was not running.
const LONGEST_GAP: Duration = Duration::from_secs(3);

/// It goes by the time of day, since monotonic time stands still in a virtual machine that is suspended.
pub struct Activity {
    clock: Clock,
    used_at: AtomicI64,
    /// The replica has kept up with the database until then.
    current_at: AtomicI64,
    state: watch::Sender<ActivityState>,
    wanted: Notify,
    hurry: Notify,
}

#[derive(Default)]
struct ActivityState {
    /// False while no jobs run. Nobody would then take the look.
    is_watched: bool,
    is_resting: bool,
    turns: usize,
}

/// A job is at work, and so the replica does not rest, until this is dropped.
pub struct Turn(Arc<Activity>);

/// The replica is watched until this is dropped.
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

    /// Ends a rest, and waits for the look.
    pub async fn until_current(&self) {
        self.note_use();
        self.wanted.notify_one();
        let is_over = |state: &ActivityState| !state.is_watched || self.is_current();
        let _ = self.state.subscribe().wait_for(is_over).await;
    }

    /// `None` during a rest.
    pub fn try_turn(self: &Arc<Self>) -> Option<Turn> {
        let is_taken = self.state.send_if_modified(|state| {
            state.turns += usize::from(!state.is_resting);
            !state.is_resting
        });
        is_taken.then(|| Turn(Arc::clone(self)))
    }

    /// Waits for the end of a rest.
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

    /// False if a job is at work.
    pub fn try_to_rest(&self) -> bool {
        self.state.send_if_modified(|state| {
            state.is_resting = state.turns == 0;
            if state.is_resting {
                self.current_at.store(Time::EARLIEST.millis(), Relaxed);
            }
            state.is_resting
        })
    }

    /// Ends a rest without a look, which [`Watch`]'s holder then takes.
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
    /// Returns after `span`, or as soon as somebody waits for a look.
    pub async fn tick(&self, span: Duration) {
        tokio::select! {
            () = sleep(span) => {}
            () = self.0.wanted.notified() => {}
        }
    }

    /// Notes that the replica is still current. False if there has been a gap, so that it must look first.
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

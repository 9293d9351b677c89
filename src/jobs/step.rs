//! Running a job's step again and again, even after it fails or panics.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::activity::Activity;
use crate::domain::time::SECOND;
use crate::telemetry::metrics::Metrics;

/// How often a job that found nothing to do looks again.
pub const IDLE: Duration = SECOND;

#[derive(Debug, PartialEq, Eq)]
pub enum Next {
    /// There may be more to do.
    Continue,
    Wait,
}

/// The jobs that are running. They stop when this is dropped.
pub struct Running {
    tasks: JoinSet<()>,
    activity: Arc<Activity>,
    metrics: Arc<Metrics>,
}

impl Running {
    pub fn new(activity: Arc<Activity>, metrics: Arc<Metrics>) -> Self {
        let tasks = JoinSet::new();
        Self {
            tasks,
            activity,
            metrics,
        }
    }

    /// Runs a job that has a loop of its own, and starts it again if it panics.
    pub fn run<J, F>(
        &mut self,
        name: &'static str,
        job: &Arc<J>,
        run: impl Fn(Arc<J>) -> F + Send + 'static,
    ) where
        J: Send + Sync + 'static,
        F: Future<Output = ()> + Send,
    {
        let job = Arc::clone(job);
        let metrics = Arc::clone(&self.metrics);
        self.tasks.spawn(async move {
            while has_panicked(name, &metrics, run(Arc::clone(&job))).await {
                sleep(IDLE).await;
            }
        });
    }

    /// Takes `step` again and again, with a `pause` whenever it has nothing more to do or fails.
    pub fn repeat<J, E, F>(
        &mut self,
        name: &'static str,
        pause: Duration,
        job: &Arc<J>,
        step: fn(Arc<J>) -> F,
    ) where
        J: Send + Sync + 'static,
        F: Future<Output = Result<Next, E>> + Send + 'static,
    {
        let activity = Arc::clone(&self.activity);
        self.run(name, job, move |job| {
            let activity = Arc::clone(&activity);
            async move {
                loop {
                    let turn = activity.turn().await;
                    while step(Arc::clone(&job)).await.ok() == Some(Next::Continue) {}
                    drop(turn);
                    activity.pause(pause).await;
                }
            }
        });
    }
}

/// Runs `work`, and returns whether it panicked. A panic is logged and counted, and goes no further.
pub async fn has_panicked(job: &'static str, metrics: &Metrics, work: impl Future) -> bool {
    // The counter is made beforehand, since an alert sees no increase in a series that starts at 1. Its label is
    // `task`, since Prometheus uses `job` itself.
    let panics = metrics.job_panics.get_or_create(&[("task", job)]).clone();
    let has_panicked = AssertUnwindSafe(work).catch_unwind().await.is_err();
    if has_panicked {
        panics.inc();
        tracing::error!(job, "a job has panicked, and will run again");
    }
    has_panicked
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

    use super::*;
    use crate::tests::eventually;

    #[tokio::test]
    async fn a_job_that_panics_is_counted_and_started_again() {
        let metrics = Arc::new(Metrics::default());
        let steps = Arc::new(AtomicU32::new(0));
        let mut running = Running::new(Activity::new(Default::default()), Arc::clone(&metrics));
        running.repeat("fragile", Duration::ZERO, &steps, |steps| async move {
            assert_ne!(steps.fetch_add(1, SeqCst), 1, "the second step fails");
            Ok::<_, ()>(Next::Wait)
        });
        eventually("it goes on", async || steps.load(SeqCst) > 3).await;
        let counted = r#"entitled_job_panics_total{task="fragile"} 1"#;
        assert!(metrics.render().unwrap().contains(counted));
    }
}

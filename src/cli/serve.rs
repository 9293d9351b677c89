//! `entitled serve`: runs the service and its jobs until a signal stops it.

use super::config::Config;
use super::terminal::stop_signal;
use crate::app::App;
use crate::clock::Clock;
use crate::telemetry::logging;

pub async fn run(config: Config) -> anyhow::Result<()> {
    let settings = config.load()?;
    let _log = logging::start(settings.log);
    let stop = stop_signal()?;
    let mut app = App::start(&settings, Clock::default()).await?;
    app.run_jobs();
    tracing::info!(address = %app.server.address, version = env!("CARGO_PKG_VERSION"), "listening");
    stop.await;
    let again = stop_signal()?;
    tracing::info!("draining; signal again to stop at once");
    tokio::select! {
        () = app.stop() => tracing::info!("stopped"),
        () = again => tracing::warn!("stopped without draining"),
    }
    Ok(())
}

//! The command line: one file per command.

mod check;
mod demo;
mod doctor;
mod health;
mod keys;
mod migrate;
mod serve;
mod simulate;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Parser};

use crate::settings::{Settings, SettingsError};

/// Tells a game or app whether a Microsoft Store user is entitled to something, and until when.
#[derive(Parser)]
#[command(name = "entitled", version)]
pub enum Command {
    /// Run the service against a simulated Store, and print commands to try. Needs no account or file
    Demo(demo::Options),
    /// Run the service
    Serve(Config),
    /// Run the Microsoft simulator alone, for your own tests
    Simulate(simulate::Options),
    /// Give one verdict from the terminal. Exits with 0 for any definite answer, yes or no
    Check(check::Options),
    /// Try the set-up step by step, and say how to mend what fails
    Doctor(doctor::Options),
    /// Apply the migrations, as `serve` does, and finish a change of encryption key
    Migrate(Config),
    /// Ask a running instance whether it is ready
    Health(health::Options),
    /// Print the OpenAPI document
    Openapi,
}

#[derive(Args)]
pub struct Config {
    /// The settings file (TOML). Variables such as ENTITLED_MICROSOFT__CLIENT_SECRET override it
    #[arg(long, value_name = "FILE", env = "ENTITLED_CONFIG")]
    config: Option<PathBuf>,
}

impl Config {
    fn load(&self) -> Result<Settings, SettingsError> {
        Settings::load(self.config.as_deref())
    }
}

/// Runs the command that the process's arguments name.
pub fn run() -> ExitCode {
    let command = Command::parse();
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build();
    let outcome = runtime.map_err(Into::into).and_then(|runtime| {
        let outcome = runtime.block_on(command.run());
        // Dropping it would wait for a DNS look-up that hangs.
        runtime.shutdown_background();
        outcome
    });
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(io::stderr(), "error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

impl Command {
    async fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Demo(options) => demo::run(options).await,
            Self::Serve(config) => serve::run(config).await,
            Self::Simulate(options) => simulate::run(options).await,
            Self::Check(options) => check::run(options).await,
            Self::Doctor(options) => doctor::run(options).await,
            Self::Migrate(config) => migrate::run(config).await,
            Self::Health(options) => health::run(options).await,
            Self::Openapi => Ok(say(crate::http::document().trim_end())?),
        }
    }
}

/// `println!`, without the panic when the reader has gone, as with `| head`.
fn say(line: impl std::fmt::Display) -> io::Result<()> {
    writeln!(io::stdout(), "{line}").or_else(|error| {
        if error.kind() == io::ErrorKind::BrokenPipe {
            Ok(())
        } else {
            Err(error)
        }
    })
}

/// Resolves on SIGTERM or Ctrl-C. It listens from this call on, so call it before saying "ready".
#[cfg(unix)]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

#[cfg(not(unix))]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    Ok(async {
        let _ = tokio::signal::ctrl_c().await;
    })
}

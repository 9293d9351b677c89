//! The command line: one file per command.

mod apply;
mod backup;
mod check;
mod config;
mod demo;
mod doctor;
mod health;
mod import;
mod init;
mod keys;
mod migrate;
mod new_file;
mod secret;
mod serve;
mod simulate;
mod terminal;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::Parser;
use config::Config;
use terminal::say;

/// Tells a game or app whether a Microsoft Store user is entitled to something, and until when.
#[derive(Parser)]
#[command(name = "entitled", version)]
pub enum Command {
    /// Run the service against a simulated Store, and print commands to try. Needs no account or file
    Demo(demo::Options),
    /// Write entitled.toml and its token files into this folder, for the Store IDs that you sell
    Init(init::Options),
    /// Run the service
    Serve(Config),
    /// Put changed entitlements in force on every replica, after showing who would gain or lose access
    Apply(apply::Options),
    /// Run the Microsoft simulator alone, for your own tests
    Simulate(simulate::Options),
    /// Print the verdicts for a user's Store ID keys. Exits with 0 for any definite answer, yes or no
    Check(check::Options),
    /// Test the set-up step by step, and say how to repair what fails
    Doctor(doctor::Options),
    /// Import keys, labels and grants from a file. Safe to interrupt, and to run again
    Import(import::Options),
    /// Apply the migrations and finish a change of encryption key; or move from SQLite to PostgreSQL
    Migrate(migrate::Options),
    /// Copy the SQLite database into a new file, while the service runs
    Backup(backup::Options),
    /// Make a token, an encryption key, a webhook secret or a client certificate
    Secret(secret::Options),
    /// Ask a running instance whether it is ready
    Health(health::Options),
    /// Print the OpenAPI document
    Openapi,
}

/// Runs the command that the process's arguments name.
pub fn run() -> ExitCode {
    let command = Command::parse();
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build();
    let outcome = runtime.map_err(Into::into).and_then(|runtime| {
        let outcome = runtime.block_on(command.run());
        // Dropping the runtime would wait for any DNS look-up that hangs.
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
            Self::Init(options) => init::run(options).await,
            Self::Serve(config) => serve::run(config).await,
            Self::Apply(options) => apply::run(options).await,
            Self::Simulate(options) => simulate::run(options).await,
            Self::Check(options) => check::run(options).await,
            Self::Doctor(options) => doctor::run(options).await,
            Self::Import(options) => import::run(options).await,
            Self::Migrate(options) => migrate::run(options).await,
            Self::Backup(options) => backup::run(options).await,
            Self::Secret(options) => secret::run(options),
            Self::Health(options) => health::run(options).await,
            Self::Openapi => Ok(say(crate::http::document().trim_end())?),
        }
    }
}

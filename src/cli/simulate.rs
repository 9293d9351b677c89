//! `entitled simulate`: runs the simulator alone, and prints settings that point at it.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::Context;

use super::terminal::{CURL, program, say, stop_signal};
use crate::clock::Clock;
use crate::simulator::{READY_MADE, REPLAYED, Simulator, settings};
use crate::text;

pub const USUAL_ADDRESS: &str = "127.0.0.1:8081";
/// The service token in the printed settings. It never changes, so that a test can hard-code it.
const TOKEN: &str = "simulated-token-with-every-scope";

#[derive(clap::Args)]
pub struct Options {
    /// Where to listen. The control API has no authentication, so keep it off public networks
    #[arg(long, value_name = "ADDRESS", default_value = USUAL_ADDRESS)]
    listen: SocketAddr,
    /// Make the account "replayed" answer as the Store did in this file from `entitled doctor --report`
    #[arg(long, value_name = "FILE")]
    replay: Option<PathBuf>,
}

pub async fn run(Options { listen, replay }: Options) -> anyhow::Result<()> {
    let stop = stop_signal()?;
    let simulator = Simulator::start(listen, Clock::default())
        .with_context(|| format!("cannot listen on {listen}; --listen names another address"))?;
    let (account, entitlements) = match replay {
        Some(file) => {
            let replaying = start_replay(&simulator, &file);
            (
                REPLAYED,
                replaying.with_context(|| format!("cannot replay {}", file.display()))?,
            )
        }
        None => ("active", settings::entitlements()),
    };
    let address = simulator.address;
    let chosen_address = if address.to_string() == USUAL_ADDRESS {
        String::new()
    } else {
        format!("={address}")
    };
    say(format_args!(
        "# The simulator is at http://{address}. This output is a settings file for `entitled serve --config`.\n\
         # Or have one written, from another terminal: {} init --simulator{chosen_address}\n\
         # Accounts: {}\n\
         # Keys: {CURL} -X POST http://{address}/control/accounts/{account}/keys\n\n{}{entitlements}{}",
        program(),
        READY_MADE.join(", "),
        settings::microsoft(address),
        settings::everything_else("simulated", TOKEN),
    ))?;
    stop.await;
    simulator.stop().await;
    Ok(())
}

fn start_replay(simulator: &Simulator, file: &Path) -> anyhow::Result<String> {
    simulator
        .replay(&text::read_file(file)?)
        .map_err(anyhow::Error::msg)
}

//! `entitled simulate`

use std::net::SocketAddr;

use anyhow::Context;

use super::terminal::{say, stop_signal};
use crate::clock::Clock;
use crate::simulator::{READY_MADE, Simulator};

#[derive(clap::Args)]
pub struct Options {
    /// Where to listen. The control API has no authentication, so keep it off public networks
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:8081")]
    listen: SocketAddr,
}

pub async fn run(Options { listen }: Options) -> anyhow::Result<()> {
    let stop = stop_signal()?;
    let simulator = Simulator::start(listen, Clock::default())
        .with_context(|| format!("cannot listen on {listen}"))?;
    let address = simulator.address;
    say(format_args!(
        "# The simulator is at http://{address}. This output is a settings file for `entitled serve --config`.\n\
         # Accounts: {}\n\
         # Keys: curl -X POST http://{address}/control/accounts/active/keys\n\n{}",
        READY_MADE.join(", "),
        simulator.settings()
    ))?;
    stop.await;
    simulator.stop().await;
    Ok(())
}

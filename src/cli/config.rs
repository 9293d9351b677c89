//! The `--config` flag that most commands share.

use std::path::PathBuf;

use clap::Args;

use crate::settings::{Local, Settings, SettingsError};

#[derive(Args)]
pub struct Config {
    /// The settings file (TOML). Variables such as ENTITLED_MICROSOFT__CLIENT_SECRET override it
    #[arg(long, value_name = "FILE", env = "ENTITLED_CONFIG")]
    pub config: Option<PathBuf>,
}

impl Config {
    pub fn load(&self) -> Result<Settings, SettingsError> {
        Settings::load(self.config.as_deref())
    }

    pub fn load_local(&self) -> Result<Local, SettingsError> {
        Local::load(self.config.as_deref())
    }
}

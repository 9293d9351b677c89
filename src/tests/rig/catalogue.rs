//! What `entitled apply` does, for tests that start no process.

use std::sync::Arc;

use super::{Rig, World, json};
use crate::catalogue::{Impact, Proposal};
use crate::settings::Settings;
use crate::simulator::settings::microsoft;
use crate::storage::{Database, Purpose};

impl World {
    /// The world's settings with `change` over them.
    pub fn changed(&self, change: &str) -> Settings {
        self.settings_with(&self.microsoft.settings(), change)
            .unwrap()
    }

    /// The world's settings with `entitlements` in place of the simulator's.
    pub fn defining(&self, entitlements: &str) -> Settings {
        let microsoft = microsoft(self.microsoft.simulator.address);
        self.settings_with(&microsoft, entitlements).unwrap()
    }

    /// A replica with `change` over the world's settings, which are put in force first.
    pub async fn replica_applying(self: &Arc<Self>, change: &str) -> Rig {
        self.apply(&self.changed(change)).await;
        self.replica(change).await
    }

    /// A replica with a database of its own.
    pub async fn other_deployment(self: &Arc<Self>, change: &str) -> Rig {
        let url = json!(format!(
            "sqlite:{}",
            self.folder.path().join("other.db").display()
        ));
        self.replica(&format!("database.url = {url}\n{change}"))
            .await
    }

    /// As with `--dry-run`.
    pub async fn impact_of(&self, settings: &Settings) -> Impact {
        self.propose(settings, false).await
    }

    /// As with `--allow-losses`.
    pub async fn apply(&self, settings: &Settings) -> Impact {
        self.propose(settings, true).await
    }

    async fn propose(&self, settings: &Settings, publishes: bool) -> Impact {
        let database = Database::open(settings, Purpose::Apply, Default::default());
        let (database, rules) = (database.await.unwrap(), settings.rulebook());
        database.prepare().await.unwrap();
        let proposal = Proposal::new(&database, &rules).await.unwrap();
        let impact = proposal.impact(self.clock.now()).await.unwrap();
        if publishes {
            proposal.publish().await.unwrap();
        }
        database.close().await;
        impact
    }
}

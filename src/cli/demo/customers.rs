//! The demo's customers.

use std::sync::Arc;

use crate::checker::{CheckOptions, Reload};
use crate::customers::{Actor, CustomerId, Customers, Label, Requester};
use crate::domain::customer::{Change, Notice};
use crate::domain::problem::Problem;
use crate::domain::time::{DAY, Time};
use crate::simulator::{Keys, READY_MADE, Simulator};

/// An account whose purchases no customer has claimed yet.
pub const UNLINKED: &str = "alice";

/// A first word and a second word together make a customer's label, which looks like a gamertag.
const FIRST_WORDS: [&str; 6] = ["Amber", "Brisk", "Cosmic", "Dusty", "Eager", "Frosty"];
const SECOND_WORDS: [&str; 10] = [
    "Badger", "Comet", "Falcon", "Gecko", "Heron", "Koala", "Lynx", "Moose", "Otter", "Yak",
];
/// The ready-made accounts that the labelled customers copy in turn. Most are payers, as in real life.
const CROWD_IS_LIKE: [&str; 9] = [
    "active",
    "trial",
    "active",
    "in_grace",
    "active",
    "expired",
    "owner",
    "cancelling",
    "on_hold",
];

pub struct Seeder<'a> {
    pub customers: &'a Arc<Customers>,
    pub simulator: &'a Simulator,
}

impl Seeder<'_> {
    /// Adds the labelled customers, and one customer named after each ready-made account. Also adds `claimed`, who
    /// shares another customer's account, and `granted`, who has only a grant.
    pub async fn add_customers(&self, now: Time) -> anyhow::Result<()> {
        self.add_crowd().await?;
        for account in READY_MADE {
            self.link(&account.parse()?, account).await?;
        }
        self.link(&"claimed".parse()?, "active").await?;
        let actor = Actor::new("demo", Some("Press review copy"))?;
        let details = actor.grant(Some(now + 30 * DAY), now)?;
        let change = Change::Grant(Notice::unnamed("pro", Some(details)));
        self.customers
            .act(&"granted".parse()?, change, &actor)
            .await?;
        Ok(())
    }

    async fn add_crowd(&self) -> anyhow::Result<()> {
        let mut labels = Vec::new();
        for first in FIRST_WORDS {
            labels.extend(SECOND_WORDS.map(|second| format!("{first} {second}")));
        }
        for (index, (label, like)) in labels.iter().zip(CROWD_IS_LIKE.iter().cycle()).enumerate() {
            let account = format!("player-{}", 1001 + index);
            self.simulator
                .add_account(&account, like)
                .map_err(anyhow::Error::msg)?;
            let id = account.parse()?;
            self.link(&id, &account).await?;
            self.customers.set_label(&id, &Label::parse(label)?).await?;
        }
        Ok(())
    }

    async fn link(&self, id: &CustomerId, account: &str) -> Result<(), Problem> {
        let Keys {
            purchase,
            collections,
        } = self.simulator.keys(account);
        let rules = self.customers.rules();
        let options = CheckOptions::new(&rules, Reload::WhenOld);
        self.customers
            .link(id, &[purchase, collections], options, Requester::Service)
            .await?;
        Ok(())
    }
}

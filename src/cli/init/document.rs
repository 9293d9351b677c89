//! The text of `entitled.toml`.

use std::net::SocketAddr;

use smol_str::SmolStr;

use super::product_groups::{GroupedProduct, ProductGroups};
use crate::settings::{Endpoint, List};
use crate::simulator;
use crate::text;

pub const CLIENT_SECRET_FILE: &str = "client-secret";
/// A placeholder for the name of a list. It is not a valid setting, so the service refuses to start until it is
/// replaced, and cannot tell a buyer "no" because their product is in no list.
pub const BLANK: &str = "FILL_IN";

/// The extra settings that `--simulator` adds.
const FOR_A_REHEARSAL: &str = r#"
# Microsoft must provision the refund queue first. The simulator has one.
[refunds]
enabled = true
poll = "1s"

# Not the usual folder, so that no simulated customer is there when you go live.
[server]
data_dir = "simulated-data"
drain_delay = "0s"
"#;

pub struct Service {
    name: &'static str,
    pub token_file: &'static str,
    scope: &'static str,
    purpose: &'static str,
}

pub const SERVICES: [Service; 2] = [
    Service {
        name: "backend",
        token_file: "backend-token",
        scope: "write",
        purpose: "Your servers: they link keys, read verdicts and spend consumables.",
    },
    Service {
        name: "support",
        token_file: "support-token",
        scope: "admin",
        purpose: "You, in the console at /console. Give each further person a table of their own.",
    },
];

pub struct App {
    pub tenant_id: String,
    pub client_id: String,
    pub sandbox: Option<String>,
    pub catalog_url: Option<Endpoint>,
    pub simulator: Option<SocketAddr>,
}

pub fn write(app: &App, groups: &ProductGroups) -> String {
    let mut toml = "# Settings for entitled. config/default.toml lists all the others, with their defaults.\n\
                    # Your secrets are in the files that this one names. Keep those out of version control.\n"
        .to_owned();
    toml += &microsoft(app);
    toml += "\n# Each entitlement is a name that your game asks for. Any one of its Store IDs grants it.\n";
    for (name, group) in &groups.entitlements {
        toml += &format!("[entitlements.{name}]\n");
        toml += &list("subscriptions", group, Some(List::Subscriptions));
        toml += &list("products", group, Some(List::Products));
        toml += &includes(name, groups);
        let blanks = list(BLANK, group, None);
        if !blanks.is_empty() {
            toml += &format!(
                "# Write subscriptions or products in place of {BLANK}. A consumable goes under [consumables] instead.\n{blanks}"
            );
        }
        toml += "\n";
    }
    if groups.entitlements.is_empty() {
        toml += "# There must be at least one. This one lists nothing, so only support's grants give it.\n[entitlements.pro]\n\n";
    }

    toml += "# Coins and the like, whose balances your backend reads and spends.\n[consumables]\n";
    let coins = list("products", &groups.consumables, Some(List::Consumables));
    toml += if coins.is_empty() {
        "products = []\n"
    } else {
        &coins
    };
    for Service {
        name,
        token_file,
        scope,
        purpose,
    } in SERVICES
    {
        toml += &format!(
            "\n# {purpose}\n[auth.services.{name}]\ntoken_file = \"{token_file}\"\nscopes = [\"{scope}\"]\n"
        );
    }
    if app.simulator.is_some() {
        toml += FOR_A_REHEARSAL;
    }
    toml
}

fn microsoft(app: &App) -> String {
    let App {
        tenant_id,
        client_id,
        ..
    } = app;
    let mut toml = format!(
        "\n# The Entra app that is named in Partner Center, under Product collections and purchases.\n\
         [microsoft]\n\
         tenant_id = \"{tenant_id}\"\n\
         client_id = \"{client_id}\"\n"
    );
    if let Some(address) = app.simulator {
        toml += &format!("client_secret = \"{}\"\n", simulator::CLIENT_SECRET);
        toml += "# These lead to the simulator, in place of Microsoft.\n";
        return toml + &simulator::settings::addresses(address);
    }
    toml += &format!("client_secret_file = \"{CLIENT_SECRET_FILE}\"\n");
    toml += &match &app.sandbox {
        Some(sandbox) => format!(
            "sandbox = \"{sandbox}\"  # its letter case matters; remove this line for RETAIL\n"
        ),
        None => "# sandbox = \"XDKS.1\"  # only for a development sandbox; without it, RETAIL\n"
            .to_owned(),
    };
    if let Some(catalog) = &app.catalog_url {
        toml += &format!(
            "catalog_url = {}\n",
            serde_json::json!(catalog.url().as_str())
        );
    }
    toml
}

/// The `includes` line that names the tier below `name`. If nobody has said whether the plans are tiers, this
/// is a commented-out example.
fn includes(name: &SmolStr, groups: &ProductGroups) -> String {
    if let Some(lower) = groups.includes.get(name) {
        return format!("includes = [\"{lower}\"]\n");
    }
    let plans = groups.plans();
    match plans.iter().find(|&&other| other != name) {
        Some(other) if plans.contains(&name) && groups.includes.is_empty() => {
            format!(
                "# includes = [\"{other}\"]  # if {name} is the higher tier, and gives {other} too\n"
            )
        }
        _ => String::new(),
    }
}

/// The TOML list `setting`, with the products that are of this `kind`. Empty if there are none.
fn list(setting: &str, group: &[GroupedProduct], kind: Option<List>) -> String {
    let line =
        |it: &GroupedProduct| format!("    \"{}\",  # {}\n", it.id, text::excerpt(&it.note, 120));
    let lines: String = group
        .iter()
        .filter(|it| it.list == kind)
        .map(line)
        .collect();
    if lines.is_empty() {
        return lines;
    }
    format!("{setting} = [\n{lines}]\n")
}

//! What `init` prints at its end.

use std::path::Path;

use super::document::{App, BLANK, CLIENT_SECRET_FILE};
use super::product_groups::{GroupedProduct, PLAN, ProductGroups};
use crate::cli::terminal::{CURL, program};
use crate::settings::List;

pub const SETTINGS_FILE: &str = "entitled.toml";
pub const KEYS_FILE: &str = "keys.json";

pub fn write(app: &App, groups: &ProductGroups, new_files: &[&str], kept_files: &[&str]) -> String {
    let mut lines = vec![format!(
        "Wrote {}.",
        [&[SETTINGS_FILE], new_files].concat().join(", ")
    )];
    if !kept_files.is_empty() {
        lines.push(format!(
            "Kept as they were, and used: {}.",
            kept_files.join(", ")
        ));
    }
    lines.push(String::new());
    for (name, group) in &groups.entitlements {
        lines.extend(group.iter().map(|product| row(name, product)));
    }
    lines.extend(groups.consumables.iter().map(|product| row("", product)));
    lines.extend(groups.remarks.iter().cloned());
    if groups
        .entitlements
        .get(PLAN)
        .is_some_and(|plan| plan.len() > 1)
    {
        lines.push(format!(
            "Any one of those under {PLAN} grants it. If they are different tiers, give each a table of its own, \
             and the higher one includes = [\"basic\"], with the lower one's name."
        ));
    }
    lines.push("\nNext:".into());
    let steps = steps(app, groups).into_iter().zip(1..);
    lines.extend(steps.map(|(step, number)| format!("{number}. {step}")));
    lines.join("\n")
}

fn row(entitlement: &str, GroupedProduct { id, list, note }: &GroupedProduct) -> String {
    let kind = match list {
        Some(List::Subscriptions) => "subscription",
        Some(List::Products) => "product",
        Some(List::Consumables) => "consumable",
        None => BLANK,
    };
    format!("{id}  {kind:<12}  {entitlement:<16}  {note}")
}

fn steps(app: &App, groups: &ProductGroups) -> Vec<String> {
    let program = program();
    let serve = format!("\n  {program} serve --config {SETTINGS_FILE}");
    let mut steps = Vec::new();
    if groups.has_blanks() {
        steps.push(format!("In {SETTINGS_FILE}, say what each Store ID under {BLANK} is. Until then the service does not start."));
    }
    if app.simulator.is_some() {
        let alice = "http://127.0.0.1:8080/v1/customers/alice";
        let bearer = r#"-H "Authorization: Bearer $(cat backend-token)""#;
        steps.push(format!("Start the service:{serve}"));
        steps.push(format!(
            "In another terminal, link a simulated payer's keys to your own id for her, and ask by that id:\n  \
             {CURL} -X PUT {alice}/keys {bearer} -d \"@{KEYS_FILE}\"\n  \
             {CURL} {alice}/entitlements {bearer}"
        ));
    } else {
        if !Path::new(CLIENT_SECRET_FILE).exists() {
            steps.push(format!(
                "Make a client secret for the Entra app, and save its Value in a file called {CLIENT_SECRET_FILE}, with no extension."
            ));
        }
        steps.push(format!(
            "In Partner Center, enter {} under Services > Product collections and purchases, and republish.",
            app.client_id
        ));
        steps.push(format!("Try the set-up, and start the service:\n  {program} doctor --config {SETTINGS_FILE}{serve}"));
    }
    steps.push("The console is then at http://127.0.0.1:8080/console. Sign in with the text in support-token.".into());
    steps
}

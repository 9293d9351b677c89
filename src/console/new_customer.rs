//! The page that creates a customer with a grant. It is a separate step, so that a mistyped id cannot create one.

use maud::html;
use serde::Deserialize;

use super::actions::{self, Verb};
use super::entitlements::last_day;
use super::form::Field;
use super::page;
use super::visit::{Reply, Visit};

/// The values to fill the form with, such as what was typed before going to the preview and back.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Query {
    id: String,
    target: String,
    until: String,
}

pub async fn show(visit: &Visit) -> Reply {
    let Query { id, target, until } = visit.query()?;
    let names = visit
        .rules
        .current_entitlements()
        .map(|it| (&it.name, &it.name));
    let form = actions::form(Verb::Create, "", "")
        .class("stack")
        .field(Field::text("id", "Customer id", &id).required())
        .field(Field::choice(
            "target",
            "Entitlement to grant",
            target,
            names,
        ))
        .field(last_day(&until));
    let content = html! {
        section.card.narrow {
            h1 { "New customer" }
            p {
                "This is for someone who has never started the game, such as a reviewer. The id must be exactly the "
                "one that your sign-in will give them: a grant under a name or an order number reaches nobody."
            }
            (form.primary("Create customer…"))
        }
    };
    page::show(visit, "New customer", content)
}

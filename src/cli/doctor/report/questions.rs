//! The manual's open questions that a report can settle, each with what settles it.

use std::collections::BTreeSet;

use serde_json::Value;

use super::document::{Document, ProbeShape, Sent};
use crate::domain::time::Time;
use crate::microsoft::{Item, Query, parse_date, parse_time_span};

pub struct Question {
    /// The question, worded exactly as in `docs/live-store.md`.
    pub text: &'static str,
    /// Finds the question's answers in a report. Returns none if the report leaves it open.
    pub answers: fn(&Document) -> Vec<String>,
}

pub const QUESTIONS: [Question; 11] = [
    Question {
        text: "what a query returns for a forged or wrong-kind key",
        answers: bad_keys,
    },
    Question {
        text: "what a query returns for a player who owns nothing",
        answers: empty_replies,
    },
    Question {
        text: "the grace date when auto-renew is off",
        answers: grace_without_renewal,
    },
    Question {
        text: "the dates of a perpetual subscription",
        answers: perpetual_dates,
    },
    Question {
        text: "the unit of `Retry-After`",
        answers: retry_after,
    },
    Question {
        text: "how a Game Pass title looks",
        answers: borrowed_products,
    },
    Question {
        text: "how a pre-order looks",
        answers: pre_orders,
    },
    Question {
        text: "how a spent trial looks",
        answers: spent_trials,
    },
    Question {
        text: "whether v9 serves publishers of UWP apps only",
        answers: v9_for_apps,
    },
    Question {
        text: "whether a balance of zero is listed",
        answers: zero_balances,
    },
    Question {
        text: "whether the Store takes tokens that Entra gave without a secret",
        answers: without_secret,
    },
];

/// The queries that were sent with the right key, and that the Store answered.
pub fn answered(document: &Document) -> impl Iterator<Item = &ProbeShape> {
    document
        .probes
        .iter()
        .filter(|probe| probe.key == Sent::Own && probe.is_answered())
}

/// Applies `describe` to every item that the Store listed, and returns the distinct descriptions.
fn of_items(document: &Document, describe: impl Fn(&Value) -> Option<String>) -> Vec<String> {
    let mut said = BTreeSet::new();
    for probe in answered(document) {
        said.extend(
            probe
                .items()
                .filter_map(&describe)
                .map(|it| format!("in {}, {it}", probe.api)),
        );
    }
    said.into_iter().collect()
}

fn field<'a>(item: &'a Value, name: &str) -> &'a str {
    Item(item).text(name).unwrap_or("absent")
}

fn date(item: &Value, name: &str) -> Option<Time> {
    parse_date(field(item, name))
}

fn bad_keys(document: &Document) -> Vec<String> {
    // If the right key fails too, the refusal may be about the token.
    let is_understood = |probe: &&ProbeShape| answered(document).any(|own| own.api == probe.api);
    let refused = document.probes.iter().filter(|it| {
        it.key != Sent::Own
            && ["ok", "key_rejected", "unauthorized", "refused"].contains(&it.read_as)
    });
    let describe = |probe: &ProbeShape| {
        let key = if probe.key == Sent::OtherKind {
            "the other kind of key"
        } else {
            "a changed signature"
        };
        format!("{} gives {} for {key}", probe.api, probe.outcome())
    };
    refused.filter(is_understood).map(describe).collect()
}

fn empty_replies(document: &Document) -> Vec<String> {
    let describe = |probe: &ProbeShape| {
        let page = probe.pages.first()?;
        let body = if page.text.is_some() {
            "no body".to_owned()
        } else {
            page.body.to_string()
        };
        Some(format!(
            "{} gives HTTP {} with {body}",
            probe.api, page.status
        ))
    };
    answered(document)
        .filter(|probe| probe.items().next().is_none())
        .filter_map(describe)
        .collect()
}

fn grace_without_renewal(document: &Document) -> Vec<String> {
    of_items(document, |item| {
        let is_leaving =
            field(item, "recurrenceState") == "Active" && *item.get("autoRenew")? == false;
        let end = date(item, "expirationTime").filter(|_| is_leaving)?;
        Some(match date(item, "expirationTimeWithGrace") {
            Some(grace_end) => format!(
                "it is {} hours after the end",
                (grace_end.seconds() - end.seconds()) / 3600
            ),
            None => "it is absent".to_owned(),
        })
    })
}

fn perpetual_dates(document: &Document) -> Vec<String> {
    of_items(document, |item| {
        let (end, grace_end) = (
            field(item, "expirationTime"),
            field(item, "expirationTimeWithGrace"),
        );
        (field(item, "recurrenceState") == "None")
            .then(|| format!("the end is {end}, and the grace date {grace_end}"))
    })
}

fn retry_after(document: &Document) -> Vec<String> {
    let pages = document.probes.iter().flat_map(|probe| &probe.pages);
    let wait = pages.filter_map(|page| page.retry_after.as_ref()).next();
    Vec::from_iter(wait.map(|wait| format!("it was {wait}")))
}

fn borrowed_products(document: &Document) -> Vec<String> {
    of_items(document, |item| {
        let is_borrowed =
            field(item, "acquisitionType") == "Recurring" && field(item, "productKind") != "Pass";
        is_borrowed.then(|| {
            format!(
                "a title held through a subscription is Recurring, and ends {}",
                field(item, "endDate")
            )
        })
    })
}

fn pre_orders(document: &Document) -> Vec<String> {
    of_items(document, |item| {
        date(item, "startDate").filter(|&start| start > document.recorded_at)?;
        Some(format!(
            "a product that starts in the future is {}",
            field(item, "status")
        ))
    })
}

fn spent_trials(document: &Document) -> Vec<String> {
    of_items(document, |item| {
        let trial = item
            .get("trialData")
            .filter(|trial| trial.get("isTrial") == Some(&Value::Bool(true)))?;
        let (status, left) = (field(item, "status"), field(trial, "trialTimeRemaining"));
        let is_spent = status == "Expired" || parse_time_span(left) == Some(0);
        is_spent.then(|| format!("it is {status}, and its time remaining is {left}"))
    })
}

/// Needs an account that owns an app and no game: only that shows that the publisher makes apps alone.
fn v9_for_apps(document: &Document) -> Vec<String> {
    let has_kind = |kind| {
        let is_it =
            |item: &Value| field(item, "productKind") == kind || field(item, "productType") == kind;
        answered(document).any(|probe| probe.items().any(is_it))
    };
    let mut own = document
        .probes
        .iter()
        .filter(|probe| probe.key == Sent::Own);
    let v9 = own
        .find(|probe| probe.api == Query::V9)
        .filter(|_| has_kind("Application") && !has_kind("Game"));
    Vec::from_iter(
        v9.and_then(|v9| match (v9.items().count(), v9.is_answered()) {
            (0, true) => None,
            (0, false) => Some(format!("for this app it gives {}", v9.outcome())),
            (count, _) => Some(format!("for this app it lists {count} products")),
        }),
    )
}

fn zero_balances(document: &Document) -> Vec<String> {
    of_items(document, |item| {
        (field(item, "productKind") == "Consumable" && *item.get("quantity")? == 0)
            .then(|| "it is".to_owned())
    })
}

fn without_secret(document: &Document) -> Vec<String> {
    let is_shown = !document.settings.has_client_secret && answered(document).next().is_some();
    Vec::from_iter(is_shown.then(|| "it does".to_owned()))
}

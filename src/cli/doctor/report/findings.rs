//! A report's findings: which open questions it settles, and where the Store differs from what the service assumes.

use std::collections::BTreeSet;

use serde::Serialize;
use serde_json::Value;

use super::document::{Document, KeyShape, ProbeShape, Sent};
use super::known;
use super::questions::{QUESTIONS, answered};
use crate::microsoft::Query;

const USUAL_KEY_DAYS: u64 = 30;
const USUAL_CLAIMS: [&str; 9] = [
    "aud",
    "iss",
    "iat",
    "nbf",
    "exp",
    "clientId",
    "payload",
    "userId",
    "refreshUri",
];

#[derive(Default, Serialize)]
pub struct Findings {
    pub settles: Vec<String>,
    pub differs: Vec<String>,
    pub leaves_open: Vec<&'static str>,
}

impl Findings {
    /// The text of the report file. The findings come before the document, since they are what a person reads.
    pub fn in_front_of(&self, document: &Document) -> serde_json::Result<String> {
        #[derive(Serialize)]
        struct Report<'a> {
            findings: &'a Findings,
            #[serde(flatten)]
            document: &'a Document,
        }

        serde_json::to_string_pretty(&Report {
            findings: self,
            document,
        })
        .map(|text| text + "\n")
    }
}

pub fn of(document: &Document) -> Findings {
    let mut findings = Findings::default();
    for question in QUESTIONS {
        let answers = (question.answers)(document);
        if answers.is_empty() {
            findings.leaves_open.push(question.text);
        }
        let settled = answers
            .iter()
            .map(|answer| format!("{}: {answer}", question.text));
        findings.settles.extend(settled);
    }
    findings
        .differs
        .extend(document.keys.iter().flat_map(odd_in_key));
    for probe in &document.probes {
        findings.differs.extend(odd_outcome(probe));
        findings.differs.extend(odd_contents(probe));
    }
    findings
        .differs
        .extend(missing_from_the_chosen_api(document));
    findings
}

fn odd_in_key(key: &KeyShape) -> Vec<String> {
    let name = key
        .kind
        .map_or("a key".to_owned(), |kind| format!("the {kind} key"));
    let mut odd = Vec::new();
    if key.local_check != "ok" {
        odd.push(format!(
            "the service refuses {name} as {} before it asks the Store",
            key.local_check
        ));
    }
    if let Some(days) = key.lifetime_days.filter(|&days| days != USUAL_KEY_DAYS) {
        odd.push(format!(
            "{name} lasts {days} days, and not {USUAL_KEY_DAYS}"
        ));
    }
    for claim in key.claims.keys() {
        if !USUAL_CLAIMS
            .iter()
            .any(|usual| claim.rsplit('/').next() == Some(usual))
        {
            odd.push(format!(
                "{name} has a claim that is not documented: {claim}"
            ));
        }
    }
    odd
}

fn odd_outcome(probe: &ProbeShape) -> Option<String> {
    let (api, outcome) = (probe.api, probe.outcome());
    Some(match (probe.key, probe.read_as) {
        (Sent::Own, "ok")
        | (Sent::OtherKind | Sent::ChangedSignature, "key_rejected" | "unauthorized") => {
            return None;
        }
        (Sent::Own, failure) => {
            format!("{api} gives {outcome} for the account's own key, which reads as {failure}")
        }
        (Sent::ChangedSignature, "ok") => format!(
            "{api} gives {outcome} for a key with a changed signature. The service takes a success as proof that a \
             key is genuine, so please report this"
        ),
        (Sent::ChangedSignature, _) => {
            format!("{api} gives {outcome} for a changed signature, where a 401 was assumed")
        }
        (Sent::OtherKind, _) => {
            format!("{api} gives {outcome} for the other kind of key, where a 401 was assumed")
        }
    })
}

fn odd_contents(probe: &ProbeShape) -> BTreeSet<String> {
    let mut odd = BTreeSet::new();
    for page in &probe.pages {
        note_unknown("", &page.body, &mut odd);
    }
    odd.extend(
        probe
            .unreadable
            .iter()
            .map(|field| format!("a record whose {field} the service cannot read")),
    );
    odd.iter()
        .map(|it| format!("{} has {it}", probe.api))
        .collect()
}

fn note_unknown(field: &str, value: &Value, odd: &mut BTreeSet<String>) {
    match value {
        Value::Object(members) => {
            for (name, value) in members {
                if !known::is_field(name) {
                    odd.insert(format!("a field that is not documented: {name}"));
                }
                note_unknown(name, value, odd);
            }
        }
        Value::Array(items) => items.iter().for_each(|item| note_unknown(field, item, odd)),
        Value::String(state) if known::is_unknown_state(field, state) => {
            odd.insert(format!("a {field} that is not documented: {state}"));
        }
        _ => {}
    }
}

/// Finds listed products that another version of the collections API shows, but the configured version does not. That
/// is the likeliest way for a buyer to get a wrong no.
fn missing_from_the_chosen_api(document: &Document) -> Vec<String> {
    let chosen = if document.settings.collections_api == "v6" {
        Query::V6
    } else {
        Query::V9
    };
    let lasting_products = |probe: &ProbeShape| -> BTreeSet<String> {
        // v6 has no Store-managed consumables or subscriptions.
        let is_lasting = |item: &&Value| {
            item.get("productKind")
                .is_none_or(|kind| kind != "Consumable" && kind != "Pass")
        };
        let ids = probe
            .items()
            .filter(is_lasting)
            .filter_map(|item| item.get("productId")?.as_str());
        ids.map(str::to_ascii_uppercase).collect()
    };
    let Some(shown) = answered(document)
        .find(|probe| probe.api == chosen)
        .map(lasting_products)
    else {
        return Vec::new();
    };
    let mut missing = Vec::new();
    for other in answered(document).filter(|probe| probe.api != Query::Recurrences) {
        for id in lasting_products(other).difference(&shown) {
            if document.settings.listed_ids.contains(id) {
                missing.push(format!("{} lists {id}, but {chosen}, which microsoft.collections_api chooses, does not", other.api));
            }
        }
    }
    missing
}

//! Tests the parsers on the example bodies in Microsoft's documentation. Those are Microsoft's, and so not kept here.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::Value;

use super::paging::Page;
use super::{analytics, change, consume, read_record};
use crate::domain::events::Refund;
use crate::domain::store_key::{KeyKind, StoreKey};

#[test]
#[ignore = "needs MICROSOFT_SAMPLES, a folder of Microsoft's example bodies"]
fn microsofts_example_bodies_parse() {
    let mut parsed = 0;
    for entry in std::fs::read_dir(std::env::var("MICROSOFT_SAMPLES").unwrap()).unwrap() {
        let path = entry.unwrap().path();
        if path
            .extension()
            .is_some_and(|extension| extension == "json")
        {
            let name = path.file_name().unwrap().to_str().unwrap();
            let understood = is_understood(name, &std::fs::read_to_string(&path).unwrap());
            assert_ne!(understood, Some(false), "{name}");
            parsed += usize::from(understood.is_some());
        }
    }
    assert!(parsed >= 14, "only {parsed} examples were found");
}

/// Whether the service parses this example correctly. `None` for a kind of body that the service does not read.
fn is_understood(name: &str, text: &str) -> Option<bool> {
    let body: Value = serde_json::from_str(text).unwrap();
    let all_readable = |kind| {
        let items = Page::parse(&body).unwrap().items;
        !items.is_empty()
            && items
                .iter()
                .all(|item| !read_record(kind, item).is_unreadable())
    };
    Some(match *name.split('-').collect::<Vec<_>>() {
        ["recurrences", "query", ..] => all_readable(KeyKind::Purchase),
        ["collections", ..] => all_readable(KeyKind::Collections),
        ["recurrences", "change", ..] => {
            let id = body
                .pointer("/items/0/id")
                .unwrap_or(&body["id"])
                .as_str()
                .unwrap();
            change::changed(&body, id).is_some_and(|record| !record.is_unreadable())
        }
        ["consume", ..] => consume::read_receipt(&body)
            .is_some_and(|it| it.new_quantity.is_some() && it.order_lines.len() == 1),
        ["clawback", ..] => Refund::parse(&BASE64_STANDARD.encode(text))
            .is_some_and(|it| it.purchase_ids().len() == 1),
        ["entra", ..] => super::entra_codes::explain_refusal(&body).starts_with("AADSTS70011"),
        ["analytics", "subscriptions", ..] => {
            let rows = analytics::Page::parse(&body).unwrap().rows;
            !rows.is_empty()
                && rows
                    .iter()
                    .all(|row| row.date.is_some() && row.total_active_count.is_some())
        }
        ["key", "claims", ..] => {
            let parts = [br#"{"alg":"RS256"}"#.as_slice(), text.as_bytes(), &[0; 256]];
            StoreKey::parse(
                &parts
                    .map(|part| base64::prelude::BASE64_URL_SAFE_NO_PAD.encode(part))
                    .join("."),
            )
            .is_ok()
        }
        _ => return None,
    })
}

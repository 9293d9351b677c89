use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use proptest::prelude::*;
use serde_json::{Value, json};

use super::cleaner::Cleaner;
use super::document::{Asked, Document, GivenKey, Observed, Sent};
use super::{findings, questions};
use crate::domain::store_key::KeyKind;
use crate::domain::time::Time;
use crate::domain::verdict::Record;
use crate::microsoft::{Probe, Query, RawPage, read_record};
use crate::settings::Settings;

const STORE_ID: &str = "9[B-DF-HJ-NP-TV-XZ0-9]{11}";
const GUID: &str =
    "[1-9a-f][0-9a-f]{7}-[0-9a-f]{4}-4[0-9a-f]{3}-[89ab][0-9a-f]{3}-[1-9a-f][0-9a-f]{11}";

/// The whole text of a report on one reply.
fn report(settings: &str, key: &str, body: &[u8], header: &str) -> String {
    let page = RawPage {
        status: 200,
        time: Duration::ZERO,
        header_names: vec![header.into()],
        retry_after: Some(header.into()),
        body: body.into(),
    };
    let document = Document::of(Observed {
        at: Time::from_seconds(1_800_000_000),
        settings: &Settings::from_toml(&[settings]).unwrap(),
        keys: vec![GivenKey {
            text: key,
            refusal: None,
        }],
        asked: vec![Asked {
            query: Query::Recurrences,
            sent: Sent::Own,
            probe: Probe {
                pages: vec![page],
                ..Probe::default()
            },
        }],
        decisions: Default::default(),
    });
    findings::of(&document).in_front_of(&document).unwrap()
}

fn key_with(claims: Value) -> String {
    let parts = [json!({ "alg": "RS256" }), claims]
        .map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string()));
    format!("{}.{}", parts.join("."), "c2ln".repeat(86))
}

/// Generates values that must never be posted, wherever the Store puts them.
fn secret() -> impl Strategy<Value = String> {
    prop_oneof![
        "eyJ[A-Za-z0-9_-]{40}\\.[A-Za-z0-9_-]{80}\\.[A-Za-z0-9_-]{60}",
        "[a-z]{3}8Q~[A-Za-z0-9._~-]{34}",
        "[a-z]{10}@[a-z]{8}\\.example",
        "https://[a-z]{10}\\.example/\\?sig=[A-Za-z0-9]{20}",
        "[A-Z][a-z]{9} [A-Z][a-z]{9}, [1-9][0-9] [A-Z][a-z]{9} Road",
        "192\\.0\\.2\\.1[0-9]{2}:[1-9][0-9]{3}",
        "25[1-9]{14}",
        "/Date\\(1-[a-z]{12}\\)/",
        STORE_ID,
        GUID,
    ]
}

fn field_name() -> impl Strategy<Value = String> {
    prop_oneof![
        "items|id|productId|skuId|status|recurrenceState|code|message|data|beneficiary|identityValue",
        "endDate|expirationTime|quantity|continuationToken|recurrenceData|satisfiedByProductIds|tags",
        "[a-z]{1,6}(Id|Date|Time|Name)?",
    ]
}

/// Any JSON in which every leaf, and some names, are `secret`.
fn json_full_of(secret: String) -> impl Strategy<Value = Value> {
    let as_number = secret.parse::<u64>().map_or(Value::Null, Value::from);
    let leaf = prop_oneof![
        3 => Just(json!(secret)),
        1 => Just(json!(format!("pub:{secret}"))),
        1 => Just(json!(format!("IDX10511: the B2B key {secret} was refused"))),
        1 => Just(as_number),
    ];
    leaf.prop_recursive(4, 40, 6, move |inner| {
        let name = prop_oneof![4 => field_name(), 1 => Just(secret.clone())];
        prop_oneof![
            1 => prop::collection::vec(inner.clone(), 1..4).prop_map(Value::from),
            3 => prop::collection::vec((name, inner), 1..6).prop_map(Value::from_iter),
        ]
    })
}

/// Whether `report` has any 9 characters in a row of `secret`, in any letter case.
fn gives_away(report: &str, secret: &str) -> bool {
    let report = report.to_lowercase();
    let secret = secret.to_lowercase();
    let mut pieces = secret
        .as_bytes()
        .windows(9)
        .map(|piece| str::from_utf8(piece).unwrap());
    pieces.any(|piece| report.contains(piece))
}

const LEAST: &str =
    "microsoft = { tenant_id = 't', client_id = 'c', client_secret = 's' }\nentitlements.pro = {}";

proptest! {
    #![proptest_config(ProptestConfig::with_cases(1000))]

    #[test]
    fn no_secret_survives_in_any_place_of_a_reply_or_a_key(
        (secret, body) in secret().prop_flat_map(|secret| (Just(secret.clone()), json_full_of(secret)))
    ) {
        let key = key_with(json!({ "payload": secret, &secret: body }));
        for body in [body.to_string(), format!("<html>{secret}</html>")] {
            let report = report(LEAST, &key, body.as_bytes(), &secret);
            prop_assert!(!gives_away(&report, &secret), "{secret} is in {report}");
            prop_assert!(!gives_away(&report, &key), "the key is in {report}");
        }
    }

    #[test]
    fn the_players_name_goes_even_where_it_looks_like_a_state(
        (name, body) in "[A-Z][a-z]{5}[A-Z][a-z]{5}".prop_flat_map(|name| (Just(name.clone()), json_full_of(name)))
    ) {
        let key = key_with(json!({ "http://schemas.microsoft.com/marketplace/2015/08/claims/key/userId": name }));
        let report = report(LEAST, &key, body.to_string().as_bytes(), "ms-cv");
        prop_assert!(!gives_away(&report, &name), "{name} is in {report}");
    }

    #[test]
    fn nothing_of_the_settings_survives(tenant in GUID, id in STORE_ID, name in "[a-z]{12}") {
        let settings = format!(
            "microsoft = {{ tenant_id = '{tenant}', client_id = '{tenant}', client_secret = '{name}', sandbox = '{name}' }}
             entitlements.{name} = {{ products = ['{id}/0010', '{name}/{name}'], subscriptions = ['{id}'] }}"
        );
        let report = report(&settings, "", b"{}", "ms-cv");
        for secret in [tenant, id, name] {
            prop_assert!(!gives_away(&report, &secret), "{secret} is in {report}");
        }
    }

    #[test]
    fn an_id_keeps_its_shape_and_its_stand_in_and_shares_that_with_no_other(one in GUID, other in GUID, id in STORE_ID) {
        let mut cleaner = Cleaner::new([]);
        let [first, second, again] = [&one, &other, &one].map(|guid| cleaner.id(&format!("mdr:0:{guid}")));
        prop_assert_eq!(&first, &again);
        prop_assert_ne!(&first, &second);
        prop_assert!(uuid::Uuid::try_parse(first.strip_prefix("mdr:0:").unwrap()).is_ok());
        prop_assert_eq!(cleaner.id(&id).len(), 12);
        prop_assert_eq!(cleaner.id(&id).to_lowercase(), cleaner.id(&id.to_lowercase()));
    }
}

#[test]
fn a_cleaned_record_decides_as_the_real_one_does() {
    let cases: Value =
        serde_json::from_str(include_str!("../../../tests/fixtures/verdicts.json")).unwrap();
    let without_ids = |record: Record| {
        (
            record.sku_id,
            record.start,
            record.end,
            record.trial,
            record.terms,
        )
    };
    let mut compared = 0;
    for case in cases.as_array().or(cases["cases"].as_array()).unwrap() {
        for (kind, list) in [
            (KeyKind::Purchase, "recurrences"),
            (KeyKind::Collections, "collections"),
        ] {
            for changes in case[list].as_array().into_iter().flatten() {
                let mut item = json!({ "productId": "9NBLGGH52Q8X", "recurrenceState": "Active", "status": "Active" });
                for (name, value) in changes.as_object().unwrap() {
                    let is_relative = value.as_str().is_some_and(|text| text.starts_with('@'));
                    item[name] = if is_relative {
                        json!("2027-01-31T23:59:59.00+00:00")
                    } else {
                        value.clone()
                    };
                }
                let cleaned = Cleaner::new([]).clean("", &item);
                assert_eq!(
                    without_ids(read_record(kind, &cleaned)),
                    without_ids(read_record(kind, &item)),
                    "{item}"
                );
                compared += 1;
            }
        }
    }
    assert!(compared > 60);
}

#[test]
fn what_is_not_known_is_named_and_the_form_of_a_strange_date_is_kept() {
    let item = json!({ "recurrenceState": "Paused", "pauseReason": "on holiday", "expirationTime": "31/01/2027 11:59 PM" });
    let report = report(
        LEAST,
        "",
        json!({ "items": [item] }).to_string().as_bytes(),
        "ms-cv",
    );
    for expected in [
        "recurrences has a field that is not documented: pauseReason",
        "recurrences has a recurrenceState that is not documented: Paused",
        "<like 99/99/9999 99:99 aa>",
        "<text of 10 characters>",
    ] {
        assert!(report.contains(expected), "{report}");
    }
}

#[test]
fn every_question_is_one_of_the_manuals() {
    let manual = include_str!("../../../../docs/live-store.md");
    for question in questions::QUESTIONS {
        assert!(
            manual.contains(&format!("| {} |", question.text)),
            "{}",
            question.text
        );
    }
}

//! The rules, from the Store's JSON to the verdict, with no server.

use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::domain::store_key::{KeyKind, StoreKey};
use crate::domain::time::Time;
use crate::domain::verdict::{Age, Decision, Entitlement, Evidence, Policy, Reading, Snapshot};
use crate::microsoft::read_record;

const POLICY: Policy = Policy {
    renewal_leeway: DAY,
    lease: DAY,
    recheck: HOUR,
    stale_for: std::time::Duration::from_hours(72),
};

fn checked_at() -> Time {
    Time::from_seconds(1_800_000_000)
}

/// Replaces each `@+3d` with that moment.
fn with_dates(value: &Value) -> Value {
    match value {
        Value::String(text) => match text.split_at_checked(2) {
            Some(("@+", span)) => json!(checked_at() + humantime::parse_duration(span).unwrap()),
            Some(("@-", span)) => json!(checked_at() - humantime::parse_duration(span).unwrap()),
            _ => value.clone(),
        },
        Value::Array(items) => items.iter().map(with_dates).collect(),
        Value::Object(members) => members
            .iter()
            .map(|(name, value)| (name.clone(), with_dates(value)))
            .collect(),
        _ => value.clone(),
    }
}

fn entitlement(definition: &Value) -> Entitlement {
    let listings = |name| {
        let written = definition[name].as_array().into_iter().flatten();
        written
            .map(|listing| listing.as_str().unwrap().parse().unwrap())
            .collect()
    };
    Entitlement {
        name: "it".into(),
        subscriptions: listings("subscriptions"),
        products: listings("products"),
        trial_products: if definition["product_trials"] == true {
            listings("products")
        } else {
            Default::default()
        },
        ..Entitlement::default()
    }
}

/// Each record is laid over `defaults`. A source that the case leaves out had no key.
fn readings(case: &Value, defaults: &Value) -> Vec<Reading> {
    let reading = |(kind, name): (KeyKind, &str)| {
        let Some(items) = case[name].as_array() else {
            return Reading::failed(kind.source(), kind.missing());
        };
        let record = |item: &Value| {
            let mut whole = defaults[name].as_object().cloned().unwrap_or_default();
            whole.extend(item.as_object().cloned().unwrap_or_default());
            read_record(kind, &with_dates(&whole.into()))
        };
        let fresh = Reading::fresh(
            kind.source(),
            Arc::new(Snapshot::at(checked_at(), items.iter().map(record))),
        );
        Reading {
            age: if case["stale"] == name {
                Age::Stale
            } else {
                Age::Fresh
            },
            ..fresh
        }
    };
    [
        (KeyKind::Purchase, "recurrences"),
        (KeyKind::Collections, "collections"),
    ]
    .map(reading)
    .into()
}

fn decide(entitlement: &Entitlement, readings: &[Reading], now: Time) -> Decision {
    let case = Evidence {
        readings,
        claimed: &Default::default(),
        policy: &POLICY,
        now,
    };
    let decision = case.decide(entitlement);
    let decisive = case
        .explain(entitlement)
        .iter()
        .filter(|note| <&str>::from(note.role) == "decisive")
        .count();
    assert_eq!(
        decisive,
        usize::from(
            decision
                .as_ref()
                .is_ok_and(|verdict| verdict.source.is_some())
        )
    );
    decision
}

fn run_cases(file: &str) {
    let file: Value = serde_json::from_str(file).unwrap();
    let cases = file["cases"].as_array().unwrap();
    assert!(cases.len() > 20);
    for case in cases {
        let entitlement = entitlement(&file["entitlements"][case["entitlement"].as_str().unwrap()]);
        let now = serde_json::from_value(with_dates(&case["now"])).unwrap_or(checked_at());
        let found = match decide(&entitlement, &readings(case, &file["defaults"]), now) {
            Ok(verdict) => json!(verdict),
            Err(problem) => json!({ "undecided": problem.code }),
        };
        for (field, expected) in with_dates(&case["expect"]).as_object().unwrap() {
            assert_eq!(
                found.get(field),
                Some(expected),
                "{field} of {}: {found}",
                case["name"]
            );
        }
    }
}

#[test]
fn every_worked_case_gives_its_verdict() {
    run_cases(include_str!("fixtures/verdicts.json"));
}

#[test]
#[ignore = "needs VERDICT_CASES, the path of a file of further cases"]
fn every_further_case_gives_its_verdict() {
    run_cases(&std::fs::read_to_string(std::env::var("VERDICT_CASES").unwrap()).unwrap());
}

fn one_of(values: Value) -> impl Strategy<Value = Value> {
    proptest::sample::select(values.as_array().unwrap().clone())
}

fn date() -> impl Strategy<Value = Value> {
    one_of(json!([
        "@-9d",
        "@-1h",
        "@+0s",
        "@+1h",
        "@+2d",
        "9999-12-31T23:59:59Z",
        "0001-01-01T00:00:00",
        "?",
        null
    ]))
}

prop_compose! {
    /// One item that reads as either kind of record, drawn from few values so that ties are common.
    fn item()(
        state in one_of(json!(["Active", "Active", "InDunning", "None", "Inactive", "Canceled", "Paused"])),
        status in one_of(json!(["Active", "Active", "Expired", "Revoked", null])),
        how in one_of(json!(["Single", "Recurring"])),
        id in one_of(json!(["a", "b", null])),
        (start, end, grace) in (date(), date(), date()),
        (renews, trial) in any::<(bool, bool)>(),
    ) -> Value {
        json!({
            "productId": "P", "id": id, "transactionId": id, "recurrenceState": state, "status": status,
            "autoRenew": renews, "isTrial": trial, "trialData": { "isTrial": trial }, "acquisitionType": how,
            "startTime": start, "startDate": start, "expirationTime": end, "endDate": end, "expirationTimeWithGrace": grace,
        })
    }
}

fn decide_items(items: &[Value], now: Time) -> Decision {
    let either =
        entitlement(&json!({ "subscriptions": ["P"], "products": ["P"], "product_trials": true }));
    decide(
        &either,
        &readings(
            &json!({ "recurrences": items, "collections": items }),
            &Value::Null,
        ),
        now,
    )
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default()
    })]

    #[test]
    fn the_order_of_records_never_matters(
        (items, shuffled) in prop::collection::vec(item(), 0..6)
            .prop_flat_map(|items| (Just(items.clone()), Just(items).prop_shuffle())),
    ) {
        prop_assert_eq!(decide_items(&items, checked_at()), decide_items(&shuffled, checked_at()));
    }

    #[test]
    fn a_yes_lasts_exactly_while_now_is_before_its_until(mut item in item(), wait in 0..400_000_u32) {
        item["startTime"] = Value::Null;
        item["startDate"] = Value::Null;
        let is_entitled = |now| decide_items(std::slice::from_ref(&item), now).is_ok_and(|verdict| verdict.entitled);
        let later = checked_at() + wait * SECOND;
        match decide_items(std::slice::from_ref(&item), checked_at()).ok().filter(|verdict| verdict.entitled) {
            None => prop_assert!(!is_entitled(later)),
            Some(verdict) => {
                let until = verdict.entitled_until.unwrap_or(Time::NEVER);
                prop_assert_eq!(is_entitled(later), later < until);
                prop_assert!(until == Time::NEVER || is_entitled(until - SECOND) && !is_entitled(until));
            }
        }
    }

    #[test]
    fn no_text_in_any_field_panics_or_grants_past_its_own_until(
        mut item in item(),
        field in 0..13_usize,
        text in r"\PC{0,30}|/Date\(-?\d{1,22}\)/|-?\d{1,12}[.:]\d\d:\d\d:\d\d|[+-]?\d{4,6}-\d\d-\d\dT\d\d:\d\d:\d\dZ?",
    ) {
        item["trialData"]["trialTimeRemaining"] = json!(text);
        *item.as_object_mut().unwrap().values_mut().nth(field).unwrap() = json!(text);
        if let Ok(verdict) = decide_items(&[item], checked_at()) {
            prop_assert!(verdict.entitled_until.is_none_or(|until| until > checked_at()));
        }
    }

    #[test]
    fn a_key_with_all_else_right_passes_only_with_each_of_its_four_claims_sound(
        spoiled in 0..4_usize,
        junk in prop_oneof![Just(Value::Null), any::<bool>().prop_map(Value::from), r"x\PC{0,60}".prop_map(Value::from)],
    ) {
        let store = "https://purchase.mp.microsoft.com/v6.0/keys";
        let client_id = "http://schemas.microsoft.com/marketplace/2015/08/claims/key/clientId";
        let mut claims = json!({ "aud": store, "iss": store, "exp": 1_900_000_000, client_id: "0123" });
        let check = |claims: &Value| {
            let parts = [br#"{"alg":"RS256"}"#.to_vec(), claims.to_string().into_bytes(), vec![7; 256]];
            let key = parts.map(|part| BASE64_URL_SAFE_NO_PAD.encode(part)).join(".");
            StoreKey::check(&key, "0123", checked_at())
        };
        prop_assert!(check(&claims).is_ok());
        claims[["aud", "iss", "exp", client_id][spoiled]] = junk;
        prop_assert!(check(&claims).is_err());
    }

    #[test]
    fn no_text_as_long_as_a_key_passes_for_one(text in r"\PC{0,2000}|ey[\w-]{0,60}\.[\w=-]{0,1500}\.[A-Za-z0-9_-]{342}") {
        prop_assert!(StoreKey::parse(&text).is_err());
    }
}

//! `doctor --report`, and every report in `tests/reports` as a test.

use std::path::Path;

use serde_json::{Value, json};

use super::process::{Desk, assert_has};

/// Today's code must give the verdicts that the file has.
async fn assert_replays(file: &Path) {
    let report: Value = serde_json::from_slice(&std::fs::read(file).unwrap()).unwrap();
    let desk = Desk::simulating(&["--replay", file.to_str().unwrap()]);
    let both = desk.keys("replayed").await;
    let was_used = |kind| {
        report["keys"]
            .as_array()
            .unwrap()
            .iter()
            .any(|key| key["kind"] == kind && key["local_check"] == "ok")
    };
    let used = ["purchase", "collections"]
        .into_iter()
        .zip(0..)
        .filter(|(kind, _)| was_used(*kind));
    let keys = json!({ "keys": Vec::from_iter(used.map(|(_, place)| &both["keys"][place])) });

    let (_server, base) = desk.serve();
    let verdicts = report["verdicts"].as_object().unwrap();
    assert!(
        !verdicts.is_empty(),
        "{} has no verdict to test",
        file.display()
    );
    for (name, expected) in verdicts {
        let request = desk
            .http
            .post(format!("{base}/v1/check/{name}"))
            .json(&keys);
        let reply: Value = request.send().await.unwrap().json().await.unwrap();
        let verdict = match reply.get("code") {
            Some(code) => json!({ "undecided": code }),
            None => json!({ "entitled": reply["entitled"], "status": reply["status"] }),
        };
        assert_eq!(verdict, *expected, "{name} in {}", file.display());
    }
}

#[tokio::test]
async fn every_collected_report_still_gets_its_verdicts() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/reports");
    let files = folder
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let reports =
        Vec::from_iter(files.filter(|file| file.extension().is_some_and(|it| it == "json")));
    assert!(!reports.is_empty());
    for file in reports {
        assert_replays(&file).await;
    }
}

#[tokio::test]
async fn a_report_changes_nothing_holds_no_id_and_replays_page_by_page() {
    let desk = Desk::with_simulator();
    let ended = json!({ "recurrenceState": "Inactive", "id": "mdr:0:77aa88bb99cc" });
    let holdings = json!({
        "subscriptions": [ended, { "autoRenew": false, "pauseCount": 2 }],
        "products": [{ "status": "Frozen" }, { "productId": "9NSIMGEM0001", "productKind": "Consumable", "quantity": 0 }],
    });
    desk.write("keys.json", desk.control("accounts/a", holdings).await);
    desk.control("options", json!({ "largest_page": 1 })).await;

    assert_has(
        &desk.succeeds(&["doctor", "--report", "report.json", "keys.json"]),
        &[
            "settled: what a query returns for a forged or wrong-kind key: collections v8 gives HTTP 401",
            "recurrences gives HTTP 401 AuthenticationFailure for the other kind of key",
            "settled: the grace date when auto-renew is off: in recurrences, it is 72 hours after the end",
            "settled: whether a balance of zero is listed: in collections v9, it is",
            "differs: recurrences has a field that is not documented: pauseCount",
            "differs: collections v6 has a status that is not documented: Frozen",
            "differs: collections v9 has a record whose status the service cannot read",
        ],
    );
    assert_eq!(desk.files(), ["entitled.toml", "keys.json", "report.json"]);
    let report = desk.read("report.json");
    for private in [
        "9NSIM",
        "77aa88bb99cc",
        "eyJ",
        "51317a70",
        "127.0.0.1",
        "pub:player",
    ] {
        assert!(!report.contains(private), "{private} is in {report}");
    }
    assert_has(
        &report,
        &[
            "\"undecided\": \"store_reply_invalid\"",
            "\"status\": \"active\"",
            "\"ms-cv\"",
        ],
    );
    assert_replays(&desk.path("report.json")).await;
    assert_has(
        &desk.fails(&["doctor", "--report", "keys.json", "report.json"]),
        &["never overwritten"],
    );
}

#[tokio::test]
async fn a_report_says_so_when_the_store_takes_a_forged_key_or_v9_hides_a_purchase() {
    let desk = Desk::with_simulator();
    desk.write("keys.json", desk.keys("owner").await);
    let faults = json!([{ "api": "recurrences", "body": {} }, { "containing": "productSkuIds", "body": { "items": [] } }]);
    desk.control("faults", faults).await;
    assert_has(
        &desk.succeeds(&["doctor", "--report", "report.json", "keys.json"]),
        &[
            "who owns nothing: recurrences gives HTTP 200 with {}",
            "differs: recurrences gives HTTP 200 for a key with a changed signature",
            "but collections v9, which microsoft.collections_api chooses, does not",
        ],
    );
    assert_replays(&desk.path("report.json")).await;
}

#[tokio::test]
async fn a_replay_agrees_with_its_report_on_odd_spellings_a_policy_and_a_passing_failure() {
    let late = json!({ "expirationTime": "@-5h", "expirationTimeWithGrace": null });
    let failing_later = json!([{ "api": "recurrences", "status": 503, "skip": 1 }]);
    for (subscription, faults, expected) in [
        (
            json!({ "recurrenceState": "In Dunning", "startTime": " " }),
            json!([]),
            "in_grace",
        ),
        (late, json!([]), "expired"),
        (json!({}), failing_later, "store_unavailable"),
    ] {
        let mut desk = Desk::with_simulator();
        desk.variables
            .push(("ENTITLED_POLICY__RENEWAL_LEEWAY", "1h"));
        desk.write(
            "keys.json",
            desk.control("accounts/a", json!({ "subscriptions": [subscription] }))
                .await,
        );
        desk.control("faults", faults).await;
        let printed = desk.succeeds(&["doctor", "--report", "report.json", "keys.json"]);
        assert!(!printed.contains("wrong-kind key: recurrences gives HTTP 503"));
        assert_has(&desk.read("report.json"), &[expected]);
        assert_replays(&desk.path("report.json")).await;
    }
}

#[test]
fn a_key_that_the_service_cannot_read_is_still_described() {
    let desk = Desk::with_simulator();
    // {"alg":"none"} and {"audience":"someone"}
    desk.write(
        "key.txt",
        "eyJhbGciOiJub25lIn0.eyJhdWRpZW5jZSI6InNvbWVvbmUifQ.c2ln",
    );
    assert_has(
        &desk.fails(&["doctor", "--report", "report.json", "key.txt"]),
        &["refuses a key as key_malformed"],
    );
    assert_has(&desk.read("report.json"), &["\"audience\": 7"]);
}

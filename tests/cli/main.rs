//! The binary, run as a user would run it.

#![cfg(unix)]
#![allow(
    clippy::unwrap_used,
    clippy::indexing_slicing,
    reason = "clippy.toml exempts tests, but not their helpers"
)]

mod doctor;
mod importing;
mod process;
mod reports;
mod setting_up;

use std::fs;

use process::{Desk, TOKEN, stdout};
use serde_json::{Value, json};

#[test]
fn every_command_that_the_demo_prints_works_and_the_first_says_entitled() {
    let desk = Desk::new();
    let mut demo = desk.spawn(&["demo", "--port", "0"]);
    let tour = demo.stdout_until("That folder");
    let replies: Vec<Value> = (tour.lines().filter(|line| line.starts_with("  curl")))
        .map(|line| {
            std::process::Command::new("sh")
                .arg("-c")
                .arg(format!("{line} --fail --noproxy '*'"))
                .output()
                .unwrap()
        })
        .inspect(|output| assert!(output.status.success(), "{output:?}"))
        .map(|output| serde_json::from_slice(&output.stdout).unwrap_or_default())
        .collect();
    assert_eq!(replies[0]["entitled"], true);
    assert!(
        replies
            .iter()
            .any(|reply| reply["entitled"] == true && reply["token"].is_string())
    );
    assert!(demo.stop("INT").0.success());
    assert_eq!(
        fs::read_dir(desk.folder.path()).unwrap().count(),
        0,
        "the demo must leave nothing behind"
    );
}

#[tokio::test]
async fn check_reads_files_saved_on_windows_and_explains_its_verdict() {
    let desk = Desk::with_simulator();
    let keys = desk.keys("in_grace").await;
    let save_as_utf16 = |name: &str, text: &str| {
        let units = format!("\u{feff}{}\r\n", text.replace('\n', "\r\n"));
        fs::write(
            desk.path(name),
            units
                .encode_utf16()
                .flat_map(u16::to_le_bytes)
                .collect::<Vec<_>>(),
        )
        .unwrap();
    };
    save_as_utf16("key.txt", keys["keys"][0].as_str().unwrap());
    save_as_utf16(
        "entitled.toml",
        &fs::read_to_string(desk.path("entitled.toml")).unwrap(),
    );
    let reply: Value = serde_json::from_slice(&desk.run(&["check", "key.txt"]).stdout).unwrap();
    assert_eq!(
        [
            &reply["entitlements"]["pro"]["status"],
            &reply["undecided"]["dlc"]
        ],
        ["in_grace", "key_missing"]
    );
    assert!(
        stdout(&desk.run(&["check", "--explain", "key.txt"]))
            .contains("decisive   9NSIMPRO0001/0024: the renewal payment failed")
    );

    let empty = desk.run(&["check", "-"]);
    assert!(
        !empty.status.success() && String::from_utf8_lossy(&empty.stderr).contains("key_empty")
    );
}

#[tokio::test]
async fn doctor_names_what_is_wrong_and_prints_no_secret() {
    let mut desk = Desk::with_simulator();
    let holdings = json!({ "products": [{ "productId": "9NMISTYPED" }] });
    fs::write(
        desk.path("keys.json"),
        desk.control("accounts/odd", holdings).await,
    )
    .unwrap();
    desk.succeeds(&["migrate"]);
    let healthy = desk.run(&["doctor", "keys.json"]);
    assert!(healthy.status.success(), "{}", stdout(&healthy));
    for expected in [
        "ok   database: SQLite",
        "purchase key of app",
        "MS-CV sim",
        "no entitlement lists 9NMISTYPED/0010",
        "Partner Center",
        "verdict pro: not entitled",
    ] {
        assert!(
            stdout(&healthy).contains(expected),
            "no {expected:?} in {}",
            stdout(&healthy)
        );
    }
    fs::write(
        desk.path("payer.json"),
        desk.keys("active").await.to_string(),
    )
    .unwrap();
    desk.variables
        .push(("ENTITLED_ENTITLEMENTS__GOLD__PRODUCTS", "9NSIMPRO0001"));
    desk.variables.push((
        "ENTITLED_ENTITLEMENTS__PACK__SUBSCRIPTIONS",
        "9NSIMGEM0001,SeasonPass",
    ));
    desk.variables
        .push(("ENTITLED_CONSUMABLES__PRODUCTS", "9NSIMDLC0001"));
    let misplaced = stdout(&desk.run(&["doctor", "payer.json"]));
    for expected in [
        "FAIL entitlement gold: 9NSIMPRO0001 is a subscription; move it to entitlements.gold.subscriptions",
        "FAIL entitlement pack: 9NSIMGEM0001 is not a subscription",
        "FAIL consumables: 9NSIMDLC0001 is not a consumable",
        "FAIL settings: entitlements.pack.subscriptions lists SEASONPASS",
    ] {
        assert!(misplaced.contains(expected), "{misplaced}");
    }

    desk.variables
        .push(("ENTITLED_MICROSOFT__CLIENT_SECRET", "hunter2"));
    let broken = desk.run(&["doctor", "keys.json"]);
    assert!(
        !broken.status.success()
            && stdout(&broken).contains("FAIL Entra https://onestore.microsoft.com: AADSTS7000215")
    );
    let all = format!(
        "{healthy:?}{broken:?}{}{}",
        stdout(&healthy),
        stdout(&broken)
    );
    assert!(
        ["hunter2", "simulated-client-secret", "eyJ", TOKEN]
            .iter()
            .all(|secret| !all.contains(secret))
    );
}

#[tokio::test]
async fn logs_are_json_with_request_ids_and_hold_no_key_secret_or_token() {
    let mut desk = Desk::with_simulator();
    desk.variables.extend([
        ("ENTITLED_LOG__LEVEL", "debug"),
        ("ENTITLED_MICROSOFT__CLIENT_SECRET", "hunter2"),
        (
            "ENTITLED_MICROSOFT__SECONDARY_CLIENT_SECRET",
            "simulated-client-secret",
        ),
    ]);
    let (mut server, base) = desk.serve();
    let keys = desk.keys("active").await;
    let key = keys["keys"][0].as_str().unwrap();
    desk.http
        .get(format!("{base}/v1/tickets"))
        .header("x-forwarded-for", "192.0.2.1")
        .send()
        .await
        .unwrap();
    // Microsoft's errors can quote the key.
    for fault in [
        json!({}),
        json!({ "status": 500, "body": { "message": key, "code": key } }),
        json!({ "status": 401, "body": key }),
    ] {
        desk.control("faults", json!([fault])).await;
        for body in [
            desk.keys("active").await,
            json!({ "keys": key }),
            json!({ key: 1 }),
        ] {
            desk.http
                .put(format!("{base}/v1/customers/a/keys"))
                .bearer_auth(TOKEN)
                .json(&body)
                .send()
                .await
                .unwrap();
        }
        desk.http
            .post(format!("{base}/v1/check/{key}?key={key}"))
            .bearer_auth(key)
            .send()
            .await
            .unwrap();
    }
    let (status, log) = server.stop("TERM");
    assert!(status.success());
    let lines: Vec<Value> = log
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    assert!(
        lines
            .iter()
            .any(|line| line["address"] == base.trim_start_matches("http://"))
    );
    assert!(
        lines
            .iter()
            .any(|line| line["ms_cv"].is_string() && line["request_id"].is_string())
    );
    assert!(log.contains("AADSTS7000215") && log.contains("server.trusted_proxies"));
    assert!(
        ["hunter2", "simulated-client-secret", "eyJ", TOKEN]
            .iter()
            .all(|secret| !log.contains(secret)),
        "{log}"
    );
}

#[tokio::test]
async fn text_logs_carry_the_request_id_too() {
    let mut desk = Desk::with_simulator();
    desk.variables.extend([("ENTITLED_LOG__FORMAT", "text")]);
    let (mut server, base) = desk.serve();
    desk.http
        .get(format!("{base}/nowhere"))
        .header("x-request-id", "lb-42")
        .send()
        .await
        .unwrap();
    let (_, log) = server.stop("TERM");
    assert!(
        log.lines()
            .any(|line| line.contains("status=404") && line.ends_with(" request_id=lb-42")),
        "{log}"
    );
}

#[tokio::test]
async fn what_was_acknowledged_survives_kill_9_with_no_set_up() {
    let desk = Desk::with_simulator();
    let (mut server, base) = desk.serve();
    let link = desk
        .http
        .put(format!("{base}/v1/customers/a/keys"))
        .bearer_auth(TOKEN)
        .json(&desk.keys("active").await);
    link.send().await.unwrap().error_for_status().unwrap();
    server.stop("KILL");
    assert!(!desk.run(&["health", "--url", &base]).status.success());
    assert!(desk.run(&["migrate"]).status.success());

    let (mut server, base) = desk.serve();
    assert!(desk.run(&["health", "--url", &base]).status.success());
    let read = desk
        .http
        .get(format!(
            "{base}/v1/customers/a/entitlements/pro?refresh=true"
        ))
        .bearer_auth(TOKEN);
    assert_eq!(
        read.send().await.unwrap().json::<Value>().await.unwrap()["entitled"],
        true
    );
    server.stop("TERM");

    fs::remove_file(desk.path("data/encryption.key")).unwrap();
    assert!(
        String::from_utf8_lossy(&desk.run(&["serve"]).stderr).contains("database.encryption_keys")
    );
    assert!(!desk.path("data/encryption.key").exists());
}

#[test]
fn a_mistyped_variable_stops_the_start_and_kubernetes_own_do_not() {
    let mut desk = Desk::with_simulator();
    desk.variables.push(("ENTITLED_PORT", "tcp://127.0.0.1:80"));
    assert!(desk.run(&["migrate"]).status.success());
    desk.variables.push(("ENTITLED_CACHE_TTL", "1s"));
    assert!(
        String::from_utf8_lossy(&desk.run(&["migrate"]).stderr).contains("ENTITLED_CACHE__TTL")
    );
}

#[tokio::test]
async fn a_quoted_secret_and_a_key_copied_out_of_json_work_and_broken_json_is_named() {
    let mut desk = Desk::with_simulator();
    desk.variables.push((
        "ENTITLED_MICROSOFT__CLIENT_SECRET",
        "\"simulated-client-secret\"",
    ));
    let key = desk.keys("active").await["keys"][0].clone();
    fs::write(desk.path("key.txt"), format!("  {key},\n")).unwrap();
    assert!(stdout(&desk.run(&["check", "key.txt"])).contains(r#""entitled": true"#));

    fs::write(desk.path("keys.json"), format!(r#"{{"keys": [{key},]}}"#)).unwrap();
    let error = desk.run(&["check", "keys.json"]).stderr;
    assert!(String::from_utf8_lossy(&error).contains("trailing comma at line 1"));
}

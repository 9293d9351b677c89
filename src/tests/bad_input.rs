use super::*;

#[tokio::test]
async fn each_way_of_mangling_a_key_is_named_and_reaches_no_upstream() {
    let rig = Rig::start("").await;
    let keys = rig.microsoft.keys("active").await;
    let key = keys["keys"][0].as_str().unwrap();
    let made = async |mint| {
        rig.microsoft
            .control("POST accounts/active/keys", mint)
            .await["keys"][0]
            .clone()
    };
    let cut = |length| json!(key.get(..length));
    for (sent, gist, hint) in [
        (json!(""), "422 key_empty", "Windows API"),
        (json!(" \r\n"), "422 key_empty", "Windows API"),
        (
            json!(json!({ "key": key }).to_string()),
            "422 key_malformed",
            "JSON object that wraps",
        ),
        (json!(format!("\"{key}\"")), "422 key_malformed", "quotes"),
        (
            rig.call("GET /v1/tickets").await.body["purchase"].clone(),
            "422 key_malformed",
            "Entra ticket",
        ),
        (cut(1024), "422 key_malformed", "cut short"),
        (cut(key.len() - 5), "422 key_malformed", "cut short"),
        (json!("hello"), "422 key_malformed", "not a Store ID key"),
        (json!("e".repeat(17_000)), "413 too_large", "16 KiB"),
        (
            made(json!({ "age_seconds": 31 * 86_400 })).await,
            "422 key_expired",
            "new one",
        ),
        (
            made(json!({ "age_seconds": -7200 })).await,
            "422 key_malformed",
            "nbf",
        ),
        (
            made(json!({ "client_id": "0123" })).await,
            "422 key_wrong_app",
            "another Entra app",
        ),
        (
            keys["keys"][1].clone(),
            "422 key_missing",
            "GetCustomerPurchaseIdAsync",
        ),
    ] {
        rig.check("pro", &json!({ "keys": [sent] }))
            .await
            .assert_problem(gist, hint);
    }
    assert_eq!(
        rig.check("pro", &json!({ "keys": [key, "junk"] }))
            .await
            .gist(),
        "422 key_malformed"
    );
    assert_eq!(rig.microsoft.calls("recurrences").await, 0);
}

#[tokio::test]
async fn a_bad_body_names_the_field_and_quotes_no_key() {
    let rig = Rig::start("").await;
    let key = rig.microsoft.keys("active").await["keys"][0].clone();
    for (body, hint) in [
        (String::new(), "keys"),
        ("@keys.json".into(), "not a JSON object"),
        (format!("{{\"keys\": [{key}"), "not valid JSON"),
        (json!({ "keys": [] }).to_string(), "keys: found 0"),
        (json!({ "keys": key }).to_string(), "keys: expected"),
        (
            json!({ "keys": [7] }).to_string(),
            "keys[0]: expected a string",
        ),
        (
            json!({ "keys": [[101, 121]] }).to_string(),
            "keys[0]: expected a string",
        ),
        (
            r#"{"keys": ["\ud800"]}"#.into(),
            "keys[0]: expected a string of Unicode",
        ),
        (
            json!({ "keys": [key, key] }).to_string(),
            "both are purchase keys",
        ),
        (
            json!({ "keys": [key], "refresh": "yes" }).to_string(),
            "refresh: expected",
        ),
        (
            json!({ "keys": [key], "refersh": true }).to_string(),
            "refersh: unknown field",
        ),
        (
            json!({ key.as_str().unwrap(): 1 }).to_string(),
            "unknown field",
        ),
    ] {
        let reply = rig.call("POST /v1/check/pro").body(body).await;
        reply.assert_problem("400 invalid_request", hint);
        assert!(!reply.text.contains("eyJ"), "{}", reply.text);
    }
    rig.call("POST /v1/check")
        .body(" ".repeat(70_000))
        .await
        .assert_problem("413 too_large", "64 KiB");
}

#[tokio::test]
async fn a_body_saved_on_windows_gives_the_same_result() {
    let rig = Rig::start("").await;
    let key = rig.microsoft.keys("active").await["keys"][0]
        .as_str()
        .unwrap()
        .to_owned();
    let body = json!({ "keys": [format!("\u{feff}{key}\r\n")] }).to_string();
    let utf16 = format!("\u{feff}{body}\r\n")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    for bytes in [
        format!("{body}\n").into_bytes(),
        format!("\u{feff}{body}").into_bytes(),
        utf16,
    ] {
        let form = rig
            .call("POST /v1/check/pro")
            .header("content-type", "application/x-www-form-urlencoded");
        assert_eq!(form.body(bytes.clone()).await.gist(), "yes active");
        assert_eq!(
            rig.call("POST /v1/check/pro").body(bytes).await.gist(),
            "yes active"
        );
    }
    assert_eq!(rig.microsoft.calls("recurrences").await, 1);
}

#[tokio::test]
async fn an_unescaped_line_end_is_harmless_after_a_key_and_malformed_inside_it() {
    let rig = Rig::start("").await;
    let key = rig.microsoft.keys("active").await["keys"][0]
        .as_str()
        .unwrap()
        .to_owned();
    for (at, gist) in [
        (key.len(), "yes active"),
        (key.len() - 9, "422 key_malformed"),
        (9, "422 key_malformed"),
    ] {
        let (head, tail) = key.split_at(at);
        let body = format!("{{\"keys\": [\"{head}\r\n{tail}\"]}}");
        assert_eq!(
            rig.call("POST /v1/check/pro").body(body).await.gist(),
            gist,
            "at {at}"
        );
    }
}

#[tokio::test]
async fn unknown_routes_methods_and_entitlements_are_problems_too() {
    let rig = Rig::start("").await;
    rig.call("GET /nowhere")
        .await
        .assert_problem("404 not_found", "/openapi.json");
    rig.call("GET /v1/check")
        .await
        .assert_problem("405 method_not_allowed", "Allow");
    let keys = rig.microsoft.keys("active").await;
    rig.check("gold", &keys)
        .await
        .assert_problem("404 unknown_entitlement", "[entitlements.NAME]");
}

#[tokio::test]
async fn a_plain_request_id_is_kept_and_any_other_replaced() {
    let rig = Rig::start("").await;
    let answer_to = async |id| rig.call("GET /healthz").header("x-request-id", id).await;
    for id in [
        "lb-42",
        "0HN7Q2K9V1234:00000001",
        "|a1b2.c3.",
        "Root=1-67891233-abcdef;Sampled=1",
    ] {
        assert_eq!(answer_to(id).await.header("x-request-id"), id);
    }
    let long = "a".repeat(129);
    for id in ["a\"b", "a b", "a\\", "<b>", &long] {
        assert_eq!(answer_to(id).await.header("x-request-id").len(), 32);
    }
}

#[tokio::test]
async fn only_a_service_is_told_where_the_time_went() {
    let rig = Rig::start("").await;
    let keys = rig.microsoft.keys("active").await;
    let shares = |reply: Reply| {
        let shares = reply.header("server-timing").split(", ");
        let share = |it: &str| {
            it.split_once(";dur=")
                .map(|(name, ms)| (name.to_owned(), ms.parse::<f64>().unwrap() > 0.0))
        };
        shares.filter_map(share).collect::<Vec<_>>()
    };
    let waited = |both| [("store".to_owned(), both), ("database".to_owned(), both)];
    let check = || rig.call("POST /v1/check").json(&keys);
    assert_eq!(shares(rig.link("a", &keys).await), waited(true));
    assert_eq!(shares(check().await), []);
    assert_eq!(
        shares(rig.admin("GET /v1/customers/a/entitlements/gold").await),
        waited(false)
    );
}

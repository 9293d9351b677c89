//! Requests as balancers, browsers and engines really send them.

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::*;

#[tokio::test]
async fn head_is_answered_as_get_without_the_body() {
    let rig = Rig::start("").await;
    for (path, status) in [
        ("/readyz", 200),
        ("/healthz", 200),
        ("/v1/events", 401),
        ("/v1/check", 405),
    ] {
        let reply = rig.call(&format!("HEAD {path}")).await;
        assert_eq!((reply.status, reply.text.as_str()), (status, ""), "{path}");
    }
}

#[tokio::test]
async fn a_client_that_asks_for_an_upgrade_is_answered_and_told_that_the_connection_closes() {
    let rig = Rig::start("").await;
    let request = rig
        .call("POST /v1/check/pro")
        .json(&rig.microsoft.keys("active").await);
    let reply = request
        .header("connection", "Upgrade, HTTP2-Settings")
        .header("upgrade", "h2c")
        .await;
    assert_eq!(
        [&reply.gist(), reply.header("connection")],
        ["yes active", "close"]
    );
}

#[tokio::test]
async fn a_preflight_may_ask_for_any_header() {
    let rig = Rig::start("server.cors_origins = ['https://game.example']").await;
    let reply = rig
        .call("OPTIONS /v1/check")
        .header("origin", "https://game.example")
        .header("access-control-request-method", "POST")
        .header(
            "access-control-request-headers",
            "authorization,traceparent",
        )
        .await;
    assert_eq!(
        (reply.status, reply.header("access-control-allow-headers")),
        (200, "authorization,traceparent")
    );
}

#[tokio::test]
async fn numbers_flags_and_bodies_are_read_as_engines_write_them() {
    let rig = Rig::start("").await;
    let keys = rig.microsoft.keys("active").await;
    let encoded = utf8_percent_encode(&format!("{keys:#}"), NON_ALPHANUMERIC).to_string();
    assert_eq!(
        rig.call("POST /v1/check/pro").body(encoded).await.gist(),
        "yes active"
    );
    rig.link("a", &keys).await.ok();
    assert_eq!(rig.read("a", "pro?refresh=True").await.gist(), "yes active");

    let batch = |body: Value| rig.admin("POST /v1/batch-check").json(&body);
    batch(json!({ "customers": ["a"], "max_age": 3600.0 }))
        .await
        .ok();
    for (body, expected) in [
        (
            json!({ "customers": ["a"], "max_age": 1.5 }),
            "max_age: expected a whole number",
        ),
        (json!({ "customers": "a" }), "customers: expected a list"),
    ] {
        batch(body)
            .await
            .assert_problem("400 invalid_request", expected);
    }
}

#[tokio::test]
async fn a_success_that_is_no_list_of_items_is_never_a_no() {
    let rig = Rig::start("").await;
    let error = json!({ "code": "InternalError", "message": "Try again" });
    for (entitlement, body, expected) in [
        (
            "pro",
            json!({ "success": false }),
            "502 store_reply_invalid",
        ),
        ("pro", json!(""), "502 store_reply_invalid"),
        ("pro", error.clone(), "502 store_reply_invalid"),
        (
            "pro",
            json!({ "items": [], "error": error }),
            "502 store_reply_invalid",
        ),
        ("pro", json!(0), "502 store_reply_invalid"),
        ("pro", json!({ "errors": [] }), "502 store_reply_invalid"),
        (
            "pro",
            json!({ "items": [], "code": "InternalError" }),
            "502 store_reply_invalid",
        ),
        (
            "pro",
            json!({ "items": [], "errors": [error] }),
            "502 store_reply_invalid",
        ),
        (
            "pro",
            json!({ "items": [{ "productId": "9NOTHER" }], "error": error }),
            "502 store_reply_invalid",
        ),
        (
            "pro",
            json!({ "items": [{ "productId": 123, "recurrenceState": "None" }] }),
            "502 store_reply_invalid",
        ),
        ("dlc", error, "502 store_reply_invalid"),
    ] {
        rig.microsoft.faults(json!([{ "api": "recurrences", "body": body }, { "api": "collections", "body": body }])).await;
        assert_eq!(
            rig.check(entitlement, &rig.microsoft.keys("active").await)
                .await
                .gist(),
            expected,
            "{body}"
        );
    }
}

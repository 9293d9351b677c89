use futures_util::future::join_all;

use super::*;

/// A service that has seen a subscriber, whose records are now stale.
async fn with_stale_subscriber(settings: &str) -> (Rig, Value) {
    let rig = Rig::start(settings).await;
    let keys = rig.microsoft.subscriber("payer", json!({})).await;
    rig.check("pro", &keys).await.ok();
    rig.advance(2 * MINUTE);
    (rig, keys)
}

#[tokio::test]
async fn each_failure_gives_a_stale_yes_to_a_known_payer_and_never_a_no() {
    let looping = json!({ "items": [], "continuationToken": "again" });
    for (fault, requests, otherwise) in [
        (json!({ "status": 500 }), 4, "503 store_unavailable"),
        (json!({ "status": 429 }), 1, "503 store_unavailable"),
        (
            json!({ "status": 302, "headers": { "location": "/control/stats" } }),
            1,
            "502 store_reply_invalid",
        ),
        (json!({ "status": 400 }), 1, "502 store_reply_invalid"),
        (json!({ "body": "<html>" }), 1, "502 store_reply_invalid"),
        (
            json!({ "body": { "items": 7 } }),
            1,
            "502 store_reply_invalid",
        ),
        (
            json!({ "body": { "items": [], "padding": "x".repeat(3 << 20) } }),
            1,
            "502 store_reply_invalid",
        ),
        (json!({ "body": looping }), 2, "502 store_reply_invalid"),
        (
            json!({ "body": { "items": [{ "recurrenceState": "Active" }] } }),
            1,
            "502 store_reply_invalid",
        ),
    ] {
        let (rig, payer) = with_stale_subscriber("").await;
        let mut fault = fault;
        fault["api"] = json!("recurrences");
        rig.microsoft.faults(json!([fault])).await;
        let stranger = rig.microsoft.keys("none").await;
        assert_eq!(rig.check("pro", &stranger).await.gist(), otherwise);
        assert_eq!(
            rig.microsoft.calls("recurrences").await,
            1 + requests,
            "{otherwise}"
        );
        assert_eq!(
            rig.check("pro", &payer).await.gist(),
            "yes active stale",
            "{otherwise}"
        );
    }
}

#[tokio::test]
async fn a_store_that_cannot_be_reached_or_is_too_slow_is_unavailable() {
    let rig = Rig::start("microsoft.deadline = '1s'").await;
    let keys = rig.microsoft.keys("active").await;
    rig.microsoft
        .faults(json!([{ "api": "recurrences", "delay_ms": 600_000 }]))
        .await;
    let reply = rig.check("pro", &keys).await;
    assert_eq!(
        (reply.gist().as_str(), reply.header("retry-after")),
        ("503 store_unavailable", "5")
    );

    let (_held, closed) = closed_port();
    let cut_off = rig
        .world
        .replica(&format!("microsoft.purchase_url = 'http://{closed}'"))
        .await;
    assert_eq!(
        cut_off.check("pro", &keys).await.gist(),
        "503 store_unavailable"
    );
}

/// An address that refuses connections for as long as the socket is held.
fn closed_port() -> (tokio::net::TcpSocket, std::net::SocketAddr) {
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let address = socket.local_addr().unwrap();
    (socket, address)
}

#[tokio::test]
async fn a_brief_failure_is_retried_within_the_check() {
    let rig = Rig::start("").await;
    rig.microsoft
        .faults(json!([{ "api": "recurrences", "status": 503, "times": 2 }]))
        .await;
    assert_eq!(
        rig.check("pro", &rig.microsoft.keys("active").await)
            .await
            .gist(),
        "yes active"
    );
}

#[tokio::test]
async fn a_missing_page_is_never_a_no_but_what_came_before_it_can_be_a_yes() {
    let rig = Rig::start("").await;
    rig.microsoft
        .control("PUT options", json!({ "largest_page": 1 }))
        .await;
    let ended = json!({ "recurrenceState": "Inactive" });
    let endless = rig
        .microsoft
        .account("a", json!({ "subscriptions": vec![&ended; 41] }))
        .await;
    rig.check("pro", &endless)
        .await
        .assert_problem("502 store_reply_invalid", "over 40 pages");

    rig.microsoft
        .faults(json!([{ "containing": "continuationToken", "status": 500 }]))
        .await;
    for (records, expected) in [
        (json!([ended, {}]), "503 store_unavailable"),
        (json!([{}, ended]), "yes active"),
    ] {
        let keys = rig
            .microsoft
            .account("b", json!({ "subscriptions": records }))
            .await;
        assert_eq!(rig.check("pro", &keys).await.gist(), expected);
    }
}

#[tokio::test]
async fn stale_records_give_no_no_and_no_yes_past_stale_for() {
    let (rig, payer) = with_stale_subscriber("guests.enabled = false").await;
    let lapsed = rig.microsoft.keys("expired").await;
    assert_eq!(rig.check("pro", &lapsed).await.gist(), "no expired");
    rig.microsoft.fail().await;
    rig.advance(16 * SECOND);
    assert_eq!(
        rig.check("pro", &lapsed).await.gist(),
        "503 store_unavailable"
    );
    rig.advance(71 * HOUR);
    let reply = rig.check("pro", &payer).await;
    assert_eq!(reply.gist(), "yes active stale");
    assert!(
        reply.body["recheck_at"].as_str().unwrap()
            <= (rig.clock.now() + MINUTE).to_string().as_str()
    );
    rig.advance(HOUR);
    assert_eq!(
        rig.check("pro", &payer).await.gist(),
        "503 store_unavailable"
    );
    assert_eq!(rig.metric("stale_answers_total").await, 1.0);
}

#[tokio::test]
async fn a_payer_does_not_wait_for_a_slow_store_and_the_load_finishes_without_them() {
    let (rig, payer) = with_stale_subscriber("cache.stale_wait = '10ms'").await;
    rig.microsoft
        .subscriber("payer", json!({ "recurrenceState": "Canceled" }))
        .await;
    rig.microsoft.hold("recurrences", 1).await;
    assert_eq!(rig.check("pro", &payer).await.gist(), "yes active stale");
    rig.microsoft.until_holding(1).await;
    rig.microsoft.release().await;
    eventually("the refund shows", async || {
        rig.check("pro", &payer).await.gist() == "no revoked"
    })
    .await;
    assert_eq!(rig.microsoft.calls("recurrences").await, 2);
}

#[tokio::test]
async fn refresh_waits_for_a_slow_store() {
    let (rig, payer) = with_stale_subscriber("cache.stale_wait = '10ms'").await;
    rig.microsoft
        .faults(json!([{ "api": "recurrences", "delay_ms": 300 }]))
        .await;
    assert_eq!(rig.refresh("pro", &payer).await.gist(), "yes active");
}

#[tokio::test]
async fn a_caller_who_hangs_up_does_not_cancel_the_load() {
    let rig = Rig::start("").await;
    let keys = rig.microsoft.keys("active").await;
    rig.microsoft.hold("recurrences", 1).await;
    let caller = tokio::spawn(rig.call("POST /v1/check/pro").json(&keys).into_future());
    rig.microsoft.until_holding(1).await;
    caller.abort();
    assert!(caller.await.is_err());
    rig.microsoft.release().await;
    assert_eq!(rig.check("pro", &keys).await.gist(), "yes active");
    assert_eq!(rig.microsoft.calls("recurrences").await, 1);
}

#[tokio::test]
async fn no_more_than_the_configured_number_of_requests_go_upstream_at_once() {
    let rig = Rig::start("microsoft = { max_concurrent_requests = 2, deadline = '10m' }").await;
    rig.microsoft
        .faults(json!([{ "api": "recurrences", "delay_ms": 600_000 }]))
        .await;
    for _ in 0..6 {
        tokio::spawn(
            rig.call("POST /v1/check/pro")
                .json(&rig.microsoft.keys("active").await)
                .into_future(),
        );
    }
    eventually("all have missed the cache", async || {
        rig.metric("cache_misses_total").await == 6.0
    })
    .await;
    eventually("queries are sent", async || {
        rig.microsoft.calls("recurrences").await >= 2
    })
    .await;
    assert_eq!(rig.microsoft.calls("recurrences").await, 2);
}

#[tokio::test]
async fn a_429_holds_back_that_key_only_for_its_retry_after() {
    let rig = Rig::start("").await;
    for as_date in [false, true] {
        let date = (rig.clock.now() + 2 * MINUTE)
            .to_utc()
            .format("%a, %d %b %Y %H:%M:%S GMT")
            .to_string();
        let headers = json!({ "retry-after": if as_date { &date } else { "120" } });
        rig.microsoft
            .faults(
                json!([{ "api": "recurrences", "status": 429, "times": 1, "headers": headers }]),
            )
            .await;
        let keys = rig.microsoft.keys("active").await;
        assert_eq!(
            rig.check("pro", &keys).await.gist(),
            "503 store_unavailable"
        );
        rig.advance(MINUTE);
        let held = rig.refresh("pro", &keys).await;
        assert!(
            (30..=60).contains(&held.header("retry-after").parse().unwrap()),
            "{held:?}"
        );
        assert_eq!(
            rig.check("pro", &rig.microsoft.keys("trial").await)
                .await
                .gist(),
            "yes active"
        );
        rig.advance(MINUTE);
        assert_eq!(rig.check("pro", &keys).await.gist(), "yes active");
    }
}

#[tokio::test]
async fn a_rejected_key_gets_no_stale_yes_and_is_remembered_for_a_minute() {
    let (rig, payer) = with_stale_subscriber("").await;
    rig.microsoft
        .control("DELETE accounts/payer/keys", json!({}))
        .await;
    for (wait, queries) in [(0, 2), (30, 2), (31, 3)] {
        rig.advance(wait * SECOND);
        assert_eq!(rig.refresh("pro", &payer).await.gist(), "422 key_rejected");
        assert_eq!(rig.microsoft.calls("recurrences").await, queries);
    }
    assert_eq!(rig.microsoft.calls("entra").await, 1);
    rig.microsoft.fail().await;
    rig.advance(2 * MINUTE);
    assert_eq!(
        rig.check("pro", &payer).await.gist(),
        "503 store_unavailable"
    );
}

#[tokio::test]
async fn the_breaker_opens_for_many_keys_spares_the_other_api_and_closes_again() {
    let (rig, payer) = with_stale_subscriber("").await;
    let is_open = async || rig.metric("breaker_open{api=\"recurrences\"}").await == 1.0;
    rig.microsoft
        .faults(json!([{ "api": "recurrences", "status": 503 }]))
        .await;
    let crowd = rig
        .microsoft
        .control("POST crowd", json!({ "prefix": "u", "count": 10 }))
        .await;
    join_all(
        crowd
            .as_array()
            .unwrap()
            .iter()
            .map(|keys| rig.check("pro", keys)),
    )
    .await;
    assert!(is_open().await);

    let before = rig.microsoft.calls("recurrences").await;
    assert_eq!(rig.check("pro", &payer).await.gist(), "yes active stale");
    rig.check("pro", &crowd[0])
        .await
        .assert_problem("503 store_unavailable", "not asked");
    assert!(
        rig.microsoft.calls("recurrences").await <= before + 1,
        "at most a probe"
    );
    assert_eq!(rig.check("dlc", &crowd[0]).await.gist(), "no none");

    // Even a probe that the Store refuses shows that it is back.
    rig.microsoft
        .faults(json!([{ "account": "payer", "status": 400 }]))
        .await;
    rig.advance(3 * SECOND);
    rig.check("pro", &payer).await.ok();
    eventually("the breaker closes", async || !is_open().await).await;
    assert_eq!(rig.check("pro", &crowd[1]).await.gist(), "no none");
}

#[tokio::test]
async fn a_breaker_that_has_heard_nothing_for_a_minute_turns_nobody_away() {
    let rig = Rig::start("").await;
    let crowd = rig
        .microsoft
        .control("POST crowd", json!({ "prefix": "u", "count": 10 }))
        .await;
    let check_all = async || {
        join_all(
            crowd
                .as_array()
                .unwrap()
                .iter()
                .map(|keys| rig.check("pro", keys)),
        )
        .await
    };
    rig.microsoft.fail().await;
    check_all().await;
    assert_eq!(rig.metric("breaker_open{api=\"recurrences\"}").await, 1.0);
    rig.microsoft
        .faults(json!([{ "api": "recurrences", "delay_ms": 100 }]))
        .await;
    rig.advance(MINUTE);
    assert!(
        check_all()
            .await
            .iter()
            .all(|reply| reply.gist() == "no none")
    );
}

#[tokio::test]
async fn one_keys_errors_never_open_the_breaker() {
    let rig = Rig::start("microsoft.deadline = '40ms'").await;
    let keys = rig.microsoft.keys("none").await;
    eventually("a token is at hand", async || {
        rig.check("dlc", &keys).await.status == 200
    })
    .await;
    rig.microsoft
        .faults(json!([{ "account": "none", "status": 500 }]))
        .await;
    for _ in 0..25 {
        assert_eq!(rig.check("pro", &keys).await.status, 503);
    }
    assert_eq!(rig.metric("breaker_open{api=\"recurrences\"}").await, 0.0);
}

#[tokio::test]
async fn a_suddenly_empty_answer_is_a_failure_until_the_records_are_too_old() {
    let (rig, payer) = with_stale_subscriber("").await;
    rig.microsoft.account("payer", json!({})).await;
    assert_eq!(rig.check("pro", &payer).await.gist(), "yes active stale");
    assert_eq!(rig.metric("vanished_answers_total").await, 1.0);
    assert_eq!(
        rig.metric("store_answers_total{api=\"recurrences\",content=\"empty\"}")
            .await,
        1.0
    );
    rig.advance(72 * HOUR);
    assert_eq!(rig.check("pro", &payer).await.gist(), "no none");
}

#[tokio::test]
async fn an_unreadable_record_is_counted_and_does_not_replace_good_ones() {
    let (rig, payer) = with_stale_subscriber("").await;
    rig.microsoft
        .subscriber("payer", json!({ "recurrenceState": "Paused" }))
        .await;
    for _ in 0..2 {
        assert_eq!(rig.check("pro", &payer).await.gist(), "yes active stale");
        rig.advance(HOUR);
    }
    assert_eq!(rig.metric("unreadable_records_total").await, 2.0);
}

#[tokio::test]
async fn a_first_check_waits_for_a_slow_source_though_another_has_said_yes() {
    let rig =
        Rig::start("cache.stale_wait = '10ms'\nentitlements.pro.products = ['9NLIFETIME']").await;
    rig.microsoft
        .faults(json!([{ "api": "collections", "delay_ms": 500 }]))
        .await;
    let reply = rig
        .call("POST /v1/check")
        .json(&rig.microsoft.keys("active").await)
        .await;
    assert_eq!(reply.gist_of("dlc"), "yes active");
}

use super::*;

#[tokio::test]
async fn a_linked_customer_is_read_by_id_on_any_replica_without_a_new_query() {
    let rig = Rig::start("").await;
    let other = rig.world.replica("").await;
    assert_eq!(rig.pro("a").await, "404 unknown_customer");
    assert_eq!(
        rig.link_account("a", "active").await.gist_of("pro"),
        "yes active"
    );
    assert_eq!(other.pro("a").await, "yes active");
    assert_eq!(
        other
            .admin("GET /v1/customers/a/entitlements")
            .await
            .gist_of("dlc"),
        "yes active"
    );
    assert_eq!(rig.microsoft.calls("recurrences").await, 1);

    eventually("a repeated read sends no statement", async || {
        let statements = other.metric("database_queries_total").await;
        assert_eq!(other.pro("a").await, "yes active");
        other.metric("database_queries_total").await == statements
    })
    .await;
}

#[tokio::test]
async fn a_new_replica_gives_the_stale_yes_during_an_outage() {
    let rig = Rig::start("").await;
    rig.link_account("a", "active").await.ok();
    rig.link_account("b", "expired").await.ok();
    rig.microsoft.fail().await;
    rig.advance(DAY);
    let new = rig.world.replica("").await;
    assert_eq!(
        [new.pro("a").await, new.pro("b").await],
        ["yes active stale", "503 store_unavailable"]
    );
}

#[tokio::test]
async fn records_from_another_sandbox_count_not_at_all_and_those_for_other_products_as_stale() {
    let rig = Rig::start("").await;
    rig.link_account("a", "active").await.ok();
    rig.microsoft.fail().await;
    assert_eq!(
        rig.world
            .replica_applying("microsoft.sandbox = 'XDKS.1'")
            .await
            .pro("a")
            .await,
        "503 store_unavailable"
    );
    let wider = rig
        .world
        .replica_applying("entitlements.more.products = ['9NMORE']")
        .await;
    assert_eq!(wider.read("a", "dlc").await.gist(), "yes active stale");
    assert_eq!(
        wider.read("a", "more").await.gist(),
        "503 store_unavailable"
    );
}

#[tokio::test]
async fn max_age_spares_the_store_and_refresh_asks_it() {
    let rig = Rig::start("").await;
    rig.link_subscriber("a", json!({})).await.ok();
    rig.microsoft
        .subscriber("a", json!({ "recurrenceState": "Canceled" }))
        .await;
    rig.advance(HOUR);
    assert_eq!(rig.read("a", "pro?max_age=7200").await.gist(), "yes active");
    assert_eq!(
        rig.read("a", "pro?max_age=7200&refresh=true").await.gist(),
        "no revoked"
    );
    rig.read("a", "pro?max_age=259201")
        .await
        .assert_problem("400 invalid_request", "max_age");
    rig.read("a", "pro?max_age=1h")
        .await
        .assert_problem("400 invalid_request", "max_age: expected a whole number");
    rig.read("a", "pro?refresh=1")
        .await
        .assert_problem("400 invalid_request", "refresh");
}

#[tokio::test]
async fn a_load_that_outlives_its_caller_is_stored_and_never_over_a_newer_one() {
    let rig = Rig::start("cache.stale_wait = '10ms'").await;
    let other = rig.world.replica("cache.stale_wait = '8s'").await;
    rig.link_subscriber("a", json!({})).await.ok();
    rig.microsoft
        .subscriber("a", json!({ "recurrenceState": "InDunning" }))
        .await;
    rig.microsoft.hold("recurrences", 1).await;
    rig.advance(2 * MINUTE);
    assert_eq!(rig.pro("a").await, "yes active stale");
    rig.microsoft.until_holding(1).await;
    rig.microsoft.release().await;
    eventually("it is stored", async || rig.events().await.len() == 2).await;

    rig.microsoft.hold("recurrences", 1).await;
    rig.advance(2 * MINUTE);
    let newer = async {
        rig.microsoft.until_holding(1).await;
        rig.microsoft
            .subscriber("a", json!({ "recurrenceState": "Canceled" }))
            .await;
        let answer = other.pro("a").await;
        rig.microsoft.release().await;
        answer
    };
    assert_eq!(
        tokio::join!(rig.read("a", "pro?refresh=true"), newer).1,
        "no revoked"
    );
    assert_eq!(rig.pro("a").await, "no revoked");
    assert_eq!(
        rig.events().await,
        ["a pro active", "a pro in_grace", "a pro revoked"]
    );
}

#[tokio::test]
async fn a_suddenly_empty_answer_is_doubted_by_a_replica_that_has_only_the_stored_records() {
    let rig = Rig::start("").await;
    rig.link_subscriber("a", json!({})).await.ok();
    rig.microsoft.account("a", json!({})).await;
    rig.advance(HOUR);
    assert_eq!(
        rig.world.replica("").await.pro("a").await,
        "yes active stale"
    );
}

#[tokio::test]
async fn a_batch_answers_for_each_id_in_a_fixed_number_of_statements() {
    let rig = Rig::start("").await;
    let crowd = json!({ "prefix": "u", "count": 98, "holdings": { "subscriptions": [{}] } });
    for (index, keys) in rig
        .microsoft
        .control("POST crowd", crowd)
        .await
        .as_array()
        .unwrap()
        .iter()
        .enumerate()
    {
        rig.link(&format!("u{index}"), keys).await.ok();
    }
    let ids: Vec<_> = (0..98)
        .map(|index| format!("u{index}"))
        .chain(["nobody".into(), String::new()])
        .collect();
    let batch = async |body| {
        rig.call("POST /v1/batch-check")
            .token(READER)
            .json(&body)
            .await
    };
    rig.advance(2 * HOUR);
    let statements = rig.metric("database_queries_total").await;
    let reply = batch(json!({ "customers": ids, "max_age": 10_000 })).await;
    assert_eq!(rig.metric("database_queries_total").await - statements, 1.0);
    assert_eq!(
        reply.ok()["errors"],
        json!({ "nobody": "unknown_customer", "": "invalid_request" })
    );
    assert_eq!(
        reply.body["customers"]["u97"]["entitlements"]["pro"]["entitled"],
        true
    );
    assert_eq!(
        batch(json!({ "customers": [] })).await.body,
        json!({ "customers": {}, "errors": {} })
    );
    batch(json!({ "customers": vec!["a"; 101] }))
        .await
        .assert_problem("400 invalid_request", "at most 100");
}

#[tokio::test]
async fn any_text_is_an_id_and_no_two_texts_are_the_same_id() {
    let rig = Rig::start("").await;
    for (encoded, id) in [
        ("a%2Fb", "a/b"),
        ("a%252Fb", "a%2Fb"),
        ("a+b", "a+b"),
        ("a%20b", "a b"),
        ("%C3%A9'%3B--", "é';--"),
        ("me", "me"),
    ] {
        assert_eq!(rig.pro(encoded).await, "404 unknown_customer");
        rig.grant(encoded, Value::Null).await.ok();
        assert_eq!(rig.view(encoded).await["customer_id"], id);
    }
    for encoded in ["%FF", "a%00", "a%0Ab", &"x".repeat(257)] {
        rig.read(encoded, "pro")
            .await
            .assert_problem("400 invalid_request", "id:");
    }
}

#[tokio::test]
async fn max_age_covers_a_no_beside_a_subscription_that_has_not_run_out() {
    let rig = Rig::start("entitlements.other.subscriptions = ['9NOTHER00001']").await;
    rig.link_subscriber("a", json!({})).await.ok();
    rig.advance(HOUR);
    assert_eq!(rig.read("a", "other?max_age=7200").await.gist(), "no none");
    assert_eq!(rig.microsoft.calls("recurrences").await, 1);
}

#[tokio::test]
async fn max_age_does_not_turn_the_end_of_a_lease_into_a_no() {
    let rig = Rig::start("").await;
    rig.link_account("a", "game_pass").await.ok();
    rig.advance(30 * HOUR);
    assert_eq!(
        rig.read("a", "dlc?max_age=172800").await.gist(),
        "yes active"
    );
}

#[tokio::test]
async fn a_customer_is_remembered_until_another_replica_writes_or_polls_stop() {
    let rig = Rig::start("sharing.transfer_after = '0s'").await;
    let other = rig.world.replica("").await;
    for id in ["untouched", "revoked", "erased"] {
        other.grant(id, Value::Null).await.ok();
    }
    other.link_account("displaced", "active").await.ok();
    other.link_account("upgraded", "none").await.ok();
    other.grant("poor", Value::Null).await.ok();
    other
        .admin("DELETE /v1/customers/poor/grants/pro")
        .await
        .ok();
    let ids = ["untouched", "revoked", "erased", "displaced", "upgraded"];
    rig.poll_writes().await;
    rig.admin("POST /v1/batch-check")
        .json(&json!({ "customers": ids }))
        .await
        .ok();

    // No replica hears of this one, so a yes shows that the answer came from memory.
    rig.sql("UPDATE customers SET stored_state = (SELECT stored_state FROM customers WHERE id = 'poor') WHERE id = 'untouched'")
        .await;
    other
        .admin("DELETE /v1/customers/revoked/grants/pro")
        .await
        .ok();
    other.admin("DELETE /v1/customers/erased").await.ok();
    other.link_account("upgraded", "active").await.ok();
    rig.advance(10 * SECOND);
    rig.poll_writes().await;
    assert_eq!(
        futures_util::future::join_all(ids.map(|id| rig.pro(id))).await,
        [
            "yes active",
            "no none",
            "404 unknown_customer",
            "no claimed",
            "yes active"
        ]
    );

    rig.advance(5 * SECOND);
    assert_eq!(rig.pro("untouched").await, "no none");
}

#[tokio::test]
async fn writes_to_other_customers_send_no_read_to_the_database_unless_too_many_were_missed() {
    let rig = Rig::start("").await;
    let other = rig.world.replica("").await;
    let ids: Vec<_> = (0..100).map(|number| format!("read{number}")).collect();
    for id in &ids {
        other.grant(id, Value::Null).await.ok();
    }
    let loads = async || {
        rig.poll_writes().await;
        let before = rig.metric("database_queries_total").await;
        for id in &ids {
            assert_eq!(rig.pro(id).await, "yes active");
        }
        rig.metric("database_queries_total").await - before
    };
    assert!(loads().await >= 100.0);
    for number in 0..500 {
        other
            .grant(&format!("written{number}"), Value::Null)
            .await
            .ok();
    }
    // The few are its own polls, twice a second.
    assert!(loads().await < 10.0);

    other.grant("written0", Value::Null).await.ok();
    rig.sql("DELETE FROM writes WHERE number < (SELECT max(number) FROM writes)")
        .await;
    assert!(loads().await >= 100.0);
}

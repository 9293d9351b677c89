use super::*;

#[tokio::test]
async fn a_linked_customer_is_read_by_id_on_any_replica_without_a_new_query() {
    let rig = Rig::start("").await;
    let other = rig.world.replica("").await;
    assert_eq!(rig.pro("a").await, "404 unknown_customer");
    assert_eq!(rig.link_account("a", "active").await.gist_of("pro"), "yes active");
    assert_eq!(other.pro("a").await, "yes active");
    assert_eq!(other.admin("GET /v1/customers/a/entitlements").await.gist_of("dlc"), "yes active");
    assert_eq!(rig.microsoft.calls("recurrences").await, 1);

    let statements = other.metric("database_queries_total").await;
    assert_eq!(other.pro("a").await, "yes active");
    assert_eq!(other.metric("database_queries_total").await, statements);
}

#[tokio::test]
async fn a_new_replica_gives_the_stale_yes_during_an_outage() {
    let rig = Rig::start("").await;
    rig.link_account("a", "active").await.ok();
    rig.link_account("b", "expired").await.ok();
    rig.microsoft.fail().await;
    rig.advance(DAY);
    let new = rig.world.replica("").await;
    assert_eq!([new.pro("a").await, new.pro("b").await], ["yes active stale", "503 store_unavailable"]);
}

#[tokio::test]
async fn records_from_another_sandbox_count_not_at_all_and_those_for_other_products_as_stale() {
    let rig = Rig::start("").await;
    rig.link_account("a", "active").await.ok();
    rig.microsoft.fail().await;
    assert_eq!(
        rig.world.replica("microsoft.sandbox = 'XDKS.1'").await.pro("a").await,
        "503 store_unavailable"
    );
    let wider = rig.world.replica("entitlements.more.products = ['9NMORE']").await;
    assert_eq!(wider.read("a", "dlc").await.gist(), "yes active stale");
    assert_eq!(wider.read("a", "more").await.gist(), "503 store_unavailable");
}

#[tokio::test]
async fn a_failed_link_stores_nothing_and_leaves_what_was_there() {
    let rig = Rig::start("").await;
    rig.link_account("a", "active").await.ok();
    let before = rig.view("a").await["keys"].clone();
    for (status, expected) in [(500, "503 store_unavailable"), (400, "502 store_reply_invalid")] {
        rig.microsoft.faults(json!([{ "api": "collections", "status": status }])).await;
        assert_eq!(rig.link_account("a", "trial").await.gist(), expected);
        assert_eq!(rig.link_account("b", "trial").await.gist(), expected);
    }
    assert_eq!(
        (rig.view("a").await["keys"].clone(), rig.pro("b").await),
        (before, "404 unknown_customer".into())
    );
}

#[tokio::test]
async fn a_link_needs_an_acceptance_from_the_last_five_seconds() {
    let rig = Rig::start("").await;
    let keys = rig.microsoft.keys("active").await;
    rig.call("POST /v1/check").json(&keys).await.ok();
    rig.microsoft.control("DELETE accounts/active/keys", json!({})).await;
    rig.advance(6 * SECOND);
    assert_eq!(rig.link("a", &keys).await.gist(), "422 key_rejected");
}

#[tokio::test]
async fn a_kind_of_key_that_was_never_linked_is_an_empty_source_and_one_that_nothing_needs_is_dropped() {
    let rig = Rig::start("").await;
    let keys = rig.microsoft.keys("active").await;
    assert_eq!(rig.link("a", &json!({ "keys": [keys["keys"][0]] })).await.gist_of("dlc"), "no none");
    let narrow = rig.world.replica("entitlements.dlc.products = []").await;
    narrow.link_account("b", "trial").await.ok();
    assert_eq!(narrow.view("b").await["keys"].as_array().unwrap().len(), 1);
    assert_eq!(narrow.link("c", &json!({ "keys": [keys["keys"][1]] })).await.gist(), "422 key_missing");
}

#[tokio::test]
async fn another_store_account_on_the_pc_takes_nothing_away() {
    let rig = Rig::start("").await;
    let purchase_keys = async || {
        rig.view("a").await["keys"].as_array().unwrap().iter().filter(|key| key["kind"] == "purchase").count()
    };
    for (account, kept) in
        [("none", 1), ("in_grace", 1), ("in_grace", 1), ("none", 2), ("on_hold", 2), ("trial", 3)]
    {
        rig.link_account("a", account).await.ok();
        assert_eq!(purchase_keys().await, kept, "after {account}");
    }
    // The key that grants nothing goes first, though it is not the oldest.
    assert_eq!(rig.link_account("a", "none").await.gist_of("pro"), "yes active");
    assert_eq!(rig.link_account("b", "on_hold").await.gist_of("pro"), "no on_hold");
    let records = rig.view("a").await["entitlements"]["pro"]["records"].clone();
    assert_eq!(
        records.as_array().unwrap().iter().map(|note| &note["status"]).collect::<Vec<_>>(),
        ["active", "in_grace"]
    );
    assert_eq!(rig.sql("SELECT name FROM secrets WHERE owner = 'a'").await.len(), 4);
}

#[tokio::test]
async fn a_no_needs_every_key_read() {
    let rig = Rig::start("").await;
    rig.link_account("a", "on_hold").await.ok();
    rig.link_account("a", "none").await.ok();
    rig.microsoft.faults(json!([{ "account": "on_hold", "status": 500 }])).await;
    rig.advance(MINUTE);
    assert_eq!(rig.pro("a").await, "503 store_unavailable");
}

#[tokio::test]
async fn max_age_spares_the_store_and_refresh_asks_it() {
    let rig = Rig::start("").await;
    rig.link_subscriber("a", json!({})).await.ok();
    rig.microsoft.subscriber("a", json!({ "recurrenceState": "Canceled" })).await;
    rig.advance(HOUR);
    assert_eq!(rig.read("a", "pro?max_age=7200").await.gist(), "yes active");
    assert_eq!(rig.read("a", "pro?max_age=7200&refresh=true").await.gist(), "no revoked");
    rig.read("a", "pro?max_age=259201").await.assert_problem("400 invalid_request", "max_age");
    rig.read("a", "pro?max_age=1h")
        .await
        .assert_problem("400 invalid_request", "max_age: expected a whole number");
    rig.read("a", "pro?refresh=1").await.assert_problem("400 invalid_request", "refresh");
}

#[tokio::test]
async fn a_load_that_outlives_its_caller_is_stored_and_never_over_a_newer_one() {
    let rig = Rig::start("cache.stale_wait = '10ms'").await;
    let other = rig.world.replica("cache.stale_wait = '8s'").await;
    let slowly = json!([{ "api": "recurrences", "delay_ms": 1500, "times": 1 }]);
    rig.link_subscriber("a", json!({})).await.ok();
    rig.microsoft.subscriber("a", json!({ "recurrenceState": "InDunning" })).await;
    rig.microsoft.faults(slowly.clone()).await;
    rig.advance(2 * MINUTE);
    assert_eq!(rig.pro("a").await, "yes active stale");
    eventually("it is stored", async || rig.events().await.len() == 2).await;

    rig.microsoft.faults(slowly).await;
    rig.advance(2 * MINUTE);
    let newer = async {
        eventually("the older query is sent", async || rig.microsoft.calls("recurrences").await == 3).await;
        rig.microsoft.subscriber("a", json!({ "recurrenceState": "Canceled" })).await;
        other.pro("a").await
    };
    assert_eq!(tokio::join!(rig.read("a", "pro?refresh=true"), newer).1, "no revoked");
    assert_eq!(rig.pro("a").await, "no revoked");
    assert_eq!(rig.events().await, ["a pro active", "a pro in_grace", "a pro revoked"]);
}

#[tokio::test]
async fn a_suddenly_empty_answer_is_doubted_by_a_replica_that_has_only_the_stored_records() {
    let rig = Rig::start("").await;
    rig.link_subscriber("a", json!({})).await.ok();
    rig.microsoft.account("a", json!({})).await;
    rig.advance(HOUR);
    assert_eq!(rig.world.replica("").await.pro("a").await, "yes active stale");
}

#[tokio::test]
async fn a_batch_answers_for_each_id_in_a_fixed_number_of_statements() {
    let rig = Rig::start("").await;
    let crowd = json!({ "prefix": "u", "count": 98, "holdings": { "subscriptions": [{}] } });
    for (index, keys) in
        rig.microsoft.control("POST crowd", crowd).await.as_array().unwrap().iter().enumerate()
    {
        rig.link(&format!("u{index}"), keys).await.ok();
    }
    let ids: Vec<_> =
        (0..98).map(|index| format!("u{index}")).chain(["nobody".into(), String::new()]).collect();
    let batch = async |body| rig.call("POST /v1/batch-check").token(READER).json(&body).await;
    rig.advance(2 * HOUR);
    let statements = rig.metric("database_queries_total").await;
    let reply = batch(json!({ "customers": ids, "max_age": 10_000 })).await;
    assert_eq!(rig.metric("database_queries_total").await - statements, 2.0);
    assert_eq!(reply.ok()["errors"], json!({ "nobody": "unknown_customer", "": "invalid_request" }));
    assert_eq!(reply.body["customers"]["u97"]["entitlements"]["pro"]["entitled"], true);
    assert_eq!(batch(json!({ "customers": [] })).await.body, json!({ "customers": {}, "errors": {} }));
    batch(json!({ "customers": vec!["a"; 101] })).await.assert_problem("400 invalid_request", "at most 100");

    let patient = rig.world.replica("microsoft.deadline = '10m'\ncache.stale_wait = '10m'").await;
    rig.microsoft.faults(json!([{ "api": "recurrences", "delay_ms": 600_000 }])).await;
    tokio::spawn(patient.admin("POST /v1/batch-check").json(&json!({ "customers": ids })).into_future());
    eventually("queries run side by side", async || rig.microsoft.calls("recurrences").await >= 98 + 25)
        .await;
    assert_eq!(rig.microsoft.calls("recurrences").await, 98 + 25);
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
        rig.read(encoded, "pro").await.assert_problem("400 invalid_request", "id:");
    }
}

#[tokio::test]
async fn a_grant_needs_no_key_and_no_store_and_is_recorded() {
    let rig = Rig::start("").await;
    let other = rig.world.replica("").await;
    rig.link_account("linked", "none").await.ok();
    rig.microsoft.fail().await;
    rig.advance(HOUR);
    let until = json!(rig.clock.now() + DAY);
    for id in ["keyless", "linked"] {
        let verdict = rig.grant(id, until.clone()).await.ok()["entitlements"]["pro"].clone();
        assert_eq!([&verdict["source"], &verdict["entitled_until"]], [&json!("grant"), &until]);
        assert_eq!([rig.pro(id).await, other.pro(id).await], ["yes active"; 2]);
    }
    rig.grant("keyless", json!("2001-01-01T00:00:00Z"))
        .await
        .assert_problem("400 invalid_request", "in the past");
    assert_eq!(rig.pro("keyless").await, "yes active");
    let removal = rig.admin("DELETE /v1/customers/keyless/grants/pro").json(&json!({ "reason": "oops" }));
    assert_eq!(removal.await.status, 204);
    assert_eq!(rig.pro("keyless").await, "no none");
    rig.advance(5 * SECOND);
    assert_eq!(other.pro("keyless").await, "no none");

    let actions = rig.view("keyless").await["actions"].clone();
    assert_eq!(
        [&actions[0]["action"], &actions[0]["service"], &actions[0]["reason"]],
        ["remove_grant", "support", "oops"]
    );
    assert_eq!(actions[1]["action"], "grant");
    for (body, field) in
        [(json!({ "reason": " " }), "reason"), (json!({ "until": "2027-01-31", "reason": "x" }), "until")]
    {
        rig.admin("PUT /v1/customers/a/grants/pro")
            .json(&body)
            .await
            .assert_problem("400 invalid_request", field);
    }
}

#[tokio::test]
async fn the_view_explains_each_record_and_shows_no_key() {
    let rig = Rig::start("").await;
    let records = json!([{ "productId": "9NOTHER" }, { "recurrenceState": "Canceled" }, { "recurrenceState": "InDunning" }]);
    rig.link("a", &rig.microsoft.account("a", json!({ "subscriptions": records })).await).await.ok();
    let view = rig.view("a").await;
    let notes = view["entitlements"]["pro"]["records"].as_array().unwrap();
    assert_eq!(
        notes.iter().map(|note| &note["role"]).collect::<Vec<_>>(),
        ["decisive", "counted", "ignored"]
    );
    assert!(notes[0]["reason"].as_str().unwrap().contains("payment failed"));
    assert!(!view.to_string().contains("eyJ"));
}

#[tokio::test]
async fn erasure_leaves_only_its_own_record_and_that_only_for_the_retention() {
    let receiver = Endpoint::start(500);
    let rig = Rig::start(&super::webhooks::settings("a", &receiver)).await;
    rig.link_account("gone", "active").await.ok();
    rig.grant("gone", Value::Null).await.ok();
    assert_eq!(rig.pro("gone").await, "yes active");
    let version = rig.feed().await.last().unwrap()["data"]["version"].as_i64();
    assert_eq!(rig.admin("DELETE /v1/customers/gone").await.status, 204);
    assert_eq!(rig.pro("gone").await, "404 unknown_customer");
    assert_eq!(rig.events().await, ["gone customer.erased"]);
    assert!(rig.feed().await[0]["data"]["version"].as_i64() > version);

    let traces = "SELECT 'customer' FROM customers UNION ALL SELECT 'secret' FROM secrets WHERE owner = 'gone'
                  UNION ALL SELECT 'purchase' FROM purchases UNION ALL SELECT action FROM actions
                  UNION ALL SELECT 'event' FROM events UNION ALL SELECT 'delivery' FROM deliveries ORDER BY 1";
    assert_eq!(rig.sql(traces).await, ["delivery", "erase", "event"]);
    rig.advance(31 * DAY);
    rig.tidy().await;
    assert_eq!(rig.sql(traces).await, [""; 0]);
}

#[tokio::test]
async fn an_older_key_is_asked_about_before_it_is_replaced_and_kept_if_it_gives_no_answer() {
    let rig = Rig::start("").await;
    for (id, faults, at_the_link) in [
        ("a", json!([]), "yes active"),
        ("b", json!([{ "account": "b", "status": 400 }]), "undecided store_reply_invalid"),
    ] {
        rig.link(id, &rig.microsoft.account(id, json!({})).await).await.ok();
        rig.microsoft.subscriber(id, json!({})).await;
        rig.microsoft.faults(faults).await;
        rig.advance(DAY);
        assert_eq!(rig.link_account(id, "none").await.gist_of("pro"), at_the_link);
        rig.microsoft.recover().await;
        assert_eq!(rig.pro(id).await, "yes active");
    }
}

#[tokio::test]
async fn a_new_key_with_an_unreadable_record_does_not_replace_good_records() {
    let rig = Rig::start("").await;
    rig.link_subscriber("a", json!({})).await.ok();
    for _ in 0..4 {
        rig.advance(HOUR);
        assert_eq!(
            rig.link_subscriber("a", json!({ "recurrenceState": "Paused" })).await.gist_of("pro"),
            "yes active stale"
        );
    }
}

#[tokio::test]
async fn max_age_does_not_turn_the_end_of_a_lease_into_a_no() {
    let rig = Rig::start("").await;
    rig.link_account("a", "game_pass").await.ok();
    rig.advance(30 * HOUR);
    assert_eq!(rig.read("a", "dlc?max_age=172800").await.gist(), "yes active");
}

#[tokio::test]
async fn customers_who_are_read_often_are_reloaded_together_and_show_another_replicas_write() {
    let rig = Rig::start("").await;
    let other = rig.world.replica("").await;
    let ids: Vec<_> = (0..70).map(|index| format!("c{index}")).collect();
    for id in &ids {
        other.grant(id, Value::Null).await.ok();
    }
    rig.admin("POST /v1/batch-check").json(&json!({ "customers": ids })).await.ok();
    other.admin("DELETE /v1/customers/c0/grants/pro").await.ok();
    other.admin("DELETE /v1/customers/c1").await.ok();
    rig.advance(3 * SECOND);
    futures_util::future::join_all(ids.iter().map(|id| rig.pro(id))).await;
    rig.advance(2 * SECOND);
    assert_eq!(
        [rig.pro("c0").await, rig.pro("c1").await, rig.pro("c2").await],
        ["no none", "404 unknown_customer", "yes active"]
    );
}

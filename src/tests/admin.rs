use super::*;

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
        assert_eq!(
            [&verdict["source"], &verdict["entitled_until"]],
            [&json!("grant"), &until]
        );
        assert_eq!([rig.pro(id).await, other.pro(id).await], ["yes active"; 2]);
    }
    rig.grant("keyless", json!("2001-01-01T00:00:00Z"))
        .await
        .assert_problem("400 invalid_request", "in the past");
    assert_eq!(rig.pro("keyless").await, "yes active");
    let removal = rig
        .admin("DELETE /v1/customers/keyless/grants/pro")
        .json(&json!({ "reason": "oops" }));
    assert_eq!(removal.await.status, 204);
    assert_eq!(rig.pro("keyless").await, "no none");
    rig.advance(5 * SECOND);
    assert_eq!(other.pro("keyless").await, "no none");

    let actions = rig.view("keyless").await["actions"].clone();
    assert_eq!(
        [
            &actions[0]["action"],
            &actions[0]["service"],
            &actions[0]["reason"]
        ],
        ["remove_grant", "support", "oops"]
    );
    assert_eq!(actions[1]["action"], "grant");
    for (body, field) in [
        (json!({ "reason": " " }), "reason"),
        (json!({ "until": "2027-01-31", "reason": "x" }), "until"),
    ] {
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
    rig.link(
        "a",
        &rig.microsoft
            .account("a", json!({ "subscriptions": records }))
            .await,
    )
    .await
    .ok();
    let view = rig.view("a").await;
    let notes = view["entitlements"]["pro"]["records"].as_array().unwrap();
    assert_eq!(
        notes.iter().map(|note| &note["role"]).collect::<Vec<_>>(),
        ["decisive", "counted", "ignored"]
    );
    assert!(
        notes[0]["reason"]
            .as_str()
            .unwrap()
            .contains("payment failed")
    );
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
                  UNION ALL SELECT 'claim' FROM claims UNION ALL SELECT 'term' FROM terms UNION ALL SELECT action FROM actions WHERE customer_id <> ''
                  UNION ALL SELECT 'event' FROM events UNION ALL SELECT 'delivery' FROM deliveries ORDER BY 1";
    assert_eq!(rig.sql(traces).await, ["delivery", "erase", "event"]);
    rig.advance(31 * DAY);
    rig.apply_retention().await;
    assert_eq!(rig.sql(traces).await, [""; 0]);
}

#[tokio::test]
async fn a_reason_has_up_to_1000_characters() {
    let rig = Rig::start("").await;
    for (length, status) in [(1000, 200), (1001, 400)] {
        let grant = json!({ "reason": "é".repeat(length) });
        let reply = rig
            .admin("PUT /v1/customers/a/grants/pro")
            .json(&grant)
            .await;
        assert_eq!(reply.status, status);
    }
}

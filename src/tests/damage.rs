//! A damaged row hurts only its owner, and them only until they next launch the game.

use super::*;

async fn with_a_damaged_payer() -> Rig {
    let rig = Rig::start("").await;
    rig.link_account("a", "trial").await.ok();
    let grant = json!({ "reason": "prize" });
    rig.admin("PUT /v1/customers/a/grants/dlc")
        .json(&grant)
        .await
        .ok();
    rig.admin("PUT /v1/customers/a/label")
        .json(&json!({ "label": "Otter" }))
        .await
        .ok();
    rig.damage("a").await;
    rig.advance(2 * MINUTE);
    rig
}

/// Without asking the Store.
async fn mend(rig: &Rig) {
    let label = json!({ "label": "Otter" });
    rig.admin("PUT /v1/customers/a/label")
        .json(&label)
        .await
        .ok();
}

async fn damaged(rig: &Rig) -> Vec<String> {
    let database = &rig.app.parts.database;
    database.damaged_customers(rig.clock.now()).await.unwrap()
}

#[tokio::test]
async fn their_next_link_brings_back_their_keys_grants_and_label() {
    let rig = with_a_damaged_payer().await;
    rig.read("a", "pro")
        .await
        .assert_problem("500 internal", "damaged");
    assert_eq!(damaged(&rig).await, ["a"]);

    let reply = rig.link_account("a", "none").await;
    assert_eq!(
        [reply.gist_of("pro"), reply.gist_of("dlc")],
        ["yes active"; 2]
    );
    assert_eq!(rig.find("q=otter").await, ["a"]);
    assert_eq!(damaged(&rig).await, [""; 0]);
    assert_eq!(
        rig.link_account("b", "trial").await.gist_of("pro"),
        "no claimed"
    );
}

#[tokio::test]
async fn they_can_be_erased_whole() {
    let rig = with_a_damaged_payer().await;
    assert_eq!(rig.erase("a").await.status, 204);
    let traces = "SELECT id FROM customers UNION SELECT customer_id FROM terms UNION SELECT customer_id FROM claims";
    assert_eq!(rig.sql(traces).await, [""; 0]);
    assert_eq!(
        rig.link_account("a", "trial").await.gist_of("pro"),
        "yes active"
    );
}

#[tokio::test]
async fn others_link_their_store_account_by_the_usual_rules() {
    let rig = with_a_damaged_payer().await;
    assert_eq!(
        rig.link_account("b", "trial").await.gist_of("pro"),
        "no claimed"
    );
    rig.advance(7 * DAY + 2 * HOUR);
    assert_eq!(
        rig.link_account("b", "trial").await.gist_of("pro"),
        "yes active"
    );
    assert_eq!(rig.pro("a").await, "no claimed");
}

#[tokio::test]
async fn lists_batches_and_jobs_pass_over_them() {
    let rig = with_a_damaged_payer().await;
    rig.grant("b", json!(rig.clock.now() + 20 * DAY)).await.ok();
    let batch = rig
        .admin("POST /v1/batch-check")
        .json(&json!({ "customers": ["a", "b"] }))
        .await;
    assert_eq!(batch.ok()["errors"], json!({ "a": "internal" }));
    assert_eq!(rig.find("").await, ["a", "b"]);
    rig.advance(21 * DAY);
    assert_eq!(rig.run_jobs_once().await, 2);
    assert_eq!(rig.events().await.last().unwrap(), "b pro expired");
}

#[tokio::test]
async fn with_damaged_keys_a_payer_has_a_stale_yes_until_they_link() {
    let rig = Rig::start("").await;
    rig.link_account("a", "active").await.ok();
    rig.sql("UPDATE customers SET sealed_keys = substr(sealed_keys, 1, 40)")
        .await;
    rig.advance(2 * MINUTE);
    assert_eq!(damaged(&rig).await, ["a"]);
    assert_eq!(rig.pro("a").await, "yes active stale");
    assert_eq!(
        rig.link_account("a", "active").await.gist_of("pro"),
        "yes active"
    );
}

#[tokio::test]
async fn a_damaged_event_hides_no_other() {
    let rig = Rig::start("").await;
    for id in ["a", "b"] {
        rig.grant(id, Value::Null).await.ok();
    }
    rig.sql("UPDATE events SET body = 'cut short' WHERE customer_id = 'a'")
        .await;
    assert_eq!(rig.events().await, ["b pro active"]);
    assert_eq!(rig.view("a").await["events"], json!([]));
}

#[tokio::test]
async fn mending_brings_back_no_grant_that_was_replaced() {
    let rig = Rig::start("").await;
    for until in [Value::Null, json!(rig.clock.now() + HOUR)] {
        rig.grant("a", until).await.ok();
        rig.advance(SECOND);
    }
    rig.advance(DAY);
    rig.damage("a").await;
    mend(&rig).await;
    assert_eq!(rig.pro("a").await, "no expired");
}

#[tokio::test]
async fn mending_takes_no_key_that_is_gone_for_one_that_shows_nothing() {
    let rig = with_a_damaged_payer().await;
    rig.sql("UPDATE customers SET sealed_keys = substr(sealed_keys, 1, 40)")
        .await;
    mend(&rig).await;
    assert_eq!(rig.pro("a").await, "422 key_missing");
}

#[tokio::test]
async fn they_take_back_a_claim_that_another_got_before_the_store_could_be_asked() {
    let rig = with_a_damaged_payer().await;
    rig.link_account("b", "trial").await.ok();
    mend(&rig).await;
    assert_eq!(
        rig.link_account("b", "trial").await.gist_of("pro"),
        "yes active"
    );
    assert_eq!(
        [rig.pro("a").await, rig.pro("b").await],
        ["yes active", "no claimed"]
    );
}

#[tokio::test]
async fn a_damaged_id_of_an_encryption_key_stops_no_start() {
    let rig = Rig::start("").await;
    for (id, account) in [("a", "active"), ("b", "trial"), ("c", "cancelling")] {
        rig.link_account(id, account).await.ok();
    }
    rig.sql("UPDATE customers SET sealed_with = '0123456789abcdef' WHERE id = 'a'")
        .await;
    let not_text = match rig.database.scheme() {
        "sqlite" => "sealed_with || CAST(x'ff' AS TEXT)",
        _ => "'junk'",
    };
    rig.sql(&format!(
        "UPDATE customers SET sealed_with = {not_text} WHERE id = 'b'"
    ))
    .await;
    let restarted = rig.world.replica("").await;
    assert_eq!(damaged(&restarted).await, ["a", "b"]);
    for (id, account) in [("a", "active"), ("b", "trial")] {
        assert_eq!(
            restarted.link_account(id, account).await.gist_of("pro"),
            "yes active"
        );
    }
}

/// PostgreSQL takes no such text.
#[tokio::test]
async fn an_id_that_is_not_text_is_named_and_hides_no_other() {
    let rig = Rig::start("").await;
    if rig.database.scheme() != "sqlite" {
        return;
    }
    for id in ["a", "b"] {
        rig.grant(id, Value::Null).await.ok();
    }
    rig.sql("UPDATE customers SET id = id || CAST(x'ff' AS TEXT) WHERE id = 'a'")
        .await;
    assert_eq!(rig.find("").await, ["b"]);
    assert_eq!(damaged(&rig).await, ["a\u{fffd}"]);
}

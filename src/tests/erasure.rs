//! An erasure beside other work: it is whole, nothing older undoes it, and nobody waits for it.

use super::*;
use crate::domain::customer::Change;
use crate::storage::faults::Fault;

#[tokio::test]
async fn erasing_someone_who_has_only_a_failed_link_takes_the_link_that_commits_meanwhile() {
    let rig = Rig::start("").await;
    assert_eq!(
        rig.link("a", &json!({ "keys": ["junk"] })).await.status,
        422
    );
    let before_the_link = rig.stored("a").await;
    rig.link_account("a", "active").await.ok();

    let repository = &rig.app.parts.customers.repository;
    repository
        .change(before_the_link, &Change::Erase, None)
        .await
        .unwrap();
    assert_eq!(rig.pro("a").await, "404 unknown_customer");
    assert_eq!(rig.events().await, ["a customer.erased"]);
    assert_eq!(rig.sql("SELECT customer_id FROM claims").await, [""; 0]);
}

#[tokio::test]
async fn an_old_file_brings_nobody_back_once_their_id_is_gone() {
    let rig = Rig::start("").await;
    rig.grant("a", Value::Null).await.ok();
    rig.erase("a").await.ok();
    rig.advance(400 * DAY);
    rig.apply_retention().await;
    assert_eq!(
        rig.sql("SELECT customer_id FROM actions WHERE customer_id > ''")
            .await,
        [""; 0]
    );

    let file = "customer_id,entitlement,reason\na,dlc,Review copy\n";
    assert!(rig.import_row(file).await.unwrap().failures[0].contains("has been erased"));
    assert_eq!(rig.pro("a").await, "404 unknown_customer");
    rig.link_account("a", "none").await.ok();
    assert!(rig.import_row(file).await.unwrap().is_new);
}

#[tokio::test]
async fn a_second_erasure_leaves_an_event_in_place_of_the_first() {
    let rig = Rig::start("").await;
    rig.grant("a", Value::Null).await.ok();
    rig.erase("a").await.ok();
    rig.advance(MINUTE);
    assert_eq!(
        rig.link("a", &json!({ "keys": ["junk"] })).await.status,
        422
    );
    rig.erase("a").await.ok();
    assert_eq!(rig.events().await, ["a customer.erased"]);
}

#[tokio::test]
async fn a_replica_that_has_heard_of_a_loss_gives_no_stale_yes_without_its_database() {
    let rig = Rig::start("").await;
    let other = rig.world.replica("").await;
    other.poll_writes().await;
    for id in ["erased", "removed", "labelled"] {
        rig.grant(id, Value::Null).await.ok();
    }
    other.poll_writes().await;
    for id in ["erased", "removed", "labelled"] {
        assert_eq!(other.pro(id).await, "yes active");
    }
    rig.erase("erased").await.ok();
    rig.admin("DELETE /v1/customers/removed/grants/pro")
        .await
        .ok();
    let label = json!({ "label": "Otter" });
    rig.admin("PUT /v1/customers/labelled/label")
        .json(&label)
        .await
        .ok();
    // Nobody reads from it meanwhile.
    rig.advance(4 * SECOND);
    other.heartbeat().await;

    other.app.parts.database.faults().plan(Fault::Breaks, 0);
    rig.advance(2 * MINUTE);
    for id in ["erased", "removed"] {
        assert_eq!(other.pro(id).await, "503 database_unavailable");
    }
    assert_eq!(other.pro("labelled").await, "yes active stale");
}

#[tokio::test]
async fn a_long_history_is_exported_whole_and_erased_whole() {
    let rig = Rig::start(&webhooks::settings("billing", &Endpoint::start(503))).await;
    rig.link_account("otter", "owner").await.ok();
    for number in 0..450 {
        let spending = json!({
            "product_id": crate::simulator::GEMS,
            "tracking_id": uuid::Uuid::new_v4(),
            "reason": format!("otter's hat {number}"),
        });
        rig.admin("POST /v1/customers/otter/consume")
            .json(&spending)
            .await
            .ok();
        rig.advance(10 * SECOND * (number % 2));
    }
    let export = rig.admin("GET /v1/customers/otter/export").await;
    let count = |list: &str| export.ok()[list].as_array().unwrap().len();
    assert_eq!(
        ["consumes", "actions", "events"].map(count),
        [450, 450, 451]
    );

    assert_eq!(export.body["pending_deliveries"], export.body["events"]);

    assert_eq!(rig.erase("otter").await.status, 204);
    let traces = "SELECT reason FROM actions WHERE reason LIKE '%otter%' OR (customer_id = 'otter' AND action <> 'erase')
                  UNION ALL SELECT id FROM consumes WHERE customer_id > '' OR source > '' OR product_id > '' UNION ALL SELECT customer_id FROM terms";
    assert_eq!(rig.sql(traces).await, [""; 0]);
    assert_eq!(rig.events().await, ["otter customer.erased"]);
    assert_eq!(rig.sql("SELECT event_id FROM deliveries").await.len(), 1);
    assert_eq!(
        rig.sql("SELECT tracking_id FROM consumes WHERE state = 'erased'")
            .await
            .len(),
        450
    );
}

//! Reads while the database takes no writes, or does not answer.

use super::*;

/// Every save of a customer writes to this table, and no load reads it.
async fn refuse_saves(rig: &Rig) {
    rig.sql("ALTER TABLE writes RENAME TO away").await;
}

async fn refuse_loads(rig: &Rig) {
    rig.sql("ALTER TABLE customers RENAME TO away").await;
}

#[tokio::test]
async fn a_read_gives_the_stores_answer_though_it_cannot_be_saved() {
    let rig = Rig::start("").await;
    rig.link_subscriber("payer", json!({})).await.ok();
    rig.link_subscriber("refunded", json!({})).await.ok();
    rig.microsoft
        .subscriber("refunded", json!({ "recurrenceState": "Canceled" }))
        .await;
    refuse_saves(&rig).await;
    rig.advance(2 * HOUR);
    for _ in 0..3 {
        assert_eq!(rig.pro("payer").await, "yes active");
        assert_eq!(rig.pro("refunded").await, "no revoked");
        rig.advance(2 * SECOND);
    }
    assert_eq!(rig.microsoft.calls("recurrences").await, 4);
}

#[tokio::test]
async fn a_claim_that_cannot_be_saved_is_neither_a_yes_nor_a_no() {
    let rig = Rig::start("").await;
    let keys = rig.microsoft.account("buyer", json!({})).await;
    rig.link("buyer", &keys).await.ok();
    rig.microsoft.subscriber("buyer", json!({})).await;
    refuse_saves(&rig).await;
    rig.advance(MINUTE);
    assert_eq!(rig.pro("buyer").await, "503 database_unavailable");
}

#[tokio::test]
async fn without_the_database_a_payer_in_memory_has_a_stale_yes_and_nobody_a_no() {
    let rig = Rig::start("").await;
    for (id, account) in [("payer", "active"), ("other", "none"), ("erased", "trial")] {
        rig.link_account(id, account).await.ok();
        rig.read(id, "pro").await.ok();
    }
    assert_eq!(rig.admin("DELETE /v1/customers/erased").await.status, 204);
    refuse_loads(&rig).await;
    rig.advance(2 * MINUTE);
    assert_eq!(rig.pro("payer").await, "yes active stale");
    assert_eq!(rig.pro("other").await, "503 database_unavailable");
    assert_eq!(rig.pro("erased").await, "503 database_unavailable");
    rig.advance(72 * HOUR);
    assert_eq!(rig.pro("payer").await, "503 database_unavailable");
}

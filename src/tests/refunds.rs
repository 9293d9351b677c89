use super::*;
use crate::simulator::DLC;

async fn read_queue(rig: &Rig) -> Value {
    rig.read_all_refunds().await;
    rig.recheck().await;
    rig.microsoft.control("GET stats", json!({})).await["queued_refunds"].clone()
}

#[tokio::test]
async fn a_refund_is_a_cue_to_ask_again_and_never_the_verdict() {
    let rig = Rig::start("refunds.enabled = true").await;
    let owner = json!({ "products": [{ "transactionId": "order-a" }] });
    rig.link("keeps", &rig.microsoft.account("keeps", owner).await)
        .await
        .ok();
    rig.link_subscriber("loses", json!({ "id": "mdr:1" }))
        .await
        .ok();
    rig.microsoft
        .subscriber(
            "loses",
            json!({ "id": "mdr:1", "recurrenceState": "Canceled" }),
        )
        .await;
    for data in [
        json!({ "orderId": "ORDER-A", "productId": DLC, "eventState": "Refunded" }),
        json!({ "orderId": "order-b", "productId": "9NSUB", "recurrenceData": { "recurrenceId": "mdr:1" } }),
        json!({ "orderId": "order-a", "productId": "9NOTHER" }),
    ] {
        rig.microsoft
            .control("POST refunds", json!({ "data": data }))
            .await;
    }
    assert_eq!(read_queue(&rig).await, 0);
    let expected = [
        "keeps purchase.refunded",
        "loses purchase.refunded",
        "nobody purchase.refunded",
        "loses pro revoked",
    ];
    assert_eq!(rig.events().await[2..], expected);
    assert_eq!(rig.feed().await[2]["data"]["event_state"], "Refunded");
    assert_eq!(rig.read("keeps", "dlc").await.gist(), "yes active");
}

#[tokio::test]
async fn duplicates_count_once_and_junk_and_other_sandboxes_stay_and_block_nothing() {
    let rig = Rig::start("refunds.enabled = true").await;
    let twice = json!({ "id": "same", "data": {} });
    for message in [
        json!({ "text": "<not base64>" }),
        json!({ "data": { "sandboxId": "XDKS.1" } }),
        twice.clone(),
        twice,
    ] {
        rig.microsoft.control("POST refunds", message).await;
    }
    assert_eq!(read_queue(&rig).await, 2);
    assert_eq!(rig.events().await, ["nobody purchase.refunded"]);
}

#[tokio::test]
async fn a_message_stays_until_its_effect_is_committed() {
    let rig = Rig::start("refunds.enabled = true").await;
    rig.microsoft.control("POST refunds", json!({})).await;
    rig.sql("ALTER TABLE events RENAME TO away").await;
    assert_eq!(read_queue(&rig).await, 1);
    rig.sql("ALTER TABLE away RENAME TO events").await;
    // Also past the life of the queue's address.
    rig.advance(7 * HOUR);
    assert_eq!(read_queue(&rig).await, 0);
    assert_eq!(rig.events().await, ["nobody purchase.refunded"]);
}

#[tokio::test]
async fn a_partial_refund_of_a_subscription_keeps_its_type_and_its_days() {
    let rig = Rig::start("refunds.enabled = true").await;
    rig.link_subscriber("a", json!({ "id": "mdr:1" }))
        .await
        .ok();
    let recurrence = json!({
        "recurrenceId": "mdr:1", "refundType": "Partial", "durationIntervalStart": "2026-01-02T03:04:05+00:00",
        "durationInDays": 30, "consumedDurationInDays": "11",
    });
    let data =
        json!({ "productType": "Pass", "eventState": "Refunded", "recurrenceData": recurrence });
    rig.microsoft
        .control("POST refunds", json!({ "data": data }))
        .await;
    rig.read_refunds().await;
    let event = &rig.feed().await[1]["data"];
    let fields = [
        "product_type",
        "refund_type",
        "duration_interval_start",
        "duration_in_days",
        "consumed_duration_in_days",
    ];
    assert_eq!(
        json!(fields.map(|name| &event[name])),
        json!(["Pass", "Partial", "2026-01-02T03:04:05Z", 30, 11])
    );
}

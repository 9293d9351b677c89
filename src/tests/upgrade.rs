//! What the binary of 1830e1c stored opens whole. `harness/record_release.py` made the recording.

use sqlx::{AnyConnection, Connection};

use super::*;
use crate::clock::Clock;
use crate::time::Time;

const LAST_MIGRATION: i64 = 3;

fn recording() -> Value {
    serde_json::from_str(include_str!("fixtures/1830e1c/replies.json")).unwrap()
}

/// Today's service, started on the recorded database at the moment of the recording.
async fn upgraded(receiver: &Endpoint) -> Rig {
    let recorded_at = Time::from_millis(recording()["recorded_at"].as_i64().unwrap());
    let world = World::with_clock(Clock::starting_at(recorded_at), "refunds.enabled = true").await;
    let mut connection = AnyConnection::connect(world.database.as_str())
        .await
        .unwrap();
    sqlx::migrate!()
        .run_to(LAST_MIGRATION, &mut connection)
        .await
        .unwrap();
    connection.close().await.unwrap();
    world.sql(include_str!("fixtures/1830e1c/rows.sql")).await;

    let fresh_for_long = "cache = { ttl = '1h', empty_ttl = '1h' }";
    world
        .replica(&(super::webhooks::settings("billing", receiver) + fresh_for_long))
        .await
}

/// `now` may have more fields than `then`, but no fewer and no other values.
fn assert_keeps(now: &Value, then: &Value, place: &str) {
    match (now, then) {
        (Value::Object(now), Value::Object(then)) => {
            for (field, value) in then {
                let place = format!("{place}.{field}");
                assert_keeps(now.get(field).expect(&place), value, &place);
            }
        }
        (Value::Array(now), Value::Array(then)) if now.len() == then.len() => {
            for (index, (now, then)) in now.iter().zip(then).enumerate() {
                assert_keeps(now, then, &format!("{place}[{index}]"));
            }
        }
        _ => assert_eq!(now, then, "{place}"),
    }
}

#[tokio::test]
async fn every_customer_event_delivery_and_signing_key_reads_as_the_release_gave_it() {
    let rig = upgraded(&Endpoint::start(204)).await;
    let mut recording = recording();
    // A grant is checked whenever it is read.
    let granted = &mut recording["replies"]["GET /v1/customers/granted"]["entitlements"];
    *granted = json!({ "pro": { "verdict": { "source": "grant", "entitled_until": "2999-01-01T00:00:00Z" } } });
    for (request, then) in recording["replies"].as_object().unwrap() {
        assert_keeps(rig.admin(request).await.ok(), then, request);
    }
    assert_eq!(rig.microsoft.calls("recurrences").await, 0);
}

#[tokio::test]
async fn every_stored_key_opens_and_an_unchanged_verdict_is_not_announced_again() {
    let rig = upgraded(&Endpoint::start(204)).await;
    let events = rig.events().await;
    assert_eq!(
        rig.read("family", "dlc?refresh=true").await.gist(),
        "yes active"
    );
    assert_eq!(rig.microsoft.calls("collections").await, 1);
    assert_eq!(rig.events().await, events);

    assert_eq!(
        rig.read("family", "pro?refresh=true").await.gist(),
        "yes active"
    );
    assert_eq!(rig.microsoft.calls("recurrences").await, 3);
}

#[tokio::test]
async fn stored_claims_hold_and_a_freed_one_is_still_free() {
    let rig = upgraded(&Endpoint::start(204)).await;
    assert_eq!(
        rig.link_account("guest", "trial").await.gist_of("pro"),
        "no claimed"
    );
    assert_eq!(
        rig.link_account("next", "cancelling").await.gist_of("pro"),
        "yes active"
    );
    assert_eq!(
        [rig.pro("family").await, rig.pro("freed").await],
        ["yes active", "no claimed"]
    );
}

#[tokio::test]
async fn a_stored_tracking_id_is_not_spent_again_and_an_unsettled_one_can_be_finished() {
    let rig = upgraded(&Endpoint::start(204)).await;
    let consume = async |quantity, number| {
        let tracking_id = format!("00000000-0000-4000-8000-00000000000{number}");
        let body = json!({ "product_id": "9NSIMGEM0001", "quantity": quantity, "tracking_id": tracking_id });
        rig.admin("POST /v1/customers/family/consume")
            .json(&body)
            .await
    };
    assert_eq!(consume(100, 1).await.ok()["consumed"]["new_quantity"], 400);
    assert_eq!(consume(101, 1).await.gist(), "409 conflict");
    assert_eq!(rig.microsoft.calls("consume").await, 0);
    consume(7, 2).await.ok();
    assert_eq!(rig.microsoft.calls("consume").await, 1);
}

#[tokio::test]
async fn pending_deliveries_arrive_and_a_stored_refund_does_not_count_twice() {
    let receiver = Endpoint::start(204);
    let rig = upgraded(&receiver).await;
    rig.microsoft
        .control("POST refunds", json!({ "id": "refund-1" }))
        .await;
    rig.app.jobs.refunds.clone().unwrap().step().await.unwrap();
    rig.advance(MINUTE);
    rig.deliver().await;

    let mut delivered: Vec<Value> = receiver
        .received
        .lock()
        .iter()
        .map(|delivery| serde_json::from_str(&delivery.body).unwrap())
        .collect();
    delivered.sort_by_key(|event| event["data"]["version"].as_i64());
    assert_eq!(
        json!(delivered),
        recording()["replies"]["GET /v1/events"]["events"]
    );
}

#[tokio::test]
async fn event_numbers_go_on_from_the_stored_ones() {
    let rig = upgraded(&Endpoint::start(204)).await;
    let cursor = recording()["replies"]["GET /v1/events"]["next"].clone();
    rig.grant("new", Value::Null).await.ok();
    let page = rig
        .admin(&format!(
            "GET /v1/events?after={}",
            cursor.as_str().unwrap()
        ))
        .await;
    assert_eq!(page.ok()["events"].as_array().unwrap().len(), 1);
    assert_eq!(page.ok()["events"][0]["data"]["customer_id"], "new");
}

#[tokio::test]
async fn a_job_makes_the_stored_customers_findable() {
    let rig = upgraded(&Endpoint::start(204)).await;
    let is_complete = async || rig.admin("GET /v1/customers").await.ok()["complete"] == true;
    assert!(!is_complete().await);
    rig.app.jobs.sweeps.index().await.unwrap();
    rig.app.jobs.sweeps.count().await.unwrap();
    assert!(is_complete().await);

    let family = &recording()["replies"]["GET /v1/customers/family"];
    let purchase_id = family["entitlements"]["dlc"]["verdict"]["purchase_id"]
        .as_str()
        .unwrap();
    let (transaction_id, _) = purchase_id.split_once(':').unwrap();
    for query in [
        "q=FAM",
        &format!("q={transaction_id}"),
        "entitlement=dlc&status=active",
    ] {
        assert!(rig.find(query).await.contains(&"family".into()), "{query}");
    }
    assert_eq!(rig.find("granted=true").await, ["granted"]);
}

//! A clock that was three hours fast is put right, and nothing waits for those hours to pass again.

use super::*;
use crate::domain::time::Time;

const FAST: i64 = 3 * 3600;

async fn fast_replica(settings: &str) -> (Rig, crate::clock::Clock) {
    let world = World::new(settings).await;
    let clock = world.clock.skewed(FAST);
    let entitlements = crate::simulator::settings::entitlements();
    (
        world.replica_defining(&entitlements, clock.clone()).await,
        clock,
    )
}

#[tokio::test]
async fn a_ticket_ends_when_it_really_does() {
    let (rig, clock) = fast_replica("").await;
    let first = rig.call("GET /v1/tickets").await;
    clock.step(-FAST);
    let again = rig.call("GET /v1/tickets").await;
    let expires_at: Time = serde_json::from_value(again.ok()["expires_at"].clone()).unwrap();
    assert_eq!(again.ok()["purchase"], first.ok()["purchase"]);
    assert!(expires_at <= rig.clock.now() + HOUR);
    rig.advance(HOUR);
    assert_ne!(
        rig.call("GET /v1/tickets").await.ok()["purchase"],
        first.ok()["purchase"]
    );
}

#[tokio::test]
async fn a_back_off_the_limit_on_refreshes_and_a_stale_yes_last_as_long_as_ever() {
    let (rig, clock) = fast_replica("cache.stale_for = '1h'\nguests.enabled = false").await;
    let keys = rig.microsoft.keys("active").await;
    let throttled = json!({ "api": "recurrences", "status": 429, "headers": { "retry-after": "30" }, "times": 1 });
    rig.check("pro", &keys).await.ok();
    rig.microsoft.faults(json!([throttled])).await;
    assert_eq!(rig.refresh("pro", &keys).await.gist(), "yes active stale");
    let lapsing = rig.microsoft.keys("trial").await;
    rig.check("pro", &lapsing).await.ok();

    clock.step(-FAST);
    rig.advance(31 * SECOND);
    let queries = rig.microsoft.calls("recurrences").await;
    assert_eq!(rig.refresh("pro", &keys).await.gist(), "yes active");
    assert_eq!(rig.microsoft.calls("recurrences").await, queries + 1);
    rig.microsoft.fail().await;
    rig.advance(HOUR);
    assert_eq!(
        rig.check("pro", &lapsing).await.gist(),
        "503 store_unavailable"
    );
}

#[tokio::test]
async fn stored_waits_are_brought_back_by_a_running_replica_and_by_a_new_one() {
    for is_restarted in [false, true] {
        let receiver = Endpoint::start(204);
        let (mut rig, clock) = fast_replica(&webhooks::settings("billing", &receiver)).await;
        rig.link_subscriber("a", json!({})).await.ok();
        rig.sql(&format!(
            "UPDATE customers SET next_look_at = {}",
            clock.now().millis()
        ))
        .await;
        rig.microsoft
            .subscriber("a", json!({ "recurrenceState": "Canceled" }))
            .await;

        clock.step(-FAST);
        if is_restarted {
            rig = rig.world.replica("").await;
        }
        assert_eq!(rig.run_jobs_once().await, 1);
        rig.live_through(MINUTE).await;
        assert_eq!(rig.events().await, ["a pro active", "a pro revoked"]);
        rig.deliver().await;
        assert_eq!(receiver.count(), 2);
    }
}

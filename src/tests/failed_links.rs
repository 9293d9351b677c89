//! Keys that were offered and could not be checked: no read says no until they have been.

use super::*;
use crate::storage::faults::Fault;

/// Links the Store account `active` in an outage.
async fn fail_to_link(rig: &Rig, id: &str) {
    rig.microsoft.fail().await;
    let reply = rig.link_account(id, "active").await;
    assert_eq!(reply.gist(), "503 store_unavailable");
}

async fn recover(rig: &Rig) {
    rig.microsoft.recover().await;
    rig.advance(2 * MINUTE);
}

#[tokio::test]
async fn a_new_or_lapsed_player_is_undecided_on_every_replica_and_then_in_without_a_new_link() {
    for has_had_a_grant in [false, true] {
        let rig = Rig::start("").await;
        let other = rig.world.replica("").await;
        if has_had_a_grant {
            rig.grant("a", json!(rig.clock.now() + HOUR)).await.ok();
            rig.advance(DAY);
            assert_eq!(other.pro("a").await, "no expired");
        }
        fail_to_link(&rig, "a").await;
        other.poll_writes().await;
        for replica in [&rig, &other] {
            assert_eq!(replica.pro("a").await, "503 store_unavailable");
            let batch = replica.admin("POST /v1/batch-check");
            let reply = batch.json(&json!({ "customers": ["a"] })).await;
            assert_eq!(reply.ok()["errors"]["a"], "store_unavailable");
        }
        recover(&rig).await;
        assert_eq!(other.pro("a").await, "yes active");
        assert_eq!(
            rig.sql("SELECT name FROM secrets WHERE owner = 'a'").await,
            [""; 0]
        );
    }
}

#[tokio::test]
async fn a_job_links_them_if_nobody_reads() {
    let rig = Rig::start("").await;
    fail_to_link(&rig, "a").await;
    rig.advance(30 * DAY / 2);
    rig.tidy().await;
    recover(&rig).await;
    rig.retry_failed_links().await;
    assert_eq!(rig.events().await, ["a dlc active", "a pro active"]);
}

#[tokio::test]
async fn they_prolong_no_yes_and_hold_back_no_event_of_a_loss() {
    let rig = Rig::start("").await;
    rig.grant("a", json!(rig.clock.now() + HOUR)).await.ok();
    fail_to_link(&rig, "a").await;
    rig.live_through(2 * HOUR).await;
    assert_eq!(rig.events().await, ["a pro active", "a pro expired"]);
    assert_eq!(rig.pro("a").await, "503 store_unavailable");
}

#[tokio::test]
async fn keys_that_the_store_rejects_grant_nothing_and_cast_no_doubt_on_good_ones() {
    let rig = Rig::start("").await;
    rig.link_subscriber("refunded", json!({ "recurrenceState": "Canceled" }))
        .await
        .ok();
    for id in ["refunded", "new"] {
        fail_to_link(&rig, id).await;
    }
    rig.microsoft
        .control("DELETE accounts/active/keys", json!({}))
        .await;
    recover(&rig).await;
    assert_eq!(rig.pro("refunded").await, "no revoked");
    assert_eq!(rig.pro("new").await, "422 key_rejected");
    rig.advance(8 * DAY);
    rig.tidy().await;
    assert_eq!(rig.pro("new").await, "404 unknown_customer");
}

#[tokio::test]
async fn a_link_that_works_ends_the_doubt() {
    let rig = Rig::start("").await;
    fail_to_link(&rig, "a").await;
    recover(&rig).await;
    assert_eq!(
        rig.link_account("a", "none").await.gist_of("pro"),
        "no none"
    );
    rig.retry_failed_links().await;
    assert_eq!(rig.pro("a").await, "no none");
}

#[tokio::test]
async fn a_link_that_the_database_failed_is_remembered_until_that_is_back() {
    let rig = Rig::start("").await;
    let faults = rig.app.parts.database.faults();
    faults.plan(Fault::Breaks, 0);
    assert_eq!(
        rig.link_account("a", "active").await.gist(),
        "503 database_unavailable"
    );
    faults.mend();
    rig.advance(10 * SECOND);
    assert_eq!(rig.pro("a").await, "503 store_unavailable");
    rig.save_failed_links().await;
    assert_eq!(rig.pro("a").await, "yes active");
}

#[tokio::test]
async fn an_erasure_takes_the_kept_keys_and_a_link_that_fails_after_it_began_leaves_none() {
    let rig = Rig::start("").await;
    fail_to_link(&rig, "a").await;
    recover(&rig).await;
    let refusal = json!([{ "api": "recurrences", "hold": true, "status": 400, "times": 1 }]);
    rig.microsoft.faults(refusal).await;
    let erase = async {
        rig.microsoft.until_holding(1).await;
        assert_eq!(rig.erase("a").await.status, 204);
        rig.microsoft.release().await;
    };
    let (reply, ()) = tokio::join!(rig.link_account("a", "trial"), erase);
    assert_eq!(reply.status, 502);
    rig.advance(HOUR);
    rig.retry_failed_links().await;
    assert_eq!(rig.pro("a").await, "404 unknown_customer");
    let traces =
        "SELECT owner FROM secrets WHERE owner = 'a' UNION SELECT customer_id FROM failed_links";
    assert_eq!(rig.sql(traces).await, [""; 0]);
}

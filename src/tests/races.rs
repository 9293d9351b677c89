//! Operations that overlap, on replicas whose clocks differ.

use tokio::task::JoinHandle;

use super::*;
use crate::simulator::PRO;
use crate::storage::faults::Fault;

async fn skewed_replica(rig: &Rig, seconds: i64) -> Rig {
    let entitlements = crate::simulator::settings::entitlements();
    rig.world
        .replica_defining(&entitlements, rig.clock.skewed(seconds))
        .await
}

/// Sends `request`, and returns while the Store is holding back its answer to it.
async fn send_and_hold(rig: &Rig, request: Request) -> JoinHandle<Reply> {
    let held = rig.microsoft.control("GET stats", json!({})).await["held"].as_u64();
    rig.microsoft.hold("recurrences", 1).await;
    let reply = tokio::spawn(request.into_future());
    rig.microsoft.until_holding(held.unwrap() + 1).await;
    reply
}

#[tokio::test]
async fn a_later_answer_wins_though_its_replicas_clock_is_behind() {
    let rig = Rig::start("").await;
    let ahead = skewed_replica(&rig, 30).await;
    let behind = skewed_replica(&rig, 0).await;
    ahead
        .link("a", &rig.microsoft.account("a", json!({})).await)
        .await
        .ok();
    rig.microsoft.subscriber("a", json!({})).await;
    assert_eq!(
        behind.read("a", "pro?refresh=true").await.gist(),
        "yes active"
    );
    assert_eq!(ahead.pro("a").await, "yes active");
}

#[tokio::test]
async fn of_two_overlapping_answers_the_later_prevails_whatever_the_clocks_and_whichever_ends_first()
 {
    for skew in [30, -30] {
        for earlier_ends_last in [true, false] {
            let rig = Rig::start("").await;
            let first = skewed_replica(&rig, skew).await;
            let second = skewed_replica(&rig, 0).await;
            first.link_subscriber("a", json!({})).await.ok();
            let read =
                |replica: &Rig| replica.admin("GET /v1/customers/a/entitlements/pro?refresh=true");

            rig.microsoft
                .subscriber("a", json!({ "autoRenew": false }))
                .await;
            let earlier = send_and_hold(&rig, read(&first)).await;
            rig.microsoft
                .subscriber("a", json!({ "recurrenceState": "InDunning" }))
                .await;
            let later = send_and_hold(&rig, read(&second)).await;
            let release = async |index: usize, request: JoinHandle<Reply>| {
                rig.microsoft
                    .control("POST release", json!({ "index": index }))
                    .await;
                request.await.unwrap()
            };
            let (earlier, later) = if earlier_ends_last {
                let later = release(1, later).await;
                (release(0, earlier).await, later)
            } else {
                (release(0, earlier).await, release(0, later).await)
            };
            assert_eq!(later.gist(), "yes in_grace");
            earlier.ok();
            assert_eq!(rig.events().await.last().unwrap(), "a pro in_grace");
            assert_eq!(skewed_replica(&rig, 0).await.pro("a").await, "yes in_grace");
        }
    }
}

#[tokio::test]
async fn a_link_does_not_put_a_cached_answer_over_newer_stored_records() {
    let rig = Rig::start("guests.enabled = false").await;
    let other = rig.world.replica("").await;
    let lapsed = json!({ "recurrenceState": "Inactive" });
    rig.link_subscriber("a", lapsed).await.ok();
    let keys = rig.microsoft.keys("a").await;
    assert_eq!(rig.check("pro", &keys).await.gist(), "no expired");
    rig.microsoft.subscriber("a", json!({})).await;
    assert_eq!(
        other.read("a", "pro?refresh=true").await.gist(),
        "yes active"
    );
    assert_eq!(rig.link("a", &keys).await.gist_of("pro"), "yes active");
    assert_eq!(rig.events().await, ["a pro expired", "a pro active"]);
}

#[tokio::test]
async fn a_batch_answers_for_a_customer_who_links_new_keys_while_it_waits() {
    let rig = Rig::start("cache.stale_wait = '8s'").await;
    let ids: Vec<_> = (10..36).map(|number| format!("c{number}")).collect();
    for id in &ids {
        rig.link_subscriber(id, json!({})).await.ok();
    }
    rig.advance(4 * DAY);
    rig.microsoft.hold("recurrences", 26).await;
    let batch = rig
        .admin("POST /v1/batch-check")
        .json(&json!({ "customers": ids }));
    let batch = tokio::spawn(batch.into_future());
    rig.microsoft.until_holding(26).await;
    rig.link_account("c35", "c35").await.ok();
    rig.microsoft.release().await;

    let verdict = batch.await.unwrap().ok()["customers"]["c35"]["entitlements"]["pro"].clone();
    assert_eq!([&verdict["entitled"], &verdict["stale"]], [true, false]);
}

#[tokio::test]
async fn a_link_that_began_before_an_erasure_stores_nothing_and_a_later_one_works() {
    let rig = Rig::start("").await;
    let other = rig.world.replica("").await;
    for _ in 0..2 {
        rig.link_account("a", "active").await.ok();
        let link = rig
            .admin("PUT /v1/customers/a/keys")
            .json(&rig.microsoft.keys("active").await);
        let link = send_and_hold(&rig, link).await;
        other.admin("DELETE /v1/customers/a").await.ok();
        rig.microsoft.release().await;
        link.await.unwrap().assert_problem("409 conflict", "erased");
        assert_eq!(rig.pro("a").await, "404 unknown_customer");
        assert_eq!(rig.stored_keys("a").await, 0);
    }
}

#[tokio::test]
async fn a_first_link_stores_nothing_if_the_customer_was_made_and_erased_meanwhile() {
    let rig = Rig::start("").await;
    let link = rig
        .admin("PUT /v1/customers/a/keys")
        .json(&rig.microsoft.keys("active").await);
    let link = send_and_hold(&rig, link).await;
    rig.grant("a", Value::Null).await.ok();
    rig.admin("DELETE /v1/customers/a").await.ok();
    rig.microsoft.release().await;
    link.await.unwrap().assert_problem("409 conflict", "erased");
    assert_eq!(rig.pro("a").await, "404 unknown_customer");
}

/// Starts `request`, and returns once `rig` is held up before one of its statements. `None` if it has fewer.
async fn stall(rig: &Rig, request: Request, statements: u32) -> Option<JoinHandle<Reply>> {
    let database = &rig.app.parts.database;
    database.faults().plan(Fault::Stalls, statements);
    let reply = tokio::spawn(request.into_future());
    eventually("it stalls", async || {
        reply.is_finished() || !database.faults().is_planned()
    })
    .await;
    let has_stalled = !database.faults().is_planned();
    database.faults().mend();
    has_stalled.then_some(reply)
}

#[tokio::test]
async fn a_customer_who_is_created_while_a_catalogue_is_published_is_not_missed_by_it() {
    let rig = Rig::start("").await;
    let other = rig.world.replica("").await;
    let mut tables = String::new();
    for statements in 0.. {
        let id = format!("c{statements}");
        let keys = rig.microsoft.subscriber(&id, json!({})).await;
        tables += &format!("entitlements.e{statements}.subscriptions = ['{PRO}']\n");
        rig.take_up_catalogue().await;
        let link = rig
            .admin(&format!("PUT /v1/customers/{id}/keys"))
            .json(&keys);
        let Some(link) = stall(&rig, link, statements).await else {
            return assert!(statements > 5);
        };
        rig.apply(&rig.changed(&tables)).await;
        other.run_jobs_once().await;
        link.await.unwrap().ok();
        other.run_jobs_once().await;
        assert!(
            rig.events()
                .await
                .contains(&format!("{id} e{statements} active")),
            "{id}"
        );
    }
}

#[tokio::test]
async fn one_who_waits_for_a_claim_is_told_of_it_though_they_were_being_written_when_it_was_freed()
{
    let rig = Rig::start("").await;
    let other = rig.world.replica("").await;
    for is_waiting_already in [false, true] {
        for statements in 0.. {
            let id = format!("w{statements}-{is_waiting_already}");
            let keys = rig.microsoft.subscriber(&id, json!({})).await;
            other.link("holder", &keys).await.ok();
            if is_waiting_already {
                rig.link(&id, &keys).await.ok();
            }
            let link = rig
                .admin(&format!("PUT /v1/customers/{id}/keys"))
                .json(&keys);
            let link = stall(&rig, link, statements).await;
            other.admin("DELETE /v1/customers/holder").await.ok();
            let Some(link) = link else { break };
            link.await.unwrap().ok();
            rig.advance(30 * SECOND);
            rig.recheck().await;
            assert!(
                rig.events().await.contains(&format!("{id} pro active")),
                "{id}"
            );
        }
    }
}

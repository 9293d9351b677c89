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
async fn a_read_is_undecided_while_the_store_is_asked_about_new_keys() {
    for (account, afterwards) in [("active", "yes active"), ("none", "no expired")] {
        let rig = Rig::start("").await;
        rig.grant("lapsed", json!(rig.clock.now() + HOUR))
            .await
            .ok();
        rig.advance(DAY);
        assert_eq!(rig.pro("lapsed").await, "no expired");
        for id in ["lapsed", "new"] {
            rig.advance(if id == "new" { HOUR } else { SECOND });
            rig.microsoft.hold("recurrences", 1).await;
            let reading = async {
                rig.microsoft.until_holding(1).await;
                let answer = rig.pro(id).await;
                rig.microsoft.release().await;
                answer
            };
            let (linked, answer) = tokio::join!(rig.link_account(id, account), reading);
            linked.ok();
            assert_eq!(answer, "503 store_unavailable");
        }
        assert_eq!(rig.pro("lapsed").await, afterwards);
    }
}

#[tokio::test]
async fn a_job_links_them_if_nobody_reads() {
    let rig = Rig::start("").await;
    fail_to_link(&rig, "a").await;
    rig.advance(30 * DAY / 2);
    rig.apply_retention().await;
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
    rig.apply_retention().await;
    assert_eq!(rig.pro("new").await, "404 unknown_customer");
}

#[tokio::test]
async fn a_link_of_another_account_loses_no_kept_key_whether_it_works_or_not() {
    for does_it_work in [false, true] {
        let rig = Rig::start("").await;
        fail_to_link(&rig, "a").await;
        for _ in 0..3 {
            assert_eq!(rig.link_account("a", "none").await.status, 503);
        }
        recover(&rig).await;
        if does_it_work {
            assert_eq!(
                rig.link_account("a", "none").await.gist_of("pro"),
                "yes active"
            );
        }
        assert_eq!(rig.pro("a").await, "yes active");
        assert!(!rig.stored("a").await.failed_link.unwrap().casts_doubt());
    }
}

#[tokio::test]
async fn a_retry_that_is_under_way_settles_no_keys_that_are_offered_meanwhile() {
    let rig = Rig::start("").await;
    rig.microsoft.fail().await;
    rig.link_account("a", "none").await;
    recover(&rig).await;
    let faults = json!([
        { "api": "recurrences", "account": "none", "hold": true, "times": 1 },
        { "api": "recurrences", "account": "active", "status": 400 },
    ]);
    rig.microsoft.faults(faults).await;
    let offer = async {
        rig.microsoft.until_holding(1).await;
        assert_eq!(rig.link_account("a", "active").await.status, 502);
        rig.microsoft.release().await;
    };
    tokio::join!(rig.retry_failed_links(), offer);
    recover(&rig).await;
    assert_eq!(rig.pro("a").await, "yes active");
}

#[tokio::test]
async fn a_kept_key_that_is_of_no_use_does_not_take_the_other_with_it() {
    let rig = Rig::start("").await;
    let revoked = rig.microsoft.keys("owner").await;
    rig.microsoft
        .control("DELETE accounts/owner/keys", json!({}))
        .await;
    let good = rig.microsoft.keys("active").await;
    rig.microsoft.fail().await;
    for key in [&good["keys"][0], &revoked["keys"][1]] {
        assert_eq!(rig.link("a", &json!({ "keys": [key] })).await.status, 503);
    }
    recover(&rig).await;
    assert_eq!(rig.pro("a").await, "yes active");
    assert_eq!(rig.read("a", "dlc").await.gist(), "422 key_rejected");
    rig.link("a", &json!({ "keys": [good["keys"][0]] }))
        .await
        .ok();
    assert_eq!(rig.read("a", "dlc").await.gist(), "no none");
}

#[tokio::test]
async fn kept_keys_take_a_claim_as_their_link_would_have_and_an_imports_take_none() {
    for (is_imported, expected) in [(false, "yes active"), (true, "no claimed")] {
        let rig = Rig::start("").await;
        rig.link_account("idle", "active").await.ok();
        rig.advance(8 * DAY);
        let refusal = json!([{ "api": "recurrences", "status": 400 }]);
        rig.microsoft.faults(refusal).await;
        let keys = rig.microsoft.keys("active").await;
        if is_imported {
            let file = format!("customer_id,purchase_key\na,{}\n", keys["keys"][0]);
            assert!(!rig.import_row(&file).await.unwrap().failures.is_empty());
        } else {
            assert_eq!(rig.link("a", &keys).await.status, 502);
        }
        recover(&rig).await;
        assert_eq!(rig.pro("a").await, expected);
    }
}

#[tokio::test]
async fn empty_keys_put_off_no_refund_even_when_their_link_is_over_the_limit() {
    let sign_in = access::players(&format!("hs256_secret = '{}'", access::SECRET));
    let rig = Rig::start(&format!("limits.uncached_per_minute = 1\n{sign_in}")).await;
    rig.link_subscriber("alice", json!({ "recurrenceState": "Canceled" }))
        .await
        .ok();
    for status in [422, 429] {
        let link = rig
            .call("PUT /v1/customers/me/keys")
            .token(&access::hs256(json!({})));
        assert_eq!(link.json(&json!({ "keys": ["", ""] })).await.status, status);
        assert_eq!(rig.pro("alice").await, "no revoked");
    }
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
async fn trying_again_loses_no_kept_keys_though_there_is_no_room_for_more() {
    let rig = Rig::start("").await;
    let faults = rig.app.parts.database.faults();
    faults.plan(Fault::Breaks, 0);
    assert_eq!(rig.link_account("a", "active").await.status, 503);
    for number in 0..1000 {
        let attempt = crate::customers::Attempt {
            requester: crate::customers::Requester::Service,
            origin: crate::domain::customer::Origin::Live,
            follows_erasures_until: rig.clock.now(),
        };
        let id = format!("other{number}").parse().unwrap();
        let code = crate::domain::problem::Code::RateLimited;
        let customers = &rig.app.parts.customers;
        customers.note_failed_link(&id, &[""], attempt, code).await;
    }
    assert_eq!(rig.link_account("a", "active").await.status, 503);
    faults.mend();
    rig.advance(10 * SECOND);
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

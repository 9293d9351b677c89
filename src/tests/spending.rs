//! One consume's record: whatever comes between its steps, it spends once and comes to an end.

use super::consumables::{spend, spend_request, told, tracking_id};
use super::*;
use crate::simulator::GEMS;
use crate::storage::faults::Fault;

async fn with_owner(settings: &str) -> Rig {
    let rig = Rig::start(settings).await;
    rig.link_account("a", "owner").await.ok();
    rig
}

fn gist(reply: &Reply) -> String {
    match reply.status {
        200 => format!("200 repeated {}", reply.body["repeated"]),
        409 => format!("409 {}", reply.body["reason"].as_str().unwrap()),
        _ => reply.gist(),
    }
}

async fn applied(rig: &Rig, account: &str) -> usize {
    let account = rig
        .microsoft
        .control(&format!("GET accounts/{account}"), json!({}))
        .await;
    account["consumes"].as_array().unwrap().len()
}

async fn leave_in_doubt(rig: &Rig, quantity: u32, is_applied: bool) {
    let fault = json!({ "api": "consume", "status": 408, "after_effect": is_applied });
    rig.microsoft.faults(json!([fault])).await;
    assert_eq!(spend(rig, quantity, 1).await.gist(), "502 outcome_unknown");
    rig.microsoft.recover().await;
}

async fn run_job(rig: &Rig) {
    rig.app.jobs.consumes.clone().step().await.unwrap();
    rig.app.jobs.housekeeping.clone().measure().await.unwrap();
}

#[tokio::test]
async fn each_conflict_has_its_reason_and_a_repeat_says_that_it_is_one() {
    let rig = with_owner("").await;
    let mut gists = Vec::new();
    for (quantity, number) in [(501, 1), (500, 1), (500, 1), (499, 1), (1, 2)] {
        gists.push(gist(&spend(&rig, quantity, number).await));
    }
    let expected = [
        "409 refused",
        "200 repeated false",
        "200 repeated true",
        "409 other_body",
        "409 refused",
    ];
    assert_eq!(gists, expected);
}

#[tokio::test]
async fn a_repeat_is_under_way_while_the_first_reads_the_balance_or_waits_for_its_receipt() {
    for api in ["collections", "consume"] {
        let rig = with_owner("").await;
        let other = rig.world.replica("").await;
        rig.microsoft.hold(api, 1).await;
        let first = tokio::spawn(spend_request(&rig, 500, 1).into_future());
        rig.microsoft.until_holding(1).await;
        assert_eq!(gist(&spend(&other, 500, 1).await), "409 under_way");
        rig.microsoft.release().await;
        assert_eq!(gist(&first.await.unwrap()), "200 repeated false");
        assert_eq!(gist(&spend(&other, 500, 1).await), "200 repeated true");
    }
}

#[tokio::test]
async fn wherever_a_replica_loses_its_database_a_200_is_stored_and_a_repeat_spends_once() {
    let healthy = with_owner("").await;
    let mut number = 0;
    for fault in [Fault::Breaks, Fault::LosesAnswer] {
        for statements in 0.. {
            number += 1;
            let dying = healthy.world.replica("").await;
            dying.app.parts.database.faults().plan(fault, statements);
            let first = spend(&dying, 1, number).await;
            let events = told(&healthy, "consumable.consumed").await.len();
            assert!(
                first.status >= 502 || (first.status == 200 && events == usize::from(number)),
                "{first:?}"
            );
            let was_reached = !dying.app.parts.database.faults().is_planned();
            dying.stop().await;

            healthy.advance(30 * SECOND);
            spend(&healthy, 1, number).await.ok();
            assert_eq!(
                told(&healthy, "consumable.consumed").await.len(),
                usize::from(number)
            );
            assert_eq!(applied(&healthy, "owner").await, usize::from(number));
            if !was_reached {
                break;
            }
        }
    }
    assert!(number > 40, "the faults were hardly tried");
}

#[tokio::test]
async fn refusals_end_it_after_a_minute_if_the_balance_is_untouched_and_not_if_it_has_dropped() {
    for (is_applied, in_the_end) in [(false, "409 refused"), (true, "502 outcome_unknown")] {
        let rig = with_owner("").await;
        leave_in_doubt(&rig, 500, is_applied).await;
        rig.microsoft
            .faults(json!([{ "api": "consume", "status": 409 }]))
            .await;
        // The first attempt may still be running in the Store.
        for _ in 0..3 {
            assert_eq!(gist(&spend(&rig, 500, 1).await), "502 outcome_unknown");
        }
        rig.advance(MINUTE);
        assert_eq!(gist(&spend(&rig, 500, 1).await), in_the_end);
    }
}

#[tokio::test]
async fn a_balance_that_has_grown_does_not_prove_that_nothing_was_spent() {
    let rig = with_owner("").await;
    leave_in_doubt(&rig, 100, true).await;
    let mut holdings = rig.microsoft.control("GET accounts/owner", json!({})).await;
    let mut products = holdings["products"].as_array_mut().unwrap().iter_mut();
    products.find(|it| it["productId"] == GEMS).unwrap()["quantity"] = json!(900);
    rig.microsoft
        .account("owner", json!({ "products": holdings["products"] }))
        .await;
    rig.microsoft
        .faults(json!([{ "api": "consume", "status": 409 }]))
        .await;
    for _ in 0..3 {
        spend(&rig, 100, 1).await;
    }
    rig.advance(MINUTE);
    assert_eq!(gist(&spend(&rig, 100, 1).await), "409 abandoned");
}

#[tokio::test]
async fn one_too_low_a_balance_does_not_end_the_repeat_of_a_developer_managed_unit() {
    let rig = Rig::start("").await;
    rig.link("a", &rig.microsoft.account("owner", json!({})).await)
        .await
        .ok();
    let order = json!({ "product_kind": "UnmanagedConsumable" });
    rig.microsoft
        .control("POST accounts/owner/orders", order)
        .await;
    leave_in_doubt(&rig, 1, true).await;
    let too_low = json!({ "innererror": { "code": "InsufficientConsumeQuantity" } });
    rig.microsoft
        .faults(json!([{ "api": "consume", "status": 400, "body": too_low, "times": 1 }]))
        .await;
    assert_eq!(gist(&spend(&rig, 1, 1).await), "502 outcome_unknown");
    assert_eq!(gist(&spend(&rig, 1, 1).await), "200 repeated true");
}

#[tokio::test]
async fn the_job_waits_half_a_consumes_age_before_it_repeats_it_again() {
    let rig = with_owner("consumables.finish_pending = true").await;
    leave_in_doubt(&rig, 100, false).await;
    rig.microsoft
        .faults(json!([{ "api": "consume", "status": 408 }]))
        .await;
    for (wait, is_repeated) in [(HOUR, true), (20 * MINUTE, false), (20 * MINUTE, true)] {
        let calls = rig.microsoft.calls("consume").await;
        rig.advance(wait);
        run_job(&rig).await;
        assert_eq!(rig.microsoft.calls("consume").await > calls, is_repeated);
    }
}

#[tokio::test]
async fn after_three_refusals_the_job_gives_up_and_leaves_the_next_purchase_alone() {
    let rig = with_owner("consumables.finish_pending = true").await;
    leave_in_doubt(&rig, 100, false).await;
    rig.microsoft.account("owner", json!({})).await;
    for pending in [1.0, 1.0, 0.0] {
        rig.advance(DAY);
        run_job(&rig).await;
        assert_eq!(rig.metric("pending_consumes").await, pending);
    }
    assert_eq!(rig.metric("abandoned_consumes_total").await, 1.0);
    assert_eq!(gist(&spend(&rig, 100, 1).await), "409 abandoned");

    rig.microsoft
        .control("POST accounts/owner/orders", json!({}))
        .await;
    rig.advance(DAY);
    run_job(&rig).await;
    assert_eq!(applied(&rig, "owner").await, 0);
}

#[tokio::test]
async fn refusals_from_before_an_attempt_that_may_have_been_applied_do_not_count() {
    let rig = with_owner("").await;
    for _ in 0..3 {
        leave_in_doubt(&rig, 100, false).await;
        rig.advance(MINUTE);
        rig.microsoft
            .faults(json!([{ "api": "consume", "status": 404 }]))
            .await;
        for _ in 0..2 {
            assert_eq!(gist(&spend(&rig, 100, 1).await), "502 outcome_unknown");
        }
    }
}

#[tokio::test]
async fn a_consume_that_nobody_repeats_is_counted_for_a_week_and_can_still_be_settled_afterwards() {
    let rig = with_owner("").await;
    leave_in_doubt(&rig, 100, true).await;
    rig.advance(6 * DAY);
    run_job(&rig).await;
    assert!(rig.metric("oldest_pending_consume_seconds").await >= 6.0 * 86_400.0);
    rig.advance(DAY + MINUTE);
    run_job(&rig).await;
    assert_eq!(rig.metric("pending_consumes").await, 0.0);
    rig.link_account("a", "none").await.ok();
    assert_eq!(gist(&spend(&rig, 100, 1).await), "200 repeated true");
    assert_eq!(applied(&rig, "owner").await, 1);
}

#[tokio::test]
async fn the_key_of_an_abandoned_consume_goes_once_it_has_expired() {
    let rig = with_owner("").await;
    leave_in_doubt(&rig, 100, true).await;
    for (days, keys) in [(29, 1), (2, 0)] {
        rig.advance(days * DAY);
        run_job(&rig).await;
        rig.apply_retention().await;
        let held = rig
            .sql("SELECT name FROM secrets WHERE name LIKE 'consume%'")
            .await;
        assert_eq!(held.len(), keys);
    }
}

#[tokio::test]
async fn a_tracking_id_spends_nothing_more_after_an_erasure() {
    let rig = with_owner("").await;
    leave_in_doubt(&rig, 200, true).await;
    rig.admin("DELETE /v1/customers/a").await.ok();
    rig.link_account("a", "active").await.ok();
    assert_eq!(gist(&spend(&rig, 200, 1).await), "409 erased");
    assert_eq!(applied(&rig, "active").await, 0);
    spend(&rig, 200, 2).await.ok();
}

#[tokio::test]
async fn consumes_go_after_their_retention_with_their_orders_and_so_do_the_ids_of_the_erased() {
    let rig = with_owner("consumables.retention = '30d'").await;
    spend(&rig, 1, 1).await.ok();
    rig.link_account("b", "active").await.ok();
    let body = json!({ "product_id": GEMS, "tracking_id": tracking_id(2) });
    rig.admin("POST /v1/customers/b/consume")
        .json(&body)
        .await
        .ok();
    rig.admin("DELETE /v1/customers/b").await.ok();
    let held = "SELECT tracking_id FROM consumes UNION ALL SELECT order_id FROM order_lines";
    for (days, rows) in [(29, 3), (2, 0)] {
        rig.advance(days * DAY);
        rig.apply_retention().await;
        assert_eq!(rig.sql(held).await.len(), rows);
    }
}

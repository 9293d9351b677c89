//! Counting who would gain and lose by a catalogue. It may count too many, but never none where there are some.

use super::catalogue::newer_settings;
use super::*;
use crate::simulator::{DLC, PRO};

const NO_PLAN: &str = "entitlements.pro.subscriptions = ['9NSIMPR00001']";

async fn losses(rig: &Rig, change: &str) -> Vec<String> {
    rig.impact_of(&rig.changed(change)).await.losses()
}

fn loss(share: &str, name: &str, by: &str) -> String {
    format!("{share} customers would lose {name:?}, which they have by {by}")
}

#[tokio::test]
async fn losses_are_counted_by_what_gives_the_entitlement_and_gains_by_its_name() {
    let rig = Rig::start("").await;
    for id in ["a", "for-a-day", "for-ever"] {
        rig.link_subscriber(id, json!({})).await.ok();
    }
    rig.grant("for-a-day", json!(rig.clock.now() + DAY))
        .await
        .ok();
    rig.grant("for-ever", Value::Null).await.ok();
    rig.link_account("claimed", "a").await.ok();
    rig.link_account("owner", "owner").await.ok();
    rig.link_subscriber("early", json!({ "productId": "9NNEWPLAN001" }))
        .await
        .ok();

    let adding = rig.impact_of(&rig.changed(&newer_settings())).await;
    assert_eq!(adding.losses(), [""; 0]);
    assert_eq!(adding.gains(), ["1 of 6 customers would gain \"pro\""]);
    assert_eq!(losses(&rig, NO_PLAN).await, [loss("2 of 6", "pro", PRO)]);
    assert_eq!(
        losses(&rig, "entitlements.dlc.products = []").await,
        [loss("1 of 6", "dlc", DLC)]
    );
    assert_eq!(
        losses(&rig, "microsoft.sandbox = 'XDKS.1'").await,
        [loss("1 of 6", "dlc", DLC), loss("2 of 6", "pro", PRO)]
    );
}

#[tokio::test]
async fn a_rename_loses_nothing_only_with_the_former_name() {
    let rig = Rig::start("").await;
    rig.grant("a", Value::Null).await.ok();
    rig.grant("ended", json!(rig.clock.now() - DAY)).await.ok();
    for (formerly, expected) in [
        ("", vec![loss("1 of 2", "pro", "a grant")]),
        ("'pro'", vec![]),
    ] {
        let renamed = rig.defining(&format!("entitlements.premium.formerly = [{formerly}]"));
        assert_eq!(rig.impact_of(&renamed).await.losses(), expected);
    }
}

#[tokio::test]
async fn those_on_hold_long_idle_or_on_a_lease_count_and_those_who_have_left_do_not() {
    let rig = Rig::start("").await;
    for account in ["on_hold", "trial", "expired", "game_pass"] {
        rig.link_account(account, account).await.ok();
    }
    rig.advance(100 * DAY);
    assert_eq!(losses(&rig, NO_PLAN).await, [loss("2 of 4", "pro", PRO)]);
    assert_eq!(
        losses(&rig, "entitlements.dlc.products = []").await,
        [loss("1 of 4", "dlc", DLC)]
    );
}

#[tokio::test]
async fn fewer_slots_lose_only_those_who_share() {
    for before in [0, 3] {
        let rig = Rig::start(&format!("sharing.max_customers = {before}")).await;
        rig.microsoft.subscriber("payer", json!({})).await;
        for id in ["a", "b"] {
            rig.link_account(id, "payer").await.ok();
        }
        assert_eq!(losses(&rig, "sharing.max_customers = 2").await, [""; 0]);
        assert_eq!(
            losses(&rig, "sharing.max_customers = 1").await,
            [loss("1 of 2", "pro", PRO)]
        );
    }
}

#[tokio::test]
async fn a_shorter_leeway_loses_those_whose_renewal_is_under_way() {
    let rig = Rig::start("").await;
    let ended = json!(rig.clock.now() - 2 * HOUR);
    let late = json!({ "expirationTime": ended, "expirationTimeWithGrace": ended });
    assert_eq!(
        rig.link_subscriber("late", late).await.gist_of("pro"),
        "yes renewing"
    );
    assert_eq!(losses(&rig, "policy.renewal_leeway = '3h'").await, [""; 0]);
    assert_eq!(
        losses(&rig, "policy.renewal_leeway = '1h'").await,
        [loss("1 of 1", "pro", PRO)]
    );
}

#[tokio::test]
async fn a_damaged_customer_may_lose_whatever_is_removed() {
    let rig = Rig::start("").await;
    rig.link_subscriber("a", json!({})).await.ok();
    rig.damage("a").await;
    assert_eq!(losses(&rig, &newer_settings()).await, [""; 0]);
    assert_eq!(
        losses(&rig, NO_PLAN).await,
        ["1 of 1 customers may lose anything, as their rows are damaged"]
    );
}

#[tokio::test]
async fn the_only_loser_is_found_behind_any_number_of_others() {
    let rig = Rig::start("").await;
    rig.link_account("nothing", "none").await.ok();
    rig.link_subscriber("the-last", json!({})).await.ok();
    rig.sql(
        "WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 102000)
         INSERT INTO customers (id, revision, used_at, folded_id, stored_state)
         SELECT 'c' || i, 0, 0, folded_id, stored_state FROM n, customers WHERE id = 'nothing'",
    )
    .await;
    assert_eq!(
        losses(&rig, NO_PLAN).await,
        [loss("1 of 102002", "pro", PRO)]
    );
    assert_eq!(losses(&rig, &newer_settings()).await, [""; 0]);
}

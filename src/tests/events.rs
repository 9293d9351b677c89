use futures_util::future::join_all;

use super::*;
use crate::simulator::{DLC, PRO};

#[tokio::test]
async fn a_change_is_announced_once_however_many_replicas_notice_and_none_is_no_change() {
    let rig = Rig::start("").await;
    let replicas = [&rig, &rig.world.replica("").await];
    rig.link_account("nobody", "none").await.ok();
    rig.link_subscriber("a", json!({})).await.ok();
    rig.microsoft
        .subscriber("a", json!({ "autoRenew": false }))
        .await;
    rig.advance(2 * MINUTE);
    join_all((0..10).map(|index| replicas[index % 2].pro("a"))).await;
    let feed = rig.feed().await;
    assert_eq!(rig.events().await, ["a pro active"; 2]);
    assert_eq!(
        [&feed[0]["data"]["previous"], &feed[1]["data"]["previous"]],
        [&Value::Null, &feed[0]["data"]["verdict"]]
    );
    assert_eq!(
        [&feed[1]["type"], &feed[1]["data"]["verdict"]["will_renew"]],
        [&json!("entitlement.changed"), &json!(false)]
    );
    assert!(feed[0]["data"]["version"].as_i64() < feed[1]["data"]["version"].as_i64());
}

#[tokio::test]
async fn changes_are_announced_when_nothing_is_cached_at_all() {
    let rig = Rig::start("cache = { ttl = '0s', empty_ttl = '0s' }").await;
    rig.link_subscriber("a", json!({})).await.ok();
    rig.microsoft
        .subscriber("a", json!({ "recurrenceState": "Canceled" }))
        .await;
    rig.advance(2 * SECOND);
    assert_eq!(rig.pro("a").await, "no revoked");
    assert_eq!(rig.events().await, ["a pro active", "a pro revoked"]);
}

#[tokio::test]
async fn while_one_source_is_down_only_a_change_of_entitled_or_a_later_end_is_announced() {
    let rig = Rig::start(&format!(
        "entitlements = {{ pro.products = ['{DLC}'], dlc.products = [] }}"
    ))
    .await;
    let end = rig.clock.now() + 9 * DAY;
    let ending_at = |state, end| {
        let record = json!({ "recurrenceState": state, "expirationTime": end, "expirationTimeWithGrace": end + 3 * DAY });
        json!({ "subscriptions": [record] })
    };
    let holdings = |state| ending_at(state, end);
    rig.link("a", &rig.microsoft.account("a", holdings("Inactive")).await)
        .await
        .ok();
    rig.microsoft
        .faults(json!([{ "api": "collections", "status": 400 }]))
        .await;
    for (state, expected) in [
        ("Canceled", "502 store_reply_invalid"),
        ("Active", "yes active"),
        ("InDunning", "yes in_grace"),
    ] {
        rig.microsoft.account("a", holdings(state)).await;
        rig.advance(2 * MINUTE);
        assert_eq!(rig.pro("a").await, expected);
    }
    assert_eq!(rig.events().await, ["a pro expired", "a pro active"]);
    rig.microsoft
        .account("a", ending_at("Active", end + 30 * DAY))
        .await;
    rig.advance(2 * MINUTE);
    rig.pro("a").await;
    assert_eq!(rig.events().await[2..], ["a pro active"]);
    rig.microsoft.account("a", holdings("InDunning")).await;
    rig.microsoft.recover().await;
    rig.live_through(2 * HOUR).await;
    assert_eq!(rig.events().await.last().unwrap(), "a pro in_grace");
}

#[tokio::test]
async fn a_yes_that_runs_out_during_an_outage_is_unconfirmed_once_and_then_announced_again() {
    let ending = json!({ "autoRenew": false, "expirationTime": "@+5h" });
    for (record, lasts) in [(ending, 5 * HOUR), (json!({}), 73 * HOUR)] {
        let rig = Rig::start("").await;
        rig.link_subscriber("a", record).await.ok();
        rig.microsoft
            .faults(json!([{ "api": "recurrences", "status": 400 }]))
            .await;
        rig.advance(HOUR);
        assert_eq!(rig.pro("a").await, "yes active stale");
        rig.live_through(lasts - HOUR - MINUTE).await;
        assert_eq!(rig.events().await, ["a pro active"]);
        rig.live_through(2 * MINUTE).await;
        assert_eq!(
            rig.events().await,
            ["a pro active", "a entitlement.unconfirmed"]
        );
        rig.live_through(3 * HOUR).await;
        rig.microsoft.subscriber("a", json!({})).await;
        rig.microsoft.recover().await;
        rig.live_through(HOUR).await;
        assert_eq!(
            rig.events().await,
            ["a pro active", "a entitlement.unconfirmed", "a pro active"]
        );
    }
}

#[tokio::test]
async fn the_end_or_removal_of_a_grant_is_announced_without_a_read() {
    let rig = Rig::start("").await;
    rig.link_account("removed", "trial").await.ok();
    rig.link_account("ended", "none").await.ok();
    rig.grant("removed", Value::Null).await.ok();
    rig.grant("ended", json!(rig.clock.now() + HOUR)).await.ok();
    rig.live_through(HOUR + 2 * SECOND).await;
    rig.admin("DELETE /v1/customers/removed/grants/pro")
        .await
        .ok();
    rig.recheck().await;
    assert_eq!(
        rig.events().await[3..],
        ["ended pro expired", "removed pro active"]
    );
    assert_eq!(
        rig.feed().await[4]["data"]["verdict"]["source"],
        "subscription"
    );
}

#[tokio::test]
async fn the_feed_skips_nothing_while_replicas_commit_side_by_side() {
    let rig = Rig::start("").await;
    let replicas = [&rig, &rig.world.replica("").await];
    let write = |writer: usize| async move {
        for round in 0..15 {
            replicas[writer % 2]
                .grant(&format!("c{writer}-{round}"), Value::Null)
                .await
                .ok();
        }
    };
    let follow = async {
        let mut seen = Vec::new();
        let mut cursor = String::new();
        while seen.last() != Some(&120) {
            let page = rig
                .admin(&format!("GET /v1/events?limit=7&after={cursor}"))
                .await
                .ok()
                .clone();
            seen.extend(
                page["events"]
                    .as_array()
                    .unwrap()
                    .iter()
                    .map(|event| event["data"]["version"].as_i64().unwrap()),
            );
            cursor = page["next"].as_str().unwrap().to_owned();
        }
        seen
    };
    assert_eq!(
        tokio::join!(join_all((0..8).map(write)), follow).1,
        Vec::from_iter(1..=120)
    );
}

#[tokio::test]
async fn a_cursor_from_before_the_retention_has_expired() {
    let rig = Rig::start("").await;
    let page = async |query: &str| rig.admin(&format!("GET /v1/events?{query}")).await;
    assert_eq!(page("").await.body, json!({ "events": [], "next": "0" }));
    rig.grant("a", Value::Null).await.ok();
    rig.grant("b", Value::Null).await.ok();
    rig.advance(31 * DAY);
    rig.apply_retention().await;
    page("after=1")
        .await
        .assert_problem("410 cursor_expired", "events.retention");
    for query in ["", "after=2"] {
        assert_eq!(page(query).await.body, json!({ "events": [], "next": "2" }));
    }
    for (query, field) in [
        ("after=3", "after"),
        ("after=x", "after"),
        ("limit=0", "limit"),
        ("limit=1001", "limit"),
    ] {
        page(query)
            .await
            .assert_problem("400 invalid_request", field);
    }
}

#[tokio::test]
async fn a_read_of_one_entitlement_does_not_swallow_anothers_event() {
    let rig = Rig::start(&format!(
        "entitlements.wide = {{ subscriptions = ['{PRO}'], products = ['{DLC}'] }}"
    ))
    .await;
    rig.link_subscriber("a", json!({ "expirationTime": "@+1h" }))
        .await
        .ok();
    rig.advance(2 * HOUR);
    rig.microsoft.subscriber("a", json!({})).await;
    rig.pro("a").await;
    rig.live_through(MINUTE).await;
    assert_eq!(rig.events().await[2..], ["a pro active", "a wide active"]);
}

#[tokio::test]
async fn an_outage_puts_no_idle_customer_in_doubt_until_stale_for_has_passed() {
    let rig = Rig::start("").await;
    rig.link_account("a", "owner").await.ok();
    rig.microsoft
        .faults(json!([{ "api": "collections", "status": 400 }]))
        .await;
    rig.live_through(17 * DAY - MINUTE).await;
    assert_eq!(rig.events().await, ["a dlc active"]);
    rig.live_through(2 * MINUTE).await;
    assert_eq!(rig.events().await[1..], ["a entitlement.unconfirmed"]);
}

#[tokio::test]
async fn a_cursor_from_before_a_restore_has_expired_however_the_feed_grows() {
    let rig = Rig::start("").await;
    let grant_to = async |ids: &[&str]| {
        for id in ids {
            rig.grant(id, Value::Null).await.ok();
        }
        let page = rig.admin("GET /v1/events").await;
        format!(
            "GET /v1/events?after={}",
            page.ok()["next"].as_str().unwrap()
        )
    };
    let from_the_backup = grant_to(&["a"]).await;
    let from_later = grant_to(&["b", "c"]).await;
    rig.sql(
        "DELETE FROM events WHERE number > 1; UPDATE counters SET value = 1 WHERE name = 'events'",
    )
    .await;
    for ids in [&["d"][..], &["e", "f"]] {
        grant_to(ids).await;
        rig.admin(&from_later)
            .await
            .assert_problem("410 cursor_expired", "restored");
    }
    rig.admin("DELETE /v1/customers/a").await.ok();
    assert_eq!(
        rig.admin(&from_the_backup).await.ok()["events"]
            .as_array()
            .unwrap()
            .len(),
        4
    );
}

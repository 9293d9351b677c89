use futures_util::future::join_all;

use super::*;
use crate::simulator::{DLC, PRO};

#[tokio::test]
async fn each_ready_made_account_has_the_status_that_it_is_named_for() {
    let rig = Rig::start("").await;
    for (account, pro, dlc) in [
        ("active", "yes active", "yes active"),
        ("renewing", "yes renewing", "no none"),
        ("in_grace", "yes in_grace", "no none"),
        ("on_hold", "no on_hold", "no none"),
        ("pending", "no pending", "no pending"),
        ("expired", "no expired", "no none"),
        ("revoked", "no revoked", "no revoked"),
        ("none", "no none", "no none"),
        ("cancelling", "yes active", "no none"),
        ("trial", "yes active", "no none"),
        ("owner", "no none", "yes active"),
        ("game_pass", "no none", "yes active"),
    ] {
        let reply = rig
            .call("POST /v1/check")
            .json(&rig.microsoft.keys(account).await)
            .await;
        assert_eq!(
            [reply.gist_of("pro"), reply.gist_of("dlc")],
            [pro, dlc],
            "{account}"
        );
    }
}

#[tokio::test]
async fn a_verdict_has_every_field_even_when_it_does_not_apply() {
    let rig = Rig::start("").await;
    let record = json!({
        "id": "mdr:0:1", "expirationTime": "2999-01-31T23:59:59.5+00:00", "expirationTimeWithGrace": "2999-02-03T23:59:59Z",
    });
    let yes = rig
        .check("pro", &rig.microsoft.subscriber("a", record).await)
        .await
        .body;
    let checked_at: crate::domain::time::Time =
        serde_json::from_value(yes["checked_at"].clone()).unwrap();
    let expected = json!({
        "entitlement": "pro", "entitled": true, "entitled_until": "2999-02-03T23:59:59Z", "status": "active",
        "period_end": "2999-01-31T23:59:59Z", "will_renew": true, "trial": false, "source": "subscription",
        "product_id": PRO, "sku_id": "0024", "purchase_id": "mdr:0:1", "stale": false,
        "grant_name": null, "billing_issue": false, "paying_twice": false,
        "checked_at": checked_at, "recheck_at": checked_at + HOUR, "customer_id": yes["customer_id"].as_str().unwrap(),
    });
    assert_eq!(yes, expected);
    let no = rig
        .check("pro", &rig.microsoft.keys("none").await)
        .await
        .body;
    assert!(
        no.as_object()
            .unwrap()
            .keys()
            .eq(yes.as_object().unwrap().keys())
    );
    assert_eq!(
        [&no["source"], &no["entitled_until"], &no["customer_id"]],
        [&Value::Null; 3]
    );
}

#[tokio::test]
async fn a_client_can_make_keys_from_the_tickets() {
    let rig = Rig::start("").await;
    let tickets = rig.call("GET /v1/tickets").await.body;
    let mut keys = Vec::new();
    for (kind, path) in [("collections", "beneficiaries"), ("purchase", "users")] {
        let request = rig
            .microsoft
            .call(&format!("POST /{kind}/v7.0/{path}/me/keys"));
        let body = json!({ "serviceTicket": tickets[kind] });
        keys.push(
            request
                .header("authorization", "XBL3.0 x=active")
                .json(&body)
                .await
                .ok()["key"]
                .clone(),
        );
    }
    assert_eq!(
        rig.check("pro", &json!({ "keys": keys })).await.gist(),
        "yes active"
    );
}

#[tokio::test]
async fn only_the_sources_that_an_entitlement_lists_are_queried() {
    let rig = Rig::start("").await;
    rig.check("pro", &rig.microsoft.keys("active").await)
        .await
        .ok();
    assert_eq!(
        (
            rig.microsoft.calls("recurrences").await,
            rig.microsoft.calls("collections").await
        ),
        (1, 0)
    );
}

#[tokio::test]
async fn one_key_decides_what_it_can_and_leaves_the_rest_undecided() {
    let rig = Rig::start("").await;
    let purchase_only = json!({ "keys": [rig.microsoft.keys("active").await["keys"][0]] });
    let reply = rig.call("POST /v1/check").json(&purchase_only).await;
    assert_eq!(
        [reply.gist_of("pro"), reply.gist_of("dlc")],
        ["yes active", "undecided key_missing"]
    );

    rig.microsoft.fail().await;
    let purchase_only = json!({ "keys": [rig.microsoft.keys("active").await["keys"][0]] });
    assert_eq!(
        rig.call("POST /v1/check").json(&purchase_only).await.gist(),
        "503 store_unavailable"
    );
}

#[tokio::test]
async fn concurrent_checks_of_one_key_make_one_query() {
    let rig = Rig::start("").await;
    let keys = rig.microsoft.keys("active").await;
    rig.microsoft.hold("recurrences", 40).await;
    let release = async {
        eventually("all are waiting", async || {
            rig.metric("cache_misses_total").await == 40.0
        })
        .await;
        rig.microsoft.until_holding(1).await;
        rig.microsoft.release().await;
    };
    let checks = join_all((0..40).map(|_| rig.check("pro", &keys)));
    let (replies, ()) = tokio::join!(checks, release);
    assert!(replies.iter().all(|reply| reply.gist() == "yes active"));
    assert_eq!(rig.microsoft.calls("recurrences").await, 1);
}

#[tokio::test]
async fn a_no_is_cached_for_less_time_than_a_yes() {
    let rig = Rig::start("").await;
    let payer = rig.microsoft.keys("active").await;
    let other = rig.microsoft.keys("none").await;
    for (wait, queries) in [(0, 2), (5, 2), (15, 3), (41, 5)] {
        rig.advance(wait * SECOND);
        rig.check("pro", &payer).await.ok();
        rig.check("pro", &other).await.ok();
        assert_eq!(
            rig.microsoft.calls("recurrences").await,
            queries,
            "after {wait} more seconds"
        );
    }
}

#[tokio::test]
async fn time_alone_changes_a_cached_verdict() {
    let rig = Rig::start("cache = { ttl = '2h', empty_ttl = '2h' }").await;
    let keys = rig
        .microsoft
        .subscriber(
            "a",
            json!({ "autoRenew": false, "expirationTime": "@+30m" }),
        )
        .await;
    let before = rig.check("pro", &keys).await;
    assert_eq!(before.body["recheck_at"], before.body["entitled_until"]);
    rig.advance(HOUR);
    assert_eq!(rig.check("pro", &keys).await.gist(), "no expired");
    assert_eq!(rig.microsoft.calls("recurrences").await, 1);
}

#[tokio::test]
async fn refresh_shows_a_purchase_at_once_but_only_once_in_five_seconds() {
    let rig = Rig::start("").await;
    let keys = rig.microsoft.account("a", json!({})).await;
    assert_eq!(rig.check("pro", &keys).await.gist(), "no none");
    rig.microsoft.subscriber("a", json!({})).await;
    assert_eq!(rig.check("pro", &keys).await.gist(), "no none");
    assert_eq!(rig.refresh("pro", &keys).await.gist(), "yes active");
    rig.refresh("pro", &keys).await.ok();
    assert_eq!(rig.microsoft.calls("recurrences").await, 2);
    rig.advance(5 * SECOND);
    rig.refresh("pro", &keys).await.ok();
    assert_eq!(rig.microsoft.calls("recurrences").await, 3);
}

#[tokio::test]
async fn a_cached_keys_claims_under_another_signature_get_nothing() {
    let rig = Rig::start("").await;
    let keys = rig.microsoft.keys("active").await;
    assert_eq!(rig.check("pro", &keys).await.gist(), "yes active");
    let (claims, signature) = keys["keys"][0].as_str().unwrap().rsplit_once('.').unwrap();
    let forged = json!({ "keys": [format!("{claims}.{}", "A".repeat(signature.len()))] });
    assert_eq!(rig.check("pro", &forged).await.gist(), "422 key_rejected");
    rig.microsoft.fail().await;
    rig.advance(2 * MINUTE);
    assert_eq!(
        rig.check("pro", &forged).await.gist(),
        "503 store_unavailable"
    );
}

#[tokio::test]
async fn a_cached_key_stops_working_at_its_expiry() {
    let rig = Rig::start("").await;
    let keys = rig
        .microsoft
        .control(
            "POST accounts/active/keys",
            json!({ "lifetime_seconds": 30 }),
        )
        .await;
    rig.check("pro", &keys).await.ok();
    rig.advance(31 * SECOND);
    assert_eq!(rig.check("pro", &keys).await.gist(), "422 key_expired");
}

#[tokio::test]
async fn every_page_is_read_and_a_revoked_duplicate_hides_nothing() {
    for api in ["v9", "v6"] {
        let rig = Rig::start(&format!("microsoft.collections_api = '{api}'")).await;
        rig.microsoft
            .control("PUT options", json!({ "largest_page": 2 }))
            .await;
        let ended = json!({ "recurrenceState": "Inactive" });
        let revoked = json!({ "status": "Revoked" });
        let holdings = json!({ "subscriptions": [ended, ended, ended, ended, {}], "products": [revoked, revoked, {}] });
        let reply = rig
            .call("POST /v1/check")
            .json(&rig.microsoft.account("a", holdings).await)
            .await;
        assert_eq!(
            [reply.gist_of("pro"), reply.gist_of("dlc")],
            ["yes active"; 2],
            "{api}"
        );
    }
}

#[tokio::test]
async fn over_a_hundred_products_are_asked_for_in_several_requests() {
    let products: Vec<_> = (0..250)
        .map(|number| format!("9NMANY{number:06}"))
        .collect();
    let rig = Rig::start(&format!("entitlements.many.products = {}", json!(products))).await;
    let keys = rig
        .microsoft
        .account(
            "a",
            json!({ "products": [{ "productId": "9NMANY000249" }] }),
        )
        .await;
    assert_eq!(rig.check("many", &keys).await.gist(), "yes active");
    assert_eq!(rig.microsoft.calls("collections").await, 3);
}

#[tokio::test]
async fn a_listed_sku_matches_itself_and_game_pass_only() {
    let rig = Rig::start(&format!(
        "entitlements.dlc.products = ['{}/0020']",
        DLC.to_lowercase()
    ))
    .await;
    for (sku, expected) in [
        ("0020", "yes active"),
        ("", "yes active"),
        ("0010", "no none"),
    ] {
        let keys = rig
            .microsoft
            .account("a", json!({ "products": [{ "skuId": sku }] }))
            .await;
        assert_eq!(rig.check("dlc", &keys).await.gist(), expected, "{sku:?}");
    }
}

#[tokio::test]
async fn the_sandbox_is_sent_where_one_is_set() {
    let retail = Rig::start("").await;
    let sandboxed = retail
        .world
        .other_deployment("microsoft.sandbox = 'XDKS.1'")
        .await;
    let holdings = json!({ "sandbox": "XDKS.1", "subscriptions": [{}], "products": [{}] });
    let keys = retail.microsoft.account("a", holdings).await;
    for entitlement in ["pro", "dlc"] {
        assert_eq!(retail.check(entitlement, &keys).await.gist(), "no none");
        assert_eq!(
            sandboxed.check(entitlement, &keys).await.gist(),
            "yes active"
        );
    }
}

#[tokio::test]
async fn when_a_yes_from_one_source_goes_the_other_is_fresh_enough_for_the_no() {
    let rig = Rig::start("entitlements.pro.products = ['9NLIFETIME']").await;
    let keys = rig.microsoft.subscriber("a", json!({})).await;
    rig.check("pro", &keys).await.ok();
    rig.microsoft
        .subscriber("a", json!({ "recurrenceState": "Canceled" }))
        .await;
    rig.advance(HOUR);
    rig.check("dlc", &keys).await.ok();
    rig.advance(20 * SECOND);
    assert_eq!(rig.check("pro", &keys).await.gist(), "no revoked");
}

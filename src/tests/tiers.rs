//! Entitlements that include others, and tiers that are merged.

use super::*;
use crate::simulator::DLC;

const TIERS: &str = "entitlements.pro.includes = ['basic']
                     entitlements.basic = { subscriptions = ['9NBASIC00001'], includes = ['no_ads'] }
                     entitlements.no_ads.products = []";

#[tokio::test]
async fn a_purchase_or_a_grant_gives_all_the_tiers_below_it_and_none_above() {
    let rig = Rig::start(TIERS).await;
    let web = rig.admin("PUT /v1/customers/web/grants/pro/stripe");
    let keys = rig.microsoft.keys("active").await;
    for reply in [
        rig.call("POST /v1/check").json(&keys).await,
        rig.link("payer", &keys).await,
        rig.grant("granted", Value::Null).await,
        web.json(&json!({ "reason": "web" })).await,
    ] {
        assert_eq!(
            ["pro", "basic", "no_ads"].map(|it| reply.gist_of(it)),
            ["yes active"; 3]
        );
    }
    assert!(rig.events().await.contains(&"web no_ads active".into()));

    let basic = rig
        .link_subscriber("basic", json!({ "productId": "9NBASIC00001" }))
        .await;
    assert_eq!(
        ["pro", "no_ads"].map(|it| basic.gist_of(it)),
        ["no none", "yes active"]
    );

    rig.admin("DELETE /v1/customers/granted/grants/basic")
        .await
        .ok();
    assert_eq!(rig.read("granted", "basic").await.gist(), "yes active");
    rig.admin("DELETE /v1/customers/granted/grants/pro")
        .await
        .ok();
    assert_eq!(rig.read("granted", "no_ads").await.gist(), "no none");
}

#[tokio::test]
async fn a_trial_gives_a_lower_tier_only_if_it_gives_its_own() {
    for (upper, lower, expected) in [(true, false, "yes active"), (false, true, "no none")] {
        let rig = Rig::start(&format!(
            "entitlements.dlc = {{ products = ['{DLC}'], product_trials = {upper}, includes = ['maps'] }}
             entitlements.maps.product_trials = {lower}"
        ))
        .await;
        let trial =
            json!({ "products": [{ "trialData": { "isTrial": true, "isInTrialPeriod": true } }] });
        let keys = rig.microsoft.account("a", trial).await;
        assert_eq!(rig.check("maps", &keys).await.gist(), expected);
    }
}

#[tokio::test]
async fn a_circle_or_an_unknown_tier_is_refused_by_name() {
    let world = World::new(TIERS).await;
    for (change, expected) in [
        (
            "entitlements.no_ads.includes = ['pro']",
            "basic includes no_ads includes pro includes basic",
        ),
        (
            "entitlements.dlc.includes = ['dlc']",
            "dlc.includes: expected no circle, but dlc includes dlc",
        ),
        (
            "entitlements.dlc = { formerly = ['old'], includes = ['old'] }",
            "dlc includes dlc",
        ),
        (
            "entitlements.dlc.includes = ['bsaic']",
            "none is called \"bsaic\"",
        ),
    ] {
        let error = world.try_replica(change).await.err().unwrap().to_string();
        assert!(error.contains(expected), "{error}");
    }
}

#[tokio::test]
async fn the_grants_of_two_merged_tiers_end_with_a_delete_under_either_name() {
    for grant in ["", "/stripe"] {
        for deleted in ["plus", "pro"] {
            let rig = World::new("")
                .await
                .replica("entitlements.plus.products = []")
                .await;
            let path = |tier| format!("/v1/customers/a/grants/{tier}{grant}");
            for tier in ["plus", "pro"] {
                let put = rig.admin(&format!("PUT {}", path(tier)));
                put.json(&json!({ "reason": "web" })).await.ok();
            }
            let merged = rig
                .apply(&rig.defining("entitlements.pro.formerly = ['plus']"))
                .await;
            assert_eq!(merged.losses(), [""; 0]);
            rig.take_up_catalogue().await;

            rig.admin(&format!("DELETE {}", path(deleted))).await.ok();
            assert_eq!(rig.pro("a").await, "no none", "{}", path(deleted));
        }
    }
}

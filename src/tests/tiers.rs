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
async fn anyone_can_ask_what_one_product_gives_with_the_tiers_below_it() {
    let rig = Rig::start(TIERS).await;
    for (id, entitlements, listed) in [
        ("9nsimpro0001", json!(["basic", "no_ads", "pro"]), true),
        ("9NBASIC00001", json!(["basic", "no_ads"]), true),
        (DLC, json!(["dlc"]), true),
        ("9NUNKNOWN001", json!([]), false),
    ] {
        let reply = rig.call(&format!("GET /v1/products/{id}")).await;
        let expected = json!({ "entitlements": entitlements, "listed": listed });
        assert_eq!(reply.body, expected);
    }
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

async fn pays_twice(rig: &Rig, entitlement: &str) -> Value {
    rig.read("a", &format!("{entitlement}?refresh=true"))
        .await
        .ok()["paying_twice"]
        .clone()
}

#[tokio::test]
async fn an_upgrade_that_leaves_the_old_plan_renewing_is_told_and_listed_until_that_is_cancelled() {
    let rig = Rig::start(TIERS).await;
    let hold = async |basic_renews: bool| {
        let basic = json!({ "id": "old", "productId": "9NBASIC00001", "autoRenew": basic_renews });
        rig.advance(MINUTE);
        rig.microsoft
            .account("a", json!({ "subscriptions": [basic, { "id": "new" }] }))
            .await
    };
    let told = async || {
        let mut feed = rig.feed().await.into_iter();
        let latest = feed.rfind(|event| event["data"]["entitlement"] == "basic");
        latest.unwrap()["data"]["verdict"]["paying_twice"].clone()
    };
    rig.link("a", &hold(false).await).await.ok();
    rig.link_subscriber("once", json!({})).await.ok();

    for is_twice in [true, false] {
        let keys = hold(is_twice).await;
        assert_eq!(
            rig.check("basic", &keys).await.ok()["paying_twice"],
            is_twice
        );
        assert_eq!(pays_twice(&rig, "basic").await, is_twice);
        assert_eq!(pays_twice(&rig, "pro").await, false);
        assert_eq!(told().await, is_twice);
        let guest = rig.guest(&keys).await;
        rig.advance(SECOND);
        rig.recheck().await;
        let listed = if is_twice {
            vec!["a", &guest]
        } else {
            Vec::new()
        };
        assert_eq!(rig.find("status=paying_twice").await, listed);
        assert_eq!(
            rig.find("entitlement=basic&status=paying_twice").await,
            listed
        );
        let page = console::page(&rig, &console::cookie(&rig).await, "/customer?id=a").await;
        assert_eq!(page.text.contains("They are paying twice"), is_twice);
    }
}

#[tokio::test]
async fn only_what_is_the_customers_own_and_will_renew_counts_as_a_payment() {
    let rig = Rig::start("entitlements.pro.formerly = ['gold']").await;
    let web = async |name: &str, until, will_renew: bool| {
        let put = rig.admin(&format!("PUT /v1/customers/a/grants/pro/{name}"));
        let body = json!({ "until": until, "will_renew": will_renew, "reason": "web" });
        put.json(&body).await.ok()["entitlements"]["pro"]["paying_twice"].clone()
    };
    let (past, future) = (json!(rig.clock.now() - DAY), json!(rig.clock.now() + DAY));
    assert_eq!(web("stripe", &future, true).await, false);
    assert_eq!(web("steam", &future, false).await, false);
    assert_eq!(web("steam", &past, true).await, false);
    assert_eq!(web("steam", &future, true).await, true);
    assert_eq!(web("steam", &past, false).await, false);

    rig.link_subscriber("friend", json!({})).await.ok();
    rig.link_account("a", "friend").await.ok();
    assert_eq!(pays_twice(&rig, "pro").await, false);
    rig.link_subscriber("a", json!({})).await.ok();
    assert_eq!(pays_twice(&rig, "pro").await, true);
}

#[tokio::test]
async fn a_plan_that_renews_is_named_though_a_grant_decides() {
    let rig = Rig::start("").await;
    let plan = json!({ "expirationTime": "2099-01-05T00:00:00Z" });
    let alone = rig.link_subscriber("a", plan).await;
    assert_eq!(alone.ok()["entitlements"]["pro"].get("also_renewing"), None);
    let granted = rig.grant("a", Value::Null).await;
    let expected = json!([{ "source": "subscription", "product_id": "9NSIMPRO0001", "grant_name": null, "period_end": "2099-01-05T00:00:00Z" }]);
    assert_eq!(
        granted.ok()["entitlements"]["pro"]["also_renewing"],
        expected
    );
}

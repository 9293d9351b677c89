//! One catalogue is in force, whatever settings each replica has.

use super::*;
use crate::simulator::PRO;

const NEW_PLAN: &str = "9NNEWPLAN001";
const NEW_PRODUCT: &str = "9NNEWITEM001";
const MISTYPED: &str = "entitlements.pro.subscriptions = ['9NSIMPR00001']";

pub fn newer_settings() -> String {
    format!(
        "entitlements.pro.subscriptions = ['{PRO}', '{NEW_PLAN}']\nentitlements.extra.products = ['{NEW_PRODUCT}']"
    )
}

async fn new_products_buyer(rig: &Rig, account: &str) -> Value {
    let holdings = json!({ "products": [{ "productId": NEW_PRODUCT }] });
    rig.microsoft.account(account, holdings).await
}

/// Runs every replica's jobs for `seconds`, at the pace of the heartbeat.
async fn run_jobs(replicas: &[&Rig], seconds: u32) {
    for _ in 0..seconds / 4 {
        replicas[0].advance(4 * SECOND);
        for replica in replicas {
            replica.run_jobs_once().await;
        }
    }
}

async fn renamed(rig: &Rig, formerly: &str) -> Rig {
    let table =
        format!("entitlements.premium = {{ subscriptions = ['{PRO}'], formerly = [{formerly}] }}");
    rig.world.replica_defining(&table, rig.clock.clone()).await
}

#[tokio::test]
async fn a_restart_publishes_what_only_adds_and_an_old_replica_that_restarts_changes_nothing() {
    let older = Rig::start("").await;
    older
        .link_subscriber("a", json!({ "productId": NEW_PLAN }))
        .await
        .ok();
    let newer = older.world.replica(&newer_settings()).await;
    older.take_up_catalogue().await;

    for _ in 0..3 {
        let restarted = older.world.replica("").await;
        for replica in [&older, &newer, &restarted] {
            assert_eq!(replica.pro("a").await, "yes active");
            assert_eq!(replica.metric("catalogue_number").await, 2.0);
        }
        assert_eq!(restarted.metric("catalogue_held_back").await, 1.0);
        run_jobs(&[&restarted, &older, &newer], 32).await;
    }
    assert_eq!(older.events().await, ["a pro active"]);
}

#[tokio::test]
async fn a_replica_with_a_mistyped_store_id_keeps_every_payer_in_and_says_so() {
    let right = Rig::start("").await;
    for id in ["a", "b"] {
        right.link_subscriber(id, json!({})).await.ok();
    }
    let mistyped = right.world.replica(MISTYPED).await;
    right.stop().await;
    run_jobs(&[&mistyped], 120).await;

    let keys = mistyped.microsoft.keys("active").await;
    assert_eq!(mistyped.events().await, ["a pro active", "b pro active"]);
    assert_eq!(mistyped.check("pro", &keys).await.gist(), "yes active");
    assert_eq!(mistyped.pro("a").await, "yes active");
    assert_eq!(mistyped.metric("catalogue_held_back").await, 1.0);
    let overview = console::page(&mistyped, &console::cookie(&mistyped).await, "").await;
    assert!(overview.text.contains("2 of 2 customers would lose"));

    mistyped.apply(&mistyped.changed(MISTYPED)).await;
    run_jobs(&[&mistyped], 60).await;
    // The check by key made a guest, who gained it and now loses it too.
    let lost = |event: &&String| event.ends_with("pro none");
    assert_eq!(mistyped.events().await.iter().filter(lost).count(), 3);
    assert_eq!(mistyped.pro("a").await, "no none");
    assert_eq!(mistyped.metric("catalogue_held_back").await, 0.0);
}

#[tokio::test]
async fn a_restart_removes_a_store_id_that_nobody_has() {
    let rig = Rig::start(&newer_settings()).await;
    rig.link_subscriber("a", json!({})).await.ok();
    let fewer = rig
        .world
        .replica(&format!("entitlements.pro.subscriptions = ['{PRO}']"))
        .await;
    assert_eq!(fewer.metric("catalogue_number").await, 2.0);
    assert_eq!(fewer.metric("catalogue_held_back").await, 0.0);
}

#[tokio::test]
async fn going_back_is_an_apply_and_what_was_bought_meanwhile_is_found_afterwards() {
    let rig = Rig::start("").await;
    rig.apply(&rig.changed(&newer_settings())).await;
    rig.link_subscriber("a", json!({ "productId": NEW_PLAN }))
        .await
        .ok();
    rig.apply(&rig.changed("")).await;
    run_jobs(&[&rig], 40).await;
    assert_eq!(rig.events().await, ["a pro active", "a pro none"]);

    new_products_buyer(&rig, "a").await;
    rig.advance(HOUR);
    rig.apply(&rig.changed(&newer_settings())).await;
    run_jobs(&[&rig], 40).await;
    assert!(rig.events().await.contains(&"a extra active".into()));
}

#[tokio::test]
async fn another_environment_app_or_sandbox_is_refused_until_it_is_applied() {
    for other in [
        "server.environment = 'staging'",
        "microsoft.sandbox = 'XDKS.1'",
        "microsoft.client_id = 'another-app'",
    ] {
        let rig = Rig::start("").await;
        rig.grant("a", Value::Null).await.ok();
        let error = rig
            .world
            .try_replica(other)
            .await
            .err()
            .unwrap()
            .to_string();
        assert!(error.contains("`entitled apply`"), "{error}");

        rig.apply(&rig.changed(other)).await;
        assert_eq!(rig.world.replica(other).await.pro("a").await, "yes active");
        assert_eq!(
            rig.grant("b", Value::Null).await.gist(),
            "503 database_unavailable"
        );
        assert!(
            rig.admin("GET /v1/events")
                .await
                .text
                .contains("another environment")
        );
    }
}

#[tokio::test]
async fn a_replica_that_meets_a_later_format_writes_nothing_more() {
    let rig = Rig::start("").await;
    rig.sql("UPDATE in_force SET format = format + 1").await;
    let reply = rig.grant("a", Value::Null).await;
    assert_eq!(reply.gist(), "503 database_unavailable");
    assert!(reply.text.contains("later release"));
    assert_eq!(rig.sql("SELECT id FROM customers").await, [""; 0]);
    let keys = rig.microsoft.keys("active").await;
    assert_eq!(rig.check("pro", &keys).await.gist(), "yes active");
}

#[tokio::test]
async fn a_damaged_catalogue_is_replaced_by_the_next_start() {
    let rig = Rig::start("").await;
    rig.link_subscriber("a", json!({})).await.ok();
    rig.sql("UPDATE catalogues SET document = '{'").await;
    assert_eq!(rig.world.replica("").await.pro("a").await, "yes active");
}

#[tokio::test]
async fn a_replica_that_is_behind_refuses_no_write_and_ends_no_claim_on_a_new_product() {
    let behind = Rig::start("").await;
    let newer = behind.world.replica(&newer_settings()).await;
    let keys = newer
        .microsoft
        .account(
            "a",
            json!({ "products": [{}, { "productId": NEW_PRODUCT }] }),
        )
        .await;
    newer.link("a", &keys).await.ok();

    behind.advance(HOUR);
    assert_eq!(
        behind.link_account("a", "a").await.gist_of("dlc"),
        "yes active"
    );
    assert_eq!(behind.metric("catalogue_number").await, 2.0);
    assert_eq!(
        newer.link_account("b", "a").await.gist_of("extra"),
        "no claimed"
    );
    assert_eq!(behind.read("a", "extra").await.gist(), "yes active");
}

#[tokio::test]
async fn a_key_that_was_not_asked_for_a_new_product_is_not_dropped_as_showing_nothing() {
    let behind = Rig::start("").await;
    behind
        .link("c", &new_products_buyer(&behind, "c").await)
        .await
        .ok();
    behind.apply(&behind.changed(&newer_settings())).await;
    behind.link_account("c", "none").await.ok();
    assert_eq!(behind.read("c", "extra").await.gist(), "yes active");
}

#[tokio::test]
async fn a_check_does_not_join_or_reuse_a_query_that_left_out_a_new_product() {
    let rig = Rig::start("").await;
    let keys = new_products_buyer(&rig, "a").await;
    rig.microsoft.hold("collections", 1).await;
    let meanwhile = async {
        rig.microsoft.until_holding(1).await;
        rig.apply(&rig.changed(&newer_settings())).await;
        rig.take_up_catalogue().await;
        let during = rig.check("extra", &keys).await;
        rig.microsoft.release().await;
        during
    };
    let (before, during) = tokio::join!(rig.check("dlc", &keys), meanwhile);
    assert_eq!([before.gist(), during.gist()], ["no none", "yes active"]);
    assert_eq!(rig.check("extra", &keys).await.gist(), "yes active");
}

#[tokio::test]
async fn a_customer_in_memory_does_not_keep_a_slot_that_a_catalogue_has_taken_away() {
    let rig = Rig::start("sharing.max_customers = 2").await;
    for id in ["a", "b"] {
        rig.link_account(id, "active").await.ok();
        assert_eq!(rig.pro(id).await, "yes active");
    }
    rig.apply(&rig.changed("sharing.max_customers = 1")).await;
    rig.take_up_catalogue().await;
    assert_eq!(
        [rig.pro("a").await, rig.pro("b").await],
        ["yes active", "no claimed"]
    );
}

#[tokio::test]
async fn idle_customers_are_brought_up_to_date_with_a_query_only_where_their_records_cannot_tell() {
    let rig = Rig::start("").await;
    rig.link_subscriber("plan", json!({ "productId": NEW_PLAN }))
        .await
        .ok();
    rig.link("product", &new_products_buyer(&rig, "product").await)
        .await
        .ok();
    rig.link_subscriber("payer", json!({})).await.ok();
    rig.advance(5 * DAY);
    let queries = async || {
        [
            rig.microsoft.calls("recurrences").await,
            rig.microsoft.calls("collections").await,
        ]
    };

    let more_plans = rig
        .world
        .replica(&format!(
            "entitlements.pro.subscriptions = ['{PRO}', '{NEW_PLAN}']"
        ))
        .await;
    let outdated = async |replica: &Rig| {
        replica
            .app
            .jobs
            .housekeeping
            .clone()
            .measure()
            .await
            .unwrap();
        replica.metric("outdated_customers").await
    };
    assert_eq!(outdated(&more_plans).await, 3.0);
    let mut running = tokio::task::JoinSet::new();
    assert_eq!(
        more_plans
            .app
            .jobs
            .rechecks
            .step(2, &mut running)
            .await
            .unwrap(),
        2
    );
    running.join_all().await;
    assert_eq!(outdated(&more_plans).await, 1.0);
    run_jobs(&[&more_plans], 28).await;
    assert_eq!(outdated(&more_plans).await, 0.0);
    assert_eq!(rig.events().await, ["payer pro active", "plan pro active"]);
    assert_eq!(queries().await, [3, 3]);

    let more_products = rig.world.replica(&newer_settings()).await;
    run_jobs(&[&more_products], 28).await;
    assert_eq!(rig.events().await[2..], ["product extra active"]);
    assert_eq!(queries().await, [3, 6]);
}

#[tokio::test]
async fn a_renamed_entitlement_answers_under_both_names_and_keeps_its_grants() {
    let rig = Rig::start("").await;
    rig.grant("granted", Value::Null).await.ok();
    rig.link_subscriber("payer", json!({})).await.ok();
    let new = renamed(&rig, "'pro'").await;
    run_jobs(&[&new], 4).await;
    let mut announced = rig.events().await.split_off(2);
    announced.sort();
    assert_eq!(
        announced,
        ["granted premium active", "payer premium active"]
    );

    for id in ["granted", "payer"] {
        let all = new
            .admin(&format!("GET /v1/customers/{id}/entitlements"))
            .await;
        for name in ["pro", "premium"] {
            assert_eq!(all.gist_of(name), "yes active");
            let one = new.read(id, &format!("{name}?token=true")).await;
            assert_eq!(one.ok()["entitlement"], name);
            let claims = super::signing::verify(&new, &one).await.unwrap();
            assert_eq!(
                Vec::from_iter(claims["entitlements"].as_object().unwrap().keys()),
                ["premium", "pro"]
            );
        }
    }

    let until = json!(rig.clock.now() + DAY);
    let grant = new.admin("PUT /v1/customers/granted/grants/premium");
    let reply = grant
        .json(&json!({ "until": until, "reason": "shorter" }))
        .await;
    assert_eq!(reply.ok()["entitlements"]["pro"]["entitled_until"], until);
    assert_eq!(rig.pro("granted").await, "yes active");
    new.admin("DELETE /v1/customers/granted/grants/premium")
        .await
        .ok();
    assert_eq!(new.pro("granted").await, "no none");
    assert!(
        rig.events()
            .await
            .ends_with(&["granted premium none".into(), "granted pro none".into()])
    );
}

#[tokio::test]
async fn a_former_name_cannot_be_in_use() {
    let world = World::new("").await;
    let error = world
        .try_replica("entitlements.dlc.formerly = ['pro']")
        .await
        .err()
        .unwrap()
        .to_string();
    assert!(
        error.contains("entitlements.dlc.formerly") && error.contains("\"pro\""),
        "{error}"
    );
}

#[tokio::test]
async fn a_replica_that_cannot_start_publishes_nothing() {
    let rig = Rig::start("").await;
    let taken = format!(
        "server.listen = '{}'\n{}",
        rig.app.server.address,
        newer_settings()
    );
    assert!(rig.world.try_replica(&taken).await.is_err());
    rig.take_up_catalogue().await;
    assert_eq!(rig.metric("catalogue_number").await, 1.0);
}

#[tokio::test]
async fn a_grant_outlasts_the_undoing_of_a_rename_and_once_removed_does_not_return() {
    let rig = Rig::start("").await;
    let renamed = rig.defining("[entitlements.premium]\nformerly = ['pro']");
    let go_to = async |settings| {
        rig.apply(settings).await;
        rig.take_up_catalogue().await;
    };
    let original = rig.changed("");
    go_to(&renamed).await;
    let grant = rig.admin("PUT /v1/customers/a/grants/premium");
    grant.json(&json!({ "reason": "press" })).await.ok();

    go_to(&original).await;
    assert_eq!(rig.pro("a").await, "yes active");
    rig.admin("DELETE /v1/customers/a/grants/pro").await.ok();
    go_to(&renamed).await;
    assert_eq!(rig.read("a", "premium").await.gist(), "no none");
}

#[tokio::test]
async fn keys_that_the_store_has_not_seen_cost_no_account_its_claim_and_do_not_pile_up() {
    let rig = Rig::start("").await;
    for account in ["one", "two", "three"] {
        rig.link(
            "a",
            &rig.microsoft
                .account(account, json!({ "products": [{}] }))
                .await,
        )
        .await
        .ok();
    }
    rig.apply(&rig.changed("entitlements.dlc.products = []"))
        .await;
    rig.take_up_catalogue().await;
    for _ in 0..3 {
        rig.link_account("a", "three").await.ok();
    }
    assert_eq!(rig.sql("SELECT customer_id FROM claims").await.len(), 3);
    let view = rig.view("a").await;
    let keys = view["keys"].as_array().unwrap().iter();
    assert_eq!(keys.filter(|key| key["kind"] == "collections").count(), 4);
}

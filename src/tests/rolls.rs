//! Replicas that run different entitlements, while a change rolls out or back.

use super::*;
use crate::simulator::{DLC, PRO};

const NEW_PLAN: &str = "9NNEWPLAN001";
const NEW_PRODUCT: &str = "9NNEWITEM001";

fn newer_settings() -> String {
    format!(
        "entitlements.pro.subscriptions = ['{PRO}', '{NEW_PLAN}']\nentitlements.extra.products = ['{NEW_PRODUCT}']"
    )
}

async fn older_and_newer() -> (Rig, Rig) {
    let older = Rig::start("").await;
    let newer = older.world.replica(&newer_settings()).await;
    (older, newer)
}

async fn new_products_buyer(rig: &Rig, account: &str) -> Value {
    rig.microsoft
        .account(
            account,
            json!({ "products": [{ "productId": NEW_PRODUCT }] }),
        )
        .await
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
async fn one_change_gives_one_event_whichever_replica_reads_or_restarts() {
    let (older, newer) = older_and_newer().await;
    older
        .link_subscriber("a", json!({ "productId": NEW_PLAN }))
        .await
        .ok();
    for _ in 0..3 {
        let restarted = older.world.replica("").await;
        for (replica, expected) in [
            (&newer, "yes active"),
            (&older, "no none"),
            (&restarted, "no none"),
        ] {
            assert_eq!(replica.pro("a").await, expected);
        }
        run_jobs(&[&restarted, &older, &newer], 32).await;
    }
    assert_eq!(older.events().await, ["a pro active"]);
}

#[tokio::test]
async fn what_the_older_replica_notices_is_announced_by_the_newer() {
    let (older, newer) = older_and_newer().await;
    older.link_subscriber("a", json!({})).await.ok();
    run_jobs(&[&older, &newer], 4).await;
    older
        .microsoft
        .subscriber("a", json!({ "recurrenceState": "Canceled" }))
        .await;
    assert_eq!(
        older.read("a", "pro?refresh=true").await.gist(),
        "no revoked"
    );
    run_jobs(&[&older, &newer], 4).await;
    assert_eq!(older.events().await, ["a pro active", "a pro revoked"]);
    assert_eq!(
        [
            older.metric("announcing").await,
            newer.metric("announcing").await
        ],
        [0.0, 1.0]
    );
}

#[tokio::test]
async fn a_rollback_is_announced_within_half_a_minute_and_a_restart_of_the_newer_replica_is_not() {
    let (older, newer) = older_and_newer().await;
    newer
        .link_subscriber("a", json!({ "productId": NEW_PLAN }))
        .await
        .ok();
    run_jobs(&[&older], 16).await;
    run_jobs(&[&newer, &older], 4).await;
    // However long the database or the older replica itself was away.
    older.advance(DAY);
    run_jobs(&[&older], 12).await;
    assert_eq!(older.events().await, ["a pro active"]);

    run_jobs(&[&older], 16).await;
    assert_eq!(older.events().await, ["a pro active", "a pro none"]);
}

#[tokio::test]
async fn a_replica_that_did_not_ask_for_a_product_ends_no_claim_on_it_and_drops_no_key() {
    let (older, newer) = older_and_newer().await;
    newer
        .link("a", &new_products_buyer(&newer, "a").await)
        .await
        .ok();
    older.advance(HOUR);
    assert_eq!(older.read("a", "dlc").await.gist(), "no none");
    assert_eq!(
        newer.link_account("b", "a").await.gist_of("extra"),
        "no claimed"
    );
    older.link_account("a", "a").await.ok();
    older.link_account("a", "none").await.ok();
    older.advance(HOUR);
    assert_eq!(newer.read("a", "extra").await.gist(), "yes active");

    // Nobody has asked this key for the new product yet.
    older
        .link("c", &new_products_buyer(&older, "c").await)
        .await
        .ok();
    older.link_account("c", "none").await.ok();
    assert_eq!(newer.read("c", "extra").await.gist(), "yes active");
}

#[tokio::test]
async fn a_write_by_the_older_replica_does_not_hide_the_newer_ones_answer() {
    let (older, newer) = older_and_newer().await;
    older
        .link("a", &new_products_buyer(&older, "a").await)
        .await
        .ok();
    older.advance(HOUR);
    older.microsoft.hold("collections", 1).await;
    let meanwhile = async {
        older.microsoft.until_holding(1).await;
        older.read("a", "dlc").await.ok();
        older.microsoft.release().await;
    };
    let (reply, ()) = tokio::join!(newer.read("a", "extra"), meanwhile);
    assert_eq!(reply.gist(), "yes active");
}

#[tokio::test]
async fn replicas_that_ask_for_different_products_serve_from_each_others_records() {
    let (older, newer) = older_and_newer().await;
    let other = older
        .world
        .replica("entitlements.dlc.products = ['9NANOTHER001']")
        .await;
    newer.link_account("a", "owner").await.ok();
    for _ in 0..3 {
        for replica in [&older, &newer] {
            assert_eq!(replica.read("a", "dlc").await.gist(), "yes active");
        }
    }
    assert_eq!(older.microsoft.calls("collections").await, 1);
    for replica in [&other, &older, &newer, &other, &newer] {
        replica.read("a", "dlc").await.ok();
    }
    assert_eq!(older.microsoft.calls("collections").await, 2);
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

    rig.advance(DAY);
    let fewer = format!("{}\nentitlements.dlc.products = []", newer_settings());
    run_jobs(&[&rig.world.replica(&fewer).await], 28).await;
    assert_eq!(queries().await, [3, 6]);
}

#[tokio::test]
async fn what_was_bought_during_a_rollback_is_announced_when_the_change_rolls_out_again() {
    let (older, newer) = older_and_newer().await;
    newer
        .link("a", &older.microsoft.account("a", json!({})).await)
        .await
        .ok();
    run_jobs(&[&older], 40).await;
    new_products_buyer(&older, "a").await;
    older.advance(HOUR);
    older.read("a", "dlc").await.ok();
    run_jobs(&[&newer], 20).await;
    assert_eq!(older.events().await, ["a extra active"]);
}

#[tokio::test]
async fn a_renamed_entitlement_answers_under_both_names_and_keeps_its_grants() {
    let rig = Rig::start(&format!("entitlements.dlc.products = ['{DLC}']")).await;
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
async fn grants_in_force_under_a_name_that_nothing_lists_are_found() {
    let rig = Rig::start("").await;
    rig.grant("a", Value::Null).await.ok();
    rig.grant("b", Value::Null).await.ok();
    rig.grant("ended", json!(rig.clock.now() - DAY)).await.ok();
    for (formerly, expected) in [("", 1), ("'pro'", 0)] {
        let table = format!("[entitlements.premium]\nformerly = [{formerly}]");
        let microsoft = "microsoft = { tenant_id = 't', client_id = 'c', client_secret = 's' }";
        let rules = crate::settings::Settings::from_toml(&[microsoft, &table])
            .unwrap()
            .rulebook();
        let database = &rig.app.parts.database;
        let warnings = crate::catalogue::stranded_grants(database, &rules, rig.clock.now())
            .await
            .unwrap();
        assert_eq!(warnings.len(), expected);
        assert!(
            warnings
                .iter()
                .all(|warning| warning.starts_with("2 grant(s) of \"pro\""))
        );
    }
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
async fn after_a_rollback_the_newest_version_that_still_runs_announces() {
    let (oldest, middle) = older_and_newer().await;
    let newest = format!("{}\nentitlements.more.products = []", newer_settings());
    oldest
        .world
        .replica(&newest)
        .await
        .link_subscriber("a", json!({ "productId": NEW_PLAN }))
        .await
        .ok();
    run_jobs(&[&oldest, &middle], 60).await;
    assert_eq!(oldest.events().await, ["a pro active"]);
    assert_eq!(middle.metric("announcing").await, 1.0);
}

#[tokio::test]
async fn a_replica_that_cannot_start_does_not_take_over() {
    let rig = Rig::start("").await;
    let taken = format!(
        "server.listen = '{}'\n{}",
        rig.app.server.address,
        newer_settings()
    );
    assert!(rig.world.try_replica(&taken).await.is_err());
    rig.grant("a", Value::Null).await.ok();
    assert_eq!(rig.events().await, ["a pro active"]);
}

#[tokio::test]
async fn a_grant_under_the_new_name_counts_on_a_replica_that_knows_only_the_old() {
    let rig = Rig::start("").await;
    let new = renamed(&rig, "'pro'").await;
    new.admin("PUT /v1/customers/a/grants/premium")
        .json(&json!({ "reason": "press" }))
        .await
        .ok();
    assert_eq!(rig.pro("a").await, "yes active");
}

#[tokio::test]
async fn a_grant_that_is_removed_during_a_rollback_does_not_return_under_its_new_name() {
    let older = Rig::start("").await;
    let table = "[entitlements.premium]\nformerly = ['pro']";
    let newer = older
        .world
        .replica_defining(table, older.clock.clone())
        .await;
    newer.grant("a", Value::Null).await.ok();
    older.admin("DELETE /v1/customers/a/grants/pro").await.ok();
    older.advance(5 * SECOND);
    assert_eq!(newer.read("a", "premium").await.gist(), "no none");
}

async fn held_claims(rig: &Rig) -> usize {
    rig.sql("SELECT customer_id FROM claims").await.len()
}

#[tokio::test]
async fn a_claim_on_a_product_that_a_rollback_has_unlisted_outlasts_the_merging_of_two_keys() {
    let wide = Rig::start("").await;
    let narrow = wide
        .world
        .replica("entitlements.dlc.products = ['9NOTHER00001']")
        .await;
    let holdings = json!({ "subscriptions": [{}], "products": [{}] });
    wide.link("a", &wide.microsoft.account("a", holdings).await)
        .await
        .ok();
    wide.advance(MINUTE);
    narrow.link_account("a", "a").await.ok();

    let holdings =
        json!({ "subscriptions": [{}], "products": [{}, { "productId": "9NOTHER00001" }] });
    let keys = wide.microsoft.account("a", holdings).await;
    wide.advance(2 * MINUTE);
    assert_eq!(narrow.read("a", "dlc").await.gist(), "yes active");
    narrow.link("a", &keys).await.ok();
    assert_eq!(held_claims(&wide).await, 3);
}

#[tokio::test]
async fn keys_that_the_store_has_not_seen_cost_no_account_its_claim_and_do_not_pile_up() {
    let wide = Rig::start("").await;
    for account in ["one", "two", "three"] {
        wide.link(
            "a",
            &wide
                .microsoft
                .account(account, json!({ "products": [{}] }))
                .await,
        )
        .await
        .ok();
    }
    let narrow = wide.world.replica("entitlements.dlc.products = []").await;
    for _ in 0..3 {
        narrow.link_account("a", "three").await.ok();
    }
    assert_eq!(held_claims(&wide).await, 3);
    let view = wide.view("a").await;
    let keys = view["keys"].as_array().unwrap().iter();
    assert_eq!(keys.filter(|key| key["kind"] == "collections").count(), 4);
}

#[tokio::test]
async fn a_version_that_drops_a_store_id_announces_no_loss_until_the_one_before_has_stopped() {
    let right = Rig::start("").await;
    for id in ["a", "b"] {
        right.link_subscriber(id, json!({})).await.ok();
    }
    // A version in between, which has come and gone, must not clear the way for it.
    right.world.replica(&newer_settings()).await.stop().await;
    let mistyped = right
        .world
        .replica("entitlements.pro.subscriptions = ['9NSIMPR00001']")
        .await;
    run_jobs(&[&mistyped, &right], 120).await;
    assert_eq!(mistyped.pro("a").await, "no none");
    right
        .microsoft
        .subscriber("b", json!({ "recurrenceState": "Canceled" }))
        .await;
    assert_eq!(right.pro("b").await, "no revoked");
    assert_eq!(right.events().await[2..], ["b pro revoked"]);

    run_jobs(&[&mistyped], 60).await;
    assert!(right.events().await.contains(&"a pro none".into()));
}

#[tokio::test]
async fn those_who_would_lose_an_entitlement_are_counted_by_the_store_id_that_gives_it() {
    let rig = Rig::start("").await;
    for id in ["a", "b", "granted"] {
        rig.link_subscriber(id, json!({})).await.ok();
    }
    rig.grant("granted", json!(rig.clock.now() + DAY))
        .await
        .ok();
    rig.link_account("owner", "owner").await.ok();
    let losses = async |change: &str| {
        let settings = crate::settings::Settings::from_toml(&[&rig.microsoft.settings(), change]);
        let rules = settings.unwrap().rulebook();
        crate::catalogue::coming_losses(&rig.app.parts.database, &rules, rig.clock.now())
            .await
            .unwrap()
    };
    assert_eq!(losses(&newer_settings()).await, [""; 0]);
    for (change, expected) in [
        (
            "entitlements.pro.subscriptions = ['9NSIMPR00001']",
            format!("2 of 4 customers would lose \"pro\", which they have by {PRO};"),
        ),
        (
            "entitlements.dlc.products = ['9NSIMDLC0002']",
            format!("1 of 4 customers would lose \"dlc\", which they have by {DLC};"),
        ),
    ] {
        let warnings = losses(change).await;
        assert!(
            warnings.len() == 1 && warnings[0].starts_with(&expected),
            "{warnings:?}"
        );
    }
}

#[tokio::test]
async fn a_replica_with_the_wrong_sandbox_hands_no_claim_to_one_who_waits() {
    let right = Rig::start("").await;
    for id in ["payer", "guest"] {
        right.link_account(id, "active").await.ok();
    }
    let events = right.events().await;
    let wrong = right.world.replica("microsoft.sandbox = 'XDKS.1'").await;
    for _ in 0..2 {
        wrong.advance(2 * MINUTE);
        assert_eq!(wrong.pro("payer").await, "no none");
    }
    assert_eq!(right.pro("guest").await, "no claimed");
    run_jobs(&[&wrong, &right], 60).await;
    assert_eq!(right.pro("payer").await, "yes active");
    assert_eq!(right.events().await, events);
}

//! Nothing that a player controls makes a yes last longer, or brings back what was erased.

use super::access::{SECRET, hs256, players};
use super::*;

async fn with_sign_in(settings: &str) -> Rig {
    let sign_in = players(&format!("hs256_secret = '{SECRET}'"));
    Rig::start(&format!("{sign_in}\n{settings}")).await
}

async fn link(rig: &Rig, claims: Value, keys: &Value) -> Reply {
    let request = rig.call("PUT /v1/customers/me/keys");
    request.token(&hs256(claims)).json(keys).await
}

async fn read(rig: &Rig, path: &str) -> Reply {
    let request = rig.call(&format!("GET /v1/customers/me/{path}"));
    request.token(&hs256(json!({}))).await
}

async fn refund(rig: &Rig) {
    let refunded = json!({ "recurrenceState": "Canceled" });
    rig.microsoft.subscriber("alice", refunded).await;
}

#[tokio::test]
async fn a_players_max_age_is_at_most_the_ttl_and_a_token_shows_how_old_a_services_answer_is() {
    let rig = with_sign_in("").await;
    rig.link_subscriber("alice", json!({})).await.ok();
    refund(&rig).await;
    rig.advance(30 * MINUTE);
    let old = rig.read("alice", "pro?max_age=3600&token=true").await;
    let claims = signing::verify(&rig, &old).await.unwrap();
    let checked_at = &claims["entitlements"]["pro"]["checked_at"];
    assert!(claims["iat"].as_i64().unwrap() - checked_at.as_i64().unwrap() >= 1800);
    assert_eq!(claims["checked_at"], *checked_at);
    assert_eq!(
        read(&rig, "entitlements/pro?max_age=3600").await.gist(),
        "no revoked"
    );
}

#[tokio::test]
async fn a_spent_budget_keeps_a_yes_for_an_hour_at_most_and_locks_no_payer_out() {
    for (is_refunded, after_an_hour) in [(true, "no revoked"), (false, "yes active")] {
        let rig = with_sign_in("limits.uncached_per_minute = 1").await;
        rig.link_subscriber("alice", json!({})).await.ok();
        if is_refunded {
            refund(&rig).await;
        }
        for (wait, expected) in [
            (50 * MINUTE, "yes active stale"),
            (11 * MINUTE, after_an_hour),
        ] {
            rig.advance(wait);
            read(&rig, "consumables").await.ok();
            assert_eq!(read(&rig, "entitlements/pro").await.gist(), expected);
        }
    }
}

#[tokio::test]
async fn each_link_of_a_players_counts_against_the_limit_though_it_needs_no_query() {
    let rig = with_sign_in("limits.uncached_per_minute = 3").await;
    let keys = rig.microsoft.keys("active").await;
    for _ in 0..3 {
        link(&rig, json!({}), &keys).await.ok();
    }
    let statements = rig.metric("database_queries_total").await;
    assert_eq!(
        link(&rig, json!({}), &keys).await.gist(),
        "429 rate_limited"
    );
    assert_eq!(rig.metric("database_queries_total").await, statements);
}

#[tokio::test]
async fn a_token_from_before_an_erasure_links_nothing() {
    let rig = with_sign_in("").await;
    let keys = rig.microsoft.keys("active").await;
    let old = json!({ "iat": rig.clock.now().seconds() });
    link(&rig, old.clone(), &keys).await.ok();
    rig.admin("DELETE /v1/customers/alice").await.ok();
    rig.advance(MINUTE);
    link(&rig, old.clone(), &keys)
        .await
        .assert_problem("401 unauthenticated", "before this player was erased");
    link(&rig, json!({}), &keys)
        .await
        .assert_problem("401 unauthenticated", "no iat");
    assert_eq!(rig.pro("alice").await, "404 unknown_customer");

    let now = rig.clock.now().seconds();
    for new in [
        json!({ "iat": now }),
        json!({ "iat": now.to_string() }),
        json!({}),
    ] {
        assert_eq!(link(&rig, new, &keys).await.gist_of("pro"), "yes active");
    }
    assert_eq!(link(&rig, old, &keys).await.status, 401);
}

#[tokio::test]
async fn a_token_that_outlives_the_record_of_an_erasure_links_nothing() {
    let rig = with_sign_in("").await;
    let old = json!({ "iat": rig.clock.now().seconds() });
    rig.link_account("alice", "active").await.ok();
    rig.advance(MINUTE);
    rig.erase("alice").await.ok();
    rig.advance(400 * DAY);
    rig.apply_retention().await;
    let named = "SELECT customer_id FROM actions WHERE customer_id > ''
                 UNION ALL SELECT customer_id FROM failed_links";
    assert_eq!(rig.sql(named).await, [""; 0]);

    let keys = rig.microsoft.keys("active").await;
    link(&rig, old, &keys)
        .await
        .assert_problem("401 unauthenticated", "before this player was erased");
    rig.apply_retention().await;
    assert_eq!(rig.sql(named).await, [""; 0]);
    assert_eq!(rig.pro("alice").await, "404 unknown_customer");
    let new = json!({ "iat": rig.clock.now().seconds() });
    link(&rig, new, &keys).await.ok();
}

#[tokio::test]
async fn switching_accounts_all_day_raises_few_events_and_the_last_tells_how_it_ended() {
    let rig = with_sign_in("").await;
    rig.microsoft
        .subscriber("lapsed", json!({ "recurrenceState": "Inactive" }))
        .await;
    rig.microsoft.account("empty", json!({})).await;
    for account in ["lapsed", "empty"].repeat(60).into_iter().chain(["lapsed"]) {
        rig.advance(10 * SECOND);
        link(&rig, json!({}), &rig.microsoft.keys(account).await)
            .await
            .ok();
    }
    rig.live_through(11 * MINUTE).await;
    let events = rig.events().await;
    assert!(events.len() <= 24, "{}", events.len());
    assert_eq!(events.last().unwrap(), "alice pro expired");

    link(&rig, json!({}), &rig.microsoft.keys("trial").await)
        .await
        .ok();
    assert_eq!(rig.events().await.last().unwrap(), "alice pro active");
}

#[tokio::test]
async fn a_yes_that_would_run_out_while_events_are_held_back_is_announced_at_once() {
    let rig = with_sign_in("").await;
    for seconds in 1..=25 {
        let end = (rig.clock.now() + MINUTE + seconds * SECOND).whole_seconds();
        rig.microsoft
            .subscriber(
                "alice",
                json!({ "autoRenew": false, "expirationTime": end }),
            )
            .await;
        rig.advance(6 * SECOND);
        link(&rig, json!({}), &rig.microsoft.keys("alice").await)
            .await
            .ok();
        let feed = rig.feed().await;
        assert_eq!(
            feed.last().unwrap()["data"]["verdict"]["entitled_until"],
            json!(end)
        );
    }
}

#[tokio::test]
async fn reads_that_memory_cannot_answer_are_limited_for_each_player() {
    let rig = with_sign_in("limits.uncached_per_minute = 5").await;
    rig.link_account("holder", "trial").await.ok();
    for id in ["claimed", "payer"] {
        rig.link_account(id, if id == "payer" { "active" } else { "trial" })
            .await
            .ok();
    }
    let read_as = async |id: &str| {
        let request = rig.call("GET /v1/customers/me/entitlements/pro");
        request.token(&hs256(json!({ "sub": id }))).await.gist()
    };
    for (id, at_first) in [
        ("claimed", "no claimed"),
        ("unknown", "404 unknown_customer"),
    ] {
        for _ in 0..5 {
            assert_eq!(read_as(id).await, at_first);
        }
        let statements = rig.metric("database_queries_total").await;
        for _ in 0..50 {
            assert_eq!(read_as(id).await, "429 rate_limited");
        }
        assert!(rig.metric("database_queries_total").await - statements < 10.0);
    }
    for _ in 0..50 {
        assert_eq!(read_as("payer").await, "yes active");
    }
}

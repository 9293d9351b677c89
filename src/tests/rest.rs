//! A replica that rests, and the call by which a cron drives its jobs.

use super::*;
use crate::domain::time::Time;

fn running(mut rig: Rig) -> Rig {
    rig.app.run_jobs();
    rig
}

fn is_resting(rig: &Rig) -> bool {
    rig.app.jobs.rest.activity.is_resting()
}

async fn let_rest(rig: &Rig) {
    rig.advance(MINUTE);
    eventually("it rests", async || is_resting(rig)).await;
    // It looks at its queues once more.
    tokio::time::sleep(SECOND / 2).await;
}

#[tokio::test]
async fn an_idle_replica_sends_no_statement_though_it_is_probed_and_reads_the_refund_queue() {
    let rig = running(Rig::start("refunds = { enabled = true, shared = true, poll = '1s' }").await);
    let keys = rig
        .microsoft
        .control("POST accounts/a/subscription/buy", json!({}))
        .await;
    rig.link("a", &keys).await.ok();
    let anothers = json!({ "data": { "orderId": "1", "productId": "9NSIMDLC0002" } });
    rig.microsoft.control("POST refunds", anothers).await;
    let is_seen = async || {
        rig.metric(r#"refund_messages_total{outcome="other_product"}"#)
            .await
            > 0.0
    };
    eventually("another game's refund is seen", is_seen).await;
    let_rest(&rig).await;
    let (statements, polls) = (
        rig.metric("database_queries_total").await,
        rig.microsoft.calls("queue").await,
    );
    rig.advance(50 * MINUTE);
    for path in ["/healthz", "/readyz", "/wp-login.php"] {
        rig.call(&format!("GET {path}")).await;
    }
    eventually("it polls", async || {
        rig.microsoft.calls("queue").await > polls
    })
    .await;
    assert_eq!(rig.metric("database_queries_total").await, statements);

    rig.microsoft
        .control("POST accounts/a/subscription/refund", json!({}))
        .await;
    let is_told = async || {
        rig.sql("SELECT body FROM events")
            .await
            .concat()
            .contains("revoked")
    };
    eventually("the refund ends the rest", is_told).await;
}

#[tokio::test]
async fn a_rest_ends_when_work_is_due_and_within_an_hour_for_what_another_replica_has_left() {
    let receiver = Endpoint::start(204);
    let rig = running(Rig::start(&webhooks::settings("a", &receiver)).await);
    let ending = json!({ "autoRenew": false, "expirationTime": "@+20m" });
    rig.link_subscriber("a", ending).await.ok();
    eventually("the first event arrives", async || receiver.count() == 1).await;
    let_rest(&rig).await;
    rig.advance(30 * MINUTE);
    eventually("its end is told", async || receiver.count() == 2).await;

    let_rest(&rig).await;
    let other = rig.world.replica("").await;
    other.grant("b", Value::Null).await.ok();
    other.stop().await;
    rig.advance(HOUR);
    eventually("the other's event arrives", async || receiver.count() == 3).await;
}

#[tokio::test]
async fn the_first_answer_after_a_rest_or_a_freeze_knows_what_others_have_done() {
    for is_frozen in [false, true] {
        let rig = running(Rig::start("").await);
        let keys = rig
            .microsoft
            .subscriber("a", json!({ "productId": "9NYEAR000001" }))
            .await;
        rig.grant("b", Value::Null).await.ok();
        assert_eq!(
            [rig.check("pro", &keys).await.gist(), rig.pro("b").await],
            ["no none", "yes active"]
        );
        let other = rig.world.replica("").await;
        if !is_frozen {
            let_rest(&rig).await;
        }

        other
            .apply(
                &other.changed("entitlements.pro.subscriptions = ['9NSIMPRO0001', '9NYEAR000001']"),
            )
            .await;
        other.take_up_catalogue().await;
        other.erase("b").await.ok();
        // As in a machine that was suspended, only the time of day has moved.
        rig.clock.step(20);
        let (check, read) = tokio::join!(rig.check("pro", &keys), rig.pro("b"));
        assert_eq!([check.gist(), read], ["yes active", "404 unknown_customer"]);
    }
}

#[tokio::test]
async fn two_calls_of_a_cron_do_what_is_due_once_and_say_what_comes_next() {
    let receiver = Endpoint::start(204);
    let rig = Rig::start(&webhooks::settings("a", &receiver)).await;
    for id in ["a", "b", "c"] {
        rig.link_subscriber(id, json!({ "expirationTime": "@+300d" }))
            .await
            .ok();
    }
    rig.advance(17 * DAY);
    let overview = console::page(&rig, &console::cookie(&rig).await, "").await;
    assert!(overview.text.contains("POST /v1/jobs/run"));

    let left = rig.admin("POST /v1/jobs/run?seconds=1").await;
    assert_eq!(
        left.ok()["left"],
        json!({ "customers": 3, "links": 0, "consumes": 0, "deliveries": 3 })
    );

    assert_eq!(left.body["is_finished"], false);

    let rig = running(rig);
    let run = || rig.admin("POST /v1/jobs/run").into_future();
    let (first, second) = tokio::join!(run(), run());
    assert_eq!(
        (receiver.count(), rig.microsoft.calls("renew").await),
        (3, 6)
    );
    for report in [first.ok(), second.ok()] {
        assert_eq!(
            report["left"],
            json!({ "customers": 0, "links": 0, "consumes": 0, "deliveries": 0 })
        );
        assert_eq!(
            (&report["is_finished"], &report["done"]["deliveries"]),
            (&json!(true), &json!(3))
        );
        let next: Time = serde_json::from_value(report["next_due_at"].clone()).unwrap();
        assert!(next > rig.clock.now() + 10 * DAY, "{next}");
    }
    let overview = console::page(&rig, &console::cookie(&rig).await, "").await;
    assert!(!overview.text.contains("POST /v1/jobs/run"));
}

#[tokio::test]
async fn a_stop_sends_the_deliveries_that_are_queued() {
    let receiver = Endpoint::start(204);
    let rig = running(Rig::start(&webhooks::settings("a", &receiver)).await);
    rig.grant("a", Value::Null).await.ok();
    rig.stop().await;
    assert_eq!(receiver.count(), 1);
}

#[tokio::test]
async fn a_platforms_header_gives_the_address_only_if_a_setting_names_it() {
    for (setting, second_player) in [
        ("", 429),
        ("server.client_address_header = 'Fly-Client-IP'", 200),
    ] {
        let rig = Rig::start(&format!("limits.uncached_per_minute = 1\n{setting}")).await;
        let mut statuses = Vec::new();
        for addresses in ["203.0.113.1", "203.0.113.2", "198.51.100.9, 203.0.113.1"] {
            statuses.push(
                rig.call("GET /v1/tickets")
                    .header("fly-client-ip", addresses)
                    .await
                    .status,
            );
        }
        assert_eq!(statuses, [200, second_player, 429]);
    }
}

#[tokio::test]
async fn a_crons_call_waits_for_a_pass_through_the_refunds_that_is_under_way_and_tells_of_failures()
{
    let rig = Rig::start("refunds = { enabled = true, poll = '1h' }").await;
    let keys = rig
        .microsoft
        .control("POST accounts/a/subscription/buy", json!({}))
        .await;
    rig.link("a", &keys).await.ok();
    rig.microsoft
        .control("POST accounts/a/subscription/refund", json!({}))
        .await;
    rig.microsoft.hold("queue", 1).await;
    let rig = running(rig);
    rig.microsoft.until_holding(1).await;
    assert_eq!(
        rig.admin("POST /v1/jobs/run?seconds=1").await.ok()["is_finished"],
        false
    );
    rig.microsoft.release().await;
    rig.admin("POST /v1/jobs/run").await.ok();
    assert!(rig.events().await.contains(&"a pro revoked".to_owned()));

    rig.microsoft
        .faults(json!([{ "api": "queue", "status": 503 }]))
        .await;
    let report = rig.admin("POST /v1/jobs/run").await;
    assert_ne!(report.ok()["done"]["failed_calls_to_microsoft"], 0);
}

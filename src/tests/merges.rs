use super::consumables::told;
use super::*;
use crate::simulator::GEMS;
use crate::storage::faults::Fault;

async fn notice(rig: &Rig, method: &str, id: &str, name: &str, body: Value) {
    let line = format!("{method} /v1/customers/{id}/grants/pro/{name}");
    rig.admin(&line).json(&body).await.ok();
}

fn until(rig: &Rig, days: u32, version: u32) -> Value {
    json!({ "until": (rig.clock.now() + days * DAY).whole_seconds(), "reason": "web", "version": version })
}

#[tokio::test]
async fn a_player_who_signs_in_after_an_anonymous_start_has_their_purchase_at_once() {
    let rig = Rig::start("").await;
    let keys = rig.microsoft.keys("active").await;
    rig.link("anonymous", &keys).await.ok();
    assert_eq!(rig.link("alice", &keys).await.gist_of("pro"), "no claimed");
    let before = rig.events().await.len();

    for _ in 0..2 {
        assert_eq!(
            rig.merge("alice", "anonymous").await.gist_of("pro"),
            "yes active"
        );
    }
    assert_eq!(
        rig.events().await[before..],
        [
            "alice customer.merged",
            "alice dlc active",
            "alice pro active"
        ]
    );
    let view = rig.view("anonymous").await;
    assert_eq!(
        [&view["customer_id"], &view["former_ids"]],
        [&json!("alice"), &json!(["anonymous"])]
    );
    assert_eq!(
        (
            rig.stored_keys("alice").await,
            view["actions"].as_array().unwrap().len()
        ),
        (2, 1)
    );
    assert_eq!(rig.find("q=anonym").await, ["alice"]);
    assert_eq!(
        rig.link_account("sibling", "active").await.gist_of("pro"),
        "no claimed"
    );
}

#[tokio::test]
async fn the_old_id_stands_for_the_new_in_reads_links_notices_and_an_outage_of_the_database() {
    let rig = Rig::start("").await;
    let other = rig.world.replica("").await;
    notice(&rig, "PUT", "old", "stripe", until(&rig, 10, 5)).await;
    assert_eq!(other.pro("old").await, "yes active");
    rig.merge("new", "old").await.ok();

    notice(&rig, "DELETE", "new", "stripe", json!({ "version": 7 })).await;
    notice(&rig, "PUT", "old", "stripe", until(&rig, 400, 6)).await;
    other.poll_writes().await;
    assert_eq!(other.pro("old").await, "no none");
    rig.link_account("old", "active").await.ok();
    assert_eq!(
        [rig.pro("new").await, rig.pro("old").await],
        ["yes active"; 2]
    );
    assert_eq!(rig.sql("SELECT id FROM customers").await, ["new"]);
    let actions = rig.admin("GET /v1/actions?customer_id=old").await;
    assert_eq!(actions.ok()["actions"].as_array().unwrap().len(), 3);

    rig.app.parts.database.faults().plan(Fault::Breaks, 0);
    rig.advance(3 * SECOND);
    assert_eq!(rig.pro("old").await, "yes active stale");
}

#[tokio::test]
async fn a_consume_in_doubt_is_settled_once_and_its_refund_finds_the_person() {
    let rig = Rig::start("refunds.enabled = true").await;
    rig.link("old", &rig.microsoft.account("a", json!({})).await)
        .await
        .ok();
    let order = rig
        .microsoft
        .control("POST accounts/a/orders", json!({}))
        .await;
    rig.spend_gems("old", 100, 1).await.ok();
    let lost = json!({ "api": "consume", "status": 500, "after_effect": true });
    rig.microsoft.faults(json!([lost])).await;
    assert_eq!(
        rig.spend_gems("old", 200, 2).await.gist(),
        "502 outcome_unknown"
    );
    rig.microsoft.recover().await;
    rig.advance(SECOND);
    rig.link_account("new", "active").await.ok();
    rig.merge("new", "old").await.ok();

    for (id, quantity, number) in [
        ("old", 100, 1),
        ("new", 100, 1),
        ("new", 200, 2),
        ("old", 200, 2),
    ] {
        assert_eq!(
            rig.spend_gems(id, quantity, number).await.ok()["repeated"],
            true
        );
    }
    let refund =
        json!({ "orderId": order["order_id"], "productId": GEMS, "eventState": "Revoked" });
    rig.microsoft
        .control("POST refunds", json!({ "data": refund }))
        .await;
    rig.read_refunds().await;
    let told = told(&rig, "purchase.refunded").await;
    assert_eq!(
        [&told[0]["customer_id"], &told[0]["quantity_spent"]],
        [&json!("new"), &json!(300)]
    );
    assert_eq!(
        rig.find(&format!("q={}", order["order_id"].as_str().unwrap()))
            .await,
        ["new"]
    );
}

#[tokio::test]
async fn an_erasure_by_any_id_takes_them_all_and_no_late_notice_brings_one_back() {
    let rig = Rig::start("").await;
    rig.link_account("first-id", "active").await.ok();
    rig.merge("second-id", "first-id").await.ok();
    rig.merge("third-id", "second-id").await.ok();
    notice(&rig, "PUT", "third-id", "stripe", until(&rig, 10, 5)).await;
    rig.erase("first-id").await.ok();

    let ids = ["third-id", "first-id", "second-id"];
    assert_eq!(
        rig.events().await,
        ids.map(|id| format!("{id} customer.erased"))
    );
    for id in ids {
        notice(&rig, "PUT", id, "stripe", until(&rig, 400, 4)).await;
        assert_eq!(rig.pro(id).await, "404 unknown_customer");
    }
    let traces = "SELECT detail FROM actions WHERE detail LIKE '%-id' UNION ALL SELECT customer_id FROM terms
                  UNION ALL SELECT id FROM former_ids UNION ALL SELECT customer_id FROM claims";
    assert_eq!(rig.sql(traces).await, [""; 0]);
}

#[tokio::test]
async fn a_circle_changes_nothing_and_a_former_id_cannot_pull_its_customer_into_another() {
    let rig = Rig::start("").await;
    rig.link_account("anonymous", "active").await.ok();
    rig.merge("alice", "anonymous").await.ok();
    rig.merge("anonymous", "alice").await.ok();
    rig.merge("bob", "anonymous")
        .await
        .assert_problem("409 conflict", "another customer");
    rig.merge("alice", "alice")
        .await
        .assert_problem("400 invalid_request", "from");
    rig.merge("alice", "nobody")
        .await
        .assert_problem("404 unknown_customer", "from");
    rig.merge("alice", "")
        .await
        .assert_problem("400 invalid_request", "from");
    assert_eq!(rig.sql("SELECT id FROM customers").await, ["alice"]);
    assert_eq!(told(&rig, "customer.merged").await.len(), 1);

    rig.grant("gift", Value::Null).await.ok();
    rig.merge("anonymous", "gift").await.ok();
    assert_eq!(
        rig.view("alice").await["former_ids"],
        json!(["anonymous", "gift"])
    );
}

#[tokio::test]
async fn a_merge_that_would_drop_a_purchase_or_a_grant_in_force_is_refused_whole() {
    let rig = Rig::start("").await;
    for (id, account) in [("a", "1"), ("a", "2"), ("b", "3"), ("b", "4")] {
        rig.link(id, &rig.microsoft.subscriber(account, json!({})).await)
            .await
            .ok();
    }
    rig.merge("a", "b")
        .await
        .assert_problem("409 conflict", "3");
    rig.microsoft
        .subscriber("3", json!({ "recurrenceState": "Canceled" }))
        .await;
    rig.read("b", "pro?refresh=true").await.ok();
    rig.merge("a", "b").await.ok();
    assert_eq!(rig.view("a").await["claims"].as_array().unwrap().len(), 3);

    for number in 0..21 {
        let id = ["c", "d"][number % 2];
        notice(
            &rig,
            "PUT",
            id,
            &format!("shop{number}"),
            until(&rig, 1 + number as u32, 1),
        )
        .await;
    }
    rig.merge("c", "d")
        .await
        .assert_problem("409 conflict", "20 names");
    assert_eq!(rig.view("d").await["actions"].as_array().unwrap().len(), 10);
    rig.advance(DAY + HOUR);
    rig.merge("c", "d").await.ok();
    assert_eq!(
        rig.view("c").await["named_grants"]
            .as_array()
            .unwrap()
            .len(),
        20
    );
}

#[tokio::test]
async fn of_two_grants_in_one_place_the_longer_stays() {
    for (id, from) in [("short", "long"), ("long", "short")] {
        let rig = Rig::start("").await;
        let longer = until(&rig, 30, 1);
        notice(&rig, "PUT", "short", "stripe", until(&rig, 10, 9)).await;
        notice(&rig, "PUT", "long", "stripe", longer.clone()).await;
        let reply = rig.merge(id, from).await;
        assert_eq!(
            reply.ok()["entitlements"]["pro"]["entitled_until"],
            longer["until"]
        );
    }
}

#[tokio::test]
async fn a_customer_has_a_hundred_former_ids_at_most() {
    let rig = Rig::start("").await;
    for number in 0..=100 {
        rig.grant(&format!("old{number}"), Value::Null).await.ok();
        let expected = if number < 100 { 200 } else { 409 };
        assert_eq!(
            rig.merge("a", &format!("old{number}")).await.status,
            expected
        );
    }
}

#[tokio::test]
async fn a_history_too_long_to_move_is_merged_the_other_way_round() {
    let rig = Rig::start("").await;
    for id in ["long", "short"] {
        rig.grant(id, Value::Null).await.ok();
    }
    rig.sql(
        "WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 20000)
         INSERT INTO events SELECT -i, 'long', 0, '{}' FROM n",
    )
    .await;
    rig.merge("short", "long")
        .await
        .assert_problem("409 conflict", "other way round");
    rig.merge("long", "short").await.ok();
}

#[tokio::test]
async fn from_a_guest_only_the_grants_move() {
    let rig = Rig::start("").await;
    let keys = rig.microsoft.keys("owner").await;
    let guest = rig.guest(&keys).await;
    assert_eq!(
        rig.merge("alice", &guest).await.gist_of("pro"),
        "undecided unknown_customer"
    );
    rig.grant(&guest, Value::Null).await.ok();
    for _ in 0..2 {
        let reply = rig.merge("alice", &guest).await;
        assert_eq!(
            [reply.gist_of("pro"), reply.gist_of("dlc")],
            ["yes active", "no none"]
        );
    }
    let merged = told(&rig, "customer.merged").await;
    assert_eq!(
        (merged.len(), &merged[0]["from_remains"]),
        (1, &json!(true))
    );
    assert_eq!(rig.guest(&keys).await, guest);
    assert_eq!(rig.check("pro", &keys).await.gist(), "no none");
    assert!(!rig.view(&guest).await.to_string().contains("alice"));
    rig.merge(&guest, "alice")
        .await
        .assert_problem("400 invalid_request", "guest");

    rig.damage("alice").await;
    assert_eq!(
        rig.link_account("alice", "none").await.gist_of("pro"),
        "yes active"
    );
}

#[tokio::test]
async fn in_an_outage_the_new_id_is_told_the_old_yes_and_gets_the_keys_that_wait() {
    let rig = Rig::start("").await;
    rig.link_account("known", "trial").await.ok();
    rig.microsoft.fail().await;
    rig.advance(HOUR);
    assert_eq!(rig.pro("known").await, "yes active stale");
    assert_eq!(
        rig.merge("alice", "known").await.gist_of("pro"),
        "yes active stale"
    );
    assert_eq!(rig.events().await.last().unwrap(), "alice pro active");

    assert_eq!(rig.link_account("waiting", "active").await.status, 503);
    assert!(
        rig.merge("bob", "waiting")
            .await
            .gist_of("pro")
            .starts_with("undecided")
    );
    rig.microsoft.recover().await;
    rig.advance(5 * MINUTE);
    rig.retry_failed_links().await;
    assert_eq!(rig.pro("bob").await, "yes active");
    assert_eq!(
        rig.sql("SELECT id FROM customers ORDER BY id").await,
        ["alice", "bob"]
    );
}

#[tokio::test]
async fn a_link_of_the_old_id_that_is_under_way_reaches_the_new_one() {
    let rig = Rig::start("").await;
    rig.grant("old", json!(rig.clock.now() + HOUR)).await.ok();
    rig.microsoft.hold("recurrences", 1).await;
    let merging = async {
        rig.microsoft.until_holding(1).await;
        rig.merge("new", "old").await.ok();
        rig.microsoft.release().await;
    };
    tokio::join!(rig.link_account("old", "active"), merging)
        .0
        .ok();
    assert_eq!(rig.read("new", "pro").await.ok()["source"], "subscription");
    assert_eq!(rig.sql("SELECT id FROM customers").await, ["new"]);
}

#[tokio::test]
async fn wherever_the_database_breaks_a_merge_is_whole_or_absent_and_its_repeat_finishes_it() {
    let rig = Rig::start("").await;
    let faults = rig.app.parts.database.faults();
    for statements in 0.. {
        let (old, new) = (format!("old{statements}"), format!("new{statements}"));
        rig.link_subscriber(&old, json!({})).await.ok();
        faults.plan(Fault::LosesAnswer, statements);
        rig.merge(&new, &old).await;
        let was_broken = !faults.is_planned();
        faults.mend();
        rig.poll_writes().await;
        assert_eq!(rig.pro(&old).await, "yes active");
        assert_eq!(rig.merge(&new, &old).await.gist_of("pro"), "yes active");
        assert_eq!(
            told(&rig, "customer.merged").await.len() as u32,
            statements + 1
        );
        if !was_broken {
            break;
        }
    }
}

#[tokio::test]
async fn two_merges_in_opposite_directions_at_once_leave_one_customer() {
    let rig = Rig::start("").await;
    let other = rig.world.replica("").await;
    for round in 0..10 {
        let (a, b) = (format!("a{round}"), format!("b{round}"));
        for id in [&a, &b] {
            rig.link_subscriber(id, json!({})).await.ok();
        }
        let (one, two) = tokio::join!(rig.merge(&a, &b), other.merge(&b, &a));
        assert_eq!([one.gist_of("pro"), two.gist_of("pro")], ["yes active"; 2]);
        assert_eq!(
            rig.view(&a).await["customer_id"],
            rig.view(&b).await["customer_id"]
        );
        assert_eq!(rig.view(&a).await["claims"].as_array().unwrap().len(), 2);
    }
}

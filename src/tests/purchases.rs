use futures_util::future::join_all;

use super::*;

const GEMS: &str = "9NSIMGEM0001";
const TRACKING_ID: &str = "00000000-0000-4000-8000-000000000001";

async fn with_subscriber() -> Rig {
    let rig = Rig::start("").await;
    rig.link_subscriber(
        "a",
        json!({ "id": "mdr:0:1", "expirationTime": "2999-01-01T00:00:00Z" }),
    )
    .await
    .ok();
    rig
}

fn act(rig: &Rig, action: &str) -> Request {
    rig.admin(&format!(
        "POST /v1/customers/a/subscriptions/mdr:0:1/{action}"
    ))
}

fn extend(rig: &Rig, days: i32) -> Request {
    act(rig, "extend")
        .header("idempotency-key", "k")
        .json(&json!({ "days": days }))
}

fn consume(rig: &Rig, quantity: u32, tracking_id: &str) -> Request {
    let body = json!({ "product_id": GEMS, "quantity": quantity, "tracking_id": tracking_id });
    rig.call("POST /v1/customers/a/consume")
        .token(WRITER)
        .json(&body)
}

#[tokio::test]
async fn each_action_changes_the_store_is_recorded_and_refreshes_the_verdict() {
    for (action, field, expected) in [
        ("stop-renewal", "will_renew", json!(false)),
        ("cancel", "status", json!("revoked")),
        ("refund", "entitled", json!(false)),
    ] {
        let rig = with_subscriber().await;
        let reply = act(&rig, action).json(&json!({ "reason": "asked" })).await;
        assert_eq!(reply.ok()["entitlements"]["pro"][field], expected);
        let recorded = rig.view("a").await["actions"][0].clone();
        assert_eq!(
            [
                &recorded["action"],
                &recorded["reason"],
                &recorded["outcome"]
            ],
            [&action.replace('-', "_"), "asked", "done"]
        );
        assert_eq!(rig.events().await.len(), 2);
    }
}

#[tokio::test]
async fn a_wrapped_reply_stands_in_for_a_query_that_fails() {
    let rig = with_subscriber().await;
    let item = json!({ "id": "mdr:0:1", "productId": crate::simulator::PRO, "recurrenceState": "Canceled" });
    rig.microsoft.faults(json!([{ "api": "change", "body": { "items": [item] } }, { "api": "recurrences", "status": 400 }])).await;
    assert_eq!(
        act(&rig, "cancel").await.gist_of("pro"),
        "undecided store_reply_invalid"
    );
}

#[tokio::test]
async fn an_action_needs_the_customers_own_purchase_and_a_sound_request() {
    let rig = with_subscriber().await;
    rig.link_account("b", "trial").await.ok();
    rig.admin("POST /v1/customers/b/subscriptions/mdr:0:1/cancel")
        .await
        .assert_problem("404 not_found", "keys");
    act(&rig, "pause")
        .await
        .assert_problem("404 not_found", "stop-renewal");
    act(&rig, "extend")
        .await
        .assert_problem("400 invalid_request", "days");
    extend(&rig, 0)
        .await
        .assert_problem("400 invalid_request", "days");
    assert_eq!(rig.microsoft.calls("change").await, 0);
    act(&rig, "cancel").await.ok();
    act(&rig, "cancel")
        .await
        .assert_problem("409 conflict", "nothing was changed");
}

#[tokio::test]
async fn one_idempotency_key_extends_once_across_replicas() {
    let rig = with_subscriber().await;
    let replicas = [&rig, &rig.world.replica("").await];
    let replies = join_all((0..8).map(|index| extend(replicas[index % 2], 7).into_future())).await;
    assert!(
        replies
            .iter()
            .all(|reply| [200, 409].contains(&reply.status)),
        "{replies:?}"
    );
    assert_eq!(
        extend(replicas[1], 7).await.ok()["entitlements"]["pro"]["period_end"],
        "2999-01-08T00:00:00Z"
    );
    extend(&rig, 8)
        .await
        .assert_problem("409 conflict", "another request");
    assert_eq!(rig.microsoft.calls("change").await, 1);
}

#[tokio::test]
async fn an_extension_whose_reply_is_lost_is_never_sent_again_but_one_that_was_refused_may_be() {
    let rig = with_subscriber().await;
    rig.microsoft.faults(json!([{ "api": "change", "status": 429, "times": 1 }, { "api": "change", "status": 500, "after_effect": true, "times": 1 }])).await;
    assert_eq!(extend(&rig, 7).await.gist(), "503 store_unavailable");
    for _ in 0..2 {
        extend(&rig, 7)
            .await
            .assert_problem("502 outcome_unknown", "refresh=true");
    }
    assert_eq!(rig.microsoft.calls("change").await, 2);
    rig.recheck().await;
    assert_eq!(rig.view("a").await["actions"][0]["outcome"], "unknown");
    assert_eq!(rig.pro("a").await, "yes active");
    assert_eq!(
        rig.feed().await[1]["data"]["verdict"]["period_end"],
        "2999-01-08T00:00:00Z"
    );
}

#[tokio::test]
async fn a_tracking_id_spends_once_even_when_a_reply_is_lost() {
    let rig = Rig::start("").await;
    rig.link_account("a", "owner").await.ok();
    rig.microsoft
        .faults(json!([{ "api": "consume", "status": 500, "after_effect": true }]))
        .await;
    consume(&rig, 100, TRACKING_ID)
        .await
        .assert_problem("502 outcome_unknown", "same tracking_id");
    rig.microsoft.recover().await;
    // A newer key of another account has a balance too, and must not be charged.
    rig.link_account("a", "active").await.ok();
    for _ in 0..2 {
        assert_eq!(
            consume(&rig, 100, TRACKING_ID).await.ok()["consumed"]["new_quantity"],
            400
        );
    }
    assert_eq!(
        rig.microsoft
            .control("GET accounts/active", json!({}))
            .await["products"][1]["quantity"],
        500
    );
    consume(&rig, 101, TRACKING_ID)
        .await
        .assert_problem("409 conflict", "tracking_id");
    consume(&rig, 501, &TRACKING_ID.replace('1', "2"))
        .await
        .assert_problem("409 conflict", "InsufficientConsumeQuantity");
    consume(&rig, 1, "order-7")
        .await
        .assert_problem("400 invalid_request", "tracking_id");
    consume(&rig, 0, TRACKING_ID)
        .await
        .assert_problem("400 invalid_request", "quantity");
}

#[tokio::test]
async fn spending_a_developer_managed_consumable_ends_its_entitlement() {
    let rig = Rig::start(&format!("entitlements.boost.products = ['{GEMS}']")).await;
    rig.link_account("a", "none").await.ok();
    assert_eq!(consume(&rig, 1, TRACKING_ID).await.gist(), "404 not_found");
    let holdings =
        json!({ "products": [{ "productId": GEMS, "productKind": "UnmanagedConsumable" }] });
    assert_eq!(
        rig.link("a", &rig.microsoft.account("a", holdings).await)
            .await
            .gist_of("boost"),
        "yes active"
    );
    consume(&rig, 2, TRACKING_ID)
        .await
        .assert_problem("400 invalid_request", "developer-managed");
    assert_eq!(
        consume(&rig, 1, TRACKING_ID).await.gist_of("boost"),
        "no none"
    );
}

#[tokio::test]
async fn a_retry_that_is_refused_does_not_hide_an_attempt_that_was_applied() {
    let rig = Rig::start("").await;
    rig.link_account("a", "owner").await.ok();
    let lost = json!({ "api": "consume", "status": 500, "after_effect": true, "times": 1 });
    rig.microsoft
        .faults(json!([lost, { "api": "consume", "status": 429, "times": 1 }]))
        .await;
    assert_eq!(
        consume(&rig, 500, TRACKING_ID).await.gist(),
        "502 outcome_unknown"
    );
    assert_eq!(
        consume(&rig, 500, TRACKING_ID).await.ok()["consumed"]["new_quantity"],
        0
    );
}

#[tokio::test]
async fn no_other_account_is_charged_because_one_gave_no_answer() {
    let rig = Rig::start("").await;
    rig.link_account("a", "owner").await.ok();
    rig.link_account("a", "active").await.ok();
    rig.microsoft
        .faults(json!([{ "account": "active", "status": 429 }]))
        .await;
    assert_eq!(
        consume(&rig, 1, TRACKING_ID).await.gist(),
        "503 store_unavailable"
    );
    assert_eq!(rig.microsoft.calls("consume").await, 0);
}

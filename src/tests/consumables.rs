use super::*;
use crate::simulator::{DLC, GEMS, PRO};
use crate::storage::faults::Fault;

const LISTED: &str =
    "consumables = { products = ['9NSIMGEM0001'], finish_pending = true }\nrefunds.enabled = true";

pub fn tracking_id(number: u8) -> String {
    format!("00000000-0000-4000-8000-{number:012}")
}

pub async fn spend(rig: &Rig, quantity: u32, number: u8) -> Reply {
    spend_request(rig, quantity, number).await
}

pub fn spend_request(rig: &Rig, quantity: u32, number: u8) -> Request {
    let body =
        json!({ "product_id": GEMS, "quantity": quantity, "tracking_id": tracking_id(number) });
    rig.admin("POST /v1/customers/a/consume").json(&body)
}

async fn balances(rig: &Rig) -> Reply {
    rig.call("GET /v1/customers/a/consumables")
        .token(READER)
        .await
}

pub async fn told(rig: &Rig, kind: &str) -> Vec<Value> {
    let events = rig.feed().await.into_iter();
    events
        .filter(|event| event["type"] == kind)
        .map(|event| event["data"].clone())
        .collect()
}

async fn refund(rig: &Rig, data: Value) {
    rig.microsoft
        .control("POST refunds", json!({ "data": data }))
        .await;
}

async fn spend_and_lose_the_reply(rig: &Rig) {
    rig.link_account("a", "owner").await.ok();
    rig.microsoft
        .faults(json!([{ "api": "consume", "status": 500, "after_effect": true }]))
        .await;
    assert_eq!(spend(rig, 500, 1).await.gist(), "502 outcome_unknown");
    rig.microsoft.recover().await;
}

#[tokio::test]
async fn a_balance_is_fresh_and_a_failure_is_never_a_zero() {
    let rig = Rig::start(LISTED).await;
    rig.link_account("a", "owner").await.ok();
    assert_eq!(
        balances(&rig).await.body,
        json!({ "consumables": { GEMS: { "quantity": 500 } } })
    );
    spend(&rig, 120, 1).await.ok();
    assert_eq!(
        balances(&rig).await.ok()["consumables"][GEMS]["quantity"],
        380
    );

    let without_quantity =
        json!({ "productId": GEMS, "productKind": "Consumable", "status": "Active" });
    for fault in [
        json!({ "status": 503 }),
        json!({ "body": { "items": [] } }),
        json!({ "body": { "items": [without_quantity] } }),
    ] {
        rig.microsoft.faults(json!([fault])).await;
        assert!(balances(&rig).await.status >= 500, "{fault}");
    }
}

#[tokio::test]
async fn the_coins_of_an_account_that_was_linked_earlier_are_neither_counted_nor_spent() {
    let rig = Rig::start(LISTED).await;
    rig.link_account("a", "owner").await.ok();
    rig.advance(MINUTE);
    rig.link_account("a", "none").await.ok();
    assert_eq!(
        balances(&rig).await.ok()["consumables"][GEMS]["quantity"],
        0
    );
    spend(&rig, 1, 1)
        .await
        .assert_problem("404 not_found", "linked last");
}

#[tokio::test]
async fn a_refund_names_who_spent_how_much_of_its_order_until_they_are_erased() {
    let rig = Rig::start("refunds.enabled = true").await;
    rig.link_account("a", "owner").await.ok();
    let order = rig
        .microsoft
        .control("POST accounts/owner/orders", json!({ "quantity": 100 }))
        .await;
    let lines = spend(&rig, 530, 1).await.ok()["consumed"]["order_lines"].clone();
    let from_order = json!({ "order_id": order["order_id"], "line_item_id": order["line_item_id"], "quantity": 30 });
    assert_eq!(
        [&lines[0]["quantity"], &lines[1]],
        [&json!(500), &from_order]
    );
    assert_eq!(
        spend(&rig, 530, 1).await.ok()["consumed"]["order_lines"],
        lines
    );
    spend(&rig, 5, 2).await.ok();
    let consumed = told(&rig, "consumable.consumed").await;
    assert_eq!((consumed.len(), &consumed[0]["order_lines"]), (2, &lines));

    let revoked = json!({ "orderId": order["order_id"], "lineItemId": order["line_item_id"], "productId": GEMS, "eventState": "Revoked" });
    refund(&rig, revoked.clone()).await;
    rig.read_refunds().await;
    let event = told(&rig, "purchase.refunded").await.remove(0);
    let spent = json!([{ "tracking_id": tracking_id(1), "quantity": 30 }, { "tracking_id": tracking_id(2), "quantity": 5 }]);
    assert_eq!(
        [
            &event["customer_id"],
            &event["quantity_spent"],
            &event["spent"]
        ],
        [&json!("a"), &json!(35), &spent]
    );

    rig.admin("DELETE /v1/customers/a").await.ok();
    assert_eq!(rig.sql("SELECT order_id FROM order_lines").await, [""; 0]);
    refund(&rig, revoked).await;
    rig.read_all_refunds().await;
    assert_eq!(
        rig.events().await.last().unwrap(),
        "nobody purchase.refunded"
    );
}

#[tokio::test]
async fn a_lost_reply_is_settled_with_the_first_key_after_new_keys_and_with_the_record_gone() {
    let rig = Rig::start("").await;
    spend_and_lose_the_reply(&rig).await;
    rig.link("a", &rig.microsoft.account("owner", json!({})).await)
        .await
        .ok();

    rig.microsoft
        .faults(json!([{ "api": "consume", "status": 404, "times": 1 }]))
        .await;
    assert_eq!(spend(&rig, 500, 1).await.gist(), "502 outcome_unknown");
    assert_eq!(
        spend(&rig, 500, 1).await.ok()["consumed"]["order_lines"][0]["quantity"],
        500
    );
    assert_eq!(told(&rig, "consumable.consumed").await.len(), 1);
    assert_eq!(
        rig.sql("SELECT name FROM secrets WHERE name LIKE 'consume%'")
            .await,
        [""; 0]
    );
}

#[tokio::test]
async fn only_with_finish_pending_does_a_job_settle_what_the_caller_gave_up_on() {
    let rig = Rig::start("").await;
    spend_and_lose_the_reply(&rig).await;
    rig.advance(HOUR);
    let sent = rig.microsoft.calls("consume").await;
    rig.app.jobs.consumes.clone().step().await.unwrap();
    assert_eq!(rig.microsoft.calls("consume").await, sent);

    let mut finisher = rig.world.replica(LISTED).await;
    rig.advance(20 * SECOND);
    finisher.app.run_jobs();
    eventually("the event is raised", async || {
        told(&rig, "consumable.consumed").await.len() == 1
    })
    .await;
    let account = rig.microsoft.control("GET accounts/owner", json!({})).await;
    assert_eq!(account["consumes"].as_array().unwrap().len(), 1);
}

#[tokio::test]
async fn another_sandboxs_messages_are_soon_given_back_and_hide_none_of_ours() {
    let retail = Rig::start("refunds.enabled = true").await;
    let sandbox = retail
        .world
        .other_deployment("microsoft.sandbox = 'XDKS.1'")
        .await;
    for sandbox_id in [["XDKS.1"; 40], ["RETAIL"; 40]].concat() {
        refund(&retail, json!({ "sandboxId": sandbox_id })).await;
    }
    let pause = retail
        .app
        .jobs
        .refunds
        .clone()
        .unwrap()
        .step()
        .await
        .unwrap();
    retail.advance(5 * SECOND);
    assert!(pause > 5 * SECOND);
    sandbox.read_refunds().await;
    for rig in [&retail, &sandbox] {
        assert_eq!(
            rig.metric(r#"refund_messages_total{outcome="untraced"}"#)
                .await,
            40.0
        );
    }
}

#[tokio::test]
async fn games_that_share_an_app_each_take_their_own_refunds() {
    let world = World::new("refunds = { enabled = true, shared = true }").await;
    let ours = world.replica("").await;
    let theirs = world
        .replica_defining(
            "entitlements.pack.products = ['9NOTHERGAME1']",
            world.clock.clone(),
        )
        .await;
    for product in [DLC, "9NOTHERGAME1"] {
        refund(&ours, json!({ "productId": product })).await;
    }
    for rig in [&ours, &theirs] {
        rig.read_all_refunds().await;
        assert_eq!(
            rig.metric(r#"refund_messages_total{outcome="new"}"#).await,
            1.0
        );
        rig.advance(5 * SECOND);
    }
}

#[tokio::test]
async fn a_refunded_renewal_finds_a_subscription_that_is_listed_as_a_product() {
    let rig = Rig::start(&format!(
        "refunds.enabled = true\nentitlements.pass.products = ['{PRO}']"
    ))
    .await;
    let pass = json!({ "products": [{ "productId": PRO, "productKind": "Pass", "recurrenceData": "mdr:0:7" }] });
    rig.link("a", &rig.microsoft.account("a", pass).await)
        .await
        .ok();
    refund(&rig, json!({ "orderId": "renewal", "productId": PRO, "recurrenceData": { "recurrenceId": "mdr:0:7" } })).await;
    rig.read_refunds().await;
    assert_eq!(rig.events().await.last().unwrap(), "a purchase.refunded");
}

#[tokio::test]
async fn a_refund_that_comes_before_its_consume_is_settled_is_traced_when_it_is_whatever_the_clocks()
 {
    let traced = json!(["a", 500]);
    let untraced = json!([null, 0]);
    for (wait, expected) in [
        (MINUTE, vec![traced.clone()]),
        (HOUR, vec![untraced, traced]),
    ] {
        let rig = Rig::start("refunds.enabled = true").await;
        let entitlements = crate::simulator::settings::entitlements();
        let behind = rig
            .world
            .replica_defining(&entitlements, rig.clock.skewed(-120))
            .await;
        spend_and_lose_the_reply(&rig).await;
        refund(&rig, last_spending_revoked(&rig).await).await;
        behind.read_refunds().await;
        rig.advance(wait);
        behind.read_refunds().await;
        for _ in 0..2 {
            spend(&rig, 500, 1).await.ok();
        }
        rig.advance(MINUTE);
        behind.read_all_refunds().await;
        assert_eq!(refunded(&rig).await, expected);
    }
}

async fn last_spending_revoked(rig: &Rig) -> Value {
    let account = rig.microsoft.control("GET accounts/owner", json!({})).await;
    let last = account["consumes"].as_array().unwrap().last().unwrap();
    json!({ "orderId": last["lines"][0]["order_id"], "productId": GEMS, "eventState": "Revoked" })
}

/// Each refund's customer, and what they had spent.
async fn refunded(rig: &Rig) -> Vec<Value> {
    let refunds = told(rig, "purchase.refunded").await;
    let gist = |it: &Value| json!([it["customer_id"], it["quantity_spent"]]);
    refunds.iter().map(gist).collect()
}

#[tokio::test]
async fn a_refund_is_told_once_between_whichever_two_statements_of_its_consume_it_is_read() {
    let rig = Rig::start("refunds.enabled = true").await;
    let other = rig.world.replica("").await;
    let keys = rig.microsoft.account("owner", json!({})).await;
    rig.link("a", &keys).await.ok();
    let database = &rig.app.parts.database;
    let mut expected = Vec::new();
    for number in 15..60 {
        rig.microsoft
            .control("POST accounts/owner/orders", json!({}))
            .await;
        let sent = rig.microsoft.calls("consume").await;
        database.faults().plan(Fault::Stalls, number.into());
        let reply = tokio::spawn(spend_request(&rig, 500, number).into_future());
        let is_stalled = async || reply.is_finished() || !database.faults().is_planned();
        eventually("it stalls", is_stalled).await;
        eventually("it is spent", async || {
            rig.microsoft.calls("consume").await > sent
        })
        .await;
        refund(&rig, last_spending_revoked(&rig).await).await;
        other.read_refunds().await;
        reply.await.unwrap().ok();
        // With no second look at the queue, which another deployment may have emptied.
        expected.push(json!(["a", 500]));
        assert_eq!(refunded(&rig).await, expected, "after {number} statements");
        rig.advance(MINUTE);
    }
}

#[tokio::test]
async fn a_refund_reaches_the_deployment_that_can_trace_it_though_another_reads_the_queue_first() {
    let production = Rig::start("refunds.enabled = true").await;
    let url = json!(format!(
        "sqlite:{}",
        production.folder.path().join("staging.db").display()
    ));
    let staging = production
        .world
        .replica(&format!("database.url = {url}"))
        .await;
    production.link_account("a", "owner").await.ok();
    spend(&production, 500, 1).await.ok();
    refund(&production, last_spending_revoked(&production).await).await;
    for reader in [&staging, &staging, &production, &staging] {
        reader.read_refunds().await;
        reader.advance(25 * MINUTE);
    }
    assert_eq!(refunded(&production).await, [json!(["a", 500])]);
    assert_eq!(staging.events().await, [""; 0]);
}

#[tokio::test]
async fn a_reversal_restores_a_spent_unit_only_if_it_is_developer_managed_and_its_event_says_which()
{
    for (kind, restored) in [("Consumable", 0), ("UnmanagedConsumable", 1)] {
        let rig = Rig::start(LISTED).await;
        rig.link("a", &rig.microsoft.account("owner", json!({})).await)
            .await
            .ok();
        let order = json!({ "product_kind": kind, "quantity": 1 });
        rig.microsoft
            .control("POST accounts/owner/orders", order)
            .await;
        spend(&rig, 1, 1).await.ok();
        let mut data = last_spending_revoked(&rig).await;
        for state in ["Revoked", "ChargebackReversal"] {
            data["eventState"] = json!(state);
            refund(&rig, data.clone()).await;
            rig.read_refunds().await;
        }
        assert_eq!(
            balances(&rig).await.ok()["consumables"][GEMS]["quantity"],
            restored
        );
        // Spending the unit again is no news about the old refund.
        assert_eq!(spend(&rig, 1, 2).await.status == 200, restored == 1);
        let events = told(&rig, "purchase.refunded").await;
        assert_eq!(
            Vec::from_iter(events.iter().map(|it| &it["product_type"])),
            [kind; 2]
        );

        // Revoked again, it is one unit that the wallet has and must lose.
        data["eventState"] = json!("Revoked");
        refund(&rig, data).await;
        rig.read_refunds().await;
        assert_eq!(refunded(&rig).await.last(), Some(&json!(["a", 1])));
    }
}

#[tokio::test]
async fn a_gateways_timeout_and_an_error_with_a_success_status_settle_nothing() {
    let rig = Rig::start("").await;
    rig.link_account("a", "owner").await.ok();
    let error = json!({ "code": "InternalError", "trackingId": tracking_id(2) });
    for (number, fault) in [
        (
            1,
            json!({ "api": "consume", "status": 408, "after_effect": true }),
        ),
        (2, json!({ "api": "consume", "body": error })),
    ] {
        rig.microsoft.faults(json!([fault])).await;
        assert_eq!(spend(&rig, 1, number).await.gist(), "502 outcome_unknown");
    }
    rig.microsoft
        .faults(json!([{ "api": "collections", "body": { "items": [] } }]))
        .await;
    assert_eq!(spend(&rig, 1, 3).await.gist(), "503 store_unavailable");
}

#[tokio::test]
async fn another_accounts_purchase_key_alone_ends_the_spending_from_the_earlier_account() {
    let rig = Rig::start("").await;
    rig.link_account("a", "active").await.ok();
    for (number, account, status) in [(1, "active", 200), (2, "trial", 404)] {
        rig.advance(MINUTE);
        let purchase_key = &rig.microsoft.keys(account).await["keys"][0];
        rig.link("a", &json!({ "keys": [purchase_key] })).await.ok();
        assert_eq!(spend(&rig, 1, number).await.status, status);
    }
}

#[tokio::test]
async fn an_order_that_a_balance_has_shown_finds_the_customer() {
    let rig = Rig::start(LISTED).await;
    let coins =
        json!({ "productId": GEMS, "productKind": "Consumable", "transactionId": "order-7" });
    rig.link(
        "a",
        &rig.microsoft
            .account("a", json!({ "products": [coins] }))
            .await,
    )
    .await
    .ok();
    balances(&rig).await.ok();
    assert_eq!(rig.find("q={ORDER-7}").await, ["a"]);
}

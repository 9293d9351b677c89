//! The simulator, as a studio's own tests and Microsoft's library use it.

use super::*;
use crate::simulator::{CLIENT_ID, CLIENT_SECRET, DLC, GEMS, TENANT_ID};

/// A request as a studio's own code would send it to the Store.
async fn ask_store(rig: &Rig, line: &str, body: Value) -> Reply {
    let form = format!(
        "grant_type=client_credentials&client_id={CLIENT_ID}&client_secret={CLIENT_SECRET}\
         &scope=https://onestore.microsoft.com/.default"
    );
    let sign_in = rig
        .microsoft
        .call(&format!("POST /login/{TENANT_ID}/oauth2/v2.0/token"));
    let granted = sign_in
        .header("content-type", "application/x-www-form-urlencoded")
        .body(form)
        .await;
    let token = granted.ok()["access_token"].as_str().unwrap();
    rig.microsoft.call(line).token(token).json(&body).await
}

async fn gems_of(rig: &Rig, account: &str) -> Value {
    let shown = rig
        .microsoft
        .control(&format!("GET accounts/{account}"), json!({}))
        .await;
    let mut products = shown["products"].as_array().unwrap().iter();
    products
        .find(|item| item["productId"] == GEMS)
        .unwrap()
        .clone()
}

#[tokio::test]
async fn a_subscriptions_life_takes_one_verb_a_step_and_raises_each_event() {
    let rig = Rig::start("").await;
    let verb = async |verb: &str| {
        rig.microsoft
            .call(&format!("POST /control/accounts/a/subscription/{verb}"))
            .await
    };
    assert!(verb("renew").await.text.contains("Buy one first"));
    rig.link("a", verb("buy").await.ok()).await.ok();

    let life = [
        ("renew", "yes active"),
        ("fail-payment", "yes in_grace"),
        ("recover", "yes active"),
        ("fail-payment", "yes in_grace"),
        ("run-out-of-grace", "no on_hold"),
        ("expire", "no expired"),
        ("buy", "yes active"),
        ("cancel", "yes active"),
        ("expire", "no expired"),
        ("buy", "yes active"),
        ("refund", "no revoked"),
    ];
    for ((step, expected), events) in life.into_iter().zip(2..) {
        // The last two subscriptions must not end in one second, or either could decide.
        rig.advance(SECOND);
        verb(step).await.ok();
        assert_eq!(
            rig.read("a", "pro?max_age=0").await.gist(),
            expected,
            "{step}"
        );
        assert_eq!(rig.feed().await.len(), events, "{step}");
    }
    assert_eq!(
        rig.microsoft.control("GET stats", json!({})).await["queued_refunds"],
        1
    );
}

#[tokio::test]
async fn a_verb_that_could_not_happen_says_which_can() {
    let rig = Rig::start("").await;
    let refused = rig
        .microsoft
        .call("POST /control/accounts/active/subscription/recover")
        .await;
    assert_eq!(refused.status, 409);
    assert!(
        refused
            .text
            .contains("renew, fail-payment, cancel or refund")
    );
    let unknown = rig
        .microsoft
        .call("POST /control/accounts/active/subscription/pause")
        .await;
    assert!(
        unknown.status == 404 && unknown.text.contains("run-out-of-grace"),
        "{unknown:?}"
    );
}

#[tokio::test]
async fn a_durable_is_bought_and_refunded() {
    let rig = Rig::start("entitlements.dlc.products = ['9NOTHER00001']").await;
    for (verb, expected) in [
        ("buy", "yes active"),
        ("refund", "no revoked"),
        ("buy", "yes active"),
    ] {
        let line = format!("POST accounts/a/durable/{verb}?product_id=9NOTHER00001");
        let keys = rig.microsoft.control(&line, json!({})).await;
        assert_eq!(rig.check("dlc", &keys).await.gist(), expected);
    }
}

#[tokio::test]
async fn an_account_keeps_what_a_change_leaves_out_and_loses_what_is_returned() {
    let rig = Rig::start("").await;
    let order = rig
        .microsoft
        .control("POST accounts/owner/orders", json!({ "quantity": 70 }))
        .await;
    rig.microsoft.subscriber("owner", json!({})).await;
    let gems = gems_of(&rig, "owner").await;
    assert_eq!(
        (&gems["quantity"], &gems["transactionId"]),
        (&json!(570), &order["order_id"])
    );

    for (state, balance) in [("Refunded", 570), ("Returned", 500), ("Returned", 500)] {
        let data = json!({ "orderId": order["order_id"], "productId": GEMS, "eventState": state });
        rig.microsoft
            .control("POST refunds", json!({ "data": data }))
            .await;
        assert_eq!(gems_of(&rig, "owner").await["quantity"], balance);
    }
}

#[tokio::test]
async fn the_requests_of_microsofts_library_are_answered() {
    let rig = Rig::start("").await;
    let keys = rig.microsoft.keys("active").await;
    let who = json!([{ "identityType": "b2b", "identityValue": keys["keys"][1], "localTicketReference": "" }]);

    let v9 = json!({ "beneficiaries": who, "productSkuIds": [{ "productId": DLC }], "validityType": "NotYetEnded" });
    let v9 = ask_store(
        &rig,
        "POST /collections/v9.0/collections/PublisherQuery",
        v9,
    )
    .await;
    assert_eq!(v9.ok()["items"][0]["productId"], DLC);
    let v8 = json!({ "beneficiaries": who, "market": "neutral", "entitlementFilters": ["*:Consumable"] });
    let v8 = ask_store(
        &rig,
        "POST /collections/v8.0/collections/b2bLicensePreview",
        v8,
    )
    .await;
    assert_eq!(v8.ok()["items"][0]["quantity"], 500);

    let whose =
        json!({ "b2bKey": keys["keys"][0], "sbx": null, "lineItemStateFilter": ["Purchased"] });
    let orders = ask_store(&rig, "POST /purchase/v8.0/b2b/orders/query", whose.clone()).await;
    assert_eq!(
        orders.ok()["items"][0]["orderLineItems"][0]["productId"],
        GEMS
    );
    let listed = ask_store(&rig, "POST /purchase/v8.0/b2b/recurrences/query", whose).await;
    let before = &listed.ok()["items"][0];
    let line = format!(
        "POST /purchase/v8.0/b2b/recurrences/{}/change",
        before["id"].as_str().unwrap()
    );
    let extend =
        json!({ "b2bKey": keys["keys"][0], "changeType": "Extend", "extensionTimeInDays": 5 });
    let after = ask_store(&rig, &line, extend).await;
    assert!(after.ok()["expirationTime"].as_str() > before["expirationTime"].as_str());
}

#[tokio::test]
async fn a_peek_hides_nothing_and_a_stale_receipt_deletes_nothing() {
    let rig = Rig::start("").await;
    rig.microsoft.control("POST refunds", json!({})).await;
    let address = ask_store(&rig, "GET /purchase/v8.0/b2b/clawback/sastoken", json!({})).await;
    let (_, signature) = address.ok()["uri"]
        .as_str()
        .unwrap()
        .split_once('?')
        .unwrap();
    let queue = async |method: &str, path: &str, query: &str| {
        rig.microsoft
            .call(&format!(
                "{method} /queue/refunds/messages{path}?{signature}&{query}"
            ))
            .await
    };
    let element = |reply: &Reply, name: &str| {
        let (_, rest) = reply.text.split_once(&format!("<{name}>"))?;
        Some(rest.split_once('<')?.0.replace('+', "%2B"))
    };

    let peeked = queue("GET", "", "peekonly=true").await;
    assert_eq!(element(&peeked, "PopReceipt"), None);
    let path = format!("/{}", element(&peeked, "MessageId").unwrap());
    let stale = element(&queue("GET", "", "").await, "PopReceipt").unwrap();
    rig.advance(MINUTE);
    let fresh = element(&queue("GET", "", "").await, "PopReceipt").unwrap();

    let refused = queue("DELETE", &path, &format!("popreceipt={stale}")).await;
    assert_eq!(
        (refused.status, element(&refused, "Code").unwrap().as_str()),
        (400, "PopReceiptMismatch")
    );
    for status in [204, 404] {
        assert_eq!(
            queue("DELETE", &path, &format!("popreceipt={fresh}"))
                .await
                .status,
            status
        );
    }
}

#[tokio::test]
async fn a_subscription_has_the_period_of_its_purchase_or_of_the_studios_catalog() {
    let rig = Rig::start("entitlements.pro.subscriptions = ['9NYEAR000001', '9NSIMPRO0001']").await;
    let yearly = json!({ "product_id": "9nyear000001", "kind": "subscription", "title": "A year", "period": "365d" });
    rig.microsoft.control("PUT catalog", json!([yearly])).await;
    let hours_left = async |line: &str| {
        let keys = rig
            .microsoft
            .control(&format!("POST accounts/{line}"), json!({}))
            .await;
        let end = rig.check("pro", &keys).await.body["period_end"].clone();
        let end: crate::domain::time::Time = serde_json::from_value(end).unwrap();
        end.since(rig.clock.now()).as_secs().div_ceil(3600)
    };
    assert_eq!(
        hours_left("a/subscription/buy?product_id=9NYEAR000001").await,
        365 * 24
    );
    assert_eq!(hours_left("b/subscription/buy?period=2h").await, 2);
    assert_eq!(hours_left("b/subscription/renew").await, 4);
    for period in ["0s", "soon", "999999y"] {
        let refused = rig
            .microsoft
            .call(&format!(
                "POST /control/accounts/c/subscription/buy?period={period}"
            ))
            .await;
        assert!(
            refused.status == 400 && refused.text.contains("such as 90s"),
            "{refused:?}"
        );
    }

    let listed = rig
        .microsoft
        .call("GET /catalog/v7.0/products?market=US&languages=en&bigIds=9NYEAR000001")
        .await;
    let product = &listed.ok()["Products"][0];
    assert_eq!(product["LocalizedProperties"][0]["ProductTitle"], "A year");
    assert_eq!(
        product["DisplaySkuAvailabilities"][1]["Sku"]["RecurrencePolicy"]["Duration"]["Units"],
        365
    );
}

#[tokio::test]
async fn a_reset_ends_faults_and_purchases_and_does_not_look_like_a_broken_link() {
    let rig = Rig::start("").await;
    let mut payers = Vec::new();
    for name in ["a", "b", "c", "d"] {
        payers.push(rig.microsoft.subscriber(name, json!({})).await);
        rig.link(name, payers.last().unwrap()).await.ok();
    }
    rig.microsoft.fail().await;
    rig.microsoft.control("POST reset", json!({})).await;
    rig.advance(2 * MINUTE);
    for keys in &payers {
        assert_eq!(rig.check("pro", keys).await.gist(), "422 key_rejected");
    }
    for (account, gist) in [("a", "no none"), ("active", "yes active")] {
        assert_eq!(
            rig.check("pro", &rig.microsoft.keys(account).await)
                .await
                .gist(),
            gist
        );
    }
}

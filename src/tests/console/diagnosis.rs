use super::*;
use crate::tests::access::{SECRET, hs256, players};

#[tokio::test]
async fn a_locked_out_players_page_leads_with_the_real_cause_and_a_reply() {
    let rig = Rig::start("").await;
    let desk = Desk::at(&rig).await;
    let ended = |state: &str, is_trial| json!({ "recurrenceState": state, "expirationTime": "@-40d", "isTrial": is_trial });
    let cases = [
        (
            ended("Failed", false),
            "the Store has given up",
            "subscribe again",
        ),
        (
            ended("Inactive", false),
            "It was not renewed",
            "since it was not renewed",
        ),
        (
            ended("Inactive", true),
            "only a trial",
            "sign in there with the account on your receipt",
        ),
        (
            json!({ "productId": "9NYEARLY0001" }),
            "9NYEARLY0001, which no entitlement",
            "do not need to buy again",
        ),
    ];
    for (number, (record, finding, reply)) in cases.into_iter().enumerate() {
        rig.link_subscriber(&format!("c{number}"), record)
            .await
            .ok();
        let page = desk.read(&format!("/customer?id=c{number}")).await;
        let (lead, rest) = page.split_once("A reply to paste").unwrap();
        assert_says(lead, &["Most likely cause", finding], &[]);
        assert_says(rest, &[reply], &[]);
    }

    // The Store may call a subscription that was never paid for merely inactive.
    rig.link_subscriber(
        "late",
        json!({ "id": "mdr:1", "recurrenceState": "InDunning" }),
    )
    .await
    .ok();
    rig.microsoft
        .subscriber(
            "late",
            json!({ "id": "mdr:1", "recurrenceState": "Inactive" }),
        )
        .await;
    rig.link_account("payer", "trial").await.ok();
    rig.link_account("none", "none").await.ok();
    rig.advance(HOUR);
    assert_says(
        &desk.read("/customer?id=late").await,
        &["the Store has given up"],
        &[],
    );
    assert_says(
        &desk.read("/customer?id=payer").await,
        &[],
        &["Most likely cause"],
    );
    rig.microsoft.fail().await;
    assert_says(
        &desk.read("/customer?id=none").await,
        &["This is not a no", "cannot be known"],
        &["lists no such"],
    );
}

#[tokio::test]
async fn a_player_whose_link_failed_is_found_for_a_week_unless_they_are_erased() {
    let rig = Rig::start(&players(&format!("hs256_secret = '{SECRET}'"))).await;
    let save = async || rig.save_failed_links().await;
    let as_player = |id: &str, line: &str| rig.call(line).token(&hs256(json!({ "sub": id })));
    let keys = rig.microsoft.keys("active").await;
    rig.microsoft.fail().await;
    assert_eq!(
        as_player("unlucky", "PUT /v1/customers/me/keys")
            .json(&keys)
            .await
            .status,
        503
    );
    for _ in 0..2 {
        for id in ["unlucky", "keyless"] {
            as_player(id, "GET /v1/customers/me/entitlements").await;
        }
        rig.pro("only-asked-about").await;
        save().await;
    }
    let desk = Desk::at(&rig).await;
    for (q, said) in [
        ("unlucky", "gave no usable answer"),
        ("unlucky", "Grant access…"),
        ("keyless", "No keys are linked"),
        ("only-asked-about", "Nobody was found"),
    ] {
        assert_says(&desk.read(&format!("/customers?q={q}")).await, &[said], &[]);
    }

    assert_says(
        &desk.html("/export?id=unlucky").await,
        &["store_unavailable"],
        &[],
    );
    assert_says(
        &desk.act("verb=erase&id=keyless", "asked").await,
        &["✓ Erased"],
        &[],
    );
    as_player("keyless", "GET /v1/customers/me/entitlements").await;
    save().await;
    assert_eq!(
        rig.sql("SELECT customer_id FROM failed_links").await,
        ["unlucky"]
    );
    rig.advance(MINUTE);
    as_player("latest", "GET /v1/customers/me/entitlements").await;
    save().await;
    let mut connection = rig.app.parts.database.write().await.unwrap();
    connection
        .prune_failed_links(rig.clock.now() - DAY, 1)
        .await
        .unwrap();
    drop(connection);
    assert_eq!(
        rig.sql("SELECT customer_id FROM failed_links ORDER BY 1")
            .await,
        ["latest", "unlucky"],
        "keys that are still to be checked stay"
    );
    rig.microsoft.recover().await;
    rig.advance(HOUR);
    rig.retry_failed_links().await;
    rig.advance(8 * DAY);
    rig.apply_retention().await;
    assert_eq!(
        rig.sql("SELECT customer_id FROM failed_links").await,
        [""; 0]
    );
}

#[tokio::test]
async fn a_no_from_before_an_outage_is_not_given_as_the_cause() {
    let rig = Rig::start("").await;
    rig.link_account("a", "none").await.ok();
    let desk = Desk::at(&rig).await;
    rig.advance(10 * SECOND);
    let page = desk.read("/customer?id=a").await;
    assert_says(
        &page,
        &["by what the Store said", "We see no such purchase"],
        &[],
    );
    rig.microsoft.fail().await;
    assert_says(
        &desk.send("/refresh", "id=a").await,
        &["may have paid since", "We could not check"],
        &["no such purchase"],
    );
}

#[tokio::test]
async fn a_player_who_has_something_else_still_gets_a_cause() {
    let rig = Rig::start("").await;
    let ended = json!({ "recurrenceState": "Inactive", "expirationTime": "@-40d" });
    rig.link_subscriber("ran-out", ended).await.ok();
    rig.link_subscriber("unlisted", json!({ "productId": "9NYEARLY0001" }))
        .await
        .ok();
    rig.admin("PUT /v1/customers/ran-out/grants/dlc")
        .json(&json!({ "reason": "r" }))
        .await
        .ok();
    let desk = Desk::at(&rig).await;
    assert_says(
        &desk.read("/customer?id=ran-out").await,
        &["Most likely cause if they expect pro", "not renewed"],
        &[],
    );
    assert_says(
        &desk.read("/customer?id=unlisted").await,
        &["Most likely cause for pro,", "We see no such purchase"],
        &["for pro, dlc"],
    );
}

#[tokio::test]
async fn an_ending_is_put_down_to_who_made_it_and_nobody_is_told_to_pay_twice() {
    let rig = Rig::start("").await;
    let desk = Desk::at(&rig).await;
    for state in ["Failed", "Canceled"] {
        let old = json!({ "id": state, "recurrenceState": state, "expirationTime": "@-400d" });
        rig.link_subscriber(state, old).await.ok();
        let page = desk.read(&format!("/customer?id={state}")).await;
        assert_says(
            &page,
            &["another Store account", "If you have paid since"],
            &[],
        );
    }

    rig.link_subscriber("a", json!({ "id": "mdr:1" }))
        .await
        .ok();
    let page = desk.act("verb=refund&id=a&target=mdr:1", "r").await;
    assert_says(
        &page,
        &["Support cancelled or refunded it on"],
        &["Microsoft's support"],
    );

    let grant = "/v1/customers/web/grants/pro/stripe";
    rig.admin(&format!("PUT {grant}"))
        .json(&json!({ "reason": "r" }))
        .await
        .ok();
    rig.admin(&format!("DELETE {grant}")).await.ok();
    let page = desk.read("/customer?id=web").await;
    let (lead, _) = page.split_once("A reply to paste").unwrap();
    assert_says(lead, &["came through stripe"], &["No keys are linked"]);
}

#[tokio::test]
async fn the_lead_offers_each_purchase_that_another_holds() {
    let rig = Rig::start("").await;
    for id in ["sibling", "payer"] {
        rig.link_account(id, "active").await.ok();
    }
    let page = Desk::at(&rig).await.read("/customer?id=payer").await;
    let (lead, _) = page.split_once("A reply to paste").unwrap();
    assert_says(lead, &["pro: It is paid for", "dlc: It is paid for"], &[]);
    assert_eq!(lead.matches("Give them this purchase").count(), 2);
}

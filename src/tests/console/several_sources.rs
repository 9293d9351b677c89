//! Players who have more than one way in.

use super::*;

const STRIPE: &str = "/v1/customers/a/grants/pro/stripe";

async fn lead(desk: &Desk<'_>, id: &str) -> String {
    let page = desk.read(&format!("/customer?id={id}")).await;
    page.split("Grant access…").next().unwrap().to_owned()
}

fn lapsed(state: &str) -> Value {
    json!({ "id": "mdr:1", "recurrenceState": state, "expirationTime": "@-60d", "expirationTimeWithGrace": "@-57d" })
}

#[tokio::test]
async fn two_plans_that_renew_are_shown_with_their_dates_and_a_reply() {
    let rig = Rig::start("").await;
    rig.link_subscriber("a", json!({ "expirationTime": "2099-01-05T00:00:00Z" }))
        .await
        .ok();
    let plan = json!({ "reason": "web", "will_renew": true, "period_end": "2099-02-07T00:00:00Z", "until": "2099-02-10T00:00:00Z" });
    rig.admin(&format!("PUT {STRIPE}")).json(&plan).await.ok();
    let desk = Desk::at(&rig).await;
    let said = [
        "They are paying twice",
        "9NSIMPRO0001 renews on 5 Jan 2099",
        "stripe, renews on 7 Feb 2099",
        "one in the Microsoft Store, which renews on 5 Jan 2099; and one outside",
    ];
    assert_says(&desk.read("/customer?id=a").await, &said, &[]);

    let id = rig.view("a").await["accounts"][0]["purchases"][0]["purchase_id"].clone();
    let page = desk
        .act(
            &format!("verb=stop-renewal&id=a&target={}", id.as_str().unwrap()),
            "r",
        )
        .await;
    assert_says(
        &page,
        &["Cancel…"],
        &["They are paying twice", "Stop renewal…"],
    );
}

#[tokio::test]
async fn the_cause_is_whatever_ended_last() {
    for state in ["Inactive", "Failed", "Canceled"] {
        let rig = Rig::start("").await;
        rig.link_subscriber("a", lapsed(state)).await.ok();
        rig.admin(&format!("PUT {STRIPE}"))
            .json(&json!({ "reason": "web" }))
            .await
            .ok();
        rig.advance(DAY);
        rig.admin(&format!("DELETE {STRIPE}")).await.ok();
        let page = Desk::at(&rig).await.read("/customer?id=a").await;
        let (lead, _) = page.split_once("A reply to paste").unwrap();
        assert_says(
            lead,
            &["came through stripe, which was removed on"],
            &["renewal payment", "not renewed", "revoked"],
        );
    }

    let rig = Rig::start("").await;
    for id in ["reviewer", "refunded"] {
        rig.grant(id, json!(rig.clock.now() + DAY)).await.ok();
    }
    rig.link_subscriber("refunded", json!({ "id": "mdr:2" }))
        .await
        .ok();
    rig.advance(3 * DAY);
    rig.microsoft
        .subscriber(
            "refunded",
            json!({ "id": "mdr:2", "recurrenceState": "Canceled" }),
        )
        .await;
    let desk = Desk::at(&rig).await;
    assert_says(
        &lead(&desk, "reviewer").await,
        &["a grant, which ran out on"],
        &["for pro, dlc"],
    );
    assert_says(
        &lead(&desk, "refunded").await,
        &["revoked in the Store"],
        &["which ran out"],
    );
}

#[tokio::test]
async fn a_launch_that_failed_in_an_outage_that_is_over_is_only_a_note() {
    let rig = Rig::start("").await;
    rig.link_subscriber("a", lapsed("Inactive")).await.ok();
    rig.advance(HOUR);
    let keys = rig.microsoft.subscriber("a", lapsed("Inactive")).await;
    rig.microsoft.fail().await;
    assert_eq!(rig.link("a", &keys).await.status, 503);
    rig.save_failed_links().await;
    rig.microsoft.recover().await;
    rig.advance(HOUR);
    let page = Desk::at(&rig).await.send("/refresh", "id=a").await;
    let (lead, _) = page.split_once("A reply to paste").unwrap();
    assert_says(
        lead,
        &[
            "The Store answered just now",
            "It was not renewed",
            "also failed",
        ],
        &["no usable answer"],
    );
}

#[tokio::test]
async fn the_lead_and_its_reply_cover_every_entitlement_that_needs_a_word() {
    let rig = Rig::start("").await;
    let on_hold = json!({ "recurrenceState": "InDunning", "expirationTime": "@-9d", "expirationTimeWithGrace": "@-6d" });
    let keys = rig
        .microsoft
        .control(
            "PUT accounts/shared",
            json!({ "subscriptions": [on_hold], "products": [{}] }),
        )
        .await;
    for id in ["sibling", "a"] {
        rig.link(id, &keys).await.ok();
    }
    let said = [
        "dlc: It is paid for",
        "pro: The renewal payment failed",
        "About dlc: Your purchase",
        "About pro: Microsoft could not",
    ];
    assert_says(&lead(&Desk::at(&rig).await, "a").await, &said, &[]);
}

#[tokio::test]
async fn a_guests_page_has_a_cause_and_a_reply_like_anyones() {
    let rig = Rig::start("").await;
    let checked = rig
        .call("POST /v1/check")
        .json(&rig.microsoft.keys("on_hold").await)
        .await;
    let guest = checked.body["customer_id"].as_str().unwrap();
    let desk = Desk::at(&rig).await;
    assert_says(
        &lead(&desk, guest).await,
        &["the grace is over", "update your payment method"],
        &[],
    );

    desk.act(&format!("verb=grant&id={guest}&target=pro"), "sorry")
        .await;
    rig.advance(SECOND);
    desk.act(&format!("verb=remove-grant&id={guest}&target=pro"), "over")
        .await;
    assert_says(
        &lead(&desk, guest).await,
        &["a grant, which was removed on"],
        &[],
    );
}

#[tokio::test]
async fn a_grant_that_ended_last_comes_first_and_hides_nothing_that_keeps_them_out_of_the_store() {
    let rig = Rig::start("").await;
    let desk = Desk::at(&rig).await;
    rig.link_account("holder", "trial").await.ok();
    for (id, keys, in_the_store) in [
        (
            "on-hold",
            rig.microsoft.keys("on_hold").await,
            "the grace is over",
        ),
        (
            "claimed",
            rig.microsoft.keys("trial").await,
            "another customer holds",
        ),
        (
            "keyless",
            json!({ "keys": ["", ""] }),
            "Windows gave the game no key",
        ),
    ] {
        let plan = format!("/v1/customers/{id}/grants/pro/stripe");
        rig.admin(&format!("PUT {plan}"))
            .json(&json!({ "reason": "web" }))
            .await
            .ok();
        rig.link(id, &keys).await;
        rig.save_failed_links().await;
        rig.admin(&format!("DELETE {plan}")).await.ok();
        let lead = lead(&desk, id).await;
        let (_, after_the_grant) = lead.split_once("came through stripe").unwrap();
        assert_says(
            after_the_grant.split("A reply to paste").next().unwrap(),
            &[in_the_store],
            &[],
        );
    }
}

#[tokio::test]
async fn only_what_really_took_their_access_is_blamed() {
    let rig = Rig::start("").await;
    let desk = Desk::at(&rig).await;
    rig.link_account("a", "on_hold").await.ok();
    rig.admin(&format!("DELETE {STRIPE}"))
        .json(&json!({ "version": 1 }))
        .await
        .ok();
    assert_says(&lead(&desk, "a").await, &["the grace is over"], &["stripe"]);

    rig.link_subscriber("b", json!({ "id": "mdr:b" }))
        .await
        .ok();
    rig.grant("b", json!(rig.clock.now() + MINUTE)).await.ok();
    rig.advance(2 * MINUTE);
    rig.microsoft
        .subscriber("b", json!({ "id": "mdr:b", "recurrenceState": "Canceled" }))
        .await;
    rig.pro("b").await;
    rig.admin("DELETE /v1/customers/b/grants/pro").await.ok();
    assert_says(
        &lead(&desk, "b").await,
        &["revoked in the Store"],
        &["came through"],
    );

    rig.link_account("c", "trial").await.ok();
    let account = rig.view("c").await["accounts"][0]["account_id"].clone();
    desk.act(
        &format!(
            "verb=remove-account&id=c&target={}",
            account.as_str().unwrap()
        ),
        "r",
    )
    .await;
    assert_says(
        &lead(&desk, "c").await,
        &["Support removed the Store account"],
        &[],
    );
}

#[tokio::test]
async fn one_purchase_under_a_guest_and_a_customer_is_not_changed_twice_unawares() {
    let rig = Rig::start("").await;
    let desk = Desk::at(&rig).await;
    let keys = rig
        .microsoft
        .subscriber("a", json!({ "id": "mdr:1" }))
        .await;
    let guest = rig.guest(&keys).await;
    desk.act(&format!("verb=extend&id={guest}&target=mdr:1&days=7"), "r")
        .await;
    rig.link("a", &keys).await.ok();
    assert_says(
        &desk
            .read("/action?verb=extend&id=a&target=mdr:1&days=7")
            .await,
        &["Yes, do this a second time"],
        &[],
    );
    assert_says(
        &lead(&desk, &guest).await,
        &["it can be changed only on their page"],
        &["Extend…"],
    );
    assert_says(
        &desk.read("/customers?status=paying").await,
        &["2 customers", "one in the overview"],
        &[],
    );

    desk.act("verb=refund&id=a&target=mdr:1", "r").await;
    rig.advance(HOUR);
    assert_says(
        &lead(&desk, &guest).await,
        &["Support cancelled or refunded it"],
        &[],
    );
}

use super::*;

const ID: &str = "someone@example.com";

#[tokio::test]
async fn an_erasure_takes_the_person_out_of_every_page_and_leaves_the_actions() {
    let receiver = Endpoint::start(500);
    let rig = Rig::start(&crate::tests::webhooks::settings("billing", &receiver)).await;
    let desk = Desk::at(&rig).await;
    for round in 1..=2 {
        rig.link_subscriber(ID, json!({ "id": "mdr:theirs" }))
            .await
            .ok();
        rig.label(ID, "Amber Otter").await.ok();
        desk.act(
            &format!("verb=extend&id={ID}&target=mdr:theirs&days=1"),
            "for+amber+otter,+ticket+7",
        )
        .await;
        assert_says(
            &desk.read(&format!("/action?verb=erase&id={ID}")).await,
            &["What stays", "order numbers of refunds"],
            &[],
        );
        let form = format!(
            "{}&reason=Request+{round}+of+SomeOne@example.com",
            desk.prepare(&format!("verb=erase&id={ID}")).await
        );
        let (one, other) = tokio::join!(desk.send("/action", &form), desk.send("/action", &form));
        for page in [one, other] {
            assert_says(&page, &["✓ Erased just now"], &["! "]);
        }
        rig.advance(MINUTE);
    }
    rig.deliver().await;
    let kept = [
        "Request 1 of [erased]",
        "Request 2 of [erased]",
        "for [erased], ticket 7",
    ];
    for (path, said) in [
        ("", &["customer.erased"][..]),
        ("/webhook?name=billing", &["customer.erased"]),
        ("/actions", &kept),
        ("/actions?format=csv", &kept),
    ] {
        let page = desk.html(path).await;
        assert_says(&page, said, &[]);
        assert_says(
            &page.to_lowercase(),
            &[],
            &["example.com", "amber", "mdr:theirs"],
        );
    }
    for path in ["/customers?q=", "/customer?id="] {
        assert_says(
            &desk.read(&format!("{path}{ID}")).await,
            &["was erased on"],
            &[],
        );
    }
    rig.advance(31 * DAY);
    rig.apply_retention().await;
    assert_eq!(rig.sql("SELECT customer_id FROM actions").await, [""; 4]);
}

#[tokio::test]
async fn actions_are_found_by_kind_customer_person_and_day() {
    let rig = Rig::start("").await;
    rig.grant("a", Value::Null).await.ok();
    rig.advance(2 * DAY);
    let today = rig.clock.now().to_utc().date_naive();
    rig.call("PUT /v1/customers/b/grants/pro")
        .token(HELPDESK)
        .json(&json!({ "reason": "r" }))
        .await
        .ok();
    rig.admin("DELETE /v1/customers/a/grants/pro").await.ok();
    for (query, expected) in [
        ("action=grant".to_owned(), "b a"),
        ("action=grant&customer_id=a".into(), "a"),
        ("service=helpdesk".into(), "b"),
        (
            format!("action=grant&start_date={today}&end_date={today}"),
            "b",
        ),
        (format!("end_date={}", today.pred_opt().unwrap()), "a"),
    ] {
        let list = rig.admin(&format!("GET /v1/actions?{query}")).await.body;
        let ids: Vec<_> = list["actions"]
            .as_array()
            .unwrap()
            .iter()
            .map(|it| it["customer_id"].as_str().unwrap())
            .collect();
        assert_eq!(ids.join(" "), expected, "{query}");
    }
    rig.admin("GET /v1/actions?action=gift")
        .await
        .assert_problem("400 invalid_request", "give_claim");
}

#[tokio::test]
async fn an_export_has_their_unspent_order_and_nobody_elses_id() {
    let rig = Rig::start("consumables.products = ['9NSIMGEM0001']").await;
    let order = rig
        .microsoft
        .control("POST accounts/active/orders", json!({ "quantity": 5 }))
        .await;
    for id in ["the-holder", "a"] {
        rig.link_account(id, "active").await.ok();
    }
    let export = page(&rig, &cookie(&rig).await, "/export?id=a").await;
    assert_says(
        &export.text,
        &["claimed", order["order_id"].as_str().unwrap()],
        &["the-holder"],
    );
    assert_says(
        export.header("content-disposition"),
        &["customer-a-20"],
        &[],
    );
}

#[tokio::test]
async fn an_export_names_no_sharer_and_no_member_of_staff_and_says_what_it_would_lack() {
    let rig = Rig::start("consumables.products = ['9NSIMGEM0001']").await;
    for id in ["the-holder", "the-cousin", "a"] {
        rig.link_account(id, "active").await.ok();
    }
    let reason = json!({ "reason": "the-cousin shares a PC, says kim@studio.example" });
    for grant in ["pro", "pro/web"] {
        rig.admin(&format!("PUT /v1/customers/a/grants/{grant}"))
            .json(&reason)
            .await
            .ok();
    }
    let desk = Desk::at(&rig).await;
    assert_says(
        &desk.html("/export?id=a").await,
        &["shares a PC"],
        &["the-cousin", "kim@"],
    );

    rig.microsoft.fail().await;
    assert_says(
        &desk.read("/export?id=a").await,
        &["would lack those"],
        &["shares a PC"],
    );
    assert_says(
        &desk.html("/export?id=a&partial=true").await,
        &["\"unspent\": null"],
        &[],
    );
}

#[tokio::test]
async fn a_sharers_damaged_row_keeps_no_player_from_their_export() {
    let rig = Rig::start("").await;
    for id in ["the-cousin", "a"] {
        rig.link_account(id, "active").await.ok();
    }
    let reason = json!({ "reason": "the-cousin shares a PC" });
    let grant = rig.admin("PUT /v1/customers/a/grants/pro").json(&reason);
    grant.await.ok();
    rig.sql("UPDATE customers SET stored_state = sealed_keys WHERE id = 'the-cousin'")
        .await;

    let export = rig.admin("GET /v1/customers/a/export").await;
    assert_eq!(
        export.ok()["grants"]["pro"]["reason"],
        "[name left out] shares a PC"
    );
    assert_says(&export.text, &[], &["the-cousin"]);
}

use super::*;

const EXTEND: &str = "verb=extend&id=a&target=mdr:1&days=7";

async fn period_end(rig: &Rig) -> crate::domain::time::Time {
    serde_json::from_value(rig.read("a", "pro?refresh=true").await.body["period_end"].clone())
        .unwrap()
}

#[tokio::test]
async fn a_purchase_that_support_gives_stays_until_its_holder_is_idle_and_takes_nothing_else_along()
{
    let rig = Rig::start("").await;
    for id in ["sibling", "cousin", "payer"] {
        rig.link_account(id, "active").await.ok();
    }
    rig.advance(10 * DAY);
    rig.link_account("sibling", "active").await.ok();
    let desk = Desk::at(&rig).await;
    assert_says(
        &desk.read("/customer?id=payer").await,
        &["Most likely cause", "Give them this purchase"],
        &[],
    );
    let purchase = rig.read("sibling", "pro").await.body["purchase_id"]
        .as_str()
        .unwrap()
        .to_owned();
    let give = format!("verb=give-claim&id=payer&target={purchase}");
    assert_says(
        &desk.read(&format!("/action?{give}")).await,
        &["shortens the access of sibling", "no access (claimed)"],
        &["cousin", "dlc"],
    );
    assert_says(
        &desk.act(&give, "receipt,+moved+from+sibling").await,
        &[
            "✓ Gave a purchase just now",
            "pro: access until",
            "has lost it",
        ],
        &[],
    );
    assert_says(
        &desk.html("/export?id=payer").await,
        &["moved from"],
        &["sibling"],
    );
    assert_says(
        &desk.read("/customer?id=sibling").await,
        &["Support moved it away", "Took away a purchase"],
        &[],
    );

    for days in [0, 6] {
        rig.advance(days * DAY);
        for id in ["sibling", "cousin"] {
            assert_eq!(
                rig.link_account(id, "active").await.gist_of("pro"),
                "no claimed"
            );
        }
    }
    assert_eq!(rig.read("sibling", "dlc").await.gist(), "yes active");
    rig.advance(2 * DAY);
    assert_eq!(
        rig.link_account("cousin", "active").await.gist_of("pro"),
        "yes active"
    );

    let give = async |id: &str, purchase: &str| {
        rig.call(&format!("PUT /v1/customers/{id}/claims/{purchase}"))
            .token(HELPDESK)
            .await
    };
    assert_eq!(
        give("payer", &purchase.to_uppercase()).await.gist_of("pro"),
        "yes active"
    );
    assert_eq!(rig.pro("cousin").await, "no claimed");
    assert_eq!(
        [
            give("payer", "mdr:other").await.gist(),
            give("nobody", &purchase).await.gist()
        ],
        ["404 not_found", "404 unknown_customer"]
    );
}

#[tokio::test]
async fn a_double_click_extends_once_and_a_second_extension_is_warned_of() {
    let rig = Rig::start("").await;
    rig.link_subscriber("a", json!({ "id": "mdr:1" }))
        .await
        .ok();
    let before = period_end(&rig).await;
    rig.microsoft
        .faults(json!([{ "api": "change", "delay_ms": 500 }]))
        .await;
    let desk = Desk::at(&rig).await;
    assert_says(
        &desk.read(&format!("/action?{EXTEND}")).await,
        &["The paid period ends on"],
        &["This was done", "shortens"],
    );

    let form = format!("{}&reason=outage", desk.prepare(EXTEND).await);
    let (one, other) = tokio::join!(desk.send("/action", &form), desk.send("/action", &form));
    for page in [one, other, desk.send("/action", &form).await] {
        assert_says(
            &page,
            &["✓ Extended just now, by support. The paid period ends on"],
            &["! "],
        );
    }
    assert_eq!(period_end(&rig).await, before + 7 * DAY);

    assert_says(
        &desk.read(&format!("/action?{EXTEND}")).await,
        &["This was done just now, by support."],
        &[],
    );
    assert_says(
        &desk.act(EXTEND, "again").await,
        &["Yes, do this a second time"],
        &["✓"],
    );
    assert_eq!(period_end(&rig).await, before + 7 * DAY);
    desk.act(&format!("{EXTEND}&again=true"), "again").await;
    assert_eq!(period_end(&rig).await, before + 14 * DAY);
}

#[tokio::test]
async fn a_lost_answer_a_refusal_and_a_past_day_are_told_in_supports_words() {
    let rig = Rig::start("").await;
    rig.link_subscriber("a", json!({ "id": "mdr:1" }))
        .await
        .ok();
    let desk = Desk::at(&rig).await;
    let apis_words = ["Idempotency", "refresh=true", ": expected", "✓"];
    rig.microsoft
        .faults(json!([{ "api": "change", "status": 400 }]))
        .await;
    assert_says(
        &desk.act(EXTEND, "r").await,
        &["! This was refused", "Go back"],
        &apis_words,
    );
    rig.microsoft
        .faults(json!([{ "api": "change", "status": 504, "after_effect": true }]))
        .await;
    assert_says(
        &desk.act(EXTEND, "r").await,
        &["may or may not have happened. The paid period ends on"],
        &apis_words,
    );

    let past = desk
        .read("/action?verb=grant&id=a&target=pro&until=2020-01-01")
        .await;
    assert_says(&past, &["That day is past", "Go back"], &apis_words);
    assert_says(
        &desk.act("verb=grant&id=a&target=pro", "").await,
        &["Please check the reason"],
        &apis_words,
    );
    assert_says(
        &desk.act("verb=remove-grant&id=a&target=pro", "r").await,
        &["Nothing was changed"],
        &apis_words,
    );
    assert_says(&desk.read("/customer?id=a&did=made-up").await, &[], &["✓"]);
}

#[tokio::test]
async fn a_grant_that_shortens_access_or_looks_like_a_gamertag_warns_first() {
    let rig = Rig::start("").await;
    rig.grant("a", Value::Null).await.ok();
    rig.label("a", "Shadow99").await.ok();
    let desk = Desk::at(&rig).await;
    for fields in ["verb=grant&until=2999-01-01", "verb=remove-grant"] {
        let preview = desk
            .read(&format!("/action?{fields}&id=a&target=pro"))
            .await;
        assert_says(
            &preview,
            &[
                "in place of access with no end",
                "This shortens the access of a",
            ],
            &[],
        );
    }
    assert_says(
        &desk
            .read("/action?verb=create&id=shadow99&target=pro")
            .await,
        &["finds a customer already: a (Shadow99)"],
        &[],
    );
    for (q, status) in [
        ("Shadow9", 200),
        ("Shadow99%231234", 200),
        ("shadow99", 303),
    ] {
        let found = page(&rig, &desk.cookie, &format!("/customers?q={q}")).await;
        assert!(
            found.status == status && (status == 303 || found.text.contains("Shadow99</bdi>")),
            "{q}"
        );
    }
}

#[tokio::test]
async fn a_refresh_says_whether_the_store_has_answered() {
    let rig = Rig::start("").await;
    rig.link_account("a", "active").await.ok();
    let desk = Desk::at(&rig).await;
    rig.advance(10 * SECOND);
    assert_says(
        &desk.send("/refresh", "id=a").await,
        &["✓ The Store answered just now"],
        &[],
    );
    rig.microsoft.fail().await;
    rig.advance(10 * SECOND);
    assert_says(
        &desk.send("/refresh", "id=a").await,
        &["! The Store did not answer"],
        &["✓"],
    );
}

#[tokio::test]
async fn one_delivery_is_resent_despite_a_pause_and_that_is_recorded() {
    let receiver = Endpoint::start(429);
    let rig = Rig::start(&crate::tests::webhooks::settings("billing", &receiver)).await;
    for id in ["a", "b"] {
        rig.grant(id, Value::Null).await.ok();
    }
    rig.deliver().await;
    let desk = Desk::at(&rig).await;
    assert_says(
        &desk.read("/webhook?name=billing").await,
        &["2 failed deliveries", "entitlement.changed a"],
        &[],
    );

    receiver.answer(204, "");
    let event = rig.feed().await[1]["id"].as_str().unwrap().to_owned();
    let after = desk
        .act(&format!("verb=resend&id=billing&target={event}"), "mended")
        .await;
    assert_says(
        &after,
        &["✓ Resent", "1 delivery to billing", "1 failed delivery"],
        &[],
    );
    for (target, warnings) in [(event.as_str(), 1), ("", 0)] {
        let preview = format!("/action?verb=resend&id=billing&target={target}");
        assert_eq!(
            desk.read(&preview).await.matches("This was done").count(),
            warnings
        );
    }
    rig.deliver().await;
    assert!(receiver.count() == 3 && receiver.received.lock()[2].body.contains(&event));
    assert_says(
        &desk.read("/actions?action=resend").await,
        &["Resent 1 to billing", "mended"],
        &["Granted a"],
    );
}

#[tokio::test]
async fn a_form_that_has_been_overtaken_does_nothing_and_says_so() {
    let rig = Rig::start("").await;
    rig.link_account("a", "none").await.ok();
    let desk = Desk::at(&rig).await;
    let grant = async |rest: &str| {
        format!(
            "{}&reason=r",
            desk.prepare(&format!("verb=grant&id=a&target={rest}"))
                .await
        )
    };
    let (short, long) = (
        grant("pro&until=2998-01-02").await,
        grant("pro&until=2999-12-31").await,
    );
    assert_says(
        &desk.send("/action", &long).await,
        &["✓ Granted", "2999"],
        &[],
    );
    let not_done = "This has not been done, since something changed";
    assert_says(
        &desk.send("/action", &short).await,
        &[
            not_done,
            "This shortens the access of a",
            "This was done just now",
        ],
        &["✓"],
    );
    assert_eq!(
        rig.view("a").await["grants"]["pro"]["until"],
        "2999-12-31T23:59:59Z"
    );
    assert_says(
        &desk.read("/action?verb=grant&id=a&target=dlc").await,
        &["access with no end"],
        &["This was done"],
    );

    rig.advance(MINUTE);
    desk.act("verb=remove-grant&id=a&target=pro", "r").await;
    assert_says(
        &desk.send("/action", &long).await,
        &["may no longer hold"],
        &["✓"],
    );
    assert_eq!(rig.pro("a").await, "no none");

    let create = format!(
        "{}&reason=r",
        desk.prepare("verb=create&id=new&target=pro").await
    );
    assert_says(&desk.send("/action", &create).await, &["✓ Granted"], &[]);
    desk.act("verb=erase&id=new", "r").await;
    assert_says(&desk.send("/action", &create).await, &[not_done], &["✓"]);
    assert_eq!(rig.pro("new").await, "404 unknown_customer");
}

#[tokio::test]
async fn a_purchase_is_not_taken_from_someone_whom_the_preview_did_not_name() {
    let rig = Rig::start("").await;
    for id in ["first", "payer", "third"] {
        rig.link_subscriber(id, json!({ "id": "mdr:1" })).await.ok();
    }
    let desk = Desk::at(&rig).await;
    let give = format!(
        "{}&reason=r",
        desk.prepare("verb=give-claim&id=payer&target=mdr:1").await
    );
    rig.admin("PUT /v1/customers/third/claims/mdr:1").await.ok();
    assert_says(
        &desk.send("/action", &give).await,
        &["has not been done", "shortens the access of third"],
        &[],
    );
    assert_eq!(rig.pro("third").await, "yes active");
}

#[tokio::test]
async fn an_old_form_does_not_call_a_player_erased_or_an_account_removed_who_has_linked_since() {
    let rig = Rig::start("").await;
    let desk = Desk::at(&rig).await;
    for verb in ["erase", "remove-account"] {
        rig.link_account("a", "active").await.ok();
        let account = rig.view("a").await["accounts"][0]["account_id"].take();
        let fields = format!("verb={verb}&id=a&target={}", account.as_str().unwrap());
        let form = format!("{}&reason=r", desk.prepare(&fields).await);
        assert_says(&desk.send("/action", &form).await, &["✓"], &[]);
        rig.advance(MINUTE);
        rig.link_account("a", "active").await.ok();
        assert_says(
            &desk.send("/action", &form).await,
            &["has not been done again"],
            &["✓"],
        );
        assert_eq!(rig.pro("a").await, "yes active");
    }
}

#[tokio::test]
async fn a_preview_does_not_give_an_unknown_effect_as_none() {
    let rig = Rig::start("").await;
    rig.link_subscriber("a", json!({ "id": "mdr:1" }))
        .await
        .ok();
    rig.microsoft.fail().await;
    for wait in [HOUR, 4 * DAY] {
        rig.advance(wait);
        rig.pro("a").await;
    }
    let desk = Desk::at(&rig).await;
    let refund = desk.read("/action?verb=refund&id=a&target=mdr:1").await;
    let said = [
        "pro: the effect is not known",
        "This may shorten the access of a",
    ];
    assert_says(&refund, &said, &["stays as it is"]);
    let grant = desk.read("/action?verb=grant&id=a&target=pro").await;
    assert_says(&grant, &["access with no end"], &["shorten"]);

    rig.microsoft
        .faults(json!([{ "api": "change", "status": 429 }]))
        .await;
    assert_says(
        &desk.act(EXTEND, "r").await,
        &["! ", "Nothing was changed"],
        &[],
    );
}

#[tokio::test]
async fn a_purchase_that_will_not_stay_and_an_erased_id_are_warned_of() {
    let rig = Rig::start("sharing.transfer_after = '0s'").await;
    for id in ["payer", "sibling"] {
        rig.link_subscriber(id, json!({ "id": "mdr:1" })).await.ok();
    }
    let desk = Desk::at(&rig).await;
    let give = desk
        .read("/action?verb=give-claim&id=payer&target=mdr:1")
        .await;
    assert_says(&give, &["It will not stay"], &[]);
    desk.act("verb=erase&id=sibling", "r").await;
    let create = desk.read("/action?verb=create&id=sibling&target=pro").await;
    assert_says(&create, &["was erased"], &[]);
}

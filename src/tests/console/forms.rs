//! What was typed stays, and what is shown belongs to the page.

use super::*;

fn link_of(page: &str, label: &str) -> String {
    let (before, _) = page.split_once(&format!("\">{label}")).unwrap();
    before
        .rsplit_once("href=\"/console")
        .unwrap()
        .1
        .replace("&amp;", "&")
}

#[tokio::test]
async fn going_back_and_a_refusal_keep_what_was_typed() {
    let rig = Rig::start("").await;
    rig.link_subscriber("a", json!({ "id": "mdr:1" }))
        .await
        .ok();
    let desk = Desk::at(&rig).await;
    for (fields, kept) in [
        (
            "verb=create&id=new&target=pro&until=2099-01-31",
            &["value=\"pro\" selected", "value=\"2099-01-31\""][..],
        ),
        (
            "verb=grant&id=a&target=dlc&until=2001-01-31",
            &["<details open>", "value=\"2001-01-31\""],
        ),
        (
            "verb=extend&id=a&target=mdr:1&days=45",
            &["<details open>", "value=\"45\""],
        ),
        ("verb=merge&id=a&target=mistyped", &["value=\"mistyped\""]),
    ] {
        let preview = desk.html(&format!("/action?{fields}")).await;
        assert_says(&desk.html(&link_of(&preview, "Go back")).await, kept, &[]);
    }

    let long = "x".repeat(1001);
    let fields = desk
        .prepare("verb=grant&id=a&target=dlc&until=2099-01-31")
        .await;
    let refused = submit(
        &rig,
        &desk.cookie,
        "/action",
        &format!("{fields}&reason={long}"),
    )
    .await;
    assert_says(
        &refused.text,
        &["1,000 characters", &long, "value=\"2099-01-31\""],
        &[],
    );
}

#[tokio::test]
async fn a_form_that_is_sent_after_the_session_has_ended_comes_back_with_its_reason() {
    let rig = Rig::start("").await;
    let lapsed = rig
        .call("POST /console/action?id=a&verb=erase")
        .body("reason=ticket+7&clear_reasons=true")
        .await;
    assert_says(
        &lapsed.text,
        &[
            "value=\"/console/action?id=a&amp;verb=erase&amp;reason=ticket+7&amp;clear_reasons=true\"",
        ],
        &[],
    );
}

#[tokio::test]
async fn an_extension_is_told_without_a_renewal_that_came_after_its_preview() {
    let rig = Rig::start("").await;
    let paid_until =
        |day| json!({ "id": "mdr:1", "expirationTime": format!("2099-{day}T00:00:00Z") });
    rig.link_subscriber("a", paid_until("01-01")).await.ok();
    let desk = Desk::at(&rig).await;
    let fields = desk.prepare("verb=extend&id=a&target=mdr:1&days=7").await;
    rig.microsoft.subscriber("a", paid_until("01-31")).await;
    let page = desk.send("/action", &format!("{fields}&reason=r")).await;
    assert_says(
        &page,
        &["ends on 7 Feb 2099, 00:00 UTC, in place of 31 Jan 2099"],
        &[],
    );

    rig.grant("b", Value::Null).await.ok();
    let (_, key) = fields.split_once("key=").unwrap();
    assert_says(
        &desk.read(&format!("/customer?id=b&did={key}")).await,
        &[],
        &["Extended"],
    );
}

#[tokio::test]
async fn the_admin_sees_the_reasons_that_an_erasure_leaves_and_can_clear_them() {
    let rig = Rig::start("").await;
    let desk = Desk::at(&rig).await;
    for (id, tick) in [("kept", ""), ("cleared", "&clear_reasons=true")] {
        desk.act(
            &format!("verb=create&id={id}&target=pro"),
            &format!("for+OldTag-{id}x"),
        )
        .await;
        rig.label(id, "NewTag").await.ok();
        let erase = format!("verb=erase&id={id}{tick}");
        assert_says(
            &desk.read(&format!("/action?{erase}")).await,
            &["These reasons stay", "for OldTag"],
            &[],
        );
        desk.act(&erase, "asked").await;
    }
    assert_says(
        &desk.read("/actions").await,
        &["OldTag-keptx"],
        &["OldTag-clearedx"],
    );
}

#[tokio::test]
async fn actions_are_found_by_the_start_of_a_name_in_any_case_and_by_a_pasted_id() {
    let rig = Rig::start("").await;
    for id in ["player-1", "player-2"] {
        rig.grant(id, Value::Null).await.ok();
    }
    rig.label("player-2", "Amber Otter").await.ok();
    let desk = Desk::at(&rig).await;
    for (query, said, unsaid) in [
        ("service=SUPP", "player-1: Granted", "Which one"),
        (
            "customer_id=player%E2%80%8B-1%E2%80%8B",
            "player-1: Granted",
            "player-2",
        ),
        ("customer_id=PLAYER-2", "player-2: Granted", "player-1"),
        ("customer_id=amber", "player-2: Granted", "player-1"),
        (
            "customer_id=play",
            "Which one?player-1player-2",
            "None was found",
        ),
    ] {
        assert_says(
            &desk.read(&format!("/actions?{query}")).await,
            &[said],
            &[unsaid],
        );
    }
    assert_eq!(rig.find("q=%E2%80%8Bplayer-1").await, ["player-1"]);
}

#[tokio::test]
async fn spends_do_not_push_supports_actions_off_a_customers_page() {
    let rig = Rig::start("").await;
    rig.grant("a", Value::Null).await.ok();
    let spends = "WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 150)
                  INSERT INTO actions (id, customer_id, created_at, service, action, detail, outcome)
                  SELECT 's' || i, 'a', (SELECT max(created_at) FROM actions) + i, 'game', 'consume', '1', 'done' FROM n";
    rig.sql(spends).await;
    assert_says(
        &Desk::at(&rig).await.read("/customer?id=a").await,
        &[" UTCGranted pro"],
        &[],
    );
}

use super::*;

async fn check(rig: &Rig, times: usize) {
    for _ in 0..times {
        let keys = rig.microsoft.keys("active").await;
        rig.call("POST /v1/check/pro").json(&keys).await;
    }
}

#[tokio::test]
async fn payers_trials_and_grants_are_counted_apart_and_a_grant_hides_no_failed_payment() {
    let rig = Rig::start("").await;
    for account in ["active", "in_grace", "on_hold", "trial", "expired"] {
        rig.link_account(account, account).await.ok();
    }
    for id in ["in_grace", "on_hold", "reviewer"] {
        rig.grant(id, Value::Null).await.ok();
    }
    let desk = Desk::at(&rig).await;
    assert_says(
        &desk.read("").await,
        &["pro2 paying1 on trial3 with a grant1 in grace1 on hold1 expired"],
        &["3 active"],
    );
    for (status, expected) in [
        ("paying", &["active", "in_grace"][..]),
        ("trial", &["trial"]),
        ("in_grace", &["in_grace"]),
        ("on_hold", &["on_hold"]),
    ] {
        for entitlement in ["pro", ""] {
            let mut found = rig
                .find(&format!("entitlement={entitlement}&status={status}"))
                .await;
            found.sort();
            assert_eq!(found, expected);
        }
    }
    rig.microsoft
        .control("POST accounts/on_hold/subscription/recover", json!({}))
        .await;
    rig.advance(HOUR);
    rig.pro("on_hold").await;
    assert_says(
        &desk.read("").await,
        &["pro3 paying1 on trial3 with a grant1 in grace1 expired"],
        &[],
    );
}

#[tokio::test]
async fn every_kind_of_outage_raises_the_alarm_with_its_remedy_until_a_check_works() {
    for (fault, remedy) in [
        (
            json!({ "api": "recurrences", "status": 401 }),
            "still linked in Partner Center",
        ),
        (
            json!({ "api": "recurrences", "status": 403 }),
            "still linked in Partner Center",
        ),
        (
            json!({ "api": "recurrences", "status": 404 }),
            "proxy or firewall",
        ),
        (
            json!({ "api": "recurrences", "status": 429 }),
            "limiting the requests",
        ),
        (
            json!({ "api": "recurrences", "body": "<html>" }),
            "proxy or firewall",
        ),
        (
            json!({ "api": "recurrences", "status": 503 }),
            "The Store is down",
        ),
        (
            json!({ "api": "entra", "status": 503 }),
            "gives the service no token",
        ),
    ] {
        let rig = Rig::start("").await;
        check(&rig, 1).await;
        rig.microsoft.faults(json!([fault])).await;
        rig.advance(2 * HOUR);
        check(&rig, 3).await;
        let desk = Desk::at(&rig).await;
        assert_says(
            &desk.read("").await,
            &[
                "! Subscriptions: 3 requests",
                remedy,
                "Known payers stay in until about",
            ],
            &[],
        );
        rig.advance(65 * SECOND);
        check(&rig, 1).await;
        assert_says(&desk.read("").await, &["! Subscriptions: 4 requests"], &[]);

        rig.microsoft.recover().await;
        rig.advance(155 * SECOND);
        assert_says(
            &desk.read("").await,
            &["Subscriptions Not known", "Press Check now"],
            &["! "],
        );
        assert_says(
            &desk.send("/check", "").await,
            &["Subscriptions Working", "Making keys Working"],
            &["! ", "in a row"],
        );
    }
}

#[tokio::test]
async fn failures_between_successes_show_and_so_does_an_outage_that_nobody_has_met() {
    let rig = Rig::start("").await;
    let desk = Desk::at(&rig).await;
    rig.link_account("payer", "trial").await.ok();
    for _ in 0..3 {
        rig.microsoft
            .faults(json!([{ "api": "recurrences", "status": 404, "times": 1 }]))
            .await;
        check(&rig, 2).await;
    }
    assert_says(
        &desk.read("").await,
        &["3 of the last 7 requests failed"],
        &[],
    );
    rig.advance(HOUR);
    rig.microsoft.fail().await;
    assert_says(
        &desk.send("/check", "").await,
        &["Subscriptions Last request failed"],
        &[],
    );
}

#[tokio::test]
async fn a_wrong_secret_for_analytics_is_about_analytics_alone() {
    let rig = Rig::start(
        "analytics = { application_id = 'app', client_id = 'other', client_secret = 'wrong' }",
    )
    .await;
    let desk = Desk::at(&rig).await;
    assert_says(
        &desk.read("/analytics").await,
        &["analytics.client_id", "Players are not affected"],
        &[],
    );
    assert_says(
        &desk.read("").await,
        &["Analytics: 1 request", "Players are not affected"],
        &["! "],
    );
}

#[tokio::test]
async fn a_check_asks_entra_despite_a_cached_token_and_failing_changes_show() {
    let rig = Rig::start("").await;
    rig.link_subscriber("a", json!({ "id": "mdr:1" }))
        .await
        .ok();
    let desk = Desk::at(&rig).await;
    assert_says(
        &desk.send("/check", "").await,
        &["Making keys Working"],
        &[],
    );
    rig.microsoft
        .faults(json!([{ "api": "entra", "status": 503 }]))
        .await;
    assert_says(
        &desk.send("/check", "").await,
        &["Making keys Last request failed", "Subscriptions Working"],
        &[],
    );
    rig.microsoft
        .faults(json!([{ "api": "change", "status": 502 }]))
        .await;
    for _ in 0..3 {
        rig.admin("POST /v1/customers/a/subscriptions/mdr:1/cancel")
            .await;
    }
    assert_says(
        &desk.read("").await,
        &["! Spending and changes: 3 requests"],
        &[],
    );
    rig.advance(SECOND);
    assert_says(
        &desk.send("/check", "").await,
        &[
            "Spending and changes Not known",
            "Spending and changes: not checked",
            "Making keys Working",
        ],
        &["! "],
    );
}

#[tokio::test]
async fn players_who_are_turned_away_while_microsoft_answers_raise_the_alarm() {
    for (line, keys, said) in [
        (
            "POST /v1/check/pro",
            json!({ "keys": ["junk"] }),
            "one for its developers",
        ),
        (
            "PUT /v1/customers/a/keys",
            Value::Null,
            "Their sign-in is not accepted",
        ),
    ] {
        let rig = Rig::start("").await;
        let desk = Desk::at(&rig).await;
        check(&rig, 1).await;
        assert_says(&desk.read("").await, &["Launches Working"], &["! "]);
        for _ in 0..10 {
            assert_says(&desk.read("").await, &[], &["! "]);
            rig.call(line).json(&keys).await;
        }
        assert_says(
            &desk.read("").await,
            &["! Launches: 10 checks or links", said],
            &[],
        );
        rig.advance(3 * MINUTE);
        assert_says(&desk.read("").await, &["Launches Not known", said], &["! "]);
        check(&rig, 1).await;
        assert_says(&desk.read("").await, &["Launches Working"], &[said]);
    }
}

#[tokio::test]
async fn one_players_trouble_is_no_outage_and_a_check_looks_past_it() {
    let rig = Rig::start("").await;
    for id in ["a", "b"] {
        rig.link_subscriber(id, json!({ "id": id })).await.ok();
    }
    let keys = rig.microsoft.subscriber("c", json!({})).await;
    let desk = Desk::at(&rig).await;
    let failing = |account| json!({ "api": "recurrences", "account": account, "status": 404 });
    rig.microsoft
        .faults(json!([failing("a"), failing("c")]))
        .await;
    for _ in 0..4 {
        rig.check("pro", &keys).await;
    }
    let said = ["4 requests in a row", "may be only their account"];
    assert_says(&desk.read("").await, &said, &["! "]);
    assert_says(
        &desk.send("/check", "").await,
        &["Subscriptions Working"],
        &["in a row"],
    );

    rig.microsoft
        .faults(json!([{ "api": "recurrences", "status": 401 }]))
        .await;
    let said = [
        "Subscriptions Last request failed",
        "still linked in Partner Center",
    ];
    assert_says(&desk.send("/check", "").await, &said, &[]);
    assert_says(
        &desk.send("/check", "").await,
        &["! Subscriptions: 4 requests"],
        &[],
    );
}

#[tokio::test]
async fn a_check_notices_a_store_that_lists_nothing_and_its_return() {
    for (payers, said) in [
        (1, "Subscriptions In doubt"),
        (3, "! Subscriptions: The Store lists nothing"),
    ] {
        let rig = Rig::start("").await;
        for number in 0..payers {
            let id = format!("p{number}");
            rig.link_subscriber(&id, json!({ "id": id })).await.ok();
        }
        let desk = Desk::at(&rig).await;
        rig.microsoft
            .faults(json!([{ "api": "recurrences", "body": { "items": [] } }]))
            .await;
        assert_says(
            &desk.send("/check", "").await,
            &[said, "Partner Center"],
            &[],
        );
        rig.microsoft.recover().await;
        assert_says(
            &desk.send("/check", "").await,
            &["Subscriptions Working"],
            &["Partner Center"],
        );
    }
}

#[tokio::test]
async fn a_check_finds_the_payer_behind_many_grants_or_says_that_it_asked_nothing() {
    let rig = Rig::start("guests.enabled = false").await;
    for number in 0..40 {
        rig.grant(&format!("a{number}"), Value::Null).await.ok();
    }
    let desk = Desk::at(&rig).await;
    check(&rig, 1).await;
    rig.advance(SECOND);
    let said = [
        "Subscriptions: not checked, since no customer",
        "Subscriptions Not known now",
    ];
    assert_says(
        &desk.send("/check", "").await,
        &said,
        &["Subscriptions Working"],
    );

    rig.link_account("payer", "active").await.ok();
    rig.microsoft.fail().await;
    assert_says(
        &desk.send("/check", "").await,
        &["Subscriptions Last request failed"],
        &["Subscriptions: not checked"],
    );
    rig.microsoft.recover().await;
    assert_says(
        &desk.send("/check", "").await,
        &["Subscriptions Working"],
        &[],
    );
    rig.advance(HOUR);
    assert_says(
        &desk.read("").await,
        &["Launches Not known now", "includes those in grace"],
        &["Working"],
    );
}

#[tokio::test]
async fn a_count_from_before_a_crowd_came_is_not_shown() {
    let rig = Rig::start("").await;
    rig.app.parts.directory.count().await.unwrap();
    let grants =
        (0..2001).map(async |number| rig.grant(&format!("c{number}"), Value::Null).await.status);
    let statuses =
        futures_util::StreamExt::buffer_unordered(futures_util::stream::iter(grants), 20);
    assert!(futures_util::StreamExt::all(statuses, async |status| status == 200).await);
    assert_says(
        &Desk::at(&rig).await.read("").await,
        &["They are being counted"],
        &["0 customers, counted"],
    );
}

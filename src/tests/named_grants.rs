//! Grants from other billing systems, beside each other and beside the Store.

use super::*;

impl Rig {
    async fn put_named(&self, name: &str, mut body: Value) -> Reply {
        body["reason"] = json!("web");
        self.admin(&format!("PUT /v1/customers/a/grants/pro/{name}"))
            .json(&body)
            .await
    }

    async fn delete_named(&self, name: &str, body: Value) -> Reply {
        self.admin(&format!("DELETE /v1/customers/a/grants/pro/{name}"))
            .json(&body)
            .await
    }

    async fn fields(&self, names: &[&str]) -> Value {
        let verdict = self.read("a", "pro").await;
        names
            .iter()
            .map(|&name| verdict.ok()[name].clone())
            .collect()
    }
}

#[tokio::test]
async fn grants_stand_beside_each_other_and_the_longest_decides() {
    let rig = Rig::start("").await;
    let (week, year) = (
        json!(rig.clock.now() + 7 * DAY),
        json!(rig.clock.now() + 365 * DAY),
    );
    let renews_on = json!(rig.clock.now() + 362 * DAY);
    rig.put_named(
        "stripe",
        json!({ "until": year, "period_end": renews_on, "will_renew": true }),
    )
    .await
    .ok();
    rig.grant("a", week.clone()).await.ok();
    let shown = [
        "entitled_until",
        "period_end",
        "will_renew",
        "grant_name",
        "source",
    ];
    assert_eq!(
        rig.fields(&shown).await,
        json!([year, renews_on, true, "stripe", "grant"])
    );
    assert_eq!(rig.find("granted=true").await, ["a"]);

    rig.put_named("lifetime", json!({ "until": null }))
        .await
        .ok();
    rig.delete_named("stripe", json!({})).await.ok();
    assert_eq!(
        rig.fields(&shown).await,
        json!([null, null, false, "lifetime", "grant"])
    );
    rig.delete_named("lifetime", json!({})).await.ok();
    assert_eq!(
        rig.fields(&shown).await,
        json!([week, week, false, null, "grant"])
    );
    let told: Vec<_> = rig
        .feed()
        .await
        .iter()
        .map(|it| it["data"]["verdict"]["grant_name"].clone())
        .collect();
    assert_eq!(json!(told), json!(["stripe", "lifetime", null]));
}

#[tokio::test]
async fn notices_in_any_order_leave_what_the_latest_says() {
    let mut rig = Rig::start("").await;
    let year = json!(rig.clock.now() + 365 * DAY);
    let past = json!(rig.clock.now() - DAY);
    for (last, expected) in [
        (Some(&past), "no expired"),
        (None, "no none"),
        (Some(&Value::Null), "yes active"),
    ] {
        for order in [[1, 2, 3], [3, 2, 1], [2, 3, 1], [3, 1, 3]] {
            // An erasure would be remembered, so each order starts from nothing.
            rig = Rig::start("").await;
            for version in order {
                match [Some(&year), None, last][version - 1] {
                    Some(until) => rig
                        .put_named("stripe", json!({ "until": until, "version": version }))
                        .await
                        .ok(),
                    None => rig
                        .delete_named("stripe", json!({ "version": version }))
                        .await
                        .ok(),
                };
            }
            // If an ending comes first, no notice ever makes them a customer.
            let is_unknown = expected.starts_with("no") && order[0] > 1;
            let expected = if is_unknown {
                "404 unknown_customer"
            } else {
                expected
            };
            assert_eq!(rig.pro("a").await, expected, "{order:?}");
        }
    }
    // The repeat and the older one were not recorded. A change without a version keeps the stored one.
    assert_eq!(rig.view("a").await["actions"].as_array().unwrap().len(), 1);
    rig.delete_named("stripe", json!({})).await.ok();
    rig.put_named("stripe", json!({ "until": year, "version": 2 }))
        .await
        .ok();
    assert_eq!(rig.pro("a").await, "no none");
}

#[tokio::test]
async fn a_version_outlives_an_erasure_and_a_damaged_row() {
    for (deletes_first, erases) in [(true, true), (false, true), (true, false)] {
        let rig = Rig::start("").await;
        let late_notice = json!({ "until": null, "version": 1 });
        rig.put_named("stripe", late_notice.clone()).await.ok();
        if deletes_first {
            rig.delete_named("stripe", json!({ "version": 2 }))
                .await
                .ok();
        }
        match erases {
            true => _ = rig.erase("a").await.ok(),
            false => rig.damage("a").await,
        }
        rig.advance(400 * DAY);
        rig.apply_retention().await;
        rig.put_named("stripe", late_notice).await.ok();
        let expected = if erases {
            "404 unknown_customer"
        } else {
            "no none"
        };
        assert_eq!(rig.pro("a").await, expected);
        rig.put_named("stripe", json!({ "until": null, "version": 3 }))
            .await
            .ok();
        assert_eq!(rig.pro("a").await, "yes active");
    }
}

#[tokio::test]
async fn a_deletion_leaves_someone_unknown_as_they_are() {
    let rig = Rig::start("").await;
    rig.delete_named("stripe", json!({ "version": 2 }))
        .await
        .ok();
    assert_eq!(rig.pro("a").await, "404 unknown_customer");
    assert_eq!(rig.sql("SELECT customer_id FROM actions").await, [""; 0]);
}

#[tokio::test]
async fn a_new_end_is_announced_though_all_else_stays() {
    let rig = Rig::start("").await;
    let now = rig.clock.now().whole_seconds();
    let ends = [now + 2 * DAY, now + 30 * DAY, now + 3 * DAY];
    for until in ends {
        rig.put_named("stripe", json!({ "until": until, "period_end": now + DAY }))
            .await
            .ok();
    }
    let feed = rig.feed().await;
    let told = feed
        .iter()
        .map(|it| it["data"]["verdict"]["entitled_until"].clone());
    assert_eq!(Value::from_iter(told), json!(ends));
}

#[tokio::test]
async fn the_end_of_a_named_grant_is_announced_without_a_read() {
    let rig = Rig::start("").await;
    rig.put_named(
        "stripe",
        json!({ "until": rig.clock.now() + DAY, "will_renew": true }),
    )
    .await
    .ok();
    rig.live_through(2 * DAY).await;
    assert_eq!(rig.events().await, ["a pro active", "a pro expired"]);
    assert_eq!(
        rig.fields(&["grant_name", "will_renew"]).await,
        json!(["stripe", false])
    );
    assert_eq!(rig.find("granted=true").await, [""; 0]);
}

#[tokio::test]
async fn a_failed_payment_shows_and_is_announced_behind_a_longer_grant() {
    let rig = Rig::start("").await;
    rig.put_named("press", json!({ "until": null })).await.ok();
    for (state, has_issue) in [("Active", false), ("InDunning", true), ("Active", false)] {
        rig.link_subscriber("a", json!({ "recurrenceState": state }))
            .await
            .ok();
        assert_eq!(
            rig.fields(&["status", "billing_issue"]).await,
            json!(["active", has_issue])
        );
        assert_eq!(
            rig.feed().await.pop().unwrap()["data"]["verdict"]["billing_issue"],
            has_issue
        );
        let page = console::page(&rig, &console::cookie(&rig).await, "/customer?id=a")
            .await
            .text;
        assert!(page.contains("under the name press"));
        assert_eq!(page.contains("has a failed payment"), has_issue);
        let list = rig.admin("GET /v1/customers?format=csv").await.text;
        assert!(
            list.trim_end().ends_with(if has_issue {
                "pro/press,pro,"
            } else {
                "pro/press,,"
            }),
            "{list}"
        );
    }
    assert_eq!(rig.events().await.len(), 3);
    let on_hold = rig.check("pro", &rig.microsoft.keys("on_hold").await).await;
    assert_eq!(on_hold.ok()["billing_issue"], true);
}

#[tokio::test]
async fn a_customer_has_twenty_names_and_one_that_is_over_makes_room() {
    let rig = Rig::start("").await;
    for number in 0..20 {
        rig.put_named(&format!("n{number}"), json!({ "until": null }))
            .await
            .ok();
    }
    let one_more = async || rig.put_named("more", json!({ "until": null })).await;

    one_more()
        .await
        .assert_problem("400 invalid_request", "20 names");
    rig.put_named("n1", json!({ "until": rig.clock.now() + 99 * DAY }))
        .await
        .ok();
    rig.delete_named("n0", json!({ "version": 1 })).await.ok();
    one_more().await.ok();
    assert_eq!(
        rig.view("a").await["named_grants"]
            .as_array()
            .unwrap()
            .len(),
        20
    );
    for name in ["a%20b", "a.b", &"x".repeat(65)] {
        rig.put_named(name, json!({}))
            .await
            .assert_problem("400 invalid_request", "name:");
    }
}

#[tokio::test]
async fn the_grant_scope_allows_named_grants_and_reads_and_nothing_of_supports() {
    let token = "billing-token-billing-token-billing";
    let rig = Rig::start(&format!(
        "auth.services.billing = {{ token = '{token}', scopes = ['grant'] }}"
    ))
    .await;
    let body = json!({ "reason": "web" });
    for (line, caller, status) in [
        ("PUT /v1/customers/a/grants/pro/stripe", token, 200),
        ("GET /v1/customers/a/entitlements", token, 200),
        ("DELETE /v1/customers/a/grants/pro/stripe", token, 204),
        ("PUT /v1/customers/a/grants/por/stripe", token, 404),
        ("PUT /v1/customers/a/grants/pro", token, 403),
        ("DELETE /v1/customers/a/grants/pro", token, 403),
        ("GET /v1/customers/a", token, 403),
        ("DELETE /v1/customers/a/claims", token, 403),
        ("PUT /v1/customers/a/grants/pro/stripe", HELPDESK, 200),
        ("PUT /v1/customers/a/grants/pro/stripe", WRITER, 403),
        ("PUT /v1/customers/a/grants/pro/stripe", READER, 403),
    ] {
        assert_eq!(
            rig.call(line).token(caller).json(&body).await.status,
            status,
            "{line}"
        );
    }
}

#[tokio::test]
async fn a_deletion_wins_a_tie_and_an_ending_brings_back_nobody_who_was_erased() {
    let rig = Rig::start("").await;
    let active = json!({ "until": null, "version": 5 });
    rig.put_named("stripe", active.clone()).await.ok();
    let in_the_query = rig.delete_named("stripe?version=3", json!({})).await;
    assert_eq!(
        [in_the_query.gist(), rig.pro("a").await],
        ["400 invalid_request", "yes active"]
    );
    rig.delete_named("stripe", json!({ "version": 5 }))
        .await
        .ok();
    assert_eq!(
        rig.put_named("stripe", active).await.gist_of("pro"),
        "no none"
    );
    let endless = rig
        .put_named("stripe", json!({ "period_end": rig.clock.now() }))
        .await;
    endless.assert_problem("400 invalid_request", "until:");

    rig.admin("DELETE /v1/customers/a").await.ok();
    rig.delete_named("stripe", json!({ "version": 6 }))
        .await
        .ok();
    rig.put_named("stripe", json!({ "until": rig.clock.now() - DAY }))
        .await
        .ok();
    assert_eq!(rig.pro("a").await, "404 unknown_customer");
}

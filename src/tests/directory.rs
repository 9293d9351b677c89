use super::*;

impl Rig {
    /// The ids in a list, through all its pages.
    pub async fn find(&self, query: &str) -> Vec<String> {
        let mut ids = Vec::new();
        let mut after = String::new();
        loop {
            let page = self
                .admin(&format!("GET /v1/customers?limit=2&after={after}&{query}"))
                .await;
            let customers = page.ok()["customers"].as_array().unwrap();
            ids.extend(
                customers
                    .iter()
                    .map(|it| it["customer_id"].as_str().unwrap().to_owned()),
            );
            match page.body["next"].as_str() {
                Some(next) => after = next.to_owned(),
                None => return ids,
            }
        }
    }

    pub async fn label(&self, id: &str, label: &str) -> Reply {
        let request = self
            .call(&format!("PUT /v1/customers/{id}/label"))
            .token(WRITER);
        request.json(&json!({ "label": label })).await
    }
}

#[tokio::test]
async fn a_search_takes_the_start_of_an_id_or_label_or_a_whole_purchase_in_any_case() {
    let rig = Rig::start("").await;
    for id in ["Anna", "ann_1", "annx1", "50%25", "505"] {
        rig.grant(id, Value::Null).await.ok();
    }
    rig.link_subscriber("z", json!({ "id": "mdr:0:AbC" }))
        .await
        .ok();
    let owner = json!({ "products": [{ "transactionId": "Order-77" }] });
    rig.link("y", &rig.microsoft.account("y", owner).await)
        .await
        .ok();
    rig.label("z", "Änne Straße").await.ok();
    rig.label("Anna", "Annie").await.ok();

    for (q, expected) in [
        ("ANN", &["ann_1", "Anna", "annx1"][..]),
        ("ann_", &["ann_1"]),
        ("50%25", &["50%"]),
        ("%25", &[]),
        ("%20äNNE%20STRASSE", &["z"]),
        ("MDR:0:abc", &["z"]),
        ("mdr:0", &[]),
        ("ORDER-77", &["y"]),
    ] {
        assert_eq!(rig.find(&format!("q={q}")).await, expected, "{q}");
    }
}

#[tokio::test]
async fn a_label_is_replaced_whole_makes_no_customer_and_is_erased_with_theirs() {
    let rig = Rig::start("").await;
    assert_eq!(rig.label("a", "First").await.gist(), "404 unknown_customer");
    rig.grant("a", Value::Null).await.ok();
    rig.label("a", "First").await.ok();
    rig.label("a", "Second").await.ok();
    rig.label("a", "two\nlines")
        .await
        .assert_problem("400 invalid_request", "label");
    assert_eq!(
        [
            rig.find("q=first").await.len(),
            rig.find("q=second").await.len()
        ],
        [0, 1]
    );
    assert_eq!(
        rig.admin("GET /v1/customers/a/export")
            .await
            .text
            .matches("Second")
            .count(),
        1
    );
    rig.admin("DELETE /v1/customers/a").await.ok();
    assert_eq!(rig.sql("SELECT letter FROM terms").await, [""; 0]);
}

#[tokio::test]
async fn lists_follow_the_announced_verdicts_and_the_grants() {
    let rig = Rig::start("").await;
    for account in ["active", "trial", "on_hold", "none"] {
        rig.link_account(account, account).await.ok();
    }
    rig.grant("press", json!(rig.clock.now() + HOUR)).await.ok();
    assert_eq!(
        rig.find("entitlement=pro&status=active").await,
        ["active", "press", "trial"]
    );
    assert_eq!(rig.find("entitlement=pro&status=none").await, ["none"]);
    assert_eq!(rig.find("entitlement=dlc").await, ["active"]);
    assert_eq!(rig.find("status=on_hold").await, ["on_hold"]);
    assert_eq!(rig.find("granted=True").await, ["press"]);
    rig.live_through(2 * HOUR).await;
    assert_eq!(rig.find("granted=true").await, [""; 0]);

    for (query, named) in [
        ("status=paid", "on_hold"),
        ("after=x", "after"),
        ("limit=0", "limit"),
    ] {
        rig.admin(&format!("GET /v1/customers?{query}"))
            .await
            .assert_problem("400 invalid_request", named);
    }
}

#[tokio::test]
async fn in_a_list_as_csv_text_stays_text() {
    let rig = Rig::start("").await;
    rig.grant("007", Value::Null).await.ok();
    rig.label("007", "=1+1,\"x\"").await.ok();
    let text = rig.admin("GET /v1/customers?format=csv").await.text;
    assert!(
        text.lines()
            .nth(1)
            .unwrap()
            .starts_with(r#"'007,"'=1+1,""x""","#),
        "{text}"
    );
}

#[tokio::test]
async fn actions_are_listed_across_customers_with_the_newest_first() {
    let rig = Rig::start("").await;
    for id in ["a", "b"] {
        rig.grant(id, Value::Null).await.ok();
        rig.advance(SECOND);
    }
    let first = rig.admin("GET /v1/actions?limit=1").await.body;
    let action = &first["actions"][0];
    assert_eq!(
        [
            &action["customer_id"],
            &action["service"],
            &action["reason"]
        ],
        ["b", "support", "test"]
    );
    let rest = rig
        .admin(&format!(
            "GET /v1/actions?after={}",
            first["next"].as_str().unwrap()
        ))
        .await
        .body;
    assert_eq!(
        [&rest["actions"][0]["customer_id"], &rest["next"]],
        [&json!("a"), &Value::Null]
    );
    assert_eq!(
        rig.admin("GET /v1/actions?service=backend").await.ok()["actions"],
        json!([])
    );
}

#[tokio::test]
async fn a_list_over_several_statuses_has_each_customer_once_and_in_order() {
    let rig = Rig::start("").await;
    let accounts = [
        "trial", "in_grace", "none", "active", "expired", "owner", "on_hold",
    ];
    for (id, account) in ["a", "B", "c", "D", "e", "F", "g"]
        .into_iter()
        .zip(accounts)
    {
        rig.link_account(id, account).await.ok();
    }
    for (filter, others) in [("entitlement=pro", "cF"), ("status=active", "Bceg")] {
        let mut expected = rig.find("").await;
        expected.retain(|id| !others.contains(id.as_str()));
        let (mut found, mut after) = (Vec::new(), json!(""));
        while let Some(cursor) = after.as_str() {
            let page = rig
                .admin(&format!(
                    "GET /v1/customers?{filter}&limit=2&after={cursor}"
                ))
                .await
                .body;
            let customers = page["customers"].as_array().unwrap().iter();
            found.extend(customers.map(|it| it["customer_id"].clone()));
            after = page["next"].clone();
        }
        assert_eq!(found, expected);
    }
}

#[tokio::test]
async fn the_job_counts_when_that_is_due_and_not_again_at_once() {
    let rig = Rig::start("").await;
    let progress = async || {
        rig.sql("SELECT coalesce(progress, '') FROM sweeps WHERE name = 'tally'")
            .await
    };
    let mut seen = vec![progress().await];
    for (id, wait) in [("a", SECOND), ("b", SECOND), ("c", DAY)] {
        rig.grant(id, Value::Null).await.ok();
        rig.advance(wait);
        rig.app.parts.directory.count().await.unwrap();
        seen.push(progress().await);
    }
    let has_counted: Vec<_> = seen.windows(2).map(|pair| pair[0] != pair[1]).collect();
    assert_eq!(has_counted, [true, false, true]);
}

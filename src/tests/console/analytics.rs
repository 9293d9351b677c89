use super::*;

#[tokio::test]
async fn the_analytics_page_adds_up_neither_currencies_nor_days_of_active_counts() {
    let rig = Rig::start("analytics.application_id = 'app'").await;
    let row = |days_ago: u32, currency, active| {
        let date = (rig.clock.now() - days_ago * DAY).to_utc().date_naive();
        json!({ "applicationId": "app", "date": date, "currencyCode": currency, "grossSalesBeforeTax": 10.5, "goodStandingActiveCount": active, "newCount": 1 })
    };
    rig.microsoft
        .control(
            "PUT analytics",
            json!([row(2, "USD", 5000), row(1, "USD", 1000), row(1, "EUR", 234)]),
        )
        .await;
    let text = page(&rig, &cookie(&rig).await, "/analytics").await.text;
    for tile in [
        "1,234</strong><span class=\"muted\">active",
        "3</strong><span class=\"muted\">new",
        ">21 USD<",
        ">11 EUR<",
    ] {
        assert!(text.contains(tile), "no {tile} in {text}");
    }
}

#[tokio::test]
async fn a_past_quarter_comes_by_month_and_market_and_what_is_missing_is_marked() {
    let rig = Rig::start("analytics.application_id = 'app'").await;
    let days = "2025-01-01"
        .parse::<chrono::NaiveDate>()
        .unwrap()
        .iter_days()
        .take(90);
    let mut rows = Vec::new();
    for date in days {
        for (market, active) in [("DE", 1000), ("US", 5000)] {
            rows.push(json!({ "applicationId": "app", "date": date, "market": market, "totalActiveCount": active, "totalChurnCount": 2, "newCount": 1 }));
        }
    }
    // The larger market's last day.
    rows.pop();
    rig.microsoft.control("PUT analytics", json!(rows)).await;
    let desk = Desk::at(&rig).await;
    let quarter = "/analytics?start_date=2025-01-01&end_date=2025-03-31&period=month";
    let said = [
        "6,000active on 30 Mar",
        "358lost in 90 days",
        "Not broken down 6,000",
        "faintly: 1 month.",
    ];
    assert_says(&desk.read(quarter).await, &said, &[]);
    assert_says(
        &desk.read(&format!("{quarter}&market=DE")).await,
        &["1,000active on 31 Mar"],
        &["faintly"],
    );

    assert_says(
        &desk
            .html("/analytics?start_date=2025-03-31&end_date=2025-03-31&format=csv")
            .await,
        &["2025-03-31,incomplete,1000"],
        &["03-30"],
    );

    assert_says(
        &desk
            .read("/analytics?start_date=2025-03-31&end_date=2025-03-31")
            .await,
        &["1,000active on 31 Mar, which is incomplete"],
        &[],
    );

    let csv = desk
        .html(&format!("{quarter}&split=market&format=csv"))
        .await;
    let lines: Vec<_> = csv.lines().collect();
    assert_eq!(
        lines[..2],
        [
            "period,market,figures,active,new,renewed,lost",
            "2025-01-01,DE,complete,1000,31,0,62"
        ]
    );
    assert_eq!(lines[6..], ["2025-03-01,US,incomplete,5000,30,0,60"]);
    let weeks = desk
        .html("/analytics?start_date=2025-01-01&end_date=2025-01-12&period=week&format=csv")
        .await;
    assert_says(
        &weeks,
        &[
            "2024-12-30,incomplete,6000,10,",
            "2025-01-06,complete,6000,14,",
        ],
        &[],
    );
    assert_says(
        &desk
            .read("/analytics?start_date=2025-02-01&end_date=2025-01-01")
            .await,
        &["! The first day", "Split the rows by"],
        &[],
    );
}

#[tokio::test]
async fn a_range_with_too_many_rows_is_added_up_by_microsoft() {
    let rig = Rig::start("analytics.application_id = 'app'").await;
    let row = |market, active| json!({ "applicationId": "app", "date": "2025-01-31", "market": market, "totalActiveCount": active });
    rig.microsoft
        .control("PUT analytics", json!([row("DE", 1000), row("US", 5000)]))
        .await;
    let desk = Desk::at(&rig).await;
    let by_market = "too many rows to fetch by market";
    for (filter, said, unsaid) in [
        ("", "6,000active", "1,000active"),
        ("&market=DE", "1,000active", by_market),
    ] {
        let too_many = json!({ "Value": [row("DE", 1)], "TotalCount": 60_000 });
        rig.microsoft
            .faults(json!([{ "api": "analytics", "body": too_many, "times": 1 }]))
            .await;
        let page = desk
            .read(&format!(
                "/analytics?start_date=2025-01-01&end_date=2025-12-31{filter}"
            ))
            .await;
        assert_says(&page, &[said], &[unsaid, "! "]);
        assert_eq!(page.contains(by_market), filter.is_empty());
    }
    assert_says(&desk.read("").await, &["Analytics Working"], &[]);
}

#[tokio::test]
async fn a_markets_row_is_the_same_split_or_filtered_though_another_markets_rows_stop() {
    let rig = Rig::start("analytics.application_id = 'app'").await;
    let mut rows = Vec::new();
    for day in 1..=31 {
        let row = |market, active| json!({ "applicationId": "app", "date": format!("2025-12-{day:02}"), "market": market, "totalActiveCount": active });
        rows.push(row("DE", 1000 + day));
        rows.extend((day <= 24).then(|| row("LI", 1)));
    }
    rig.microsoft.control("PUT analytics", json!(rows)).await;
    let desk = Desk::at(&rig).await;
    let december = "/analytics?start_date=2025-12-01&end_date=2025-12-31&period=month";
    for (view, row) in [
        ("split=market", "2025-12-01,DE,complete,1031,"),
        ("market=DE", "2025-12-01,complete,1031,"),
    ] {
        assert_says(
            &desk.html(&format!("{december}&{view}&format=csv")).await,
            &[row],
            &[],
        );
    }
    let in_order = "2025-12-01DEcomplete1,0310002025-12-01LIincomplete";
    assert_says(
        &desk.read(&format!("{december}&split=market")).await,
        &[in_order],
        &[],
    );

    let too_many = json!({ "Value": [rows[0]], "TotalCount": 60_000 });
    rig.microsoft
        .faults(json!([{ "api": "analytics", "body": too_many }]))
        .await;
    let year = desk
        .read("/analytics?start_date=2025-01-01&end_date=2025-12-31&split=market")
        .await;
    assert_says(&year, &["Choose fewer days or one market"], &["doctor"]);
}

use super::*;
use crate::simulator::APPLICATION_ID;

async fn report(rig: &Rig, query: &str) -> Reply {
    let since = (rig.clock.now() - 200 * DAY).to_utc().date_naive();
    rig.admin(&format!(
        "GET /v1/analytics/subscriptions?application_id={APPLICATION_ID}&start_date={since}&{query}"
    ))
    .await
}

#[tokio::test]
async fn all_pages_are_merged_and_cached_and_top_and_skip_apply_to_the_whole() {
    let rig = Rig::start("").await;
    let all = report(&rig, "").await.ok()["rows"]
        .as_array()
        .unwrap()
        .clone();
    assert_eq!(all.len(), 180);
    assert_eq!(
        report(&rig, "skip=95&top=10").await.ok()["rows"],
        json!(all[95..105])
    );
    assert_eq!(report(&rig, "skip=999").await.ok()["rows"], json!([]));
    assert_eq!(rig.microsoft.calls("analytics").await, 2);
    rig.advance(11 * MINUTE);
    report(&rig, "").await.ok();
    assert_eq!(rig.microsoft.calls("analytics").await, 4);
}

#[tokio::test]
async fn filters_groups_and_orders_are_written_in_snake_case() {
    let rig = Rig::start("").await;
    let query = "filter=market eq 'DE' and device_type ne 'sku_id'&groupby=sku_id&orderby=date desc&aggregation_level=month";
    let rows = report(&rig, query).await.ok()["rows"].clone();
    assert_eq!(
        [
            &rows[0]["currency_code"],
            &rows[0]["sku_id"],
            &rows[0]["market"]
        ],
        [&json!("EUR"), &json!("0024"), &Value::Null]
    );
    assert!(rows[0]["date"].as_str() > rows[1]["date"].as_str());
    for (query, named) in [
        ("groupby=colour", "groupby"),
        ("end_date=2000-01-01", "end_date"),
        ("filter=x", "filter"),
        ("format=xls", "format"),
    ] {
        report(&rig, query)
            .await
            .assert_problem("400 invalid_request", named);
    }
    for (query, hint) in [
        ("end_date=2000-01-01", "today if left out"),
        ("start_date=12/01/2026", "2027-01-31"),
    ] {
        let line = format!("GET /v1/analytics/subscriptions?application_id=a&{query}");
        rig.admin(&line)
            .await
            .assert_problem("400 invalid_request", hint);
    }
}

#[tokio::test]
async fn in_csv_text_stays_text_numbers_stay_numbers_and_missing_fields_are_empty() {
    let rig = Rig::start("").await;
    let row = json!({
        "date": "2027-01-31", "applicationName": "=SUM(A1),\"é\"", "skuId": "0024", "market": " @x",
        "grossSalesBeforeTax": -4.99, "newCount": 2,
    });
    rig.microsoft
        .faults(json!([{ "api": "analytics", "body": { "Value": [row], "TotalCount": 1 } }]))
        .await;
    let reply = report(&rig, "format=csv").await;
    let lines: Vec<_> = reply.text.lines().collect();
    assert!(lines[0].contains("date,application_id,application_name,"));
    assert_eq!(
        lines[1],
        "2027-01-31,,\"'=SUM(A1),\"\"é\"\"\",,,'0024,' @x,,,-4.99,2,,,,,,,,,,,,,"
    );
}

#[tokio::test]
async fn a_link_is_never_followed_and_a_short_report_is_an_error() {
    let rig = Rig::start("").await;
    let elsewhere = Endpoint::start(200);
    let first =
        json!({ "Value": [{ "newCount": 1 }], "TotalCount": 2, "@nextLink": elsewhere.url });
    let pages = json!([{ "api": "analytics", "body": first, "times": 1 }, { "api": "analytics", "body": { "Value": [], "TotalCount": 2 } }]);
    rig.microsoft.faults(pages).await;
    report(&rig, "")
        .await
        .assert_problem("502 store_reply_invalid", "TotalCount");
    assert_eq!(elsewhere.count(), 0);
}

#[tokio::test]
async fn a_429_is_obeyed_for_every_report() {
    let rig = Rig::start("").await;
    let body = json!({ "statusCode": 429, "message": "Rate limit is exceeded. Try again in 120 seconds." });
    rig.microsoft
        .faults(json!([{ "api": "analytics", "status": 429, "body": body, "times": 1 }]))
        .await;
    assert_eq!(report(&rig, "").await.header("retry-after"), "120");
    rig.advance(MINUTE);
    assert_eq!(
        (
            report(&rig, "groupby=market").await.status,
            rig.microsoft.calls("analytics").await
        ),
        (503, 1)
    );
    rig.advance(MINUTE);
    report(&rig, "").await.ok();
}

#[tokio::test]
async fn analytics_can_have_an_entra_app_of_its_own() {
    let rig = Rig::start("analytics = { client_id = 'unknown-app', client_secret = 'x' }").await;
    assert_eq!(report(&rig, "").await.gist(), "503 store_unavailable");
    assert_eq!(
        rig.check("pro", &rig.microsoft.keys("active").await)
            .await
            .gist(),
        "yes active"
    );
}

#[tokio::test]
async fn a_report_that_outlasts_its_request_and_is_throttled_on_the_way_is_fetched_once_and_whole()
{
    let rig = Rig::start("analytics.deadline = '1s'\ncache.max_memory_mb = 1").await;
    let row = |number| json!({ "applicationId": APPLICATION_ID, "date": rig.clock.now().to_utc().date_naive(), "market": format!("{number:04}") });
    rig.microsoft
        .control("PUT analytics", (0..4000).map(row).collect())
        .await;
    let throttled = json!({ "api": "analytics", "skip": 7, "times": 1, "status": 429, "headers": { "retry-after": "2" } });
    rig.microsoft.faults(json!([throttled])).await;

    report(&rig, "")
        .await
        .assert_problem("503 store_unavailable", "still being fetched");
    let has_last_row = async || report(&rig, "skip=3999").await.body["rows"][0]["market"] == "3999";
    eventually("it is collected", has_last_row).await;
    assert_eq!(rig.microsoft.calls("analytics").await, 41);
}

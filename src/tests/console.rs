//! What a browser cannot be made to try. `tests/system` drives the pages themselves.

use super::*;

async fn sign_in(rig: &Rig, token: &str) -> Reply {
    rig.call("POST /console/sign-in")
        .body(format!("token={token}"))
        .await
}

pub async fn cookie(rig: &Rig) -> String {
    sign_in(rig, ADMIN)
        .await
        .header("set-cookie")
        .split(';')
        .next()
        .unwrap()
        .to_owned()
}

pub async fn page(rig: &Rig, cookie: &str, path: &str) -> Reply {
    rig.call(&format!("GET /console{path}"))
        .header("cookie", cookie)
        .await
}

#[tokio::test]
async fn only_support_or_an_admin_signs_in_and_the_session_works_on_every_replica_until_it_ends() {
    let rig = Rig::start("").await;
    rig.grant("a", Value::Null).await.ok();
    assert_eq!(
        [
            sign_in(&rig, WRITER).await.status,
            sign_in(&rig, "guess").await.status
        ],
        [401; 2]
    );
    let set = sign_in(&rig, ADMIN).await.header("set-cookie").to_owned();
    assert!(set.contains("HttpOnly; SameSite=Strict") && !set.contains(ADMIN));

    let cookie = cookie(&rig).await;
    let shown = page(&rig.world.replica("").await, &cookie, "/customer?id=a").await;
    assert!(
        shown.status == 200
            && shown
                .header("content-security-policy")
                .starts_with("default-src 'none'")
    );
    assert_eq!(
        page(
            &rig,
            &cookie.replace("support.1", "support.9"),
            "/customer?id=a"
        )
        .await
        .status,
        401
    );
    let rotated = rig
        .world
        .replica(&format!("auth.services.support.token = '{ADMIN}2'"))
        .await;
    assert_eq!(page(&rotated, &cookie, "/customer?id=a").await.status, 401);
    rig.advance(9 * HOUR);
    assert_eq!(page(&rig, &cookie, "/customer?id=a").await.status, 401);
}

#[tokio::test]
async fn a_form_from_another_site_or_session_does_nothing() {
    let rig = Rig::start("").await;
    rig.grant("a", Value::Null).await.ok();
    let csrf = async |cookie: &str| {
        let text = page(&rig, cookie, "").await.text;
        text.split("name=\"csrf\" value=\"")
            .nth(1)
            .unwrap()
            .split('"')
            .next()
            .unwrap()
            .to_owned()
    };
    let mine = cookie(&rig).await;
    let theirs = cookie(&rig).await;
    for (token, site, status) in [
        (String::new(), "same-origin", 403),
        (csrf(&theirs).await, "same-origin", 403),
        (csrf(&mine).await, "cross-site", 403),
        (csrf(&mine).await, "same-origin", 303),
    ] {
        assert_eq!(rig.pro("a").await, "yes active");
        let request = rig
            .call("POST /console/action")
            .header("cookie", &mine)
            .header("sec-fetch-site", site);
        assert_eq!(
            request
                .body(format!("csrf={token}&id=a&verb=erase&confirmation=1"))
                .await
                .status,
            status
        );
    }
    assert_eq!(rig.pro("a").await, "404 unknown_customer");
}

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
async fn the_console_can_be_switched_off() {
    let rig = Rig::start("console.enabled = false").await;
    assert_eq!(
        [
            rig.call("GET /console").await.gist(),
            sign_in(&rig, ADMIN).await.gist()
        ],
        ["404 not_found"; 2]
    );
}

async fn submit(rig: &Rig, cookie: &str, path: &str, fields: &str) -> Reply {
    let text = page(rig, cookie, "").await.text;
    let (_, rest) = text.split_once("name=\"csrf\" value=\"").unwrap();
    let (csrf, _) = rest.split_once('"').unwrap();
    rig.call(&format!("POST /console{path}"))
        .header("cookie", cookie)
        .body(format!("csrf={csrf}&{fields}"))
        .await
}

#[tokio::test]
async fn support_grants_and_frees_claims_but_changes_nothing_in_the_store_and_erases_nobody() {
    let rig = Rig::start("").await;
    rig.link_subscriber("a", json!({ "id": "mdr:1" }))
        .await
        .ok();
    let signed_in = sign_in(&rig, HELPDESK).await;
    let (cookie, _) = signed_in.header("set-cookie").split_once(';').unwrap();
    for (fields, status) in [
        ("id=a&verb=grant&target=dlc&reason=sorry", 303),
        ("id=mistyped&verb=grant&target=dlc&reason=sorry", 404),
        ("id=a&verb=free-claims", 400),
        ("id=a&verb=free-claims&reason=asked", 303),
        ("id=a&verb=cancel&target=mdr:1", 403),
        ("id=a&verb=refund&target=mdr:1", 403),
        ("id=a&verb=extend&target=mdr:1&days=1", 403),
        ("id=a&verb=erase", 403),
    ] {
        let reply = submit(&rig, cookie, "/action", &format!("confirmation=1&{fields}")).await;
        assert_eq!(reply.status, status, "{fields}");
    }
    assert_eq!(rig.find("").await, ["a"]);
}

#[tokio::test]
async fn signing_out_ends_a_copied_cookie_on_every_replica() {
    let rig = Rig::start("").await;
    let other = rig.world.replica("").await;
    let cookie = cookie(&rig).await;
    assert_eq!(page(&other, &cookie, "/actions").await.status, 200);
    submit(&rig, &cookie, "/sign-out", "").await;
    assert_eq!(page(&other, &cookie, "/actions").await.status, 401);
}

#[tokio::test]
async fn signing_in_returns_to_the_page_that_was_asked_for_but_never_to_another_site() {
    let rig = Rig::start("").await;
    for (next, location) in [
        ("/console/customer?id=a", "/console/customer?id=a"),
        ("//other.example/console/", "/console"),
        ("/console/..//other.example", "/console"),
    ] {
        assert_eq!(
            sign_in(&rig, &format!("{ADMIN}&next={next}"))
                .await
                .header("location"),
            location
        );
    }
}

//! The console over HTTP, with a clock that moves. `tests/system` drives it in a browser.

mod actions;
mod analytics;
mod diagnosis;
mod erasure;
mod forms;
mod other_ids;
mod overview;
mod several_sources;
mod staff;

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
    assert!(set.contains("HttpOnly; SameSite=Lax") && !set.contains(ADMIN));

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
    let key = key_of_preview(&rig, &mine, "id=a&verb=erase").await;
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
                .body(format!(
                    "csrf={token}&id=a&verb=erase&key={key}&reason=asked"
                ))
                .await
                .status,
            status
        );
    }
    assert_eq!(rig.pro("a").await, "404 unknown_customer");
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
async fn support_grants_and_gives_claims_but_changes_nothing_in_the_store_and_erases_nobody() {
    let rig = Rig::start("").await;
    rig.link_subscriber("a", json!({ "id": "mdr:1" }))
        .await
        .ok();
    let signed_in = sign_in(&rig, HELPDESK).await;
    let (cookie, _) = signed_in.header("set-cookie").split_once(';').unwrap();
    for (fields, status) in [
        ("id=a&verb=grant&target=dlc&reason=sorry", 303),
        ("id=mistyped&verb=grant&target=dlc&reason=sorry", 404),
        ("id=a&verb=give-claim&target=mdr:1", 400),
        ("id=a&verb=give-claim&target=mdr:1&reason=asked", 303),
        ("id=a&verb=cancel&target=mdr:1", 403),
        ("id=a&verb=refund&target=mdr:1", 403),
        ("id=a&verb=extend&target=mdr:1&days=1", 403),
        ("id=a&verb=erase", 403),
    ] {
        let key = key_of_preview(&rig, cookie, fields).await;
        let reply = submit(&rig, cookie, "/action", &format!("key={key}&{fields}")).await;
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

fn key_in(preview: &str) -> &str {
    let rest = preview.split_once("name=\"key\" value=\"");
    rest.map_or("none", |(_, rest)| rest.split('"').next().unwrap())
}

async fn key_of_preview(rig: &Rig, cookie: &str, fields: &str) -> String {
    key_in(&page(rig, cookie, &format!("/action?{fields}")).await.text).to_owned()
}

/// An admin at the console.
struct Desk<'a> {
    rig: &'a Rig,
    cookie: String,
}

impl<'a> Desk<'a> {
    async fn at(rig: &'a Rig) -> Self {
        Self {
            cookie: cookie(rig).await,
            rig,
        }
    }

    async fn html(&self, path: &str) -> String {
        page(self.rig, &self.cookie, path).await.text
    }

    async fn read(&self, path: &str) -> String {
        words_of(&self.html(path).await)
    }

    /// The fields that the preview's form sends.
    async fn prepare(&self, fields: &str) -> String {
        format!(
            "{fields}&key={}",
            key_of_preview(self.rig, &self.cookie, fields).await
        )
    }

    /// Gives the page that follows.
    async fn send(&self, path: &str, fields: &str) -> String {
        let reply = submit(self.rig, &self.cookie, path, fields).await;
        match reply.header("location").strip_prefix("/console") {
            Some(next) => self.read(next).await,
            None => words_of(&reply.text),
        }
    }

    async fn act(&self, fields: &str, reason: &str) -> String {
        self.send(
            "/action",
            &format!("{}&reason={reason}", self.prepare(fields).await),
        )
        .await
    }
}

/// Without markup, but for `!` before an alarm and `✓` before good news.
fn words_of(html: &str) -> String {
    let marked = html
        .replace("<p class=\"banner bad\"", "! <p")
        .replace("<p class=\"banner good\"", "✓ <p");
    let parts = marked
        .split('<')
        .map(|part| part.split_once('>').map_or(part, |(_, text)| text));
    parts.collect()
}

#[track_caller]
fn assert_says(page: &str, said: &[&str], unsaid: &[&str]) {
    for words in said {
        assert!(page.contains(words), "no {words:?} in {page}");
    }
    for words in unsaid {
        assert!(!page.contains(words), "{words:?} in {page}");
    }
}

#[tokio::test]
async fn a_mistyped_address_gets_a_page_and_a_second_sign_in_keeps_the_session() {
    let rig = Rig::start("").await;
    rig.grant("a", Value::Null).await.ok();
    let desk = Desk::at(&rig).await;
    for path in [
        "/custmers",
        "/sign-out",
        "/a/b",
        "/actions?start_date=soon",
        "/action?verb=x",
        "/action",
        "/action?verb=grant&id=a&target=gold",
    ] {
        assert_says(
            &desk.read(path).await,
            &[
                "! ",
                if path.ends_with("gold") {
                    "Go back"
                } else {
                    "To the overview"
                },
            ],
            &["request_id", ": expected", "`"],
        );
    }
    let again = rig
        .call("POST /console/sign-in")
        .header("cookie", &desk.cookie);
    let again = again.body(format!("token={ADMIN}")).await;
    assert_eq!((again.status, again.header("set-cookie")), (303, ""));
}

#[tokio::test]
async fn a_list_has_its_total_and_leads_back() {
    let rig = Rig::start("").await;
    for number in 100..205 {
        rig.grant(&format!("c{number}"), Value::Null).await.ok();
    }
    let desk = Desk::at(&rig).await;
    let mut page = desk.html("/customers?entitlement=pro&granted=true").await;
    for (label, first, number) in [
        ("Next", "c150", 2),
        ("Next", "c200", 3),
        ("Previous", "c150", 2),
        ("Previous", "c100", 1),
    ] {
        let (before, _) = page.split_once(&format!("\">{label} page")).unwrap();
        let (_, link) = before.rsplit_once("href=\"/console").unwrap();
        page = desk.html(&link.replace("&amp;", "&")).await;
        assert_says(
            &words_of(&page),
            &[&format!("105 customers{first}"), &format!("Page {number}")],
            &[],
        );
    }
}

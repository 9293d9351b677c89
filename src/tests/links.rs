use super::*;
use crate::domain::customer::LinkedKey;

#[tokio::test]
async fn a_failed_link_links_nothing_and_leaves_what_was_there() {
    let rig = Rig::start("").await;
    rig.link_account("a", "active").await.ok();
    let before = rig.view("a").await["keys"].clone();
    for (status, expected) in [
        (500, "503 store_unavailable"),
        (400, "502 store_reply_invalid"),
    ] {
        rig.microsoft
            .faults(json!([{ "api": "collections", "status": status }]))
            .await;
        assert_eq!(rig.link_account("a", "trial").await.gist(), expected);
        assert_eq!(rig.link_account("b", "trial").await.gist(), expected);
    }
    assert_eq!(
        (rig.view("a").await["keys"].clone(), rig.pro("b").await),
        (before, "502 store_reply_invalid".into())
    );
}

#[tokio::test]
async fn a_link_needs_an_acceptance_from_the_last_five_seconds() {
    let rig = Rig::start("").await;
    let keys = rig.microsoft.keys("active").await;
    rig.call("POST /v1/check").json(&keys).await.ok();
    rig.microsoft
        .control("DELETE accounts/active/keys", json!({}))
        .await;
    rig.advance(6 * SECOND);
    assert_eq!(rig.link("a", &keys).await.gist(), "422 key_rejected");
}

#[tokio::test]
async fn a_kind_of_key_that_was_never_linked_is_an_empty_source() {
    let rig = Rig::start("").await;
    let keys = rig.microsoft.keys("active").await;
    assert_eq!(
        rig.link("a", &json!({ "keys": [keys["keys"][0]] }))
            .await
            .gist_of("dlc"),
        "no none"
    );
}

#[tokio::test]
async fn another_store_account_on_the_pc_takes_nothing_away() {
    let rig = Rig::start("").await;
    let purchase_keys = async || {
        rig.view("a").await["keys"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|key| key["kind"] == "purchase")
            .count()
    };
    for (account, kept) in [
        ("none", 1),
        ("in_grace", 1),
        ("in_grace", 1),
        ("none", 2),
        ("on_hold", 2),
        ("trial", 3),
    ] {
        rig.link_account("a", account).await.ok();
        assert_eq!(purchase_keys().await, kept, "after {account}");
    }
    // The key that grants nothing goes first, though it is not the oldest.
    assert_eq!(
        rig.link_account("a", "none").await.gist_of("pro"),
        "yes active"
    );
    assert_eq!(
        rig.link_account("b", "on_hold").await.gist_of("pro"),
        "no on_hold"
    );
    let records = rig.view("a").await["entitlements"]["pro"]["records"].clone();
    assert_eq!(
        records
            .as_array()
            .unwrap()
            .iter()
            .map(|note| &note["status"])
            .collect::<Vec<_>>(),
        ["active", "in_grace"]
    );
    assert_eq!(rig.stored_keys("a").await, 6);
}

#[tokio::test]
async fn a_no_needs_every_key_read() {
    let rig = Rig::start("").await;
    rig.link_account("a", "on_hold").await.ok();
    rig.link_account("a", "none").await.ok();
    rig.microsoft
        .faults(json!([{ "account": "on_hold", "status": 500 }]))
        .await;
    rig.advance(MINUTE);
    assert_eq!(rig.pro("a").await, "503 store_unavailable");
}

#[tokio::test]
async fn an_older_key_is_asked_about_before_it_is_replaced_and_kept_if_it_gives_no_answer() {
    let rig = Rig::start("").await;
    for (id, faults, at_the_link) in [
        ("a", json!([]), "yes active"),
        (
            "b",
            json!([{ "account": "b", "status": 400 }]),
            "undecided store_reply_invalid",
        ),
    ] {
        rig.link(id, &rig.microsoft.account(id, json!({})).await)
            .await
            .ok();
        rig.microsoft.subscriber(id, json!({})).await;
        rig.microsoft.faults(faults).await;
        rig.advance(DAY);
        assert_eq!(
            rig.link_account(id, "none").await.gist_of("pro"),
            at_the_link
        );
        rig.microsoft.recover().await;
        assert_eq!(rig.pro(id).await, "yes active");
    }
}

#[tokio::test]
async fn a_new_key_with_an_unreadable_record_does_not_replace_good_records() {
    let rig = Rig::start("").await;
    rig.link_subscriber("a", json!({})).await.ok();
    for _ in 0..4 {
        rig.advance(HOUR);
        assert_eq!(
            rig.link_subscriber("a", json!({ "recurrenceState": "Paused" }))
                .await
                .gist_of("pro"),
            "yes active stale"
        );
    }
}

#[tokio::test]
async fn a_link_that_is_overtaken_in_every_round_still_stores_its_key() {
    let rig = Rig::start("limits.uncached_per_minute = 0").await;
    let other = rig.world.replica("").await;
    rig.link_subscriber("a", json!({ "id": "own" })).await.ok();
    rig.advance(HOUR);
    let keys = rig.microsoft.keys("a").await;
    let hold = json!([{ "api": "recurrences", "hold": true, "containing": keys["keys"][0] }]);
    rig.microsoft.faults(hold).await;
    let overtake = async {
        for days in 1..=3 {
            rig.microsoft.until_holding(1).await;
            let record = json!({ "id": "own", "expirationTime": rig.clock.now() + days * DAY });
            rig.microsoft.subscriber("a", record).await;
            rig.advance(6 * SECOND);
            other.read("a", "pro?refresh=true").await.ok();
            if days == 3 {
                rig.microsoft.recover().await;
            }
            rig.microsoft.release().await;
        }
    };
    let (reply, ()) = tokio::join!(rig.link("a", &keys), overtake);
    reply.ok();
    let is_new = |key: &LinkedKey| rig.clock.now().since(key.issued_at) < HOUR;
    assert!(rig.stored("a").await.state.keys().all(is_new));
}

//! Payers stay in while the Store fails or lists nothing, and while Windows fails to make a key.

use super::*;

const PAYERS: [&str; 3] = ["ann", "bob", "cat"];

async fn list_nothing(rig: &Rig) {
    rig.microsoft
        .faults(json!([{ "api": "recurrences", "body": { "items": [] } }]))
        .await;
}

async fn check_new_keys(rig: &Rig, account: &str) -> String {
    rig.check("pro", &rig.microsoft.keys(account).await)
        .await
        .gist()
}

/// Three linked payers, none of whom the Store lists any more.
async fn with_vanished_payers() -> Rig {
    let rig = Rig::start("").await;
    for payer in PAYERS {
        rig.link_subscriber(payer, json!({})).await.ok();
    }
    list_nothing(&rig).await;
    rig.advance(HOUR);
    rig
}

#[tokio::test]
async fn an_idle_payers_stale_yes_runs_from_the_first_bad_answer() {
    let unreadable =
        json!({ "items": [{ "productId": crate::simulator::PRO, "recurrenceState": "Paused" }] });
    for (fault, afterwards) in [
        (
            json!({ "api": "recurrences", "status": 400 }),
            "502 store_reply_invalid",
        ),
        (
            json!({ "api": "recurrences", "body": unreadable }),
            "502 store_reply_invalid",
        ),
        (
            json!({ "api": "recurrences", "body": { "items": [] } }),
            "no none",
        ),
    ] {
        let rig = Rig::start("").await;
        rig.link_subscriber("a", json!({})).await.ok();
        rig.advance(10 * DAY);
        rig.microsoft.faults(json!([fault])).await;
        assert_eq!(rig.pro("a").await, "yes active stale");
        rig.advance(71 * HOUR);
        assert_eq!(
            rig.world.replica("").await.pro("a").await,
            "yes active stale"
        );
        assert_eq!(rig.events().await, ["a pro active"]);
        rig.advance(2 * HOUR);
        assert_eq!(rig.pro("a").await, afterwards);
    }
}

#[tokio::test]
async fn a_stale_record_grants_only_within_its_dates_and_an_unseen_renewal_is_not_a_no() {
    let rig = Rig::start("").await;
    let ending = json!({ "expirationTime": "@+10d", "expirationTimeWithGrace": "@+10d" });
    rig.link_subscriber("a", ending).await.ok();
    list_nothing(&rig).await;
    rig.advance(12 * DAY);
    assert_eq!(rig.pro("a").await, "503 store_unavailable");
}

#[tokio::test]
async fn once_several_payers_have_vanished_no_empty_answer_is_believed_until_one_has_items() {
    let rig = with_vanished_payers().await;
    let is_distrusted = async || {
        rig.metric("empty_answers_distrusted{api=\"recurrences\"}")
            .await
            == 1.0
    };
    for payer in PAYERS {
        assert_eq!(check_new_keys(&rig, "none").await, "no none");
        // The same payer counts once, however often they are seen.
        for _ in 0..3 {
            rig.advance(MINUTE);
            assert_eq!(rig.pro(payer).await, "yes active stale");
        }
    }
    assert!(is_distrusted().await);
    assert_eq!(check_new_keys(&rig, "ann").await, "503 store_unavailable");
    let link = rig.link_account("new", "active").await;
    assert_eq!(
        [link.gist_of("pro"), link.gist_of("dlc")],
        ["undecided store_unavailable", "yes active"]
    );
    let stranger = rig.microsoft.keys("none").await;
    assert_eq!(
        rig.check("pro", &stranger).await.gist(),
        "503 store_unavailable"
    );
    assert_eq!(rig.check("dlc", &stranger).await.gist(), "no none");

    rig.microsoft.recover().await;
    assert_eq!(check_new_keys(&rig, "expired").await, "no expired");
    assert_eq!(rig.check("pro", &stranger).await.gist(), "no none");
    assert_eq!(rig.pro("new").await, "yes active");
    assert!(!is_distrusted().await);
}

#[tokio::test]
async fn the_distrust_of_empty_answers_ends_after_stale_for_and_does_not_start_again() {
    let rig = with_vanished_payers().await;
    rig.microsoft.recover().await;
    for payer in ["dan", "eve", "fay"] {
        rig.link_subscriber(payer, json!({})).await.ok();
    }
    list_nothing(&rig).await;
    for payer in PAYERS {
        rig.pro(payer).await;
    }
    rig.advance(71 * HOUR);
    assert_eq!(check_new_keys(&rig, "none").await, "503 store_unavailable");
    rig.advance(2 * HOUR);
    for payer in ["dan", "eve", "fay"] {
        assert_eq!(rig.pro(payer).await, "yes active stale");
    }
    assert_eq!(check_new_keys(&rig, "none").await, "no none");
}

#[tokio::test]
async fn replicas_share_what_has_vanished_and_that_it_is_back() {
    let rig = with_vanished_payers().await;
    let other = rig.world.replica("").await;
    rig.pro("ann").await;
    rig.pro("bob").await;
    other.pro("cat").await;
    for replica in [&rig, &other, &rig] {
        replica.heartbeat().await;
    }
    let restarted = rig.world.replica("").await;
    for replica in [&rig, &other, &restarted] {
        assert_eq!(
            check_new_keys(replica, "ann").await,
            "503 store_unavailable"
        );
    }

    rig.microsoft.recover().await;
    assert_eq!(check_new_keys(&other, "ann").await, "yes active");
    for replica in [&other, &rig, &restarted] {
        replica.heartbeat().await;
        assert_eq!(check_new_keys(replica, "none").await, "no none");
    }
    assert_eq!(rig.sql("SELECT api FROM vanished").await, [""; 0]);
}

#[tokio::test]
async fn an_answer_that_is_not_believed_is_not_asked_for_again_by_every_read() {
    let rig = with_vanished_payers().await;
    let before = rig.microsoft.calls("recurrences").await;
    for _ in 0..5 {
        assert_eq!(rig.pro("ann").await, "yes active stale");
        rig.advance(SECOND);
    }
    assert_eq!(rig.microsoft.calls("recurrences").await, before + 1);
    rig.microsoft.recover().await;
    assert_eq!(
        rig.read("ann", "pro?refresh=true").await.gist(),
        "yes active"
    );
}

#[tokio::test]
async fn the_other_key_decides_what_it_can_when_one_is_empty_or_null() {
    let rig = Rig::start("").await;
    let key = rig.microsoft.keys("active").await["keys"][1].clone();
    for failed in [json!(""), json!(" "), Value::Null] {
        for keys in [json!([failed, key]), json!([key, failed])] {
            let body = json!({ "keys": keys });
            assert_eq!(rig.check("dlc", &body).await.gist(), "yes active");
            assert_eq!(rig.check("pro", &body).await.gist(), "422 key_empty");
        }
        let nothing = json!({ "keys": [failed, failed] });
        assert_eq!(rig.check("dlc", &nothing).await.gist(), "422 key_empty");
        assert_eq!(rig.link("a", &nothing).await.gist(), "422 key_empty");
    }
}

#[tokio::test]
async fn a_link_with_an_empty_key_stores_the_other_and_never_turns_the_gap_into_a_no() {
    let rig = Rig::start("").await;
    let half = async || json!({ "keys": [null, rig.microsoft.keys("active").await["keys"][1]] });
    rig.link_account("a", "expired").await.ok();
    let reply = rig.link("a", &half().await).await;
    assert_eq!(
        [reply.gist_of("dlc"), reply.gist_of("pro")],
        ["yes active", "undecided key_empty"]
    );
    assert_eq!(rig.pro("a").await, "422 key_empty");
    assert_eq!(
        rig.link_account("a", "active").await.gist_of("pro"),
        "yes active"
    );
    assert_eq!(
        rig.link("a", &half().await).await.gist_of("pro"),
        "yes active"
    );
}

use futures_util::future::join_all;

use super::consumables::told;
use super::*;
use crate::simulator::{DLC, GEMS};
use crate::storage::faults::Fault;

const CREDITS: &str = "consumables.products = ['9NSIMGEM0001']\nrefunds.enabled = true";

fn only(kind: usize, keys: &Value) -> Value {
    json!({ "keys": [keys["keys"][kind]] })
}

async fn stored_ids(rig: &Rig) -> Vec<String> {
    rig.sql("SELECT id FROM customers ORDER BY id").await
}

async fn buy_gems(rig: &Rig, account: &str) -> Value {
    let line = format!("POST accounts/{account}/orders");
    rig.microsoft.control(&line, json!({})).await
}

async fn break_the_link(rig: &Rig) {
    let nothing =
        ["recurrences", "collections"].map(|api| json!({ "api": api, "body": { "items": [] } }));
    rig.microsoft.faults(json!(nothing)).await;
}

#[tokio::test]
async fn one_store_account_is_one_guest_on_any_pc_with_either_key_and_through_a_lapse() {
    let rig = Rig::start("").await;
    let holdings = |subscriptions: Value| json!({ "subscriptions": subscriptions, "products": [{ "transactionId": "t" }] });
    let keys = rig
        .microsoft
        .account("a", holdings(json!([{ "id": "old" }])))
        .await;
    let guest = rig.guest(&keys).await;
    assert!(guest.starts_with("entitled-guest-"), "{guest}");
    for kind in 0..2 {
        assert_eq!(
            rig.guest(&only(kind, &rig.microsoft.keys("a").await)).await,
            guest
        );
    }
    assert_ne!(rig.guest(&rig.microsoft.keys("active").await).await, guest);

    let ended = json!({ "id": "old", "recurrenceState": "Inactive" });
    rig.microsoft
        .account("a", json!({ "subscriptions": [ended], "products": [] }))
        .await;
    rig.live_through(300 * DAY).await;
    assert_eq!(rig.stored_keys(&guest).await, 0);
    rig.microsoft
        .account("a", json!({ "subscriptions": [ended, { "id": "new" }] }))
        .await;
    assert_eq!(rig.guest(&rig.microsoft.keys("a").await).await, guest);
    assert_eq!(rig.pro(&guest).await, "yes active");
    assert_eq!(
        rig.view(&guest).await["accounts"].as_array().unwrap().len(),
        1
    );
}

#[tokio::test]
async fn fifty_pcs_at_once_on_two_replicas_get_one_guest_and_all_stay_in_through_an_outage() {
    let rig = Rig::start("limits.uncached_per_minute = 0").await;
    let replicas = [rig.world.replica("").await, rig];
    let mut pcs = Vec::new();
    for _ in 0..50 {
        pcs.push(replicas[0].microsoft.keys("active").await);
    }
    let checks = pcs
        .iter()
        .zip(replicas.iter().cycle())
        .map(|(keys, rig)| rig.guest(keys));
    let mut ids = join_all(checks).await;
    ids.dedup();
    assert_eq!(ids, stored_ids(&replicas[0]).await);
    assert_eq!(ids.len(), 1);

    let other = replicas[0].world.replica("").await;
    other.microsoft.fail().await;
    for keys in &pcs {
        assert_eq!(other.check("pro", keys).await.gist(), "yes active stale");
    }
}

#[tokio::test]
async fn two_guests_of_one_account_become_the_older_with_the_grants_of_both() {
    let rig = Rig::start("").await;
    let older = rig
        .guest(&only(1, &rig.microsoft.keys("owner").await))
        .await;
    rig.advance(SECOND);
    rig.microsoft
        .subscriber("owner", json!({ "recurrenceState": "Inactive" }))
        .await;
    let purchase_key = only(0, &rig.microsoft.keys("owner").await);
    let younger = rig.guest(&purchase_key).await;
    assert_ne!(older, younger);
    assert_eq!(rig.read(&younger, "dlc").await.gist(), "422 key_missing");
    rig.grant(&younger, Value::Null).await.ok();

    let reply = rig
        .call("POST /v1/check")
        .json(&rig.microsoft.keys("owner").await)
        .await;
    assert_eq!(
        (reply.gist_of("pro"), &reply.body["customer_id"]),
        ("yes active".into(), &json!(older))
    );
    assert_eq!(rig.guest(&purchase_key).await, older);
    assert_eq!(rig.read(&younger, "dlc").await.gist(), "yes active");
    assert_eq!(stored_ids(&rig).await, [older]);
    assert_eq!(told(&rig, "customer.merged").await[0]["from"], younger);
}

#[tokio::test]
async fn the_keys_of_two_store_accounts_in_one_request_do_not_join_their_guests() {
    let rig = Rig::start("").await;
    let both = json!({ "subscriptions": [{}], "products": [{}] });
    let (one, other) = (
        rig.microsoft.account("a", both.clone()).await,
        rig.microsoft.account("b", both).await,
    );
    let ids = [rig.guest(&one).await, rig.guest(&other).await];
    let mixed = json!({ "keys": [rig.microsoft.keys("b").await["keys"][1], one["keys"][0]] });
    assert_eq!(rig.guest(&mixed).await, ids[0]);
    for (account, id) in ["a", "b"].into_iter().zip(&ids) {
        assert_eq!(
            &rig.guest(&only(1, &rig.microsoft.keys(account).await))
                .await,
            id
        );
    }
    assert_eq!(stored_ids(&rig).await.len(), 2);
}

#[tokio::test]
async fn keys_that_show_nothing_or_that_the_store_rejects_store_nothing_and_name_nobody() {
    let rig = Rig::start(CREDITS).await;
    assert_eq!(rig.guest(&rig.microsoft.keys("none").await).await, "");
    assert!(stored_ids(&rig).await.is_empty());

    let keys = rig.microsoft.keys("expired").await;
    rig.grant(&rig.guest(&keys).await, Value::Null).await.ok();
    assert_eq!(rig.check("pro", &keys).await.gist(), "yes active");
    rig.microsoft
        .control("DELETE accounts/expired/keys", json!({}))
        .await;
    rig.advance(2 * MINUTE);
    for replica in [&rig, &rig, &rig.world.replica("").await] {
        assert_eq!(
            replica.check("pro", &keys).await.body["code"],
            "key_rejected"
        );
    }
}

#[tokio::test]
async fn with_guests_switched_off_a_check_stores_nothing_and_sends_no_statement() {
    let rig = Rig::start("guests.enabled = false").await;
    let statements = rig.metric("database_queries_total").await;
    let reply = rig.check("pro", &rig.microsoft.keys("active").await).await;
    assert_eq!(
        (reply.gist(), reply.body.get("customer_id")),
        ("yes active".into(), Some(&Value::Null))
    );
    assert_eq!(rig.metric("database_queries_total").await, statements);
}

#[tokio::test]
async fn a_repeated_check_costs_no_statement_of_its_own_and_an_unchanged_answer_no_write() {
    let rig = Rig::start("").await;
    for account in ["active", "none"] {
        let keys = rig.microsoft.keys(account).await;
        rig.guest(&keys).await;
        rig.poll_writes().await;
        rig.guest(&keys).await;
        let (statements, began) = (
            rig.metric("database_queries_total").await,
            std::time::Instant::now(),
        );
        for _ in 0..40 {
            rig.guest(&keys).await;
        }
        let polls = 2.0 * began.elapsed().as_secs_f64() + 2.0;
        assert!(rig.metric("database_queries_total").await - statements <= polls);

        let writes = async || {
            rig.sql("SELECT CAST(max(number) AS TEXT) FROM writes")
                .await
        };
        let before = writes().await;
        rig.advance(2 * MINUTE);
        rig.guest(&keys).await;
        assert_eq!(writes().await, before);
    }
}

#[tokio::test]
async fn a_buyer_of_only_credits_keeps_their_id_from_pack_to_pack_and_a_refund_finds_them() {
    for api in ["v9", "v6"] {
        let rig = Rig::start(&format!("{CREDITS}\nmicrosoft.collections_api = '{api}'")).await;
        let keys = rig.microsoft.account("a", json!({})).await;
        assert_eq!(rig.guest(&keys).await, "");
        buy_gems(&rig, "a").await;
        rig.advance(6 * SECOND);
        let guest = rig.refresh("pro", &keys).await.ok()["customer_id"]
            .as_str()
            .unwrap()
            .to_owned();
        let balances = rig
            .admin(&format!("GET /v1/customers/{guest}/consumables"))
            .await;
        assert_eq!(balances.ok()["consumables"][GEMS]["quantity"], 500);
        rig.spend_gems(&guest, 500, 1).await.ok();

        // No check by key ever shows this pack to the first PC.
        let order = buy_gems(&rig, "a").await;
        rig.spend_gems(&guest, 500, 2).await.ok();
        assert_eq!(rig.guest(&rig.microsoft.keys("a").await).await, guest);

        let refund =
            json!({ "orderId": order["order_id"], "productId": GEMS, "eventState": "Revoked" });
        rig.microsoft
            .control("POST refunds", json!({ "data": refund }))
            .await;
        rig.read_refunds().await;
        let told = told(&rig, "purchase.refunded").await;
        assert_eq!(
            [&told[0]["customer_id"], &told[0]["quantity_spent"]],
            [&json!(guest), &json!(500)]
        );
    }
}

#[tokio::test]
async fn a_grant_shows_in_the_next_check_whichever_key_leads_to_the_guest() {
    let rig = Rig::start("").await;
    let keys = rig.microsoft.keys("owner").await;
    let guest = rig.guest(&keys).await;
    rig.grant(&guest, Value::Null).await.ok();
    assert_eq!(rig.check("pro", &keys).await.ok()["source"], "grant");
    rig.take_up_catalogue().await;
    assert_eq!(
        rig.check("pro", &rig.microsoft.keys("owner").await)
            .await
            .gist(),
        "yes active"
    );

    // Only the collections key can lead to them, so a no would be a guess.
    rig.microsoft
        .faults(json!([{ "api": "collections", "status": 400 }]))
        .await;
    assert_eq!(
        rig.check("pro", &rig.microsoft.keys("owner").await)
            .await
            .status,
        502
    );
    rig.admin(&format!("DELETE /v1/customers/{guest}/grants/pro"))
        .await
        .ok();
    assert_eq!(rig.check("pro", &keys).await.gist(), "no none");
}

#[tokio::test]
async fn guests_outlast_a_broken_link_on_a_replica_that_has_never_seen_them_for_stale_for() {
    let rig = Rig::start("").await;
    let mut payers = Vec::new();
    for number in 0..20 {
        let keys = rig
            .microsoft
            .subscriber(&format!("p{number}"), json!({}))
            .await;
        payers.push((rig.guest(&keys).await, keys));
    }
    rig.advance(5 * DAY);
    break_the_link(&rig).await;
    let restarted = rig.world.replica("").await;
    for (guest, keys) in &payers {
        let reply = restarted.check("pro", keys).await;
        assert_eq!(
            (reply.gist(), &reply.body["customer_id"]),
            ("yes active stale".into(), &json!(guest))
        );
    }
    rig.advance(71 * HOUR);
    assert_eq!(
        rig.check("pro", &payers[0].1).await.gist(),
        "yes active stale"
    );
    rig.microsoft.fail().await;
    rig.advance(2 * HOUR);
    assert_eq!(
        restarted.check("pro", &payers[0].1).await.gist(),
        "503 store_unavailable"
    );
}

#[tokio::test]
async fn a_refund_that_a_job_has_seen_ends_the_yes_of_every_pc_at_once() {
    let rig = Rig::start("").await;
    let keys = rig.microsoft.subscriber("a", json!({ "id": "s" })).await;
    let guest = rig.guest(&keys).await;
    rig.advance(SECOND);
    rig.guest(&rig.microsoft.keys("a").await).await;
    rig.microsoft
        .subscriber("a", json!({ "id": "s", "recurrenceState": "Canceled" }))
        .await;
    rig.advance(6 * SECOND);
    assert_eq!(
        rig.read(&guest, "pro?refresh=true").await.gist(),
        "no revoked"
    );
    rig.microsoft.fail().await;
    assert_eq!(
        rig.check("pro", &keys).await.gist(),
        "503 store_unavailable"
    );
}

#[tokio::test]
async fn a_read_by_id_sees_what_a_check_from_a_new_pc_has_just_seen() {
    let rig = Rig::start("").await;
    let ended = json!({ "id": "old", "recurrenceState": "Inactive" });
    let guest = rig
        .guest(&rig.microsoft.subscriber("a", ended.clone()).await)
        .await;
    let keys = rig
        .microsoft
        .account("a", json!({ "subscriptions": [ended, {}] }))
        .await;
    assert_eq!(rig.guest(&keys).await, guest);
    assert_eq!(rig.pro(&guest).await, "yes active");
}

#[tokio::test]
async fn without_the_database_the_verdicts_come_but_for_a_no_that_a_grant_may_overturn() {
    let rig = Rig::start("").await;
    let check = async |account: &str| rig.check("pro", &rig.microsoft.keys(account).await).await;
    let faults = rig.app.parts.database.faults();
    faults.plan(Fault::Breaks, 0);
    let reply = check("active").await;
    assert_eq!(
        (reply.gist(), &reply.body["customer_id"]),
        ("yes active".into(), &Value::Null)
    );
    assert_eq!(check("expired").await.gist(), "no expired");

    faults.mend();
    rig.poll_writes().await;
    let keys = rig.microsoft.keys("expired").await;
    let guest = rig.guest(&keys).await;
    rig.grant(&guest, Value::Null).await.ok();
    rig.take_up_catalogue().await;
    assert_eq!(rig.check("pro", &keys).await.gist(), "yes active");
    faults.plan(Fault::Breaks, 0);
    rig.advance(2 * MINUTE);
    let reply = rig.check("pro", &keys).await;
    assert_eq!(
        (reply.gist(), &reply.body["customer_id"]),
        ("yes active stale".into(), &json!(guest))
    );
    assert_eq!(check("expired").await.gist(), "503 database_unavailable");
    assert_eq!(check("none").await.gist(), "no none");
    assert_eq!(check("active").await.gist(), "yes active");
}

#[tokio::test]
async fn a_guest_takes_no_claim_and_shows_nothing_of_a_signed_in_customer() {
    let rig = Rig::start("").await;
    let keys = rig.microsoft.keys("active").await;
    let guest = rig.guest(&keys).await;
    assert_eq!(rig.link("alice", &keys).await.gist_of("pro"), "yes active");
    assert_eq!(rig.pro(&guest).await, "yes active");
    assert_eq!(
        rig.view("alice").await["guests_with_same_purchase"],
        json!([guest])
    );

    let lapsed = rig.microsoft.keys("expired").await;
    rig.link("bob", &lapsed).await.ok();
    rig.grant("bob", Value::Null).await.ok();
    assert_eq!(rig.check("pro", &lapsed).await.gist(), "no expired");
    let export = async |id: &str| {
        rig.admin(&format!("GET /v1/customers/{id}/export"))
            .await
            .text
    };
    assert!(!export(&guest).await.contains("alice") && !export("alice").await.contains(&guest));
}

#[tokio::test]
async fn nobody_but_a_check_by_key_makes_a_guest_or_gives_one_keys() {
    let rig = Rig::start(&access::players(&format!(
        "hs256_secret = '{}'",
        access::SECRET
    )))
    .await;
    let keys = rig.microsoft.keys("active").await;
    let guest = rig.guest(&keys).await;
    let token = access::hs256(json!({ "sub": guest }));
    let reply = rig
        .call("GET /v1/customers/me/entitlements")
        .token(&token)
        .await;
    reply.assert_problem("401 unauthenticated", "guests");
    rig.link_account(&guest, "trial")
        .await
        .assert_problem("400 invalid_request", "guest");
    assert_eq!(
        rig.grant("entitled-guest-0", Value::Null).await.gist(),
        "404 unknown_customer"
    );

    rig.erase(&guest).await.ok();
    assert_eq!(
        rig.grant(&guest, Value::Null).await.gist(),
        "404 unknown_customer"
    );
    let next = rig.guest(&keys).await;
    assert!(!next.is_empty() && next != guest);
}

#[tokio::test]
async fn a_damaged_guest_keeps_their_id_and_grant() {
    let rig = Rig::start("").await;
    let guest = rig.guest(&rig.microsoft.keys("expired").await).await;
    rig.grant(&guest, Value::Null).await.ok();
    rig.damage(&guest).await;
    let reply = rig.check("pro", &rig.microsoft.keys("expired").await).await;
    assert_eq!(
        (reply.gist(), &reply.body["customer_id"]),
        ("yes active".into(), &json!(guest))
    );
    assert_eq!(rig.stored_keys(&guest).await, 2);
}

#[tokio::test]
async fn a_catalogue_that_would_lock_guests_out_counts_them() {
    let rig = Rig::start("sharing.max_customers = 0").await;
    let keys = rig.microsoft.keys("owner").await;
    rig.guest(&keys).await;
    let mistyped = rig.changed("entitlements.dlc.products = ['9NSIMDLC0009']");
    let expected = format!("1 of 1 customers would lose \"dlc\", which they have by {DLC}");
    assert_eq!(rig.impact_of(&mistyped).await.losses(), [expected]);
    rig.link("a", &keys).await.ok();
    assert!(
        rig.impact_of(&rig.changed("sharing.max_customers = 1"))
            .await
            .losses()
            .is_empty()
    );
}

fn mixed(purchase: &Value, collections: &Value) -> Value {
    json!({ "keys": [purchase["keys"][0], collections["keys"][1]] })
}

#[tokio::test]
async fn a_subscriber_and_a_buyer_of_credits_stay_two_guests_though_their_keys_come_together() {
    let rig = Rig::start(CREDITS).await;
    let subscriber = rig.microsoft.subscriber("a", json!({})).await;
    let buyer = rig.microsoft.account("b", json!({})).await;
    buy_gems(&rig, "b").await;
    let ids = [rig.guest(&subscriber).await, rig.guest(&buyer).await];
    rig.guest(&mixed(&subscriber, &buyer)).await;
    for (account, id) in ["a", "b"].into_iter().zip(&ids) {
        assert_eq!(&rig.guest(&rig.microsoft.keys(account).await).await, id);
    }
    assert_eq!(
        [rig.pro(&ids[0]).await, rig.pro(&ids[1]).await],
        ["yes active", "no none"]
    );
}

#[tokio::test]
async fn a_strangers_empty_key_neither_replaces_a_guests_own_nor_leads_to_them() {
    let rig = Rig::start(CREDITS).await;
    let own = rig.microsoft.subscriber("a", json!({})).await;
    buy_gems(&rig, "a").await;
    let guest = rig.guest(&own).await;
    rig.advance(2 * MINUTE);
    let strangers = rig.microsoft.keys("none").await;
    assert_eq!(rig.guest(&mixed(&own, &strangers)).await, guest);
    rig.spend_gems(&guest, 5, 1).await.ok();
    assert_eq!(rig.guest(&strangers).await, "");

    let owner = rig
        .microsoft
        .account("c", json!({ "products": [{}] }))
        .await;
    rig.guest(&mixed(&strangers, &owner)).await;
    let subscribed = rig
        .microsoft
        .control("POST accounts/c/subscription/buy", json!({}))
        .await;
    assert_eq!(rig.check("pro", &subscribed).await.gist(), "yes active");
    rig.advance(2 * MINUTE);
    assert_eq!(rig.check("pro", &strangers).await.gist(), "no none");
}

#[tokio::test]
async fn a_key_that_could_not_be_made_may_have_led_to_a_grant_and_so_prevents_a_no() {
    let rig = Rig::start("").await;
    let keys = rig.microsoft.keys("owner").await;
    rig.grant(&rig.guest(&keys).await, Value::Null).await.ok();
    rig.take_up_catalogue().await;
    let half = json!({ "keys": [rig.microsoft.keys("owner").await["keys"][0], ""] });
    for _ in 0..2 {
        assert_eq!(rig.check("pro", &half).await.gist(), "422 key_empty");
    }
}

#[tokio::test]
async fn a_buyer_of_only_credits_is_found_by_new_keys_after_a_pack_that_no_check_has_seen() {
    let rig = Rig::start(CREDITS).await;
    let keys = rig.microsoft.account("a", json!({})).await;
    buy_gems(&rig, "a").await;
    let guest = rig.guest(&keys).await;
    rig.spend_gems(&guest, 500, 1).await.ok();
    buy_gems(&rig, "a").await;
    assert_eq!(rig.guest(&rig.microsoft.keys("a").await).await, guest);
}

#[tokio::test]
async fn a_catalogue_by_which_no_check_could_find_a_guest_counts_the_loss_of_their_grant() {
    let rig = Rig::start("").await;
    let keys = rig
        .microsoft
        .account("a", json!({ "products": [{ "status": "Revoked" }] }))
        .await;
    rig.grant(&rig.guest(&keys).await, Value::Null).await.ok();
    let impact = rig
        .impact_of(&rig.changed("entitlements.dlc.products = ['9NOTHER00001']"))
        .await;
    assert!(
        impact
            .losses()
            .concat()
            .contains("1 of 1 customers would lose \"pro\"")
    );
}

#[tokio::test]
async fn guests_behind_one_address_are_loaded_again_whatever_its_budget() {
    let rig = Rig::start("limits.uncached_per_minute = 1").await;
    let mut pcs = Vec::new();
    for number in 0..15 {
        let keys = rig
            .microsoft
            .subscriber(&format!("a{number}"), json!({}))
            .await;
        let guest = rig.admin("POST /v1/check").json(&keys).await.body["customer_id"].clone();
        let line = format!("PUT /v1/customers/{}/grants/dlc", guest.as_str().unwrap());
        rig.admin(&line)
            .json(&json!({ "reason": "a gift" }))
            .await
            .ok();
        pcs.push(keys);
    }
    for keys in &pcs {
        assert_eq!(rig.check("dlc", keys).await.gist(), "yes active");
    }
}

#[tokio::test]
async fn a_much_repeated_check_still_hears_of_a_grant_a_refund_and_an_erasure_on_another_replica() {
    let rig = Rig::start("cache = { ttl = '1h', empty_ttl = '1h' }").await;
    let other = rig.world.replica("").await;
    let keys = rig.microsoft.subscriber("a", json!({ "id": "s" })).await;
    let repeated = async || {
        let mut replies = Vec::new();
        for _ in 0..4 {
            rig.poll_writes().await;
            replies.push(rig.call("POST /v1/check").json(&keys).await);
        }
        let gists = replies.iter().map(|it| {
            [
                it.gist_of("pro"),
                it.gist_of("dlc"),
                it.body["customer_id"].to_string(),
            ]
        });
        let gists = std::collections::BTreeSet::from_iter(gists);
        assert_eq!(gists.len(), 1, "{gists:?}");
        gists.into_iter().next().unwrap()
    };
    let guest = repeated().await[2].replace('"', "");

    let line = format!("/v1/customers/{guest}/grants/dlc");
    other
        .admin(&format!("PUT {line}"))
        .json(&json!({ "reason": "a gift" }))
        .await
        .ok();
    assert_eq!(repeated().await[1], "yes active");
    other.admin(&format!("DELETE {line}")).await.ok();
    assert_eq!(repeated().await[1], "no none");

    rig.microsoft
        .subscriber("a", json!({ "id": "s", "recurrenceState": "Canceled" }))
        .await;
    rig.advance(10 * SECOND);
    other.read(&guest, "pro?refresh=true").await.ok();
    assert_eq!(repeated().await[0], "no revoked");
    other.erase(&guest).await.ok();
    assert!(!repeated().await[2].contains(&guest));
}

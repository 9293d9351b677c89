//! Several Store accounts on one customer, as on a shared PC.

use super::*;
use crate::checker::{CheckOptions, Reload};
use crate::domain::customer::Origin;
use crate::domain::store_key::KeyKind;

const GEMS: &str = "9NSIMGEM0001";

async fn accounts(rig: &Rig, id: &str) -> Vec<Value> {
    rig.view(id).await["accounts"].as_array().unwrap().clone()
}

async fn consume(rig: &Rig, id: &str) -> Reply {
    let body = json!({ "product_id": GEMS, "tracking_id": uuid::Uuid::new_v4() });
    rig.admin(&format!("POST /v1/customers/{id}/consume"))
        .json(&body)
        .await
}

fn only(keys: &Value, index: usize) -> Value {
    json!({ "keys": [keys["keys"][index]] })
}

#[tokio::test]
async fn friends_who_hold_their_own_purchases_never_push_out_the_payers_account() {
    let rig = Rig::start("").await;
    rig.link_subscriber("payer", json!({})).await.ok();
    for friend in ["ann", "bob", "cat", "dan"] {
        rig.link_subscriber(friend, json!({})).await.ok();
        assert_eq!(
            rig.link_account("payer", friend).await.gist_of("pro"),
            "yes active"
        );
    }
    assert_eq!(accounts(&rig, "payer").await.len(), 3);
    assert_eq!(
        rig.link_account("thief", "payer").await.gist_of("pro"),
        "no claimed"
    );
}

#[tokio::test]
async fn among_held_accounts_the_only_source_of_an_entitlement_goes_last() {
    let rig = Rig::start("").await;
    rig.link_account("a", "owner").await.ok();
    for relative in ["ann", "bob", "cat"] {
        let keys = rig.microsoft.subscriber(relative, json!({})).await;
        assert_eq!(rig.link("a", &keys).await.gist_of("dlc"), "yes active");
    }
}

#[tokio::test]
async fn an_account_that_was_linked_once_goes_idle_however_much_its_customer_plays() {
    let rig = Rig::start("").await;
    rig.link_account("child", "trial").await.ok();
    for _ in 0..6 {
        rig.link_account("child", "none").await.ok();
        rig.advance(DAY);
        assert_eq!(rig.pro("child").await, "yes active");
    }
    assert_eq!(
        rig.link_account("parent", "trial").await.gist_of("pro"),
        "no claimed"
    );
    rig.advance(DAY + 2 * HOUR);
    assert_eq!(rig.pro("child").await, "yes active");
    assert_eq!(
        rig.link_account("parent", "trial").await.gist_of("pro"),
        "yes active"
    );
    assert_eq!(rig.pro("child").await, "no claimed");
}

#[tokio::test]
async fn linking_one_kind_of_key_leaves_the_other_kinds_account_in_use() {
    let rig = Rig::start("").await;
    let keys = rig.microsoft.keys("active").await;
    rig.link("a", &only(&keys, 0)).await.ok();
    rig.link("a", &only(&keys, 1)).await.ok();
    for _ in 0..3 {
        rig.advance(3 * DAY);
        rig.pro("a").await;
    }
    let guest = rig.link_account("guest", "active").await;
    assert_eq!(
        [guest.gist_of("pro"), guest.gist_of("dlc")],
        ["no claimed"; 2]
    );
    consume(&rig, "a").await.ok();
}

#[tokio::test]
async fn a_claim_taken_by_a_read_is_decided_by_the_first_link_within_the_waiting_time() {
    for (wait, holder_links, expected) in [
        (1, false, "yes active"),
        (1, true, "no claimed"),
        (8, false, "no claimed"),
    ] {
        let rig = Rig::start("").await;
        rig.link_subscriber("payer", json!({})).await.ok();
        rig.link_account("guest", "payer").await.ok();
        rig.microsoft
            .account("payer", json!({ "subscriptions": [{}], "products": [{}] }))
            .await;
        rig.advance(MINUTE);
        assert_eq!(rig.read("guest", "dlc").await.gist(), "yes active");
        if holder_links {
            rig.link_account("guest", "payer").await.ok();
        }
        rig.advance(wait * DAY);
        rig.read("guest", "dlc").await.ok();
        assert_eq!(
            rig.link_account("payer", "payer").await.gist_of("dlc"),
            expected
        );
    }
}

#[tokio::test]
async fn a_key_that_nothing_needs_yet_is_kept_and_renewed_for_the_first_product() {
    let world = World::new("").await;
    let before = world.replica("entitlements.dlc.products = []").await;
    before.link_account("owner", "owner").await.ok();
    before.link_account("apart", "none").await.ok();
    let keys = world.microsoft.keys("active").await;
    before.link("apart", &only(&keys, 1)).await.ok();
    let forged = keys["keys"][1].as_str().unwrap().to_owned() + "AAAA";
    before
        .link("forger", &json!({ "keys": [forged] }))
        .await
        .ok();
    assert_eq!(world.microsoft.calls("collections").await, 0);
    assert_eq!(before.pro("forger").await, "422 key_missing");

    let after = world.replica("").await;
    assert_eq!(after.read("forger", "dlc").await.gist(), "422 key_rejected");
    after.admin("DELETE /v1/customers/forger").await.ok();
    assert_eq!(after.read("apart", "dlc").await.gist(), "yes active");
    assert_eq!(after.read("owner", "dlc").await.gist(), "yes active");
    consume(&before, "owner").await.ok();

    let world = World::new("").await;
    let before = world.replica("entitlements.dlc.products = []").await;
    before.link_account("idle", "owner").await.ok();
    before.live_through(40 * DAY).await;
    assert_eq!(
        world.replica("").await.read("idle", "dlc").await.gist(),
        "yes active"
    );
}

#[tokio::test]
async fn a_key_that_the_store_has_not_seen_replaces_no_accepted_one() {
    let rig = Rig::start("").await;
    rig.link_account("a", "active").await.ok();
    let narrow = rig
        .world
        .replica_applying("entitlements.dlc.products = []")
        .await;
    for _ in 0..4 {
        let mut keys = rig.microsoft.keys("active").await;
        keys["keys"][1] = json!(keys["keys"][1].as_str().unwrap().to_owned() + "AAAA");
        narrow.link("a", &keys).await.ok();
    }
    rig.apply(&rig.changed("")).await;
    rig.advance(HOUR);
    assert_eq!(rig.read("a", "dlc").await.gist(), "yes active");
}

#[tokio::test]
async fn consume_never_falls_back_on_an_account_that_was_linked_earlier() {
    let rig = Rig::start("").await;
    rig.link_account("a", "owner").await.ok();
    rig.link_account("a", "trial").await.ok();
    consume(&rig, "a")
        .await
        .assert_problem("404 not_found", "linked last");

    let last = accounts(&rig, "a").await[0]["account_id"].clone();
    rig.admin(&format!(
        "DELETE /v1/customers/a/accounts/{}",
        last.as_str().unwrap()
    ))
    .await
    .ok();
    consume(&rig, "a")
        .await
        .assert_problem("404 not_found", "Link one");

    rig.link_account("a", "owner").await.ok();
    let mut keys = rig.microsoft.keys("trial").await;
    keys["keys"][1] = json!("");
    rig.link("a", &keys).await.ok();
    assert_eq!(consume(&rig, "a").await.gist(), "422 key_empty");
    assert_eq!(rig.microsoft.calls("consume").await, 0);
}

#[tokio::test]
async fn a_subscription_that_another_customer_holds_cannot_be_changed() {
    let rig = Rig::start("").await;
    rig.link_subscriber("payer", json!({ "id": "mdr:0:Mixed" }))
        .await
        .ok();
    rig.link_account("guest", "payer").await.ok();
    let cancel = |id| {
        rig.admin(&format!(
            "POST /v1/customers/{id}/subscriptions/mdr:0:Mixed/cancel"
        ))
    };
    cancel("guest")
        .await
        .assert_problem("409 conflict", "Another customer holds");
    assert_eq!(rig.microsoft.calls("change").await, 0);
    assert_eq!(cancel("payer").await.gist_of("pro"), "no revoked");
}

#[tokio::test]
async fn the_view_groups_by_account_and_removing_one_passes_its_claims_on() {
    let rig = Rig::start("").await;
    rig.link_account("a", "active").await.ok();
    let first_id = accounts(&rig, "a").await[0]["account_id"].clone();
    rig.link_account("a", "active").await.ok();
    rig.link_account("a", "expired").await.ok();
    rig.link_account("b", "active").await.ok();

    let [last, earlier] = &accounts(&rig, "a").await[..] else {
        panic!()
    };
    assert_eq!(
        [&last["linked_last"], &earlier["linked_last"]],
        [&json!(["purchase", "collections"]), &json!([])]
    );
    assert_eq!(earlier["account_id"], first_id);
    assert_eq!(earlier["keys"].as_array().unwrap().len(), 2);
    assert_eq!(
        [
            &earlier["purchases"][0]["claim"],
            &earlier["purchases"][1]["claim"]
        ],
        ["held"; 2]
    );
    assert_eq!(
        accounts(&rig, "b").await[0]["purchases"][0]["claim"],
        "held_by_others"
    );

    let removal = format!(
        "DELETE /v1/customers/a/accounts/{}",
        first_id.as_str().unwrap()
    );
    assert_eq!(
        rig.admin(&removal)
            .json(&json!({ "reason": "a guest's" }))
            .await
            .status,
        204
    );
    rig.admin(&removal)
        .await
        .assert_problem("404 not_found", "account_id");
    rig.live_through(MINUTE).await;
    let events = rig.events().await;
    for expected in [
        "a pro expired",
        "a dlc none",
        "b pro active",
        "b dlc active",
    ] {
        assert!(
            events.iter().any(|event| event == expected),
            "{expected} in {events:?}"
        );
    }
    assert_eq!(
        rig.view("a").await["actions"][0]["action"],
        "remove_account"
    );
    assert_eq!(rig.stored_keys("a").await, 2);
}

#[tokio::test]
async fn support_is_told_when_a_kind_of_key_was_never_linked() {
    let rig = Rig::start("").await;
    rig.link("a", &only(&rig.microsoft.keys("active").await, 0))
        .await
        .ok();
    let view = rig.view("a").await;
    assert_eq!(
        view["entitlements"]["dlc"]["unlinked_keys"],
        json!(["collections"])
    );
    assert_eq!(view["entitlements"]["pro"]["unlinked_keys"], json!([]));

    let cookie = super::console::cookie(&rig).await;
    let page = super::console::page(&rig, &cookie, "/customer?id=a")
        .await
        .text;
    assert!(page.contains("No collections key is linked"));
    assert!(!page.contains("lists no such purchase"));
}

#[tokio::test]
async fn an_earlier_account_stays_idle_when_the_one_linked_last_is_removed() {
    let rig = Rig::start("").await;
    rig.link_account("child", "trial").await.ok();
    rig.link_account("child", "none").await.ok();
    rig.advance(8 * DAY);
    let own = accounts(&rig, "child").await[0]["account_id"].clone();
    rig.admin(&format!(
        "DELETE /v1/customers/child/accounts/{}",
        own.as_str().unwrap()
    ))
    .await
    .ok();
    assert_eq!(rig.pro("child").await, "yes active");
    assert_eq!(
        rig.link_account("parent", "trial").await.gist_of("pro"),
        "yes active"
    );
}

#[tokio::test]
async fn a_payers_dead_key_is_not_a_no_because_a_friends_key_lives() {
    let rig = Rig::start("").await;
    let keys = rig
        .microsoft
        .control(
            "POST accounts/trial/keys",
            json!({ "lifetime_seconds": 60 }),
        )
        .await;
    rig.link("a", &keys).await.ok();
    rig.link_account("a", "owner").await.ok();
    rig.advance(4 * DAY);
    for _ in 0..2 {
        assert_eq!(rig.pro("a").await, "422 key_expired");
    }
    assert_eq!(
        rig.link_account("a", "owner").await.gist_of("pro"),
        "no none"
    );
}

#[tokio::test]
async fn keys_that_nothing_needs_never_crowd_out_the_first_one_or_an_account() {
    let world = World::new("").await;
    let before = world.replica("entitlements.dlc.products = []").await;
    before.link_account("forged", "active").await.ok();
    before.link_account("shared", "owner").await.ok();
    for _ in 0..4 {
        let mut keys = world.microsoft.keys("active").await;
        keys["keys"][1] = json!(keys["keys"][1].as_str().unwrap().to_owned() + "AAAA");
        before.link("forged", &keys).await.ok();
        before.link_account("shared", "none").await.ok();
    }
    let after = world.replica("").await;
    for id in ["forged", "shared"] {
        assert_eq!(after.read(id, "dlc").await.gist(), "yes active");
    }

    // Each read under the wider catalogue gets one more key of the same account accepted.
    let put_in_force = async |change| {
        world.apply(&world.changed(change)).await;
        before.take_up_catalogue().await;
    };
    for _ in 0..3 {
        put_in_force("entitlements.dlc.products = []").await;
        before.link_account("twins", "cancelling").await.ok();
        put_in_force("").await;
        before.read("twins", "dlc").await.ok();
    }
    assert_eq!(
        before.link_account("twins", "none").await.gist_of("pro"),
        "yes active"
    );
}

#[tokio::test]
async fn among_equals_an_account_that_is_linked_again_and_again_stays() {
    let rig = Rig::start("").await;
    for _ in 0..2 {
        rig.link_subscriber("payer", json!({})).await.ok();
    }
    for friend in ["ann", "bob", "cat"] {
        rig.link("payer", &rig.microsoft.subscriber(friend, json!({})).await)
            .await
            .ok();
    }
    assert_eq!(
        rig.link_account("thief", "payer").await.gist_of("pro"),
        "no claimed"
    );
    assert_eq!(
        rig.link_account("ann", "ann").await.gist_of("pro"),
        "yes active"
    );
}

#[tokio::test]
async fn dropping_a_spare_key_does_not_make_its_account_idle() {
    let rig = Rig::start("").await;
    rig.link_subscriber("payer", json!({})).await.ok();
    rig.link_account("payer", "trial").await.ok();

    // While the Store lists nothing, the payer's new key cannot be told from a stranger's.
    let unrecognised = rig.microsoft.account("payer", json!({})).await;
    rig.link("payer", &unrecognised).await.ok();
    rig.microsoft.subscriber("payer", json!({})).await;
    rig.advance(8 * DAY);
    assert_eq!(rig.pro("payer").await, "yes active");

    rig.link_account("payer", "active").await.ok();
    assert_eq!(
        rig.link_account("thief", "payer").await.gist_of("pro"),
        "no claimed"
    );
}

#[tokio::test]
async fn launches_of_an_account_whose_purchases_have_no_ids_keep_one_key_of_each_kind() {
    let rig = Rig::start("").await;
    rig.microsoft.subscriber("a", json!({ "id": null })).await;
    for _ in 0..3 {
        rig.advance(MINUTE);
        assert_eq!(
            rig.link_account("a", "a").await.gist_of("pro"),
            "yes active"
        );
    }
    assert_eq!(rig.stored_keys("a").await, 2);
}

#[tokio::test]
async fn an_import_renews_the_account_in_use_and_never_puts_another_in_its_place() {
    let rig = Rig::start("").await;
    rig.link_subscriber("a", json!({ "id": "own" })).await.ok();
    rig.microsoft
        .subscriber("other", json!({ "id": "other" }))
        .await;
    let customers = &rig.app.parts.customers;
    let rules = customers.rules();
    let options = CheckOptions::new(&rules, Reload::WhenOld);
    for (account, is_renewed) in [("other", false), ("a", true)] {
        rig.advance(HOUR);
        let keys = rig.microsoft.keys(account).await;
        let key = [keys["keys"][0].as_str().unwrap()];
        let importing =
            customers.ask_and_link(rig.stored("a").await, &key, options, Origin::Import);
        let customer = importing.await.unwrap();
        let in_use = customer.state.last_key(KeyKind::Purchase).unwrap();
        assert_eq!(
            in_use.records().next().unwrap().purchase_id,
            Some("own".into())
        );
        assert_eq!(rig.clock.now().since(in_use.issued_at) < HOUR, is_renewed);
    }
}

use futures_util::future::join_all;

use super::*;
use crate::domain::customer::Change;

#[tokio::test]
async fn of_many_customers_racing_on_two_replicas_exactly_the_limit_win() {
    for (limit, winners) in [(1, 1), (3, 3), (0, 24)] {
        let rig = Rig::start(&format!("sharing.max_customers = {limit}")).await;
        let replicas = [&rig, &rig.world.replica("").await];
        let keys = rig.microsoft.keys("active").await;
        let link = async |index: usize| replicas[index % 2].link(&format!("c{index}"), &keys).await;
        let replies = join_all((0..24).map(link)).await;
        for entitlement in ["pro", "dlc"] {
            let count = |gist| {
                replies
                    .iter()
                    .filter(|reply| reply.gist_of(entitlement) == gist)
                    .count()
            };
            assert_eq!(
                (count("yes active"), count("no claimed")),
                (winners, 24 - winners),
                "{entitlement}"
            );
        }
        assert_eq!(rig.check("pro", &keys).await.gist(), "yes active");
    }
}

#[tokio::test]
async fn a_link_takes_over_from_an_idle_holder_and_a_read_never_does() {
    let rig = Rig::start("").await;
    rig.link_account("old", "trial").await.ok();
    rig.advance(6 * DAY);
    assert_eq!(rig.pro("old").await, "yes active");
    rig.advance(6 * DAY);
    assert_eq!(
        rig.link_account("new", "trial").await.gist_of("pro"),
        "no claimed"
    );
    assert_eq!(
        rig.view("new").await["claimed_by"]
            .as_object()
            .unwrap()
            .values()
            .next()
            .unwrap(),
        &json!(["old"])
    );
    rig.advance(DAY + 2 * HOUR);
    rig.view("old").await;
    rig.advance(HOUR);
    assert_eq!(rig.pro("new").await, "no claimed");
    assert_eq!(
        rig.link_account("new", "trial").await.gist_of("pro"),
        "yes active"
    );
    rig.recheck().await;
    assert_eq!(
        rig.events().await,
        [
            "old pro active",
            "new pro claimed",
            "new pro active",
            "old pro claimed"
        ]
    );
    assert_eq!(rig.pro("old").await, "no claimed");
}

#[tokio::test]
async fn a_read_that_was_too_soon_to_be_recorded_still_puts_off_a_takeover() {
    let rig = Rig::start("").await;
    rig.link_account("old", "active").await.ok();
    rig.advance(50 * MINUTE);
    rig.pro("old").await;
    rig.advance(7 * DAY - MINUTE);
    assert_eq!(
        rig.link_account("new", "active").await.gist_of("pro"),
        "no claimed"
    );
}

#[tokio::test]
async fn a_link_makes_firm_the_claim_that_a_read_took() {
    let rig = Rig::start("").await;
    rig.link("a", &rig.microsoft.account("own", json!({})).await)
        .await
        .ok();
    rig.microsoft.subscriber("own", json!({})).await;
    let is_provisional = async || {
        let customer = rig.stored("a").await;
        customer
            .state
            .slots
            .values()
            .next()
            .unwrap()
            .provisional_until
            .is_some()
    };
    rig.advance(MINUTE);
    rig.pro("a").await;
    assert!(is_provisional().await);
    rig.link_account("a", "own").await.ok();
    assert!(!is_provisional().await);
}

#[tokio::test]
async fn after_support_frees_a_claim_the_payer_has_it_whoever_launches_first() {
    for order in [["holder", "payer", "holder"], ["payer", "holder", "holder"]] {
        let rig = Rig::start("").await;
        for id in ["holder", "payer"] {
            rig.link_account(id, "active").await.ok();
        }
        rig.admin("DELETE /v1/customers/holder/claims").await.ok();
        for id in order {
            rig.advance(MINUTE);
            rig.link_account(id, "active").await.ok();
            rig.recheck().await;
        }
        let gists = [rig.pro("payer").await, rig.pro("holder").await];
        assert_eq!(gists, ["yes active", "no claimed"], "{order:?}");
    }
}

#[tokio::test]
async fn a_move_of_a_claim_that_loses_a_race_writes_neither_customer() {
    let rig = Rig::start("").await;
    for id in ["old", "new"] {
        rig.link_account(id, "trial").await.ok();
    }
    let outdated = rig.stored("new").await;
    let label = json!({ "label": "Moves the revision" });
    rig.admin("PUT /v1/customers/new/label")
        .json(&label)
        .await
        .ok();

    let give = Change::GiveClaim(outdated.waiting_for.first().unwrap().clone());
    let repository = &rig.app.parts.customers.repository;
    repository.change(outdated, &give, None).await.unwrap();
    assert_eq!(
        rig.events().await[2..],
        ["new pro active", "old pro claimed"]
    );
}

#[tokio::test]
async fn with_no_waiting_time_the_newest_link_wins_at_once() {
    let rig = Rig::start("sharing.transfer_after = '0s'").await;
    rig.link_account("old", "trial").await.ok();
    assert_eq!(rig.pro("old").await, "yes active");
    rig.link_account("new", "trial").await.ok();
    assert_eq!(
        rig.events().await,
        ["old pro active", "new pro active", "old pro claimed"]
    );
    assert_eq!(
        [rig.pro("old").await, rig.pro("new").await],
        ["no claimed", "yes active"]
    );

    let keys = rig.microsoft.keys("active").await;
    for reply in
        join_all((0..12).map(async |index| rig.link(&format!("c{index}"), &keys).await)).await
    {
        reply.ok();
    }
    let gists = join_all((0..12).map(async |index| rig.pro(&format!("c{index}")).await)).await;
    assert_eq!(gists.iter().filter(|gist| *gist == "yes active").count(), 1);
}

#[tokio::test]
async fn a_purchase_first_seen_on_a_read_is_claimed_there() {
    let rig = Rig::start("").await;
    let keys = rig.microsoft.account("shared", json!({})).await;
    for id in ["a", "b"] {
        rig.link(id, &keys).await.ok();
    }
    rig.microsoft.subscriber("shared", json!({})).await;
    rig.advance(MINUTE);
    assert_eq!(
        [rig.pro("b").await, rig.pro("a").await],
        ["yes active", "no claimed"]
    );
}

#[tokio::test]
async fn a_freed_claim_goes_to_the_next_other_customer_however_busy_its_holder_is() {
    let rig = Rig::start("").await;
    rig.link_account("wrong", "trial").await.ok();
    rig.link_account("right", "trial").await.ok();
    assert_eq!(rig.pro("right").await, "no claimed");
    assert_eq!(
        rig.admin("DELETE /v1/customers/wrong/claims").await.status,
        204
    );
    rig.pro("wrong").await;
    assert_eq!(
        [rig.pro("right").await, rig.pro("wrong").await],
        ["yes active", "no claimed"]
    );
}

#[tokio::test]
async fn a_claim_ends_with_its_holder_or_with_the_last_key_that_shows_it() {
    let rig = Rig::start("").await;
    let keys = rig
        .microsoft
        .control(
            "POST accounts/trial/keys",
            json!({ "lifetime_seconds": 60 }),
        )
        .await;
    rig.link("a", &keys).await.ok();
    rig.link_account("b", "trial").await.ok();
    rig.link_account("c", "trial").await.ok();
    rig.advance(4 * DAY);
    assert_eq!(
        [rig.pro("a").await, rig.pro("b").await, rig.pro("c").await],
        ["422 key_expired", "yes active", "no claimed"]
    );
    rig.admin("DELETE /v1/customers/b").await.ok();
    assert_eq!(rig.pro("c").await, "yes active");
}

#[tokio::test]
async fn neither_a_batch_nor_a_passive_read_keeps_a_guests_claim_alive() {
    for (query, expected) in [
        ("passive=true", "yes active"),
        ("passive=false", "no claimed"),
    ] {
        let rig = Rig::start("").await;
        rig.link_account("guest", "active").await.ok();
        for _ in 0..8 {
            rig.advance(DAY);
            let batch = json!({ "customers": ["guest"] });
            rig.admin("POST /v1/batch-check").json(&batch).await.ok();
            assert_eq!(
                rig.read("guest", &format!("pro?{query}")).await.gist(),
                "yes active"
            );
        }
        assert_eq!(
            rig.link_account("payer", "active").await.gist_of("pro"),
            expected
        );
    }
}

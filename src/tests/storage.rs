use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;

use super::rig::database::{ENCRYPTION_KEY, Link, proxy};
use super::*;

const OTHER_KEY: &str = "AgICAgICAgICAgICAgICAgICAgICAgICAgICAgICAgI=";

fn encryption_keys(keys: &[&str]) -> String {
    format!("database.encryption_keys = {}", json!(keys))
}

async fn refusal(world: &std::sync::Arc<World>, settings: &str) -> String {
    world
        .try_replica(settings)
        .await
        .err()
        .expect("it must not start")
        .to_string()
}

#[tokio::test]
async fn replicas_that_start_together_share_one_schema_and_one_signing_key() {
    let world = World::new("").await;
    let replicas = futures_util::future::join_all((0..4).map(|_| world.replica(""))).await;
    let first = replicas[0].call("GET /.well-known/jwks.json").await.body;
    assert_eq!(first["keys"].as_array().unwrap().len(), 1);
    for replica in &replicas {
        assert_eq!(replica.call("GET /.well-known/jwks.json").await.body, first);
    }
}

#[tokio::test]
async fn a_newer_database_is_refused() {
    let rig = Rig::start("").await;
    rig.sql("UPDATE _sqlx_migrations SET version = 9999 WHERE version = 3")
        .await;
    assert!(
        refusal(&rig.world, "")
            .await
            .contains("newer than this binary")
    );
}

#[tokio::test]
async fn keys_are_sealed_and_bound_to_their_customer() {
    let rig = Rig::start("").await;
    let keys = rig.microsoft.keys("active").await;
    rig.link("a", &keys).await.ok();
    rig.link_account("b", "none").await.ok();
    let repository = &rig.app.parts.customers.repository;
    let customer = repository.load(&"a".parse().unwrap()).await.unwrap();
    let signature = keys["keys"][0]
        .as_str()
        .unwrap()
        .rsplit('.')
        .next()
        .unwrap();
    assert!(!json!(customer.state).to_string().contains(signature));
    let sealed = &customer.sealed_keys.unwrap().bytes;
    for form in [
        signature.into(),
        BASE64_URL_SAFE_NO_PAD.decode(signature).unwrap(),
    ] {
        assert!(sealed.windows(16).all(|part| *part != form[..16]));
    }
    assert!(sealed.len() < 1800, "{} bytes", sealed.len());

    rig.sql(
        "UPDATE customers SET sealed_keys = (SELECT sealed_keys FROM customers WHERE id = 'a')",
    )
    .await;
    rig.advance(2 * MINUTE);
    assert_eq!(rig.pro("b").await, "422 key_expired");
}

#[tokio::test]
async fn a_wrong_encryption_key_stops_the_start_and_a_rotation_does_not() {
    let rig = Rig::start("").await;
    rig.link_account("a", "active").await.ok();
    assert!(
        refusal(&rig.world, &encryption_keys(&[OTHER_KEY]))
            .await
            .contains("database.encryption_keys")
    );
    rig.world
        .replica(&encryption_keys(&[OTHER_KEY, ENCRYPTION_KEY]))
        .await
        .apply_retention()
        .await;
    rig.advance(2 * MINUTE);
    assert_eq!(
        rig.world
            .replica(&encryption_keys(&[OTHER_KEY]))
            .await
            .pro("a")
            .await,
        "yes active"
    );
}

#[tokio::test]
async fn a_replica_that_is_missed_in_a_rotation_seals_nothing_with_the_older_key() {
    let world = World::new("").await;
    let missed = world
        .replica(&encryption_keys(&[ENCRYPTION_KEY, OTHER_KEY]))
        .await;
    missed.link_account("a", "active").await.ok();
    let rotated = world
        .replica(&encryption_keys(&[OTHER_KEY, ENCRYPTION_KEY]))
        .await;
    rotated.apply_retention().await;

    missed.link_account("b", "trial").await.ok();
    missed.apply_retention().await;
    world.advance(2 * MINUTE);
    let restarted = world.replica(&encryption_keys(&[OTHER_KEY])).await;
    for id in ["a", "b"] {
        assert_eq!(restarted.pro(id).await, "yes active");
    }
}

/// The fixture is what the first release wrote. Never change it: add another when the format grows.
#[tokio::test]
async fn what_the_first_release_stored_still_opens() {
    let world = World::new("").await;
    world
        .restore(3, include_str!("fixtures/release-1.sql"))
        .await;
    let rig = world.replica("").await;
    assert_eq!(
        rig.call("GET /.well-known/jwks.json").await.ok()["keys"][0]["kid"],
        "5rJdAke_XzBzrrZ2TpEu8P75gPE7W0ssYF9h5txb7Rw"
    );
    assert_eq!(
        rig.events().await,
        ["old dlc active", "old pro active", "old pro active"]
    );
    rig.microsoft.fail().await;
    let patient = world.replica("cache.stale_for = '3650d'").await;
    assert_eq!(patient.read("old", "dlc").await.gist(), "yes active stale");
    let view = patient.view("old").await;
    assert_eq!(view["entitlements"]["pro"]["verdict"]["source"], "grant");
    assert_eq!(
        (
            view["claims"].as_array().unwrap().len(),
            &view["actions"][0]["action"]
        ),
        (2, &json!("grant"))
    );
}

#[tokio::test]
#[ignore = "needs TEST_POSTGRES_URL"]
async fn only_customer_routes_fail_while_the_database_is_away_and_all_recovers_unaided() {
    let world = World::new("").await;
    let (address, link) = proxy(&world.database).await;
    let mut url = world.database.clone();
    url.set_port(Some(address.port())).unwrap();
    let through_proxy = format!("database.url = '{url}'");
    let rig = world.replica(&through_proxy).await;
    rig.link_account("a", "active").await.ok();
    let keys = json!({ "keys": rig.microsoft.keys("trial").await["keys"], "token": true });
    for outage in [Link::Down, Link::Frozen] {
        link.send(outage).unwrap();
        rig.advance(5 * SECOND);
        let late = world.try_replica(&through_proxy).await.unwrap();
        for replica in [&rig, &late] {
            replica
                .read("unread", "pro")
                .await
                .assert_problem("503 database_unavailable", "database");
            assert_eq!(
                replica.link_account("b", "none").await.gist(),
                "503 database_unavailable"
            );
            assert_eq!(
                replica
                    .check("pro", &json!({ "keys": keys["keys"] }))
                    .await
                    .gist(),
                "yes active"
            );
            assert_eq!(
                [
                    replica.call("GET /readyz").await.status,
                    replica.call("GET /v1/tickets").await.status
                ],
                [200; 2]
            );
        }
        assert!(rig.check("pro", &keys).await.ok()["token"].is_string());
        link.send(Link::Up).unwrap();
        for replica in [&rig, &late] {
            eventually("it recovers", async || {
                replica.pro("a").await == "yes active"
            })
            .await;
        }
    }
}

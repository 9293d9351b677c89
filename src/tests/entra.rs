use futures_util::future::join_all;

use super::*;

#[tokio::test]
async fn one_token_serves_until_one_request_renews_it_ahead_of_expiry() {
    let rig = Rig::start("").await;
    let crowd = rig
        .microsoft
        .control("POST crowd", json!({ "prefix": "u", "count": 20 }))
        .await;
    let check_all = async || {
        let replies = join_all(
            crowd
                .as_array()
                .unwrap()
                .iter()
                .map(|keys| rig.check("pro", keys)),
        )
        .await;
        assert!(replies.iter().all(|reply| reply.status == 200));
    };
    check_all().await;
    assert_eq!(rig.microsoft.calls("entra").await, 1);
    // The renewal hangs, and the old token serves meanwhile.
    rig.microsoft
        .faults(json!([{ "api": "entra", "delay_ms": 600_000 }]))
        .await;
    rig.advance(52 * MINUTE);
    check_all().await;
    eventually("the renewal is sent", async || {
        rig.microsoft.calls("entra").await > 1
    })
    .await;
    assert_eq!(rig.microsoft.calls("entra").await, 2);
}

#[tokio::test]
async fn a_token_that_ran_out_on_its_way_is_replaced_at_once() {
    let rig = Rig::start("").await;
    let keys = rig.microsoft.keys("active").await;
    rig.check("pro", &keys).await.ok();
    rig.microsoft.hold("entra", 1).await;
    rig.advance(52 * MINUTE);
    rig.check("pro", &keys).await.ok();
    rig.microsoft.until_holding(1).await;

    rig.advance(2 * HOUR);
    rig.microsoft.release().await;
    assert_eq!(rig.check("pro", &keys).await.gist(), "yes active");
}

#[tokio::test]
async fn tickets_have_five_minutes_left_and_one_refused_is_null() {
    let rig = Rig::start("").await;
    let first = rig.call("GET /v1/tickets").await.body;
    rig.advance(56 * MINUTE);
    rig.microsoft
        .faults(json!([{ "api": "entra", "containing": "purchase", "status": 400 }]))
        .await;
    let second = rig.call("GET /v1/tickets").await.body;
    assert!(second["purchase"].is_null() && second["collections"].is_string());
    assert_ne!(first["collections"], second["collections"]);
}

#[tokio::test]
async fn the_service_starts_while_entra_is_down_and_recovers() {
    let world = World::new("").await;
    world
        .microsoft
        .faults(json!([{ "api": "entra", "status": 503 }]))
        .await;
    let rig = world.replica("").await;
    let keys = rig.microsoft.keys("active").await;
    assert_eq!(rig.call("GET /readyz").await.status, 200);
    assert_eq!(
        rig.check("pro", &keys).await.gist(),
        "503 store_unavailable"
    );
    assert_eq!(
        rig.call("GET /v1/tickets").await.gist(),
        "503 store_unavailable"
    );
    rig.microsoft.recover().await;
    rig.advance(10 * SECOND);
    assert_eq!(rig.check("pro", &keys).await.gist(), "yes active");
}

#[tokio::test]
async fn the_second_secret_takes_over_when_the_first_expires() {
    let rig = Rig::start("microsoft.secondary_client_secret = 'new'").await;
    let keys = rig.microsoft.keys("active").await;
    rig.check("pro", &keys).await.ok();
    let rotated = json!({ "client_secrets": ["new"], "expired_client_secrets": [crate::simulator::CLIENT_SECRET] });
    rig.microsoft.control("PUT options", rotated).await;
    rig.advance(2 * HOUR);
    assert_eq!(rig.check("pro", &keys).await.gist(), "yes active");
}

#[tokio::test]
async fn a_token_that_the_store_refuses_is_replaced() {
    let rig = Rig::start("").await;
    rig.check("pro", &rig.microsoft.keys("none").await)
        .await
        .ok();
    rig.microsoft
        .control("PUT options", json!({ "token_generation": 1 }))
        .await;
    assert_eq!(
        rig.check("pro", &rig.microsoft.keys("active").await)
            .await
            .gist(),
        "yes active"
    );
}

#[tokio::test]
async fn refused_credentials_blame_no_user_and_fetch_one_token_a_minute() {
    let rig = Rig::start("").await;
    let payer = rig.microsoft.keys("active").await;
    rig.check("pro", &payer).await.ok();
    rig.advance(2 * MINUTE);
    rig.microsoft
        .faults(json!([{ "api": "recurrences", "status": 401 }]))
        .await;
    let stranger = rig.microsoft.keys("trial").await;
    for _ in 0..5 {
        assert_eq!(
            rig.check("pro", &stranger).await.gist(),
            "503 store_unavailable"
        );
        assert_eq!(rig.check("pro", &payer).await.gist(), "yes active stale");
    }
    assert_eq!(rig.microsoft.calls("entra").await, 2);
}

#[tokio::test]
async fn an_unexplained_401_blames_the_key_once_another_has_been_accepted() {
    let rig = Rig::start("").await;
    rig.microsoft
        .faults(json!([{ "account": "none", "status": 401 }]))
        .await;
    let junk = rig.microsoft.keys("none").await;
    assert_eq!(
        rig.check("pro", &junk).await.gist(),
        "503 store_unavailable"
    );
    rig.check("pro", &rig.microsoft.keys("active").await)
        .await
        .ok();
    assert_eq!(rig.check("pro", &junk).await.gist(), "422 key_rejected");
}

#[tokio::test]
async fn a_token_that_runs_out_before_the_store_sees_it_never_counts_against_the_key() {
    let rig = Rig::start("").await;
    let payer = rig.microsoft.keys("active").await;
    let refusal = json!({ "api": "recurrences", "status": 401, "hold": true, "times": 1 });
    for _ in 0..2 {
        rig.check("pro", &rig.microsoft.keys("trial").await)
            .await
            .ok();
        rig.microsoft
            .faults(json!([refusal, { "api": "entra", "status": 400 }]))
            .await;
        let run_out = async {
            rig.microsoft.until_holding(1).await;
            rig.advance(2 * HOUR);
            rig.microsoft.release().await;
        };
        let (reply, ()) = tokio::join!(rig.check("pro", &payer), run_out);
        reply.assert_problem("503 store_unavailable", "Entra gives this service no token");
        rig.microsoft.recover().await;
        rig.advance(10 * SECOND);
    }
    assert_eq!(rig.check("pro", &payer).await.gist(), "yes active");
}

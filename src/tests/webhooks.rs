use aws_lc_rs::hmac;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::*;

const SECRETS: [[u8; 24]; 2] = [[1; 24], [2; 24]];

pub fn settings(name: &str, receiver: &Endpoint) -> String {
    let secrets = SECRETS.map(|secret| format!("whsec_{}", BASE64_STANDARD.encode(secret)));
    format!(
        "webhooks.{name} = {{ url = '{}', secrets = {} }}\n",
        receiver.url,
        json!(secrets)
    )
}

#[tokio::test]
async fn a_delivery_is_the_feeds_event_signed_with_each_secret_and_is_sent_once() {
    let receiver = Endpoint::start(202);
    let rig = Rig::start(&settings("billing", &receiver)).await;
    rig.grant("a", Value::Null).await.ok();
    for _ in 0..2 {
        rig.deliver().await;
        rig.advance(DAY);
    }
    let feed = rig.feed().await;
    let received = receiver.received.lock();
    let [delivery] = received.as_slice() else {
        panic!("{} deliveries", received.len())
    };
    assert_eq!(
        serde_json::from_str::<Value>(&delivery.body).unwrap(),
        feed[0]
    );
    assert_eq!(delivery.headers["webhook-id"], feed[0]["id"]);
    let signed = [
        &*delivery.headers["webhook-id"],
        &delivery.headers["webhook-timestamp"],
        &delivery.body,
    ]
    .join(".");
    let sign = |secret: [u8; 24]| {
        BASE64_STANDARD.encode(hmac::sign(
            &hmac::Key::new(hmac::HMAC_SHA256, &secret),
            signed.as_bytes(),
        ))
    };
    assert_eq!(
        delivery.headers["webhook-signature"],
        SECRETS
            .map(|secret| format!("v1,{}", sign(secret)))
            .join(" ")
    );
}

#[tokio::test]
async fn a_redirect_is_a_failure_that_is_retried_on_schedule_then_listed_and_sent_again() {
    let receiver = Endpoint::start(307);
    let rig = Rig::start(&settings("billing", &receiver)).await;
    rig.grant("a", Value::Null).await.ok();
    rig.deliver().await;
    let waits = [
        5 * SECOND,
        5 * MINUTE,
        30 * MINUTE,
        2 * HOUR,
        5 * HOUR,
        10 * HOUR,
        14 * HOUR,
        20 * HOUR,
        DAY,
    ];
    for (earlier, wait) in (1..).zip(waits) {
        for (share, attempts) in [(0.3, earlier), (0.81, earlier + 1)] {
            rig.advance(wait.mul_f64(share));
            rig.deliver().await;
            assert_eq!(receiver.count(), attempts, "around {wait:?}");
        }
    }
    rig.advance(9 * DAY);
    rig.deliver().await;
    let failures =
        async || rig.admin("GET /v1/webhooks/billing/failures").await.ok()["deliveries"].clone();
    let failure = failures().await[0].clone();
    assert_eq!(
        [
            &failure["attempts"],
            &failure["last_error"],
            &failure["next_attempt_at"]
        ],
        [&json!(10), &json!("HTTP 307"), &Value::Null]
    );

    receiver.answer(200, "");
    for (body, resent) in [(json!({ "event_id": "evt_other" }), 0), (json!({}), 1)] {
        assert_eq!(
            rig.admin("POST /v1/webhooks/billing/resend")
                .json(&body)
                .await
                .ok()["resent"],
            resent
        );
    }
    rig.deliver().await;
    assert_eq!((receiver.count(), failures().await), (11, json!([])));
    assert_eq!(
        rig.admin("GET /v1/webhooks/other/failures").await.gist(),
        "404 not_found"
    );
}

#[tokio::test]
async fn a_receiver_that_hangs_delays_no_other() {
    let dead = Endpoint::start(0);
    let alive = Endpoint::start(200);
    let mut rig = Rig::start(&(settings("a", &dead) + &settings("b", &alive))).await;
    for index in 0..50 {
        rig.grant(&format!("c{index}"), Value::Null).await.ok();
    }
    rig.app.run_jobs();
    eventually("the live one has them all", async || {
        alive.count() == 50 && dead.count() >= 32
    })
    .await;
    assert_eq!(dead.count(), 32);
}

async fn with_one_failure(status: u16) -> (Rig, Endpoint) {
    let receiver = Endpoint::start(status);
    let rig = Rig::start(&settings("billing", &receiver)).await;
    rig.grant("a", Value::Null).await.ok();
    rig.deliver().await;
    (rig, receiver)
}

/// As the job's loop does.
async fn work(rig: &Rig) {
    for _ in 0..2 {
        rig.app.jobs.webhooks[0].catch_up().await.unwrap();
        rig.deliver().await;
    }
}

async fn health(rig: &Rig) -> Value {
    rig.admin("GET /v1/webhooks").await.ok()["webhooks"][0].clone()
}

#[tokio::test]
async fn retry_after_holds_back_every_delivery_to_that_receiver() {
    let (rig, receiver) = with_one_failure(429).await;
    receiver.answer(200, "");
    rig.grant("b", Value::Null).await.ok();
    for (wait, count) in [(9 * MINUTE, 1), (2 * MINUTE, 3)] {
        rig.advance(wait);
        work(&rig).await;
        assert_eq!(receiver.count(), count);
    }
}

#[tokio::test]
async fn after_a_410_no_replica_sends_anything_until_a_resend_and_nothing_is_lost() {
    for is_erased in [false, true] {
        stop_and_resend(is_erased).await;
    }
}

/// If the customer of the failed delivery is erased, the event of that takes its place.
async fn stop_and_resend(is_erased: bool) {
    let (rig, receiver) = with_one_failure(410).await;
    receiver.answer(200, "");
    if is_erased {
        rig.erase("a").await.ok();
    }
    rig.grant("b", Value::Null).await.ok();
    rig.advance(DAY);
    work(&rig.world.replica("").await).await;
    assert_eq!(receiver.count(), 1);
    assert_eq!(health(&rig).await["stopped"], true);

    rig.admin("POST /v1/webhooks/billing/resend").await.ok();
    work(&rig).await;
    assert_eq!(
        (receiver.count(), &health(&rig).await["pending"]),
        (3, &json!(0))
    );
}

#[tokio::test]
async fn a_receiver_that_is_back_is_caught_up_at_once_and_probing_uses_up_no_retry() {
    let (rig, receiver) = with_one_failure(503).await;
    for id in ["b", "c"] {
        rig.grant(id, Value::Null).await.ok();
    }
    // With the widest jitter, the fifth attempt is due after 182 minutes.
    for _ in 0..38 {
        rig.advance(5 * MINUTE);
        work(&rig).await;
    }
    let failures = rig.admin("GET /v1/webhooks/billing/failures").await.body;
    assert_eq!(failures["deliveries"][0]["attempts"], 5);
    rig.app.jobs.housekeeping.clone().measure().await.unwrap();
    assert_eq!(
        rig.metric(r#"failing_deliveries{webhook="billing"}"#).await,
        3.0
    );

    receiver.answer(200, "");
    rig.advance(MINUTE);
    work(&rig).await;
    assert_eq!(health(&rig).await["pending"], 0);
}

#[tokio::test]
async fn a_receiver_that_reads_back_from_another_replica_finds_the_change() {
    let receiver = Endpoint::start(204);
    let rig = Rig::start(&settings("billing", &receiver)).await;
    let busy = rig.world.replica("").await;
    rig.link_account("a", "none").await.ok();
    for _ in 0..2 {
        assert_eq!(busy.pro("a").await, "no none");
    }
    rig.grant("a", Value::Null).await.ok();
    while receiver.count() == 0 {
        let mut running = tokio::task::JoinSet::new();
        rig.app.jobs.webhooks[0].step(&mut running).await.unwrap();
        running.join_all().await;
        rig.advance(SECOND / 10);
    }
    assert_eq!(busy.pro("a").await, "yes active");
}

#[tokio::test]
async fn a_webhook_gets_its_own_headers_and_only_the_types_that_it_wants() {
    let (choosy, other) = (Endpoint::start(204), Endpoint::start(204));
    let own =
        "headers = ['Authorization: Bearer a, b', 'X-Api-Key:7'], types = ['customer.erased'], url";
    let rig =
        Rig::start(&(settings("choosy", &choosy).replace("url", own) + &settings("other", &other)))
            .await;
    for id in ["stays", "goes"] {
        rig.grant(id, Value::Null).await.ok();
    }
    rig.admin("DELETE /v1/customers/goes").await.ok();
    rig.deliver().await;
    assert_eq!([choosy.count(), other.count()], [1, 2]);
    let delivery = choosy.received.lock().remove(0);
    assert!(delivery.body.contains("customer.erased"));
    assert_eq!(
        [
            &delivery.headers["authorization"],
            &delivery.headers["x-api-key"]
        ],
        ["Bearer a, b", "7"]
    );
    assert!(
        !other.received.lock()[0]
            .headers
            .contains_key("authorization")
    );
}

#[tokio::test]
async fn a_faulty_header_or_type_stops_the_start_and_shows_no_secret() {
    let world = World::new("").await;
    for (line, expected) in [
        ("headers = ['Bearer hunter2']", "Name: value"),
        ("headers = ['Bearer hunter2: x']", "Name: value"),
        ("headers = [\"A: hunter2\\nB: c\"]", "Name: value"),
        (
            "headers = { Webhook-Id = 'hunter2' }",
            "sets the header webhook-id itself",
        ),
        (
            "headers = { authorization_file = 'hunter2' }",
            "headers_file",
        ),
        ("types = ['entitlement.change']", "entitlement.changed"),
    ] {
        let table = settings("a", &Endpoint::start(204)).replace("url", &format!("{line}, url"));
        let error = world.try_replica(&table).await.err().unwrap().to_string();
        assert!(
            error.contains(expected) && !error.contains("hunter2"),
            "{error}"
        );
    }
}

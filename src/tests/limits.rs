use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::*;

const TWO_A_MINUTE: &str = "limits.uncached_per_minute = 2";

async fn uncached_from(rig: &Rig, forwarded_for: &str) -> u16 {
    let keys = rig.microsoft.keys("active").await;
    rig.call("POST /v1/check")
        .header("x-forwarded-for", forwarded_for)
        .json(&keys)
        .await
        .status
}

#[tokio::test]
async fn only_checks_that_go_upstream_are_limited_and_a_stale_yes_comes_first() {
    let rig = Rig::start(TWO_A_MINUTE).await;
    let payer = rig.microsoft.keys("active").await;
    for _ in 0..5 {
        rig.call("POST /v1/check").json(&payer).await.ok();
    }
    rig.check("pro", &rig.microsoft.keys("none").await)
        .await
        .ok();
    let newcomer = rig.microsoft.keys("trial").await;
    let refused = rig.check("pro", &newcomer).await;
    refused.assert_problem("429 rate_limited", "limits.uncached_per_minute");
    assert!((1..=30).contains(&refused.header("retry-after").parse().unwrap()));
    rig.advance(2 * MINUTE);
    for _ in 0..2 {
        assert_eq!(uncached_from(&rig, "").await, 200);
    }
    assert_eq!(rig.check("pro", &payer).await.gist(), "yes active stale");
    assert_eq!(
        rig.call("POST /v1/check/pro")
            .token(READER)
            .json(&newcomer)
            .await
            .gist(),
        "yes active"
    );
    for expected in [200, 200, 429] {
        assert_eq!(rig.call("GET /v1/tickets").await.status, expected);
    }
}

#[tokio::test]
async fn forwarded_addresses_count_only_from_a_trusted_proxy() {
    let direct = Rig::start(TWO_A_MINUTE).await;
    for (address, expected) in [("192.0.2.1", 200), ("192.0.2.2", 200), ("192.0.2.3", 429)] {
        assert_eq!(uncached_from(&direct, address).await, expected);
    }
    let proxied = direct
        .world
        .replica("server.trusted_proxies = ['127.0.0.0/8']")
        .await;
    for (address, expected) in [
        ("192.0.2.1", 200),
        ("192.0.2.1:50123, 127.0.0.2", 200),
        ("198.51.100.7, 192.0.2.1", 429),
        ("2001:db8::1", 200),
        ("2001:db8::2", 200),
        ("2001:db8::3", 429),
        ("2001:db8:0:1::1", 200),
    ] {
        assert_eq!(
            uncached_from(&proxied, address).await,
            expected,
            "{address}"
        );
    }
}

#[tokio::test]
async fn a_flood_of_keys_that_own_nothing_evicts_no_payer() {
    let rig = Rig::start("cache.max_memory_mb = 1\nlimits.uncached_per_minute = 0").await;
    let payer = rig.microsoft.keys("active").await;
    rig.check("pro", &payer).await.ok();
    let crowd = rig
        .microsoft
        .control("POST crowd", json!({ "prefix": "u", "count": 1200 }))
        .await;
    for keys in crowd.as_array().unwrap() {
        rig.call("POST /v1/check").json(keys).await.ok();
    }
    assert!(rig.metric("cache_bytes").await < 200_000.0);
    rig.microsoft.fail().await;
    rig.advance(2 * MINUTE);
    assert_eq!(rig.check("pro", &payer).await.gist(), "yes active stale");
}

#[tokio::test]
async fn slow_and_idle_clients_are_cut_off() {
    let rig = Rig::start("server = { client_timeout = '2s', keep_alive = '1s' }").await;
    for (sent, expected) in [
        ("POST /v1/check HTTP/1.1\r\nhost:", "HTTP/1.1 408"),
        (
            "POST /v1/check HTTP/1.1\r\nhost: a\r\ncontent-length: 99\r\n\r\n{",
            "HTTP/1.1 400",
        ),
        ("GET /healthz HTTP/1.1\r\nhost: a\r\n\r\n", "HTTP/1.1 200"),
        (
            "GET /healthz HTTP/1.1\r\nhost: a\r\n\r\nGET /healthz HTTP/1.1\r\nhos",
            "HTTP/1.1 200",
        ),
    ] {
        let mut client = tokio::net::TcpStream::connect(rig.app.server.address)
            .await
            .unwrap();
        client.write_all(sent.as_bytes()).await.unwrap();
        let mut reply = String::new();
        tokio::time::timeout(20 * SECOND, client.read_to_string(&mut reply))
            .await
            .expect(sent)
            .unwrap();
        assert!(reply.starts_with(expected), "{reply}");
    }
}

#[tokio::test]
async fn metrics_need_a_service_token_and_no_label_comes_from_a_caller() {
    let rig = Rig::start("").await;
    assert_eq!(rig.call("GET /metrics").await.gist(), "401 unauthenticated");
    assert_eq!(
        rig.call("GET /metrics")
            .token(&READER.replace('r', "x"))
            .await
            .gist(),
        "401 unauthenticated"
    );
    let keys = rig.microsoft.keys("active").await;
    for entitlement in ["pro", "pro", "callers-text"] {
        rig.check(entitlement, &keys).await;
    }
    rig.call("GET /callers-text").await;
    assert!(
        !rig.call("GET /metrics")
            .token(READER)
            .await
            .text
            .contains("callers-text")
    );
    for (series, expected) in [
        (
            r#"http_requests_total{route="/v1/check/{entitlement}",status="200"}"#,
            2.0,
        ),
        (
            r#"http_request_duration_seconds_count{route="/v1/check/{entitlement}"}"#,
            3.0,
        ),
        (r#"verdicts_total{status="active"}"#, 2.0),
        (
            r#"upstream_requests_total{api="recurrences",outcome="ok"}"#,
            1.0,
        ),
        ("cache_hits_total", 1.0),
    ] {
        assert_eq!(rig.metric(series).await, expected, "{series}");
    }
}

#[tokio::test]
async fn draining_turns_readyz_off_and_lets_requests_in_flight_finish() {
    let rig = Rig::start("server.drain_delay = '1s'").await;
    let keys = rig.microsoft.keys("active").await;
    rig.microsoft.hold("recurrences", 1).await;
    let in_flight = tokio::spawn(rig.call("POST /v1/check/pro").json(&keys).into_future());
    rig.microsoft.until_holding(1).await;
    let ready = rig.call("GET /readyz");
    let alive = rig.call("GET /healthz");
    let until_closed = rig.call("GET /openapi.json").0;
    let probes = async {
        let probes = (ready.await.gist(), alive.await.status);
        let is_closed = async || Request(until_closed.try_clone().unwrap()).await.status == 503;
        eventually("it takes no more requests", is_closed).await;
        rig.world.microsoft.release().await;
        probes
    };
    let ((), probes) = tokio::join!(biased; rig.app.stop(), probes);
    assert_eq!(probes, ("503 draining".into(), 200));
    assert_eq!(in_flight.await.unwrap().gist(), "yes active");
}

#[tokio::test]
async fn only_configured_origins_may_call_from_a_browser() {
    let rig = Rig::start("server.cors_origins = ['https://Game.example/']").await;
    for (origin, allowed) in [
        ("https://game.example", "https://game.example"),
        ("https://other.example", ""),
    ] {
        let preflight = rig
            .call("OPTIONS /v1/check")
            .header("access-control-request-method", "POST");
        assert_eq!(
            preflight
                .header("origin", origin)
                .await
                .header("access-control-allow-origin"),
            allowed
        );
        let problem = rig.call("POST /v1/check").header("origin", origin).await;
        assert_eq!(
            (
                problem.status,
                problem.header("access-control-allow-origin")
            ),
            (400, allowed)
        );
    }
}

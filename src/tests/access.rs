use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, EncodingKey, Header};

use super::*;

pub const SECRET: &str = "players-secret-players-secret-players";

pub fn players(rest: &str) -> String {
    format!("auth.players = {{ issuer = 'studio', audience = 'game', {rest} }}")
}

pub fn player_token(header: &Header, key: &EncodingKey, changes: Value) -> String {
    let mut claims =
        json!({ "iss": "studio", "aud": "game", "sub": "alice", "exp": 9_999_999_999_u64 });
    claims
        .as_object_mut()
        .unwrap()
        .extend(changes.as_object().unwrap().clone());
    claims
        .as_object_mut()
        .unwrap()
        .retain(|_, value| !value.is_null());
    jsonwebtoken::encode(header, &claims, key).unwrap()
}

pub fn hs256(changes: Value) -> String {
    player_token(
        &Header::default(),
        &EncodingKey::from_secret(SECRET.as_bytes()).unwrap(),
        changes,
    )
}

#[tokio::test]
async fn each_route_needs_the_scope_that_the_specification_gives_it() {
    const BILLING: &str = "grant-token-grant-token-grant-token";
    let sign_in = players(&format!("hs256_secret = '{SECRET}'"));
    let billing = format!("auth.services.billing = {{ token = '{BILLING}', scopes = ['grant'] }}");
    const CRON: &str = "jobs-token-jobs-token-jobs-token-jobs";
    let cron = format!("auth.services.cron = {{ token = '{CRON}', scopes = ['jobs'] }}");
    let rig = Rig::start(&format!("{sign_in}\n{billing}\n{cron}")).await;
    let document = rig.call("GET /openapi.json").await.body;
    let player = hs256(json!({}));
    let mut routes = 0;
    for (path, operations) in document["paths"].as_object().unwrap() {
        for (method, operation) in operations.as_object().unwrap() {
            let Some(scope) = operation["security"][0]["bearer"][0].as_str() else {
                continue;
            };
            let line = format!("{} {}", method.to_uppercase(), path.replace(['{', '}'], ""));
            assert_eq!(
                rig.call(&line).await.gist(),
                "401 unauthenticated",
                "{line}"
            );
            assert_eq!(
                rig.call(&line).token(&player).await.gist(),
                "403 forbidden",
                "{line}"
            );
            for (held, token) in [
                ("metrics", MONITOR),
                ("jobs", CRON),
                ("read", READER),
                ("write", WRITER),
                ("grant", BILLING),
                ("support", HELPDESK),
                ("admin", ADMIN),
            ] {
                let is_allowed = held == scope
                    || held == "admin"
                    || scope == "metrics"
                    || (scope == "grant" && held == "support")
                    || (scope == "read" && !["metrics", "jobs"].contains(&held));
                assert_eq!(
                    rig.call(&line).token(token).await.status != 403,
                    is_allowed,
                    "{line} with {held}"
                );
            }
            routes += 1;
        }
    }
    assert_eq!(routes, 28);
    for open_to_others in ["GET /v1/tickets", "POST /v1/check"] {
        assert_eq!(rig.call(open_to_others).token(MONITOR).await.status, 403);
    }
}

#[tokio::test]
async fn a_player_links_and_reads_themselves_and_nothing_else() {
    let rig = Rig::start(&players(&format!("hs256_secret = '{SECRET}'"))).await;
    let token = hs256(json!({}));
    let keys = rig.microsoft.keys("active").await;
    rig.call("PUT /v1/customers/me/keys")
        .token(&token)
        .json(&keys)
        .await
        .ok();
    assert_eq!(
        rig.call("GET /v1/customers/me/entitlements/pro")
            .token(&token)
            .await
            .gist(),
        "yes active"
    );
    assert_eq!(
        [rig.pro("alice").await, rig.pro("me").await],
        ["yes active", "404 unknown_customer"]
    );
    for line in [
        "GET /v1/customers/alice/entitlements",
        "GET /v1/customers/me",
        "POST /v1/customers/me/consume",
    ] {
        assert_eq!(
            rig.call(line).token(&token).await.gist(),
            "403 forbidden",
            "{line}"
        );
    }
}

#[tokio::test]
async fn algorithm_issuer_audience_and_expiry_are_enforced() {
    let rig = Rig::start(&players(&format!(
        "hs256_secret = '{SECRET}', required = true"
    )))
    .await;
    let key = |secret: &str| EncodingKey::from_secret(secret.as_bytes()).unwrap();
    let unsigned = format!(
        "eyJhbGciOiJub25lIn0.{}.",
        hs256(json!({})).split('.').nth(1).unwrap()
    );
    for (token, cause) in [
        (hs256(json!({ "iss": "other" })), "iss"),
        (hs256(json!({ "aud": "other" })), "aud"),
        (hs256(json!({ "aud": null })), "lacks"),
        (hs256(json!({ "exp": 1 })), "expired"),
        (hs256(json!({ "exp": null })), "lacks"),
        (
            player_token(&Header::default(), &key(&SECRET.to_uppercase()), json!({})),
            "signature",
        ),
        (
            player_token(
                &Header::new(Algorithm::HS384),
                &key(&SECRET.repeat(2)),
                json!({}),
            ),
            "algorithm",
        ),
        (unsigned, "not a signed JWT"),
    ] {
        rig.call("GET /v1/tickets")
            .token(&token)
            .await
            .assert_problem("401 unauthenticated", cause);
    }
    assert_eq!(
        rig.check("pro", &rig.microsoft.keys("active").await)
            .await
            .gist(),
        "401 unauthenticated"
    );
    rig.call("GET /v1/tickets")
        .token(&hs256(json!({})))
        .await
        .ok();
}

#[tokio::test]
async fn the_key_set_is_cached_and_fetched_again_for_an_unknown_kid_after_a_cool_down() {
    let sign_in = Endpoint::start(503);
    let rig = Rig::start(&players(&format!(
        "jwks_url = '{}', required = true",
        sign_in.url
    )))
    .await;
    let [(old_jwk, old), (new_jwk, new)] = ["old", "new"].map(|kid| {
        let pair = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).unwrap();
        let key = EncodingKey::from_ec_der(pair.to_pkcs8v1().unwrap().as_ref());
        let mut jwk = Jwk::from_encoding_key(&key, Algorithm::ES256).unwrap();
        jwk.common.key_id = Some(kid.into());
        (
            jwk,
            player_token(
                &Header {
                    kid: Some(kid.into()),
                    ..Header::new(Algorithm::ES256)
                },
                &key,
                json!({}),
            ),
        )
    });
    let status = async |token: &str| rig.call("GET /v1/tickets").token(token).await.status;
    assert_eq!(
        rig.call("GET /v1/tickets").token(&old).await.gist(),
        "503 sign_in_unavailable"
    );
    sign_in.answer(
        200,
        &json!({ "keys": [old_jwk, { "kty": "unknown" }] }).to_string(),
    );
    rig.advance(10 * SECOND);
    assert_eq!(
        [
            status(&old).await,
            status(&new).await,
            status(&hs256(json!({}))).await
        ],
        [200, 401, 401]
    );
    sign_in.answer(200, &json!({ "keys": [new_jwk] }).to_string());
    assert_eq!((status(&new).await, sign_in.count()), (401, 2));
    rig.advance(10 * SECOND);
    assert_eq!(
        (status(&new).await, status(&old).await, sign_in.count()),
        (200, 401, 3)
    );
}

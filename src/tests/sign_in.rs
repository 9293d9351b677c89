//! Key sets and tokens as sign-in providers make them. `tests/system` tries the manual's settings for each provider.

use aws_lc_rs::rsa::{KeyPair, KeySize};
use aws_lc_rs::signature::{
    ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair as _, RSA_PKCS1_SHA256,
};
use base64::Engine;
use base64::prelude::{BASE64_URL_SAFE, BASE64_URL_SAFE_NO_PAD as BASE64};
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, EncodingKey, Header};

use super::access::{SECRET, hs256, player_token, players};
use super::*;

async fn link_as(rig: &Rig, token: &str) -> Reply {
    let keys = rig.microsoft.keys("none").await;
    rig.call("PUT /v1/customers/me/keys")
        .token(token)
        .json(&keys)
        .await
}

async fn with_key_set(set: &Value) -> Rig {
    let sign_in = Endpoint::start(200);
    sign_in.answer(200, &set.to_string());
    Rig::start(&players(&format!("jwks_url = '{}'", sign_in.url))).await
}

#[tokio::test]
async fn a_modulus_with_a_leading_zero_and_one_kid_on_two_key_types_both_work() {
    let rsa = KeyPair::generate(KeySize::Rsa2048).unwrap();
    let modulus = [
        &[0],
        rsa.public_key().modulus().big_endian_without_leading_zero(),
    ]
    .concat();
    let rsa_jwk =
        json!({ "kty": "RSA", "kid": "one", "n": BASE64_URL_SAFE.encode(modulus), "e": "AQAB" });
    let claims = hs256(json!({})).split('.').nth(1).unwrap().to_owned();
    let signed = format!(
        "{}.{claims}",
        BASE64.encode(r#"{"alg":"RS256","kid":"one"}"#)
    );
    let mut signature = [0; 256];
    rsa.sign(
        &RSA_PKCS1_SHA256,
        &aws_lc_rs::rand::SystemRandom::new(),
        signed.as_bytes(),
        &mut signature,
    )
    .unwrap();

    let pair = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).unwrap();
    let ec = EncodingKey::from_ec_der(pair.to_pkcs8v1().unwrap().as_ref());
    let mut ec_jwk = Jwk::from_encoding_key(&ec, Algorithm::ES256).unwrap();
    ec_jwk.common.key_id = Some("one".into());
    let ec_token = |kid: &str| {
        let header = Header {
            kid: Some(kid.into()),
            ..Header::new(Algorithm::ES256)
        };
        player_token(&header, &ec, json!({}))
    };

    let rig = with_key_set(&json!({ "keys": [ec_jwk, rsa_jwk] })).await;
    link_as(&rig, &format!("{signed}.{}", BASE64.encode(signature)))
        .await
        .ok();
    link_as(&rig, &ec_token("one")).await.ok();
    link_as(&rig, &ec_token("two"))
        .await
        .assert_problem("401 unauthenticated", r#"kid "two""#);
}

#[tokio::test]
async fn a_key_set_without_a_usable_key_is_an_outage_and_not_the_players_fault() {
    let token = format!(
        "{}.e30.c2ln",
        BASE64.encode(r#"{"alg":"RS256","kid":"one"}"#)
    );
    for set in [
        json!({ "keys": [] }),
        json!({ "keys": [{ "kty": "oct", "kid": "one", "k": "c2VjcmV0" }] }),
        json!({ "one": "-----BEGIN CERTIFICATE-----" }),
    ] {
        let rig = with_key_set(&set).await;
        assert_eq!(
            link_as(&rig, &token).await.gist(),
            "503 sign_in_unavailable",
            "{set}"
        );
    }
}

#[tokio::test]
async fn the_id_and_the_audience_come_from_the_claims_that_the_settings_name() {
    let claims = "id_claim = 'oid', audience_claim = 'client_id'";
    let rig = Rig::start(&players(&format!("hs256_secret = '{SECRET}', {claims}"))).await;
    link_as(
        &rig,
        &hs256(json!({ "oid": 4711, "client_id": "game", "aud": null, "sub": 7 })),
    )
    .await
    .ok();
    assert_eq!(rig.find("").await, ["4711"]);
    for (changes, cause) in [
        (json!({ "oid": "a" }), "lacks client_id"),
        (
            json!({ "oid": "a", "client_id": "other" }),
            "its client_id is not",
        ),
        (json!({ "client_id": ["other", "game"] }), "lacks oid"),
        (json!({ "oid": 47.11, "client_id": "game" }), "its oid is"),
    ] {
        link_as(&rig, &hs256(changes))
            .await
            .assert_problem("401 unauthenticated", cause);
    }
}

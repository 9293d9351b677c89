use jsonwebtoken::jwk::JwkSet;
use jsonwebtoken::{Algorithm, DecodingKey, Validation};

use super::*;

/// The claims of `reply`'s token, if `rig` publishes its key.
pub async fn verify(rig: &Rig, reply: &Reply) -> Option<Value> {
    let token = reply.ok()["token"].as_str().unwrap();
    let keys: JwkSet =
        serde_json::from_value(rig.call("GET /.well-known/jwks.json").await.body).unwrap();
    let key = DecodingKey::from_jwk(keys.find(&jsonwebtoken::decode_header(token).unwrap().kid?)?)
        .unwrap();
    let mut validation = Validation::new(Algorithm::ES256);
    validation.set_audience(&["entitled"]);
    // The library goes by the machine's clock, and the simulation sets a replica's back by hours.
    validation.leeway = 4 * HOUR.as_secs();
    Some(
        jsonwebtoken::decode(token, &key, &validation)
            .unwrap()
            .claims,
    )
}

#[tokio::test]
async fn a_token_lists_what_is_granted_and_names_the_customer_or_guest() {
    let rig = Rig::start("tokens.lifetime = '10m'").await;
    let purchase_key = rig.microsoft.keys("active").await["keys"][0].clone();
    let reply = rig
        .call("POST /v1/check")
        .json(&json!({ "keys": [purchase_key], "token": true, "nonce": "n" }))
        .await;
    let claims = verify(&rig, &reply).await.unwrap();
    let until: crate::domain::time::Time =
        serde_json::from_value(reply.body["entitlements"]["pro"]["entitled_until"].clone())
            .unwrap();
    let checked_at: crate::domain::time::Time =
        serde_json::from_value(reply.body["entitlements"]["pro"]["checked_at"].clone()).unwrap();
    let checked_at = checked_at.seconds();
    let expected = json!({
        "environment": "production", "checked_at": checked_at, "sub": reply.body["customer_id"].as_str().unwrap(),
        "iss": "entitled", "aud": "entitled", "iat": claims["iat"], "exp": claims["iat"].as_i64().unwrap() + 600, "nonce": "n",
        "entitlements": { "pro": { "until": until.seconds(), "stale": false, "checked_at": checked_at } }, "undecided": { "dlc": "key_missing" },
    });
    assert_eq!(claims, expected);

    rig.link_account("a", "owner").await.ok();
    let claims = verify(
        &rig,
        &rig.admin("GET /v1/customers/a/entitlements?token=true")
            .await,
    )
    .await
    .unwrap();
    assert_eq!(
        [&claims["sub"], &claims["entitlements"]],
        [
            &json!("a"),
            &json!({ "dlc": { "until": null, "stale": false, "checked_at": claims["entitlements"]["dlc"]["checked_at"].as_i64().unwrap() } })
        ]
    );
    assert_eq!(rig.read("a", "pro").await.ok().get("token"), None);
    rig.read("a", &format!("pro?nonce={}", "n".repeat(257)))
        .await
        .assert_problem("400 invalid_request", "nonce");
}

#[tokio::test]
async fn a_new_signing_key_is_published_before_it_signs_and_the_old_one_outlives_its_tokens() {
    let rig = Rig::start("").await;
    let other = rig.world.replica("").await;
    rig.grant("a", Value::Null).await.ok();
    let token = async || rig.read("a", "pro?token=true").await;
    let pass = async |span| {
        rig.advance(span);
        rig.app.jobs.signing_keys.refresh().await.unwrap();
    };
    pass(29 * DAY + HOUR).await;
    let old = token().await;
    assert!(
        verify(&other, &old).await.is_some(),
        "the new key must not sign yet"
    );
    other.app.jobs.signing_keys.refresh().await.unwrap();
    pass(DAY + HOUR).await;
    let new = token().await;
    assert!(verify(&other, &new).await.is_some() && verify(&rig, &old).await.is_some());
    pass(2 * DAY).await;
    assert!(verify(&rig, &new).await.is_some() && verify(&rig, &old).await.is_none());
}

#[tokio::test]
async fn a_key_outlives_the_tokens_that_it_signed_before_their_lifetime_was_lowered() {
    let short = Rig::start("").await;
    let long = short.world.replica("tokens.lifetime = '60d'").await;
    long.link_account("a", "none").await.ok();
    let token = long.read("a", "pro?token=true").await;
    assert_eq!(
        verify(&short, &token).await.unwrap()["denied"],
        json!(["pro"])
    );
    for _ in 0..5 {
        short.advance(10 * DAY);
        short.app.jobs.signing_keys.refresh().await.unwrap();
    }
    assert!(verify(&short, &token).await.is_some());
}

use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};
use futures_util::future::join_all;
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, EncodingKey, Header};

use super::access::{SECRET, hs256, player_token, players};
use super::*;
use crate::storage::faults::Fault;

const HEADERS: [&str; 4] = [
    "entitled-customer",
    "entitled-status",
    "entitled-until",
    "entitled-period-end",
];

/// A header's name and value.
type Credential = (&'static str, String);

async fn start(settings: &str) -> Rig {
    let sign_in = players(&format!("hs256_secret = '{SECRET}'"));
    Rig::start(&format!("{sign_in}\n{settings}")).await
}

fn bearer(token: &str) -> Credential {
    ("authorization", format!("Bearer {token}"))
}

fn player(id: &str) -> Credential {
    bearer(&hs256(json!({ "sub": id })))
}

fn in_header(keys: &Value) -> Credential {
    let keys = keys["keys"].as_array().unwrap().iter();
    let keys: Vec<_> = keys.map(|key| key.as_str().unwrap()).collect();
    ("entitled-keys", keys.join(", "))
}

async fn signed(rig: &Rig, keys: &Value) -> Credential {
    let body = json!({ "keys": keys["keys"], "token": true });
    let checked = rig.call("POST /v1/check").json(&body).await;
    bearer(checked.ok()["token"].as_str().unwrap())
}

/// The three credentials of a new Store account with this subscription, linked as `id`.
async fn every_way(rig: &Rig, id: &str, holdings: Value) -> [Credential; 3] {
    let keys = rig.microsoft.account(id, holdings).await;
    rig.link(id, &keys).await.ok();
    [player(id), signed(rig, &keys).await, in_header(&keys)]
}

fn subscription(state: &str) -> Value {
    json!({ "subscriptions": [{ "id": "s", "recurrenceState": state }] })
}

async fn ask(rig: &Rig, line: &str, (name, value): &Credential) -> Reply {
    let reply = rig.call(line).header(name, value).await;
    assert!(
        HEADERS.iter().all(|name| reply.headers.contains_key(*name)),
        "{reply:?}"
    );
    reply
}

async fn pro(rig: &Rig, credential: &Credential) -> u16 {
    ask(rig, "GET /v1/gate/pro", credential).await.status
}

#[tokio::test]
async fn a_payer_passes_and_a_non_payer_does_not_by_each_credential_method_and_path() {
    let rig = start("server.cors_origins = ['https://app.example']").await;
    let payer = every_way(&rig, "zoë 1", subscription("Active")).await;
    let other = every_way(&rig, "other", json!({})).await;
    for line in [
        "GET /v1/gate/pro?token=x&%",
        "HEAD /v1/gate/pro/",
        "DELETE /v1/gate/pro/a/b.zip",
        "PATCH /v1/gate/pro",
    ] {
        for (credentials, status) in [(&payer, 200), (&other, 403)] {
            for credential in credentials {
                assert_eq!(ask(&rig, line, credential).await.status, status, "{line}");
            }
        }
    }

    let verdict = rig
        .check("pro", &rig.microsoft.keys("zoë 1").await)
        .await
        .body;
    let field = |name: &str| verdict[name].as_str().unwrap();
    for (credential, id) in
        payer
            .iter()
            .zip(["zo%C3%AB%201", field("customer_id"), field("customer_id")])
    {
        let reply = ask(&rig, "GET /v1/gate/pro", credential).await;
        assert_eq!(
            HEADERS.map(|name| reply.header(name)),
            [id, "active", field("entitled_until"), field("period_end")]
        );
    }
    let never_linked = ask(&rig, "GET /v1/gate/pro", &player("new")).await;
    assert_eq!(never_linked.status, 403);
    assert_eq!(
        HEADERS.map(|name| never_linked.header(name)),
        ["new", "none", "", ""]
    );

    rig.merge("account", "other").await.ok();
    for _ in 0..3 {
        let merged = ask(&rig, "GET /v1/gate/pro", &other[0]).await;
        assert_eq!(merged.header("entitled-customer"), "account");
    }

    let preflight = rig
        .call("OPTIONS /v1/gate/pro/chat")
        .header("origin", "https://app.example");
    assert_eq!(
        preflight
            .header("access-control-request-method", "POST")
            .await
            .status,
        401
    );
}

#[tokio::test]
async fn a_bad_credential_is_a_401_and_all_that_is_undecided_a_503() {
    let rig = start("limits.uncached_per_minute = 3").await;
    let keys = rig.microsoft.keys("active").await;
    let (_, token) = signed(&rig, &keys).await;
    let (signed_part, _) = token.rsplit_once('.').unwrap();
    let elsewhere = Rig::start("").await;
    let one_kind = json!({ "keys": [keys["keys"][1]] });
    for (credential, gist, cause) in [
        (
            ("x-nothing", String::new()),
            "401 unauthenticated",
            "Entitled-Keys",
        ),
        (
            ("entitled-keys", String::new()),
            "401 unauthenticated",
            "Entitled-Keys",
        ),
        (bearer("junk"), "401 unauthenticated", "not a signed JWT"),
        (bearer(ADMIN), "401 unauthenticated", "names no player"),
        (
            ("authorization", format!("{signed_part}.{}", "A".repeat(86))),
            "401 unauthenticated",
            "wrong signature",
        ),
        (
            signed(&elsewhere, &elsewhere.microsoft.keys("active").await).await,
            "401 unauthenticated",
            "this deployment",
        ),
        (("entitled-keys", "junk".into()), "401 key_malformed", ""),
        (
            ("entitled-keys", "a,b,c".into()),
            "401 invalid_request",
            "found 3",
        ),
        (
            ("entitled-keys", "a".repeat(40_000)),
            "401 headers_too_large",
            "32 KiB",
        ),
        (in_header(&one_kind), "401 key_missing", ""),
    ] {
        let reply = ask(&rig, "GET /v1/gate/pro", &credential).await;
        reply.assert_problem(gist, cause);
        assert_eq!(reply.body["status"], 401);
    }

    for credential in [player("new"), in_header(&keys)] {
        for line in [
            "GET /v1/gate/por",
            "GET /v1/gate/",
            "GET /v1/gate//pro",
            "GET /v1/gate/prox/a",
        ] {
            let misspelt = ask(&rig, line, &credential).await;
            misspelt.assert_problem("503 unknown_entitlement", "[entitlements.NAME]");
        }
    }
    rig.microsoft.fail().await;
    let mut gists = Vec::new();
    for _ in 0..3 {
        let new = in_header(&rig.microsoft.keys("none").await);
        gists.push(ask(&rig, "GET /v1/gate/pro", &new).await.gist());
    }
    assert_eq!(
        [&gists[0], &gists[2]],
        ["503 store_unavailable", "503 rate_limited"]
    );

    // A player whose link has failed may have paid.
    rig.link("unlucky", &rig.microsoft.keys("active").await)
        .await;
    assert_eq!(pro(&rig, &player("unlucky")).await, 503);
}

#[tokio::test]
async fn a_busy_api_uses_up_no_budget() {
    let rig = start("limits.uncached_per_minute = 10").await;
    let payer = every_way(&rig, "payer", subscription("Active")).await;
    let other = every_way(&rig, "other", json!({})).await;
    rig.link_account("second", "payer").await.ok();
    let others = [player("second"), player("never linked")];
    let before = rig.microsoft.calls("recurrences").await;
    for _ in 0..12 {
        rig.advance(10 * SECOND);
        for (credentials, status) in [(&payer[..], 200), (&other, 403), (&others, 403)] {
            for credential in credentials {
                assert_eq!(
                    join_all((0..15).map(|_| pro(&rig, credential))).await,
                    [status; 15]
                );
            }
        }
    }
    // In two minutes, each of three payers' keys is asked about at most 3 times, and each of three others' 8 times.
    let queries = rig.microsoft.calls("recurrences").await - before;
    assert!(queries <= 33, "{queries}");
    let own_read = rig
        .call("GET /v1/customers/me/entitlements/pro")
        .header(other[0].0, &other[0].1);
    assert_eq!(own_read.await.gist(), "no none");
}

#[tokio::test]
async fn a_payer_does_not_wait_for_the_store_and_a_refund_shows_once_it_answers() {
    for (way, idle) in [
        (0, 50 * SECOND),
        (1, 2 * MINUTE),
        (2, 50 * SECOND),
        (2, 55 * MINUTE),
        (0, 55 * MINUTE),
    ] {
        let rig = start("cache.stale_wait = '1m'\nmicrosoft.deadline = '1m'").await;
        let credential = &every_way(&rig, "a", subscription("Active")).await[way];
        rig.microsoft.account("a", subscription("Canceled")).await;
        rig.microsoft.hold("recurrences", 9).await;
        rig.advance(idle);
        assert_eq!(
            join_all((0..20).map(|_| pro(&rig, credential))).await,
            [200; 20]
        );
        rig.microsoft.until_holding(1).await;
        rig.microsoft.release().await;
        rig.microsoft.recover().await;
        eventually("the refund shows", async || {
            pro(&rig, credential).await == 403
        })
        .await;
    }
}

#[tokio::test]
async fn a_yes_from_before_its_recheck_at_is_asked_about_first_and_a_purchase_shows_as_in_a_read() {
    let rig = start("tokens.lifetime = '2h'").await;
    let credentials = every_way(&rig, "a", subscription("Active")).await;
    for (state, wait, status) in [
        ("Canceled", HOUR + SECOND, 403),
        ("Active", 16 * SECOND, 200),
    ] {
        rig.microsoft.account("a", subscription(state)).await;
        rig.advance(wait);
        for credential in &credentials {
            assert_eq!(pro(&rig, credential).await, status);
        }
    }
}

#[tokio::test]
async fn a_payer_passes_through_an_outage_of_the_store_or_the_database() {
    let rig = start("tokens.lifetime = '24h'").await;
    let credentials = every_way(&rig, "a", subscription("Active")).await;
    rig.microsoft.fail().await;
    for wait in [2 * MINUTE, 2 * HOUR] {
        rig.advance(wait);
        for credential in &credentials {
            assert_eq!(pro(&rig, credential).await, 200);
        }
    }

    // This replica has never seen them, so only the signed verdict's own word is left.
    let other = rig.world.replica("").await;
    other.call("GET /.well-known/jwks.json").await.ok();
    other.app.parts.database.faults().plan(Fault::Breaks, 0);
    assert_eq!(
        [
            pro(&other, &credentials[0]).await,
            pro(&other, &credentials[1]).await
        ],
        [503, 200]
    );
}

#[tokio::test]
async fn a_signed_verdict_that_names_nobody_stands_by_itself_until_it_expires() {
    let rig = Rig::start("guests.enabled = false").await;
    let keys = rig.microsoft.keys("trial").await;
    let body = json!({ "keys": keys["keys"], "token": true });
    let of_one = rig.call("POST /v1/check/pro").json(&body).await;
    let of_one = bearer(of_one.ok()["token"].as_str().unwrap());
    let of_all = signed(&rig, &keys).await;
    assert_eq!(pro(&rig, &of_one).await, 200);
    assert_eq!(ask(&rig, "GET /v1/gate/dlc", &of_one).await.status, 503);
    assert_eq!(ask(&rig, "GET /v1/gate/dlc", &of_all).await.status, 403);

    rig.advance(HOUR);
    let late = ask(&rig, "GET /v1/gate/pro", &of_one).await;
    late.assert_problem("401 unauthenticated", "has expired");
}

#[tokio::test]
async fn a_grant_to_a_guest_and_its_removal_show_under_the_signed_verdict_that_they_hold() {
    let rig = Rig::start("").await;
    let keys = rig.microsoft.account("a", subscription("Inactive")).await;
    let (guest, credential) = (rig.guest(&keys).await, signed(&rig, &keys).await);
    let refused = ask(&rig, "GET /v1/gate/pro", &credential).await;
    assert_eq!(
        (refused.status, refused.header("entitled-customer")),
        (403, &*guest)
    );
    rig.grant(&guest, Value::Null).await.ok();
    assert_eq!(pro(&rig, &credential).await, 200);

    let credential = signed(&rig, &keys).await;
    rig.admin(&format!("DELETE /v1/customers/{guest}/grants/pro"))
        .await
        .ok();
    rig.advance(16 * SECOND);
    assert_eq!(pro(&rig, &credential).await, 403);
}

#[tokio::test]
async fn a_remembered_token_ends_when_it_expires_or_its_key_leaves_the_set() {
    let key_set = |key: &EncodingKey| {
        json!({ "keys": [Jwk::from_encoding_key(key, Algorithm::ES256).unwrap()] }).to_string()
    };
    let [old, new] = [(); 2].map(|()| {
        let pair = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).unwrap();
        EncodingKey::from_ec_der(pair.to_pkcs8v1().unwrap().as_ref())
    });
    let sign_in = Endpoint::start(200);
    sign_in.answer(200, &key_set(&old));
    let rig = Rig::start(&players(&format!("jwks_url = '{}'", sign_in.url))).await;
    let token = |claims| bearer(&player_token(&Header::new(Algorithm::ES256), &old, claims));

    let lasting = token(json!({}));
    assert_eq!(pro(&rig, &lasting).await, 403);
    // Clocks may differ by 30 s.
    let brief = token(json!({ "exp": jsonwebtoken::get_current_timestamp() - 28 }));
    assert_eq!(pro(&rig, &brief).await, 403);
    eventually("it has expired", async || pro(&rig, &brief).await == 401).await;

    sign_in.answer(200, &key_set(&new));
    assert_eq!(pro(&rig, &lasting).await, 403);
    rig.advance(10 * MINUTE);
    eventually("its key has left", async || {
        pro(&rig, &lasting).await == 401
    })
    .await;
}

#[tokio::test]
async fn a_signed_verdicts_own_yes_does_not_outlast_a_refund_that_has_been_seen() {
    let rig = start("").await;
    let [_, credential, _] = every_way(&rig, "a", subscription("Active")).await;
    rig.microsoft.account("a", subscription("Canceled")).await;
    rig.advance(2 * MINUTE);
    eventually("the refund shows", async || {
        pro(&rig, &credential).await == 403
    })
    .await;
    let guest = ask(&rig, "GET /v1/gate/pro", &credential)
        .await
        .header("entitled-customer")
        .to_owned();
    rig.microsoft.fail().await;
    rig.advance(2 * MINUTE);
    assert_eq!(pro(&rig, &credential).await, 503);
    rig.erase(&guest).await.ok();
    assert_eq!(pro(&rig, &credential).await, 401);
}

#[tokio::test]
async fn a_failing_store_is_not_asked_again_by_each_request() {
    let rig = start("tokens.lifetime = '24h'").await;
    let payer = every_way(&rig, "payer", subscription("Active")).await;
    let other = every_way(&rig, "other", json!({})).await;
    rig.microsoft.fail().await;
    rig.advance(2 * HOUR);
    let before = rig.microsoft.calls("recurrences").await;
    for _ in 0..10 {
        for (credential, status) in [
            (&payer[0], 200),
            (&payer[2], 200),
            (&other[0], 503),
            (&other[2], 503),
        ] {
            assert_eq!(pro(&rig, credential).await, status);
        }
    }
    // Each of the two keys has had one query, of four attempts.
    assert_eq!(rig.microsoft.calls("recurrences").await - before, 8);
    rig.microsoft.recover().await;
    rig.advance(16 * SECOND);
    assert_eq!(pro(&rig, &other[0]).await, 403);
}

#[tokio::test]
async fn a_payer_waits_once_at_most_for_a_store_that_hangs_and_not_at_all_after_a_restart() {
    const PATIENT: &str = "cache.stale_wait = '1m'\nmicrosoft.deadline = '10m'";
    let rig = start(PATIENT).await;
    let [by_token, _, by_keys] = every_way(&rig, "a", subscription("Active")).await;
    rig.microsoft.hold("recurrences", 99).await;
    assert_eq!(pro(&rig.world.replica("").await, &by_keys).await, 200);

    rig.advance(2 * HOUR);
    let first = rig.call("GET /v1/gate/pro").header(by_token.0, &by_token.1);
    let first = tokio::spawn(first.into_future());
    rig.microsoft.until_holding(1).await;
    rig.advance(MINUTE);
    assert_eq!(
        [pro(&rig, &by_token).await, pro(&rig, &by_keys).await],
        [200, 200]
    );
    assert!(!first.is_finished());
}

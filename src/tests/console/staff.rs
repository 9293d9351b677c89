use jsonwebtoken::{EncodingKey, Header};

use super::*;
use crate::tests::access::{SECRET, hs256, player_token};

fn settings(rest: &str) -> String {
    format!(
        "auth.staff = {{ header = 'X-Staff', issuer = 'studio', audience = 'console', hs256_secret = '{SECRET}', {rest} }}"
    )
}

fn token(roles: Value) -> String {
    hs256(json!({ "aud": "console", "email": "kim@studio.example", "realm": { "roles": roles } }))
}

#[tokio::test]
async fn staff_get_in_by_a_signed_token_with_a_role_and_act_under_their_own_name() {
    let rig = Rig::start(&settings(
        "role_claim = 'realm.roles', roles = { support = ['Help Desk'], admin = ['Leads'] }",
    ))
    .await;
    rig.grant("a", Value::Null).await.ok();
    let claims = json!({ "aud": "console", "email": "kim", "realm": { "roles": "Leads" } });
    let forged = player_token(
        &Header::default(),
        &EncodingKey::from_secret(&[7; 32]).unwrap(),
        claims.clone(),
    );
    let with = |name: &str, value: Value| {
        let mut changed = claims.clone();
        changed[name] = value;
        hs256(changed)
    };
    for (header, status, said) in [
        ("kim@studio.example".into(), 401, "not a signed JWT"),
        (forged, 401, "signature is wrong"),
        (with("exp", json!(1)), 401, "expired"),
        (with("aud", json!("game")), 401, "auth.staff.audience"),
        (with("email", Value::Null), 401, "auth.staff.name_claim"),
        (token(json!(["leads", "Players"])), 401, "has no role"),
        (
            with("realm", Value::Null),
            401,
            "auth.staff.role_claim to &quot;email&quot;",
        ),
        (with("exp", json!(1)), 401, "Sign in again as staff"),
        (token(json!(["Help Desk"])), 403, "Only an admin"),
        (
            format!("Bearer {}", token(json!("Leads"))),
            200,
            "kim@studio.example",
        ),
    ] {
        let reply = rig
            .call("GET /console/action?verb=erase&id=a")
            .header("x-staff", &header)
            .await;
        assert_eq!(reply.status, status, "{said}");
        assert_says(&reply.text, &[said], &["Sign out"]);
    }

    let staff = token(json!(["Help Desk"]));
    let own_origin = format!("http://{}", rig.app.server.address);
    // A token's cookie, left from before, must not take the person's name off the record.
    let cookie = cookie(&rig).await;
    for (header, value, status) in [
        ("accept", "*/*", 403),
        ("origin", "https://other.example", 403),
        ("sec-fetch-site", "same-site", 403),
        ("sec-fetch-site", "same-origin", 303),
        ("origin", &own_origin, 303),
    ] {
        let key = key_of_preview(&rig, &cookie, "verb=grant&id=a&target=dlc").await;
        let request = rig
            .call("POST /console/action")
            .header("cookie", &cookie)
            .header("x-staff", &staff)
            .header(header, value);
        assert_eq!(
            request
                .body(format!("verb=grant&id=a&target=dlc&reason=r&key={key}"))
                .await
                .status,
            status,
            "{value}"
        );
    }
    assert_eq!(
        rig.view("a").await["grants"]["dlc"]["granted_by"],
        "kim@studio.example"
    );
    assert_eq!(
        rig.call("GET /v1/customers/a")
            .header("x-staff", &staff)
            .token(&staff)
            .await
            .status,
        401
    );
    assert_says(
        &Desk::at(&rig).await.read("").await,
        &["Overview", "Sign out"],
        &[],
    );
}

#[tokio::test]
async fn staff_without_any_role_or_key_stop_the_start() {
    let world = World::new("").await;
    for (table, expected) in [
        (settings("roles = {}"), "auth.staff.roles"),
        (settings("roles = { owner = ['a'] }"), "owner"),
        (
            settings("roles = { admin = 'a' }").replace(SECRET, "short"),
            "auth.staff.hs256_secret",
        ),
    ] {
        assert_says(
            &world.try_replica(&table).await.err().unwrap().to_string(),
            &[expected],
            &[],
        );
    }
}

#[tokio::test]
async fn staff_who_share_the_players_audience_are_warned_of() {
    let players = format!(
        "auth.players = {{ issuer = 'studio', audience = 'console', hs256_secret = '{SECRET}' }}"
    );
    let world = World::new(&format!(
        "{players}\n{}",
        settings("roles.admin = ['Leads']")
    ))
    .await;
    let doubts = world.database_settings().doubts();
    assert_says(
        &doubts.concat(),
        &["Give staff an audience of their own"],
        &[],
    );
}

#[tokio::test]
async fn behind_app_service_an_expired_token_leads_to_its_sign_in_and_back() {
    let table = settings("role_claim = 'email', roles.admin = ['kim']")
        .replace("X-Staff", "X-MS-TOKEN-AAD-ID-TOKEN");
    let rig = Rig::start(&table).await;
    let open = async |claims| {
        rig.call("GET /console/actions?action=erase")
            .header("x-ms-token-aad-id-token", &hs256(claims))
            .await
    };
    assert_eq!(
        open(json!({ "aud": "console", "email": "kim" }))
            .await
            .status,
        200
    );
    let refused = open(json!({ "aud": "console", "email": "kim", "exp": 1 })).await;
    let link = "/.auth/login/aad?post_login_redirect_uri=%2Fconsole%2Factions%3Faction%3Derase";
    assert_says(&refused.text, &[link], &["An operator can set"]);
}

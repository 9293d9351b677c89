//! What the doctor finds without a player's key.

use serde_json::json;

use super::process::{Desk, assert_has};

const SECRET: &str = "client_secret = \"simulated-client-secret\"";

#[tokio::test]
async fn the_catalog_shows_misplaced_ids_and_its_failure_fails_nothing() {
    let mut desk = Desk::with_simulator();
    assert_has(
        &desk.succeeds(&["doctor"]),
        &["ok   catalog: all 3 Store IDs"],
    );
    desk.variables.extend([
        (
            "ENTITLED_ENTITLEMENTS__A__PRODUCTS",
            "9NSIMPRO0001,9NSIMBUN0001,9NSIMDLC0002,9NSLPD000001",
        ),
        (
            "ENTITLED_ENTITLEMENTS__A__SUBSCRIPTIONS",
            "9NSIMPRO0001/0024,9NSIMGEM0001",
        ),
    ]);
    assert_has(
        &desk.succeeds(&["doctor"]),
        &[
            "warn catalog: entitlements.a.products lists 9NSIMPRO0001, which is a subscription",
            "9NSIMBUN0001, which is a bundle; list what it contains instead: 9NSIMAPP0001, 9NSIMDLC0001",
            "9NSIMDLC0002, an add-on of another app",
            "9NSLPD000001, which the catalog does not show",
            "9NSIMPRO0001/0024, a subscription with a SKU",
            "9NSIMGEM0001, which is a consumable",
        ],
    );
    for fault in [
        json!({ "status": 500 }),
        json!({ "body": "<html>" }),
        json!({ "body": { "Products": 7 } }),
    ] {
        let mut fault = fault;
        fault["api"] = json!("catalog");
        desk.control("faults", json!([fault])).await;
        assert_has(
            &desk.succeeds(&["doctor"]),
            &["warn catalog: the Store IDs were not checked"],
        );
    }
}

#[tokio::test]
async fn each_secret_is_tried_by_itself() {
    let mut desk = Desk::with_simulator();
    desk.variables
        .push(("ENTITLED_MICROSOFT__SECONDARY_CLIENT_SECRET", "second"));
    assert_has(
        &desk.fails(&["doctor"]),
        &[
            "ok   Entra client_secret",
            "FAIL Entra secondary_client_secret: AADSTS7000215",
        ],
    );

    let options = json!({ "client_secrets": ["second"], "expired_client_secrets": ["simulated-client-secret"] });
    desk.control("options", options).await;
    assert_has(
        &desk.fails(&["doctor"]),
        &[
            "FAIL Entra client_secret: AADSTS7000222",
            "ok   Entra secondary_client_secret",
        ],
    );
}

#[test]
fn a_file_is_found_beside_the_settings_and_only_then_in_the_working_folder() {
    let desk = Desk::with_simulator();
    std::fs::create_dir(desk.path("prod")).unwrap();
    desk.write(
        "prod/entitled.toml",
        desk.read("entitled.toml")
            .replace(SECRET, "client_secret_file = 'secret'"),
    );
    desk.write("prod/secret", "simulated-client-secret");
    desk.write("secret", "another");
    desk.succeeds(&["doctor", "--config", "prod/entitled.toml"]);
    std::fs::remove_file(desk.path("prod/secret")).unwrap();
    assert_has(
        &desk.fails(&["doctor", "--config", "prod/entitled.toml"]),
        &["AADSTS7000215"],
    );
}

#[test]
fn the_token_that_aks_names_is_used_only_when_no_credential_is_set() {
    let mut desk = Desk::with_simulator();
    desk.variables.push(("AZURE_FEDERATED_TOKEN_FILE", "token"));
    desk.write("token", "not the simulator's");
    desk.succeeds(&["doctor"]);
    desk.write(
        "entitled.toml",
        desk.read("entitled.toml").replace(SECRET, ""),
    );
    assert_has(
        &desk.fails(&["doctor"]),
        &["no federated credential of the app matches"],
    );
    desk.write("token", "simulated-federated-token");
    desk.succeeds(&["doctor"]);
}

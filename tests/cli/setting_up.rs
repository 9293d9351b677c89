//! `init`, `secret` and `backup`.

use std::os::unix::fs::PermissionsExt;

use serde_json::{Value, json};

use super::process::{Desk, TOKEN, assert_has};

/// `init` as for the live Store, but with the simulator's catalog.
fn init(simulated: &Desk, desk: &Desk, store_ids: &[&str]) -> String {
    let catalog = simulated.simulator_url("/catalog");
    let app = [
        "init",
        "--tenant-id",
        "{t}",
        "--client-id",
        "c",
        "--catalog-url",
        &catalog,
    ];
    desk.succeeds(&[&app, store_ids].concat())
}

/// The settings without their comments and white space.
fn tables(desk: &Desk) -> String {
    let toml = desk.read("entitled.toml");
    let lines = toml.lines().map(|line| line.split('#').next().unwrap());
    lines.flat_map(str::split_whitespace).collect()
}

fn is_private(desk: &Desk, name: &str) -> bool {
    desk.path(name).metadata().unwrap().permissions().mode() & 0o077 == 0
}

#[test]
fn init_puts_each_id_in_its_list_and_what_a_bundle_holds_in_its_place() {
    let desk = Desk::new();
    let printed = init(
        &Desk::with_simulator(),
        &desk,
        &[
            "9nsimpro0001,9NSIMBUN0001",
            "Music=9NSIMDLC0002,9NSIMDLC0001",
            "9NSIMDLC0001",
        ],
    );
    assert_has(
        &printed,
        &[
            "9NSIMBUN0001 is a bundle",
            "file called client-secret",
            "entitled doctor --config",
        ],
    );
    assert_has(
        &tables(&desk),
        &[
            r#"tenant_id="t""#,
            r#"[entitlements.dlc]products=["9NSIMDLC0001",][entitlements.music]products=["9NSIMDLC0002","9NSIMDLC0001",]"#,
            r#"[entitlements.pro]subscriptions=["9NSIMPRO0001",]"#,
            r#"[entitlements.simulated_game]products=["9NSIMAPP0001",][consumables]products=["9NSIMGEM0001",]"#,
        ],
    );
    assert!(is_private(&desk, "backend-token") && is_private(&desk, "support-token"));
    assert_ne!(desk.read("backend-token"), desk.read("support-token"));
    desk.write("client-secret", "s");
    desk.succeeds(&["migrate", "--config", "entitled.toml"]);
}

#[tokio::test]
async fn what_init_cannot_look_up_is_marked_and_keeps_the_service_from_starting() {
    let simulated = Desk::with_simulator();
    for (fault, cause) in [
        (json!({}), "does not show it"),
        (json!({ "status": 503 }), "HTTP 503"),
    ] {
        simulated.control("faults", json!([fault])).await;
        let desk = Desk::new();
        desk.write("client-secret", "s");
        assert_has(
            &init(&simulated, &desk, &["pro=9NHDDN000001"]),
            &[cause, "under FILL_IN"],
        );
        assert_has(
            &desk.fails(&["migrate", "--config", "entitled.toml"]),
            &["entitlements.pro.FILL_IN"],
        );

        desk.write(
            "entitled.toml",
            desk.read("entitled.toml")
                .replace("FILL_IN =", "subscriptions ="),
        );
        desk.succeeds(&["migrate", "--config", "entitled.toml"]);
    }
}

#[tokio::test]
async fn a_title_in_the_catalog_cannot_add_a_setting() {
    let simulated = Desk::with_simulator();
    let title = "Skins\n[console]\nenabled = 7 # \u{7f}";
    let product = json!({ "ProductId": "9NSKNS000001", "ProductKind": "Durable", "LocalizedProperties": [{ "ProductTitle": title }] });
    simulated
        .control("faults", json!([{ "body": { "Products": [product] } }]))
        .await;
    let desk = Desk::new();
    desk.write("client-secret", "s");
    init(&simulated, &desk, &["9NSKNS000001"]);
    desk.succeeds(&["migrate", "--config", "entitled.toml"]);
    assert!(!tables(&desk).contains("[console]"));
}

#[test]
fn init_overwrites_nothing_and_writes_nothing_when_it_fails() {
    let simulated = Desk::with_simulator();
    let desk = Desk::new();
    let catalog = simulated.simulator_url("/catalog");
    for (arguments, cause) in [
        (
            &["--client-id", "c", "9NSIMPRO0001"][..],
            "--tenant-id is missing",
        ),
        (
            &["--tenant-id", "t", "--client-id", "c"],
            "at least one thing that you sell",
        ),
        (
            &["--tenant-id", "t", "--client-id", "c", "pro_monthly"],
            "is not a Store ID",
        ),
        (
            &["--tenant-id", "t\"", "--client-id", "c", "9NSIMPRO0001"],
            "--tenant-id: expected",
        ),
        (
            &[
                "--tenant-id",
                "t",
                "--client-id",
                "c",
                "deluxe=9NSIMBUN0001",
            ],
            "any one of its parts would grant all",
        ),
    ] {
        assert_has(
            &desk.fails(&[&["init", "--catalog-url", &catalog], arguments].concat()),
            &[cause],
        );
        assert_eq!(desk.files(), [""; 0]);
    }

    desk.write("backend-token", "mine");
    assert_has(
        &init(&simulated, &desk, &["9NSIMPRO0001"]),
        &["Kept as they were, and used: backend-token"],
    );
    let written = desk.read("entitled.toml");
    assert_has(
        &desk.fails(&["init", "--simulator"]),
        &["entitled.toml exists"],
    );
    assert_eq!(
        [desk.read("backend-token"), desk.read("entitled.toml")],
        ["mine".into(), written]
    );
}

#[tokio::test]
async fn every_secret_that_it_makes_is_taken_where_it_belongs() {
    let mut desk = Desk::with_simulator();
    for kind in ["token", "encryption-key", "webhook", "certificate"] {
        desk.succeeds(&["secret", kind, kind]);
        assert!(is_private(&desk, kind));
        assert_has(&desk.fails(&["secret", kind, kind]), &["never overwritten"]);
    }
    assert!(!desk.read("certificate.crt").contains("PRIVATE"));
    desk.control(
        "options",
        json!({ "certificates": [desk.read("certificate.crt")] }),
    )
    .await;
    let secret = "client_secret = \"simulated-client-secret\"";
    desk.write(
        "entitled.toml",
        desk.read("entitled.toml")
            .replace(secret, "client_certificate_file = 'certificate'"),
    );
    desk.variables.extend([
        ("ENTITLED_AUTH__SERVICES__A__TOKEN_FILE", "token"),
        ("ENTITLED_DATABASE__ENCRYPTION_KEYS_FILE", "encryption-key"),
        ("ENTITLED_WEBHOOKS__A__SECRETS_FILE", "webhook"),
        ("ENTITLED_WEBHOOKS__A__URL", "http://127.0.0.1"),
    ]);
    desk.succeeds(&["migrate"]);
    assert!(!desk.succeeds(&["doctor"]).contains("warn"));
    assert_ne!(
        desk.succeeds(&["secret", "token"]),
        desk.succeeds(&["secret", "token"])
    );
}

#[tokio::test]
async fn a_backup_of_a_running_service_restores_its_customers() {
    let mut desk = Desk::with_simulator();
    assert_has(&desk.fails(&["backup", "copy"]), &["there is no database"]);
    assert_eq!(desk.files(), ["entitled.toml"]);

    let (mut server, base) = desk.serve();
    let link = desk
        .http
        .put(format!("{base}/v1/customers/a/keys"))
        .bearer_auth(TOKEN);
    link.json(&desk.keys("active").await)
        .send()
        .await
        .unwrap()
        .error_for_status()
        .unwrap();
    std::fs::create_dir(desk.path("restored")).unwrap();
    assert_has(
        &desk.succeeds(&["backup", "restored/entitled.db"]),
        &["data/encryption.key"],
    );
    assert_has(
        &desk.fails(&["backup", "restored/entitled.db"]),
        &["never overwritten"],
    );
    assert!(is_private(&desk, "restored/entitled.db"));
    server.stop("KILL");

    desk.write("restored/encryption.key", desk.read("data/encryption.key"));
    desk.variables
        .push(("ENTITLED_SERVER__DATA_DIR", "restored"));
    let (_server, base) = desk.serve();
    let read = desk.http.get(format!(
        "{base}/v1/customers/a/entitlements/pro?refresh=true"
    ));
    let verdict: Value = read
        .bearer_auth(TOKEN)
        .send()
        .await
        .unwrap()
        .json()
        .await
        .unwrap();
    assert_eq!([&verdict["entitled"], &verdict["stale"]], [true, false]);
}

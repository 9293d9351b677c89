use crate::settings::Settings;

const LEAST: &str = r#"
microsoft = { tenant_id = "tenant", client_id = "app", client_secret = "hunter2" }
entitlements.pro.subscriptions = ["9NSUB"]
"#;

#[test]
fn the_defaults_point_at_microsoft_and_listen_on_loopback() {
    let settings = Settings::from_toml(&[LEAST]).unwrap();
    assert_eq!(
        settings.microsoft.purchase_url.url().as_str(),
        "https://purchase.mp.microsoft.com/"
    );
    assert_eq!(settings.server.listen.to_string(), "127.0.0.1:8080");
    assert!(!format!("{settings:?}").contains("hunter2"));
}

#[test]
fn a_bad_setting_is_named_with_what_was_expected_and_no_secret() {
    for (document, expected) in [
        ("cache.tll = '1s'", "setting cache.tll: unknown setting"),
        ("cache.ttl = 60", "setting cache.ttl: expected a duration"),
        (
            "microsoft.deadline = '0s'",
            "setting microsoft.deadline: expected at least 10ms",
        ),
        (
            "microsoft.collections_api = 'v8'",
            "setting microsoft.collections_api: expected one of v6, v9",
        ),
        (
            "microsoft.login_url = 'http://login.example'",
            "setting microsoft.login_url: expected an https:// URL",
        ),
        (
            "microsoft.client_secret_file = 'absent'",
            "setting microsoft.client_secret_file: cannot read absent",
        ),
        ("microsoft.client_secret = hunter2", "line 1"),
        (
            r#"server.data_dir = "C:\temp\new""#,
            "setting server.data_dir: in double quotes a backslash",
        ),
        (r#"server.data_dir = "C:\Users\hunter2""#, "single quotes"),
        (
            "microsoft.federated_token_file = 'token'",
            "found client_secret and federated_token_file",
        ),
        (
            "microsoft.managed_identity.client_id = 'id'",
            "no IDENTITY_ENDPOINT",
        ),
        (
            "microsoft.managed_identity = { client_id = 'id', endpoint = 'http://identity.example' }",
            "endpoint: expected https://",
        ),
        (
            "entitlements.pro.products = ['a b']",
            "setting entitlements.pro.products: expected a Store ID",
        ),
        (
            "entitlements.'a b'.products = []",
            "expected a name of 1 to 64",
        ),
        (
            "server.trusted_proxies = ['lb']",
            "setting server.trusted_proxies: expected an address or a CIDR",
        ),
        (
            "auth.services.a = { token = 'hunter2', scopes = ['read'] }",
            "auth.services.a.token: expected at least 32",
        ),
        (
            "database.url = 'postgres://u:hunter2@db/e'",
            "setting database.encryption_keys: is required",
        ),
        (
            "database.encryption_keys = ['hunter2']",
            "setting database.encryption_keys: expected base64 of 32 bytes",
        ),
        (
            "webhooks.a = { url = 'https://a.example', secrets = ['hunter2'] }",
            "webhooks.a.secrets: expected whsec_",
        ),
    ] {
        let error = Settings::from_toml(&[LEAST, document])
            .unwrap_err()
            .to_string();
        assert!(
            error.contains(expected) && !error.contains("hunter2"),
            "{document}: {error}"
        );
    }
}

#[test]
fn a_missing_setting_names_its_environment_variable() {
    let error = Settings::from_toml(&[]).unwrap_err().to_string();
    assert!(
        error.contains("microsoft.tenant_id: is required")
            && error.contains("ENTITLED_MICROSOFT__TENANT_ID"),
        "{error}"
    );
}

#[test]
fn a_secret_file_saved_on_windows_gives_the_bare_secret() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let utf16: Vec<_> = "\u{feff}\"from-a-file\" \r\n"
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    std::fs::write(&file, utf16).unwrap();
    let layer = format!(
        "microsoft.client_secret_file = {}",
        serde_json::json!(file.path())
    );
    assert_eq!(
        Settings::from_toml(&[LEAST, &layer])
            .unwrap()
            .microsoft
            .client_secret
            .unwrap()
            .expose(),
        "from-a-file"
    );
}

#[test]
fn ids_may_be_in_braces_and_retail_in_any_case() {
    let layer = "microsoft = { tenant_id = '{a-1}', client_id = '{b-2}', sandbox = 'retail' }";
    let microsoft = Settings::from_toml(&[LEAST, layer]).unwrap().microsoft;
    assert_eq!(
        [
            &microsoft.tenant_id,
            &microsoft.client_id,
            microsoft.sandbox()
        ],
        ["a-1", "b-2", "RETAIL"]
    );
}

#[test]
fn what_cannot_be_a_store_id_is_a_mistake() {
    for (entry, mistakes) in [
        ("9nblggh52q8x/0024", 0),
        ("BPJRNKKXMTWG", 0),
        ("9NBLGGH52Q8", 1),
        ("9NBLGGH52Q8X/24", 1),
        ("SeasonPass", 1),
        ("SeasonPass01", 1),
    ] {
        let layer = format!("entitlements.pro.subscriptions = ['{entry}']");
        assert_eq!(
            Settings::from_toml(&[LEAST, &layer])
                .unwrap()
                .mistakes()
                .len(),
            mistakes,
            "{entry}"
        );
    }
}

#[test]
fn the_catalog_is_microsofts_only_beside_microsofts_store() {
    let catalog = |more| {
        let settings = Settings::from_toml(&[LEAST, more]).unwrap();
        settings.microsoft.catalog().map(|it| it.url().to_string())
    };
    assert_eq!(
        catalog("").unwrap(),
        "https://displaycatalog.mp.microsoft.com/"
    );
    assert_eq!(catalog("microsoft.purchase_url = 'http://127.0.0.1'"), None);
    assert_eq!(
        catalog("microsoft.catalog_url = 'http://127.0.0.1'").unwrap(),
        "http://127.0.0.1/"
    );
}

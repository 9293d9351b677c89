//! Staging can be told from production wherever their answers go.

use super::*;

#[tokio::test]
async fn the_environment_is_in_every_event_signed_verdict_and_console_page() {
    for (settings, name) in [
        ("", "production"),
        ("server.environment = 'staging'", "staging"),
    ] {
        let rig = Rig::start(settings).await;
        rig.link_account("a", "active").await.ok();
        let signed = rig.read("a", "pro?token=true").await;
        assert_eq!(
            signing::verify(&rig, &signed).await.unwrap()["environment"],
            name
        );
        let events = rig.feed().await;
        assert_eq!(
            Vec::from_iter(events.iter().map(|event| &event["environment"])),
            [name; 2]
        );

        let cookie = console::cookie(&rig).await;
        for (cookie, path) in [
            ("", ""),
            (&cookie, ""),
            (&cookie, "/analytics"),
            (&cookie, "/customer?id=nobody"),
        ] {
            let page = console::page(&rig, cookie, path).await.text;
            assert!(page.contains(&format!(">{name}</span>")), "{path}: {page}");
        }
    }
}

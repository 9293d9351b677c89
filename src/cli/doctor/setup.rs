//! The steps that need no user's key: the settings, the database, Entra, the sign-in and the refund queue.

use super::steps::Steps;
use crate::app::CheckParts;
use crate::customers::stranded_grants;
use crate::http::access::fetch_public_keys;
use crate::microsoft::{Audience, Store};
use crate::outbound;
use crate::settings::{Endpoint, Players, Settings};
use crate::storage::{self, Database, OpenError};
use crate::verdict::{Rulebook, Source};

pub async fn check(steps: &mut Steps, settings: &Settings, parts: &CheckParts) {
    steps.pass("settings", summary(settings));
    for mistake in settings.mistakes() {
        steps.fail("settings", mistake);
    }
    for doubt in [
        settings.doubts(),
        parts.store.credential().doubts(parts.clock.now()),
    ]
    .concat()
    {
        steps.warn("settings", doubt);
    }
    database(steps, settings, parts).await;
    entra(steps, settings, parts).await;
    if let Some(players) = &settings.auth.players
        && let Some(url) = &players.jwks_url
    {
        match count_sign_in_keys(players, url).await {
            Ok(count) => steps.pass(
                "sign-in",
                format!("auth.players.jwks_url has {count} usable keys"),
            ),
            Err(cause) => steps.fail("sign-in", format!("auth.players.jwks_url: {cause}")),
        }
    }
    if settings.refunds.enabled {
        refund_queue(steps, &parts.store).await;
    }
}

fn summary(settings: &Settings) -> String {
    let app = &settings.microsoft.client_id;
    let sandbox = settings.microsoft.sandbox();
    let api = settings.microsoft.collections_api;
    let names: Vec<_> = settings
        .entitlements
        .keys()
        .map(|name| name.0.as_str())
        .collect();
    let names = names.join(", ");
    format!("app {app}, sandbox {sandbox}, collections {api}, entitlements {names}")
}

async fn database(steps: &mut Steps, settings: &Settings, parts: &CheckParts) {
    let url = settings.database.url.as_ref();
    if let Some(doubt) = url.and_then(|url| storage::doubt_about_url(url.expose())) {
        steps.warn("database", doubt);
    }
    let database = match open_database(settings).await {
        Ok(database) => database,
        Err(error) => return steps.fail("database", error),
    };
    let location = database.location();
    steps.pass(
        "database",
        format!("{location}, migrated, and the encryption keys fit"),
    );
    match stranded_grants(&database, &parts.rules, parts.clock.now()).await {
        Ok(warnings) => warnings
            .iter()
            .for_each(|warning| steps.warn("grants", warning)),
        Err(problem) => steps.fail("grants", problem),
    }
    if let Ok(Some(warning)) = database.left_behind(&settings.server.data_dir).await {
        steps.warn("database", warning);
    }
    if let Err(error) = privileges(steps, &database).await {
        steps.fail("database privileges", error);
    }
    database.close().await;
}

async fn privileges(steps: &mut Steps, database: &Database) -> storage::Result<()> {
    let step = "database privileges";
    for grantee in database.read().await?.grantees().await? {
        let role = &grantee.role;
        let tables = &grantee.tables;
        let finding = format!(
            "the tables are open to {role}. To close them: REVOKE ALL ON {tables} FROM {role}; \
             ALTER DEFAULT PRIVILEGES IN SCHEMA public REVOKE ALL ON TABLES FROM {role}"
        );
        if grantee.is_public() {
            steps.fail(step, finding);
        } else {
            steps.warn(step, finding);
        }
    }
    Ok(())
}

async fn open_database(settings: &Settings) -> Result<Database, OpenError> {
    let database = Database::open(settings, Default::default()).await?;
    database.prepare().await?;
    Ok(database)
}

async fn entra(steps: &mut Steps, settings: &Settings, parts: &CheckParts) {
    for audience in [
        Audience::Store,
        Audience::PurchaseTicket,
        Audience::CollectionsTicket,
        Audience::Analytics,
    ] {
        let step = format!("Entra {}", audience.uri());
        match parts.store.token(audience).await {
            Ok(token) => steps.pass(&step, format!("a token until {}", token.expires_at)),
            Err(failure) if is_needed(audience, settings, &parts.rules) => {
                steps.fail(&step, failure)
            }
            Err(failure) => steps.warn(&step, format!("{failure} (these settings do not need it)")),
        }
    }
}

fn is_needed(audience: Audience, settings: &Settings, rules: &Rulebook) -> bool {
    let analytics = &settings.analytics;
    match audience {
        Audience::Store => true,
        Audience::PurchaseTicket => rules.uses(Source::Subscription),
        Audience::CollectionsTicket => rules.uses(Source::Product),
        Audience::Analytics => analytics.application_id.is_some() || analytics.client_id.is_some(),
    }
}

async fn count_sign_in_keys(players: &Players, url: &Endpoint) -> Result<usize, String> {
    let http = outbound::client([url.url()]).map_err(|_| outbound::NO_HTTPS)?;
    let keys = fetch_public_keys(&http, url.url(), players.algorithms()).await?;
    Ok(keys.len())
}

async fn refund_queue(steps: &mut Steps, store: &Store) {
    let step = "refund queue";
    match store.find_refund_queue().await {
        Ok(()) => steps.pass(step, "its address was given out"),
        Err(failure) => {
            let remedy = "Microsoft must provision the queue for this app first";
            steps.fail(step, format!("{failure}. {remedy}"));
        }
    }
}

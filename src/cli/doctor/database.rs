//! Checks the database: whether it opens, whether its contents are sound and fit the settings,
//! and who else can read it.

use super::steps::Steps;
use crate::app::CheckParts;
use crate::catalogue::Proposal;
use crate::settings::Settings;
use crate::storage::{self, Database, OpenError, Purpose};

/// The most damaged customers whose ids are printed.
const MOST_NAMED: usize = 100;

pub async fn check(steps: &mut Steps, settings: &Settings, parts: &CheckParts) {
    let url = settings.database.url.as_ref();
    if let Some(doubt) = url.and_then(|url| storage::doubt_about_url(url.expose())) {
        steps.warn("database", doubt);
    }
    let database = match open_database(settings).await {
        Ok(database) => database,
        Err(error @ OpenError::Absent(_)) => {
            return steps.warn("database", error);
        }
        Err(error) => return steps.fail("database", error),
    };
    if !database.is_prepared() {
        return steps.warn(
            "database",
            "it is in an earlier release's format, which the first `entitled serve` converts",
        );
    }
    let location = database.location();
    steps.pass(
        "database",
        format!("{location}, migrated, and the encryption keys fit"),
    );
    match database.damaged_customers(parts.clock.now()).await {
        Ok(damaged) if damaged.is_empty() => {}
        Ok(damaged) => steps.fail("customers", describe_damage(&damaged)),
        Err(error) => steps.fail("customers", error),
    }
    if let Err(error) = jobs(steps, &database, parts).await {
        steps.fail("jobs", error);
    }
    if let Err(error) = catalogue(steps, &database, parts).await {
        steps.fail("entitlements", error);
    }
    if let Ok(Some(warning)) = database.left_behind(&settings.server).await {
        steps.warn("database", warning);
    }
    if let Ok(Some(encoding)) = database.narrow_encoding().await {
        steps.fail("database", encoding);
    }
    if let Err(error) = privileges(steps, &database).await {
        steps.fail("database privileges", error);
    }
    database.close().await;
}

async fn jobs(steps: &mut Steps, database: &Database, parts: &CheckParts) -> storage::Result<()> {
    let now = parts.clock.now();
    let due = database.read().await?.customer_backlog(now).await?;
    if let Some(warning) = due.risk_to_keys(now) {
        steps.warn("jobs", warning);
    }
    Ok(())
}

async fn catalogue(
    steps: &mut Steps,
    database: &Database,
    parts: &CheckParts,
) -> anyhow::Result<()> {
    database.require_own_deployment().await?;
    let proposal = Proposal::new(database, &parts.rules).await?;
    match proposal.objection_at_a_start(parts.clock.now()).await? {
        Some(objection) => steps.warn("entitlements", objection),
        None if proposal.is_a_change() => steps.pass(
            "entitlements",
            "a start or `entitled apply` will put them in force",
        ),
        None => steps.pass(
            "entitlements",
            format!("in force, as catalogue {}", proposal.number),
        ),
    }
    Ok(())
}

fn describe_damage(ids: &[String]) -> String {
    let named = ids.get(..MOST_NAMED).unwrap_or(ids);
    format!(
        "{} damaged: {named:?}. A customer's next link repairs their row, and they can also be erased",
        ids.len()
    )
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
    let database = Database::open(settings, Purpose::Inspect, Default::default()).await?;
    database.check().await?;
    Ok(database)
}

//! Rules that span settings, or that a value's type cannot express.

use std::collections::HashSet;
use std::time::Duration;

use jsonwebtoken::Algorithm;

use super::{Auth, Secret, Settings, SettingsError};
use crate::domain::time::{DAY, SECOND};

const SHORTEST_TOKEN: usize = 32;

fn require(holds: bool, name: &str, expected: &str) -> Result<(), SettingsError> {
    if holds {
        Ok(())
    } else {
        Err(SettingsError::invalid(name, expected))
    }
}

pub fn is_identifier(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphanumeric())
        && text
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"-.".contains(&byte))
}

impl Settings {
    pub(super) fn validate(&self) -> Result<(), SettingsError> {
        let Self {
            server,
            microsoft,
            analytics,
            ..
        } = self;
        require(
            is_identifier(&microsoft.tenant_id),
            "microsoft.tenant_id",
            "expected the Directory (tenant) ID",
        )?;
        require(
            is_identifier(&microsoft.client_id),
            "microsoft.client_id",
            "expected the Application (client) ID",
        )?;
        require(
            microsoft.sandbox.as_deref().is_none_or(is_identifier),
            "microsoft.sandbox",
            "expected a sandbox such as XDKS.1; leave it out for RETAIL",
        )?;
        require(
            !self.entitlements.is_empty(),
            "entitlements",
            "expected at least one [entitlements.NAME] table",
        )?;
        require(
            server.tls_certificate_file.is_some() == server.tls_key_file.is_some(),
            "server.tls_key_file",
            "expected both this and server.tls_certificate_file, or neither",
        )?;
        self.validate_database()?;
        require(
            analytics.client_id.is_some() == analytics.client_secret.is_some(),
            "analytics.client_secret",
            "expected both this and analytics.client_id, or neither",
        )?;
        for (name, webhook) in &self.webhooks {
            let is_web = matches!(webhook.url.scheme(), "http" | "https");
            require(
                is_web,
                &format!("webhooks.{}.url", name.0),
                "expected an https:// or http:// URL",
            )?;
            require(
                !webhook.secrets.is_empty(),
                &format!("webhooks.{}.secrets", name.0),
                "expected at least one",
            )?;
        }
        require(
            self.consumables
                .products
                .iter()
                .all(|product| product.sku_id.is_none()),
            "consumables.products",
            "expected Store IDs without a SKU, since a product has one balance",
        )?;
        self.validate_credential()?;
        self.validate_former_names()?;
        self.validate_tiers()?;
        self.validate_durations()?;
        self.auth.validate()
    }

    fn validate_database(&self) -> Result<(), SettingsError> {
        let database = &self.database;
        let Some(url) = database.url.as_ref().map(Secret::expose) else {
            return Ok(());
        };
        require(
            database.is_postgres() || url.starts_with("sqlite:"),
            "database.url",
            "expected a postgres:// or sqlite: URL",
        )?;
        require(
            !url.contains(":memory:") && !url.contains("mode=memory"),
            "database.url",
            "expected a database that outlives the process, not one in memory",
        )?;
        require(
            !database.is_postgres() || !database.encryption_keys.is_empty(),
            "database.encryption_keys",
            "is required with PostgreSQL, which database.url or DATABASE_URL names. It is the same on every replica; `entitled secret encryption-key` makes one",
        )
    }

    fn validate_credential(&self) -> Result<(), SettingsError> {
        let microsoft = &self.microsoft;
        let kinds = [
            ("client_secret", microsoft.client_secret.is_some()),
            (
                "client_certificate_file",
                microsoft.client_certificate_file.is_some(),
            ),
            (
                "federated_token_file",
                microsoft.federated_token_file.is_some(),
            ),
            ("managed_identity", microsoft.managed_identity.is_some()),
        ];
        let chosen: Vec<_> = kinds
            .into_iter()
            .filter_map(|(name, is_set)| is_set.then_some(name))
            .collect();
        require(
            !chosen.is_empty(),
            "microsoft.client_secret",
            "is required; set it in the --config file or as ENTITLED_MICROSOFT__CLIENT_SECRET, or choose \
             client_certificate_file, federated_token_file or [microsoft.managed_identity]",
        )?;
        require(
            chosen.len() == 1,
            "microsoft",
            &format!(
                "expected one kind of credential, found {}",
                chosen.join(" and ")
            ),
        )?;
        require(
            microsoft.secondary_client_secret.is_none() || microsoft.client_secret.is_some(),
            "microsoft.secondary_client_secret",
            "expected only beside microsoft.client_secret",
        )
    }

    fn validate_former_names(&self) -> Result<(), SettingsError> {
        let mut taken: HashSet<_> = self.entitlements.keys().map(|name| &name.0).collect();
        for (name, table) in &self.entitlements {
            for former in &table.formerly {
                require(
                    taken.insert(&former.0),
                    &format!("entitlements.{}.formerly", name.0),
                    &format!(
                        "expected names that nothing else has, but {:?} is in use twice",
                        former.0
                    ),
                )?;
            }
        }
        Ok(())
    }

    fn validate_tiers(&self) -> Result<(), SettingsError> {
        let catalogue = self.catalogue();
        for (name, definition) in &catalogue.entitlements {
            let setting = format!("entitlements.{name}.includes");
            for included in &definition.includes {
                let expected =
                    format!("expected names of entitlements, but none is called {included:?}");
                require(
                    catalogue.current_name(included).is_some(),
                    &setting,
                    &expected,
                )?;
            }

            let included_by = catalogue.included_by(name);
            let mut circle = vec![name.as_str()];
            let mut next = included_by.get(name);
            while let Some(&including) = next {
                circle.insert(0, including);
                next = included_by.get(including).filter(|_| including != name);
            }
            let expected = format!("expected no circle, but {}", circle.join(" includes "));
            require(circle.len() == 1, &setting, &expected)?;
        }
        Ok(())
    }

    fn validate_durations(&self) -> Result<(), SettingsError> {
        const MOMENT: Duration = Duration::from_millis(10);
        for (name, value, least) in [
            ("server.client_timeout", self.server.client_timeout, SECOND),
            ("microsoft.deadline", self.microsoft.deadline, MOMENT),
            (
                "database.connect_timeout",
                self.database.connect_timeout,
                MOMENT,
            ),
            ("policy.lease", self.policy.lease, SECOND),
            ("policy.recheck", self.policy.recheck, SECOND),
            ("tokens.lifetime", self.tokens.lifetime, SECOND),
            ("tokens.rotate_after", self.tokens.rotate_after, SECOND),
            ("events.retention", self.events.retention, SECOND),
            (
                "consumables.retention",
                self.consumables.retention,
                30 * DAY,
            ),
            ("refunds.poll", self.refunds.poll, MOMENT),
            ("analytics.deadline", self.analytics.deadline, MOMENT),
        ] {
            require(
                value >= least,
                name,
                &format!("expected at least {}", humantime::format_duration(least)),
            )?;
        }
        Ok(())
    }
}

const TOO_SHORT: &str = "expected at least 32 characters; `entitled secret token` makes a good one";

impl Auth {
    fn validate(&self) -> Result<(), SettingsError> {
        let mut tokens = HashSet::new();
        for (name, service) in &self.services {
            let token = service.token.expose();
            let setting = format!("auth.services.{}.token", name.0);
            require(token.len() >= SHORTEST_TOKEN, &setting, TOO_SHORT)?;
            require(
                token.bytes().all(|byte| byte.is_ascii_graphic()),
                &setting,
                "expected ASCII without spaces",
            )?;
            require(
                tokens.insert(token),
                &setting,
                "expected a token that no other service has",
            )?;
            let setting = format!("auth.services.{}.scopes", name.0);
            require(
                !service.scopes.is_empty(),
                &setting,
                "expected at least one of metrics, jobs, read, write, grant, support, admin",
            )?;
        }
        for (table, sign_in) in self.sign_ins() {
            sign_in.validate(table)?;
        }
        let has_no_roles = self
            .staff
            .as_ref()
            .is_some_and(|it| it.roles.support.is_empty() && it.roles.admin.is_empty());
        require(
            !has_no_roles,
            "auth.staff.roles",
            "expected some role under support or admin",
        )
    }
}

impl super::SignIn {
    fn validate(&self, table: &str) -> Result<(), SettingsError> {
        let require = |holds, name: &str, expected: &str| {
            require(holds, &format!("{table}.{name}"), expected)
        };
        require(
            !self.issuer.is_empty(),
            "issuer",
            "expected the iss of its tokens",
        )?;
        require(
            !self.audience.is_empty(),
            "audience",
            "expected the aud of its tokens",
        )?;
        require(
            self.jwks_url.is_some() != self.hs256_secret.is_some(),
            "jwks_url",
            &format!("expected exactly one of this and {table}.hs256_secret"),
        )?;
        let secret = self.hs256_secret.as_ref();
        require(
            secret.is_none_or(|it| it.expose().len() >= SHORTEST_TOKEN),
            "hs256_secret",
            TOO_SHORT,
        )?;
        let fits = |algorithm: &Algorithm| match algorithm {
            Algorithm::HS256 => self.hs256_secret.is_some(),
            Algorithm::HS384 | Algorithm::HS512 => false,
            _ => self.jwks_url.is_some(),
        };
        require(
            self.algorithms().iter().all(fits),
            "algorithms",
            "expected public-key algorithms with jwks_url, and HS256 with hs256_secret",
        )
    }
}

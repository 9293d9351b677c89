//! The settings, one struct per table. `config/default.toml` documents each field.

mod doubts;
mod error;
mod load;
mod platform;
mod sign_in;
mod validate;
mod values;
mod webhook;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::num::{NonZeroU16, NonZeroU32};
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use serde::Deserialize;

pub use error::SettingsError;
pub use sign_in::{ManagedIdentity, SignIn, Staff};
pub use validate::is_identifier;
pub use values::{EncryptionKey, Endpoint, Name, Network, Origin, Secret, without_braces};
use values::{choice, duration, list, parsed};
pub use webhook::{EventType, Webhook};

use crate::domain::store_key::bare_id;
use crate::domain::verdict::{Catalogue, Definition, Deployment, Listing, Rulebook};

/// The Store's limit on the number of products in one collections query.
pub const MOST_PRODUCTS_PER_REQUEST: usize = 100;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    pub server: Server,
    pub log: Log,
    pub microsoft: Microsoft,
    pub entitlements: BTreeMap<Name, Entitlement>,
    pub policy: Policy,
    pub cache: Cache,
    pub limits: Limits,
    pub auth: Auth,
    pub database: Database,
    pub sharing: Sharing,
    pub tokens: Tokens,
    pub jobs: Jobs,
    pub events: Events,
    pub webhooks: BTreeMap<Name, Webhook>,
    pub consumables: Consumables,
    pub refunds: Refunds,
    pub analytics: Analytics,
    pub guests: Guests,
    pub console: Console,
}

/// The kinds of list that a Store ID can be in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum List {
    Subscriptions,
    Products,
    Consumables,
}

/// One Store ID in the settings, with the list that it is in and that list's setting name.
pub struct Listed<'a> {
    pub list: List,
    pub setting: String,
    pub listing: &'a Listing,
}

/// The tables that say where the data is, for commands that need no credentials.
#[derive(Deserialize)]
pub struct Local {
    pub server: Server,
    pub database: Database,
}

impl Settings {
    /// Every Store ID, with the setting that lists it.
    pub fn listed(&self) -> Vec<Listed<'_>> {
        let coins = &self.consumables.products;
        let mut lists = vec![(List::Consumables, "consumables.products".to_owned(), coins)];
        for (Name(name), table) in &self.entitlements {
            let setting = |list| format!("entitlements.{name}.{list}");
            lists.push((
                List::Subscriptions,
                setting("subscriptions"),
                &table.subscriptions,
            ));
            lists.push((List::Products, setting("products"), &table.products));
        }
        let mut listed = Vec::new();
        for (list, setting, listings) in lists {
            listed.extend(listings.iter().map(|listing| Listed {
                list,
                setting: setting.clone(),
                listing,
            }));
        }
        listed
    }

    pub fn webhook_names(&self) -> Vec<smol_str::SmolStr> {
        self.webhooks.keys().map(|name| name.0.clone()).collect()
    }

    pub fn catalogue(&self) -> Catalogue {
        let tables = self.entitlements.iter();
        Catalogue {
            deployment: Deployment {
                environment: self.server.environment.0.clone(),
                app: bare_id(&self.microsoft.client_id),
                sandbox: self.microsoft.sandbox().to_owned(),
            },
            entitlements: tables
                .map(|(name, table)| (name.0.clone(), table.definition()))
                .collect(),
            renewal_leeway: self.policy.renewal_leeway,
            lease: self.policy.lease,
            max_customers: self.sharing.max_customers,
        }
    }

    /// The rulebook for the catalogue in these settings, which may differ from the catalogue in force.
    pub fn rulebook(&self) -> Rulebook {
        let mut rules = Rulebook {
            collections_api: self.microsoft.collections_api.to_string(),
            products_per_request: match self.microsoft.collections_api {
                CollectionsApi::V6 => usize::MAX,
                CollectionsApi::V9 => MOST_PRODUCTS_PER_REQUEST,
            },
            ttl: self.cache.ttl,
            empty_ttl: self.cache.empty_ttl,
            lapse_after: self.jobs.lapse_after,
            ..Rulebook::default()
        };
        if self.guests.enabled {
            rules.consumables.clone_from(&self.consumables.products);
        }
        rules.policy.recheck = self.policy.recheck;
        rules.policy.stale_for = self.cache.stale_for;
        rules.sharing.transfer_after = self.sharing.transfer_after;
        rules.under(self.catalogue(), None)
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Server {
    pub environment: Name,
    #[serde(deserialize_with = "values::socket_address")]
    pub listen: SocketAddr,
    pub workers: u8,
    /// The data folder as written, which may be relative. [`Server::data_folder`] resolves it.
    pub data_dir: PathBuf,
    /// The folder of the settings file, where relative paths start. Empty if there is no settings file.
    #[serde(skip)]
    pub settings_folder: PathBuf,
    #[serde(deserialize_with = "list")]
    pub trusted_proxies: Vec<Network>,
    #[serde(deserialize_with = "list")]
    pub cors_origins: Vec<Origin>,
    #[serde(deserialize_with = "duration")]
    pub client_timeout: Duration,
    #[serde(deserialize_with = "duration")]
    pub keep_alive: Duration,
    #[serde(deserialize_with = "duration")]
    pub drain_delay: Duration,
    pub tls_certificate_file: Option<PathBuf>,
    pub tls_key_file: Option<PathBuf>,
    #[serde(default, deserialize_with = "values::optional")]
    pub client_address_header: Option<reqwest::header::HeaderName>,
    #[expect(dead_code, reason = "it has set other settings' defaults by now")]
    memory_mb: Option<NonZeroU32>,
}

impl Server {
    pub fn data_folder(&self) -> PathBuf {
        self.settings_folder.join(&self.data_dir)
    }
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Log {
    #[serde(deserialize_with = "parsed")]
    pub level: tracing::Level,
    #[serde(deserialize_with = "choice")]
    pub format: LogFormat,
}

#[derive(Clone, Copy, Debug, strum::Display, strum::VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum LogFormat {
    Auto,
    Text,
    Json,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Microsoft {
    #[serde(deserialize_with = "values::id")]
    pub tenant_id: String,
    #[serde(deserialize_with = "values::id")]
    pub client_id: String,
    pub client_secret: Option<Secret>,
    pub secondary_client_secret: Option<Secret>,
    pub client_certificate_file: Option<PathBuf>,
    pub federated_token_file: Option<PathBuf>,
    pub managed_identity: Option<ManagedIdentity>,
    #[serde(default, deserialize_with = "values::sandbox")]
    pub sandbox: Option<String>,
    #[serde(deserialize_with = "choice")]
    pub collections_api: CollectionsApi,
    #[serde(deserialize_with = "duration")]
    pub deadline: Duration,
    pub max_concurrent_requests: NonZeroU16,
    pub login_url: Endpoint,
    pub purchase_url: Endpoint,
    pub collections_url: Endpoint,
    pub analytics_url: Endpoint,
    pub catalog_url: Option<Endpoint>,
}

impl Microsoft {
    pub const RETAIL: &str = values::RETAIL;
    pub const CATALOG_URL: &str = "https://displaycatalog.mp.microsoft.com";

    pub fn sandbox(&self) -> &str {
        self.sandbox.as_deref().unwrap_or(Self::RETAIL)
    }

    /// The display catalog's URL. Unless `catalog_url` is set, it is `None` when the Store's URLs point at a stand-in,
    /// whose products Microsoft's catalog would not know.
    pub fn catalog(&self) -> Option<Endpoint> {
        let is_microsofts = |address: &Endpoint| {
            let host = address.url().host_str().unwrap_or_default();
            host.ends_with(".mp.microsoft.com")
        };
        let is_live = is_microsofts(&self.purchase_url) && is_microsofts(&self.collections_url);
        let live_catalog = || Self::CATALOG_URL.parse().ok().filter(|_| is_live);
        self.catalog_url.clone().or_else(live_catalog)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display, strum::VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum CollectionsApi {
    V6,
    V9,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Entitlement {
    #[serde(deserialize_with = "list")]
    pub subscriptions: Vec<Listing>,
    #[serde(deserialize_with = "list")]
    pub products: Vec<Listing>,
    pub product_trials: bool,
    #[serde(deserialize_with = "list")]
    formerly: Vec<Name>,
    #[serde(deserialize_with = "list")]
    includes: Vec<Name>,
}

impl Entitlement {
    fn definition(&self) -> Definition {
        let names = |list: &[Name]| list.iter().map(|name| name.0.clone()).collect();
        Definition {
            subscriptions: self.subscriptions.iter().cloned().collect(),
            products: self.products.iter().cloned().collect(),
            product_trials: self.product_trials,
            formerly: names(&self.formerly),
            includes: names(&self.includes),
        }
    }
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Policy {
    #[serde(deserialize_with = "duration")]
    renewal_leeway: Duration,
    #[serde(deserialize_with = "duration")]
    lease: Duration,
    #[serde(deserialize_with = "duration")]
    recheck: Duration,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Cache {
    #[serde(deserialize_with = "duration")]
    pub ttl: Duration,
    #[serde(deserialize_with = "duration")]
    pub empty_ttl: Duration,
    #[serde(deserialize_with = "duration")]
    pub stale_for: Duration,
    #[serde(deserialize_with = "duration")]
    pub stale_wait: Duration,
    pub max_memory_mb: NonZeroU32,
}

/// Each cache's part of `cache.max_memory_mb`, in bytes.
#[derive(Clone, Copy)]
pub struct MemoryShares {
    /// For the records of keys that own something. `other_keys` is for the records of the remaining keys.
    pub owners: u64,
    pub other_keys: u64,
    pub customers: u64,
    pub backoffs: u64,
    /// For analytics reports.
    pub reports: u64,
    /// For bearer tokens that have been verified.
    pub tokens: u64,
}

impl Cache {
    pub fn shares(&self) -> MemoryShares {
        let part = u64::from(self.max_memory_mb.get()) * 1024 * 1024 / 64;
        MemoryShares {
            owners: 48 * part,
            other_keys: 3 * part,
            customers: 8 * part,
            backoffs: 2 * part,
            reports: part,
            tokens: 2 * part,
        }
    }
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Limits {
    pub uncached_per_minute: u32,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Auth {
    pub services: BTreeMap<Name, Service>,
    pub players: Option<SignIn>,
    pub staff: Option<Staff>,
}

impl Auth {
    /// The sign-ins that are configured, each with the name of its table.
    pub fn sign_ins(&self) -> impl Iterator<Item = (&'static str, SignIn)> {
        let players = self.players.clone().map(|it| ("auth.players", it));
        let staff = self.staff.as_ref().map(|it| ("auth.staff", it.sign_in()));
        players.into_iter().chain(staff)
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Service {
    pub token: Secret,
    #[serde(deserialize_with = "list")]
    pub scopes: Vec<Scope>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display, strum::VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum Scope {
    Metrics,
    Jobs,
    Read,
    Write,
    Grant,
    Support,
    Admin,
}

impl Scope {
    pub fn includes(self, other: Self) -> bool {
        match other {
            Self::Metrics => true,
            Self::Read => !matches!(self, Self::Metrics | Self::Jobs),
            Self::Grant => matches!(self, Self::Grant | Self::Support | Self::Admin),
            Self::Jobs | Self::Write | Self::Support | Self::Admin => {
                self == other || self == Self::Admin
            }
        }
    }
}

impl FromStr for Scope {
    type Err = String;

    fn from_str(written: &str) -> Result<Self, String> {
        values::variant(written)
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Database {
    pub url: Option<Secret>,
    #[serde(default, deserialize_with = "list")]
    pub encryption_keys: Vec<EncryptionKey>,
    /// Whether `url` came from the variable `DATABASE_URL`, which may be meant for another program.
    #[serde(skip)]
    pub is_the_platforms: bool,
    pub require_volume: bool,
    pub max_connections: NonZeroU16,
    #[serde(deserialize_with = "duration")]
    pub connect_timeout: Duration,
}

fn is_postgres_url(url: &str) -> bool {
    url.starts_with("postgres://") || url.starts_with("postgresql://")
}

impl Database {
    pub fn is_postgres(&self) -> bool {
        self.url
            .as_ref()
            .map(Secret::expose)
            .is_some_and(is_postgres_url)
    }
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Sharing {
    pub max_customers: u16,
    #[serde(deserialize_with = "duration")]
    pub transfer_after: Duration,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tokens {
    pub issuer: String,
    pub audience: String,
    #[serde(deserialize_with = "duration")]
    pub lifetime: Duration,
    #[serde(deserialize_with = "duration")]
    pub rotate_after: Duration,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Jobs {
    pub per_second: u16,
    #[serde(deserialize_with = "duration")]
    pub lapse_after: Duration,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Events {
    #[serde(deserialize_with = "duration")]
    pub retention: Duration,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Refunds {
    pub enabled: bool,
    pub shared: bool,
    #[serde(deserialize_with = "duration")]
    pub poll: Duration,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Analytics {
    #[serde(deserialize_with = "duration")]
    pub cache: Duration,
    #[serde(deserialize_with = "duration")]
    pub deadline: Duration,
    pub application_id: Option<String>,
    #[serde(default, deserialize_with = "values::optional_id")]
    pub client_id: Option<String>,
    pub client_secret: Option<Secret>,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Console {
    pub enabled: bool,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Guests {
    pub enabled: bool,
    #[serde(deserialize_with = "duration")]
    pub database_wait: Duration,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Consumables {
    #[serde(deserialize_with = "list")]
    pub products: Vec<Listing>,
    pub finish_pending: bool,
    #[serde(deserialize_with = "duration")]
    pub retention: Duration,
}

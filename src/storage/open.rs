//! Connecting, migrating, and making sure that what is stored can be read.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::time::timeout;

use super::connection::Context;
use super::driver::Address;
use super::format::vault::Vault;
use super::schema::Migrated;
use super::sqlite_folder::{self, DATABASE_FILE, SqliteStore};
use super::{
    Connection, Database, OpenError, Purpose, pool, postgres_url, retrying, schema, volume,
};
use crate::domain::time::SECOND;
use crate::settings::{self, EncryptionKey, Settings};
use crate::telemetry::metrics::Metrics;

const MOST_SQLITE_READERS: usize = 4;

impl Database {
    /// Opens the database, though on PostgreSQL it does not connect yet. Call [`Database::prepare`] next.
    pub async fn open(
        settings: &Settings,
        purpose: Purpose,
        metrics: Arc<Metrics>,
    ) -> Result<Self, OpenError> {
        let database = &settings.database;
        match &database.url {
            Some(url) if database.is_postgres() => {
                let sqlite = settings.server.data_folder().join(DATABASE_FILE);
                if database.is_the_platforms && sqlite_folder::has_customers(&sqlite).await {
                    return Err(OpenError::TwoDatabases(sqlite.display().to_string()));
                }
                let options = postgres_url::parse(url.expose()).map_err(OpenError::Url)?;
                let address = Address::Postgres(options.into());
                Self::new(
                    address,
                    settings,
                    &database.encryption_keys,
                    purpose,
                    metrics,
                )
            }
            _ => Self::open_sqlite(settings, purpose, metrics).await,
        }
    }

    async fn open_sqlite(
        settings: &Settings,
        purpose: Purpose,
        metrics: Arc<Metrics>,
    ) -> Result<Self, OpenError> {
        let store = SqliteStore::find(&settings.server, &settings.database).await?;
        let file = store.options.get_filename();
        if settings.database.require_volume && volume::goes_with_the_container(file) {
            return Err(OpenError::NoVolume(file.display().to_string()));
        }
        if !purpose.may_create() {
            store.require_existing()?;
        }
        // The lock keeps two processes from both creating the tables, or an encryption key.
        let _turn = store.lock("start.lock").await?;
        let (keys, new_key_file) = match settings.database.encryption_keys.as_slice() {
            [] => sqlite_folder::own_key(&store.key_file())
                .map(|(key, file)| (vec![key], file))
                .map_err(|error| store.blame(error))?,
            configured => (configured.to_vec(), None),
        };
        let address = Address::Sqlite(store.options.clone().into());
        let mut opened = Self::new(address, settings, &keys, purpose, metrics)?;
        opened.check().await?;
        // Save a new key only after the check: beside a database whose key is lost, the file would pass for that key.
        if let Some(file) = new_key_file.filter(|_| purpose != Purpose::Inspect) {
            file.persist(store.key_file())
                .map_err(|error| store.blame(error.error))?;
        }
        opened.sqlite_store = Some(store);
        Ok(opened)
    }

    fn new(
        address: Address,
        settings: &Settings,
        keys: &[EncryptionKey],
        purpose: Purpose,
        metrics: Arc<Metrics>,
    ) -> Result<Self, OpenError> {
        let rules = settings.rulebook();
        let settings = &settings.database;
        let pool_of = |size| {
            pool::pool(address.clone(), size, settings.connect_timeout)
                .map_err(|error| OpenError::Url(error.to_string()))
        };
        let size = usize::from(settings.max_connections.get());
        let (readers, writers) = if address.is_postgres() {
            let shared = pool_of(size)?;
            (shared.clone(), shared)
        } else {
            (pool_of(size.min(MOST_SQLITE_READERS))?, pool_of(1)?)
        };
        let context = Context {
            is_postgres: address.is_postgres(),
            vault: Vault::new(keys),
            metrics,
            // An earlier run may have been killed just after an erasure.
            has_erased: AtomicBool::new(true),
            #[cfg(test)]
            faults: Default::default(),
        };
        Ok(Self {
            address,
            sqlite_store: None,
            purpose,
            connect_timeout: settings.connect_timeout,
            readers,
            writers,
            context: Arc::new(context),
            rules,
            checked: AtomicBool::new(false),
            prepared: AtomicBool::new(false),
            is_new: AtomicBool::new(false),
            refusal: Default::default(),
        })
    }

    /// Creates the tables if there are none and the purpose allows it, and checks the encryption keys. Does not migrate
    /// an existing database. No connection is given out until this succeeds.
    pub async fn check(&self) -> Result<(), OpenError> {
        if self.checked.load(Ordering::Acquire) {
            return Ok(());
        }
        let first = i64::from(self.purpose.may_create());
        let migrated = self.migrate(first).await?;
        if migrated.after == 0 {
            return Err(OpenError::Absent(self.location()));
        }
        self.is_new
            .fetch_or(migrated.before == 0, Ordering::Relaxed);
        if migrated.after == schema::latest() && !self.purpose.takes_any_deployment() {
            self.require_own_deployment().await?;
        }
        let latest = match self.check_encryption_keys(migrated.after).await {
            // Another process may have just migrated, and renamed the tables.
            Err(OpenError::Unreachable(_)) => {
                self.check_encryption_keys(self.migrate(first).await?.after)
                    .await?
            }
            outcome => outcome?,
        };
        self.prepared
            .store(latest == schema::latest(), Ordering::Release);
        self.checked.store(true, Ordering::Release);
        Ok(())
    }

    /// Runs [`Self::check`] and [`Self::convert`], and then starts using a new encryption key, if there is one.
    pub async fn prepare(&self) -> Result<(), OpenError> {
        self.check().await?;
        self.convert().await?;
        Ok(retrying(|| self.take_first_key_into_use()).await?)
    }

    /// Converts what an earlier release has stored to this release's format.
    pub async fn convert(&self) -> Result<(), OpenError> {
        if self.is_prepared() {
            return Ok(());
        }
        // SQLite has no lock of its own for migrations.
        let _turn = match &self.sqlite_store {
            Some(store) => Some(store.lock("migrate.lock").await?),
            None => None,
        };
        self.convert_formats_1_and_2().await?;
        self.migrate(schema::latest()).await?;
        if !self.purpose.takes_any_deployment() {
            self.require_own_deployment().await?;
        }
        self.prepared.store(true, Ordering::Release);
        Ok(())
    }

    pub(super) async fn migrate(&self, last: i64) -> Result<Migrated, OpenError> {
        schema::migrate(&self.address, self.connect_timeout, last).await
    }

    /// Whether this process created the database.
    pub fn is_new(&self) -> bool {
        self.is_new.load(Ordering::Relaxed)
    }

    /// Fails if the database belongs to another deployment. Staging on production's database would take its deliveries,
    /// and another sandbox would see nobody's purchases.
    pub async fn require_own_deployment(&self) -> Result<(), OpenError> {
        let own = &self.rules.catalogue;
        let mut connection = Connection::new(&self.readers, &self.context).await?;
        let number = connection.in_force().await?.catalogue;
        match connection.catalogue(number, own).await? {
            Some(stored) if stored.deployment != own.deployment => {
                Err(OpenError::OtherDeployment {
                    stored: stored.deployment.to_string(),
                    own: own.deployment.to_string(),
                })
            }
            _ => Ok(()),
        }
    }

    /// A warning, if this is an empty PostgreSQL and the customers are in a SQLite store.
    pub async fn left_behind(&self, server: &settings::Server) -> super::Result<Option<String>> {
        let (count, _) = self.read().await?.count_customers("", 1).await?;
        if !self.address.is_postgres() || count > 0 {
            return Ok(None);
        }
        for folder in [&server.data_folder(), &server.data_dir] {
            if sqlite_folder::has_customers(&folder.join(DATABASE_FILE)).await {
                return Ok(Some(format!(
                    "PostgreSQL has no customers, but the SQLite store in {0} has. To move them, stop the service and \
                     run: entitled migrate --from {0}",
                    folder.display()
                )));
            }
        }
        Ok(None)
    }

    /// The error to report if PostgreSQL's encoding cannot hold all text. A database that was in use before encodings
    /// were checked still opens, so that its customers keep access.
    pub async fn narrow_encoding(&self) -> super::Result<Option<OpenError>> {
        if !self.address.is_postgres() {
            return Ok(None);
        }
        let mut encodings = self
            .read()
            .await?
            .texts(schema::NARROW_ENCODING, &[])
            .await?;
        Ok(encodings.pop().map(OpenError::Encoding))
    }

    /// Which database this is, without the password.
    pub fn location(&self) -> String {
        match &self.address {
            Address::Postgres(options) => {
                let name = options.get_database().unwrap_or_default();
                let socket = options.get_socket().map(|socket| socket.to_string_lossy());
                format!(
                    "PostgreSQL at {}/{name}",
                    socket.unwrap_or(options.get_host().into())
                )
            }
            Address::Sqlite(options) => format!("SQLite at {}", options.get_filename().display()),
        }
    }

    /// Has connections tested before their next use. Call it after the process was suspended: they look recently used,
    /// but may be long dead.
    pub fn doubt_connections(&self) {
        self.readers.manager().doubt_all();
    }

    /// Closes the idle connections. The next statement opens a new one.
    pub async fn close_idle_connections(&self) {
        for open in [&self.readers, &self.writers] {
            let _ = timeout(SECOND, pool::close_idle(open)).await;
        }
    }

    /// Closes all connections, which lets SQLite merge its log into the main file.
    pub async fn close(&self) {
        for open in [&self.readers, &self.writers] {
            let _ = timeout(SECOND, pool::close(open)).await;
            open.close();
        }
    }
}

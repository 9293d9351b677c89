//! The suite runs on SQLite, or with `TEST_POSTGRES_URL` on a new database of that server for each test.

use std::net::SocketAddr;

use sqlx::{AnyConnection, AssertSqlSafe, Connection};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use url::Url;

use super::World;

pub const ENCRYPTION_KEY: &str = "AQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQE=";

pub async fn create(folder: &std::path::Path) -> Url {
    sqlx::any::install_default_drivers();
    let Ok(server) = std::env::var("TEST_POSTGRES_URL") else {
        return format!("sqlite:{}?mode=rwc", folder.join("test.db").display())
            .parse()
            .unwrap();
    };
    let name = format!("test_{}", uuid::Uuid::new_v4().simple());
    let mut connection = AnyConnection::connect(&server).await.unwrap();
    sqlx::query(AssertSqlSafe(format!("CREATE DATABASE {name}")))
        .execute(&mut connection)
        .await
        .unwrap();
    let mut url: Url = server.parse().unwrap();
    url.set_path(&name);
    url
}

impl World {
    /// Fills the new database as the release with this last migration would have.
    pub async fn restore(&self, last_migration: i64, rows: &str) {
        let mut connection = AnyConnection::connect(self.database.as_str())
            .await
            .unwrap();
        sqlx::migrate!()
            .run_to(last_migration, &mut connection)
            .await
            .unwrap();
        connection.close().await.unwrap();
        // Only bytes are written differently in the two databases.
        match self.database.scheme() {
            "sqlite" => self.sql(rows).await,
            _ => {
                let rows = rows.replace(", X'", r", '\x").replace("(X'", r"('\x");
                self.sql(&rows).await
            }
        };
    }

    /// Cuts a customer's document short.
    pub async fn damage(&self, id: &str) {
        let sql = format!(
            "UPDATE customers SET stored_state = substr(stored_state, 1, 9) WHERE id = '{id}'"
        );
        self.sql(&sql).await;
    }

    /// The first column of each row, which must be text.
    pub async fn sql(&self, statements: &str) -> Vec<String> {
        let mut connection = AnyConnection::connect(self.database.as_str())
            .await
            .unwrap();
        let rows = sqlx::raw_sql(AssertSqlSafe(statements))
            .fetch_all(&mut connection)
            .await
            .unwrap();
        rows.iter().map(|row| sqlx::Row::get(row, 0)).collect()
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Link {
    Up,
    /// Connections are closed at once.
    Down,
    /// Connections stay open and silent, and those from before never speak again.
    Frozen,
}

/// Stands between the service and PostgreSQL.
pub async fn proxy(database: &Url) -> (SocketAddr, watch::Sender<Link>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let (switch, state) = watch::channel(Link::Up);
    let target = database.socket_addrs(|| Some(5432)).unwrap()[0];
    tokio::spawn(async move {
        while let Ok((mut client, _)) = listener.accept().await {
            let mut state = state.clone();
            tokio::spawn(async move {
                let mut server = TcpStream::connect(target).await.unwrap();
                let is_frozen = tokio::select! {
                    biased;
                    link = state.wait_for(|link| *link != Link::Up) => link.is_ok_and(|link| *link == Link::Frozen),
                    _ = tokio::io::copy_bidirectional(&mut client, &mut server) => false,
                };
                if is_frozen {
                    std::future::pending::<()>().await;
                }
            });
        }
    });
    (address, switch)
}

//! Sign-ins to the console that have been ended.

use crate::domain::time::Time;
use crate::storage::connection::args;
use crate::storage::{Connection, Result};

impl Connection {
    pub async fn sign_out(&mut self, session_id: &str, expires_at: Time) -> Result<()> {
        let sql = "INSERT INTO signed_out (session_id, expires_at) VALUES ($1, $2) ON CONFLICT DO NOTHING";
        self.execute(sql, args![session_id, expires_at]).await
    }

    pub async fn is_signed_out(&mut self, session_id: &str) -> Result<bool> {
        let sql = "SELECT expires_at FROM signed_out WHERE session_id = $1";
        Ok(self.integer(sql, args![session_id]).await?.is_some())
    }

    /// Forgets the sign-outs of sessions that expired before `before`.
    pub async fn prune_sign_outs(&mut self, before: Time) -> Result<()> {
        let sql = "DELETE FROM signed_out WHERE expires_at < $1";
        self.execute(sql, args![before]).await
    }
}

//! Everything that the simulator remembers.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};

use chrono::{DateTime, Utc};
use parking_lot::Mutex;
use serde::Deserialize;
use tokio::sync::oneshot;
use uuid::Uuid;

use super::accounts::{Account, Item};
use super::add_ons::AddOn;
use super::api::Api;
use super::call::EmptyReply;
use super::faults::Fault;
use super::identity::{CLIENT_SECRET, FEDERATED_TOKEN, IDENTITY_TOKEN};
use super::replay::Replay;
use crate::clock::Clock;

/// What every handler shares: the clock and the state.
pub struct World {
    pub clock: Clock,
    pub state: Mutex<State>,
}

#[derive(Default)]
pub struct State {
    pub options: Options,
    pub accounts: HashMap<String, Account>,
    /// The studio's own products.
    pub catalog: Vec<AddOn>,
    pub faults: Vec<Fault>,
    /// The replies that a fault holds back, oldest first. Dropping one sends it.
    pub held: VecDeque<oneshot::Sender<()>>,
    pub calls: BTreeMap<Api, u64>,
    pub queue: Vec<Message>,
    pub analytics: Vec<Item>,
    pub replay: Option<Replay>,
    /// The `jti` of each client assertion used so far, since none may be used twice.
    pub used_assertions: HashSet<String>,
}

/// What `PUT /control/options` sets.
#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Options {
    pub client_secrets: Vec<String>,
    pub expired_client_secrets: Vec<String>,
    /// The certificates uploaded to the Entra app, in PEM.
    pub certificates: Vec<String>,
    /// The tokens that match a federated credential of the app.
    pub federated_tokens: Vec<String>,
    pub token_lifetime_seconds: u32,
    /// Change this number to revoke Entra's tokens. A token is valid only if it was made with the current number.
    pub token_generation: u32,
    /// The most calls per account and API in 5 minutes. 0 means no limit.
    pub query_limit: u32,
    /// The most items in a page, whatever size the caller asks for.
    pub largest_page: usize,
    pub empty_reply: EmptyReply,
    /// Where `sastoken` points, in place of the built-in queue.
    pub queue_url: Option<String>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            client_secrets: vec![CLIENT_SECRET.into()],
            expired_client_secrets: Vec::new(),
            certificates: Vec::new(),
            federated_tokens: vec![FEDERATED_TOKEN.into(), IDENTITY_TOKEN.into()],
            token_lifetime_seconds: 3599,
            token_generation: 0,
            query_limit: 100,
            largest_page: 200,
            empty_reply: EmptyReply::List,
            queue_url: None,
        }
    }
}

impl World {
    pub fn now(&self) -> DateTime<Utc> {
        self.clock.now().to_utc()
    }
}

/// One message in the refund queue.
pub struct Message {
    pub id: Uuid,
    pub text: String,
    pub receipt: String,
    pub queued_at: DateTime<Utc>,
    pub visible_at: DateTime<Utc>,
    pub dequeues: u32,
}

//! The HTTP API. `routes` answers requests and `access` says who may make them. The other files are the server
//! around them: reading requests, shaping replies, and stopping.

pub mod access;
mod connections;
mod correlation;
pub mod downloads;
pub mod extract;
mod launches;
mod lenient;
mod lifecycle;
mod listener;
mod long_text;
mod observe;
mod parts;
pub mod problem;
mod reply;
pub mod routes;
mod server;
mod socket;
mod tls;
mod webhooks;

pub use connections::Connection;
pub use launches::Launches;
pub use lifecycle::Lifecycle;
pub use parts::Parts;
pub use reply::{Verdicts, require_one_decided};
pub use routes::document;
pub use server::Server;
pub use webhooks::{WebhookHealth, WebhookNames};

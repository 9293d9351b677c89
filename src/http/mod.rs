//! The HTTP API: routes, authentication and problem replies.

mod auth;
mod check;
mod extract;
mod limits;
mod observe;
mod openapi;
mod operations;
mod players;
mod problem;
mod server;
mod tickets;
mod verdicts;

use actix_web::web::{Data, ServiceConfig};

pub use auth::Gate;
pub use limits::Limits;
pub use openapi::document;
pub use server::{Lifecycle, Server};
pub use verdicts::{Verdicts, require_one_decided};

use crate::checker::Checker;
use crate::metrics::Metrics;

/// What the routes work with. Each handler takes only the parts that it needs.
#[derive(Clone)]
pub struct Parts {
    pub checker: Data<Checker>,
    pub gate: Data<Gate>,
    pub limits: Data<Limits>,
    pub metrics: Data<Metrics>,
}

impl Parts {
    fn install(&self, config: &mut ServiceConfig) {
        let Self { checker, gate, limits, metrics } = self.clone();
        config.app_data(checker).app_data(gate).app_data(limits).app_data(metrics);
    }
}

/// Every route of the API. Registering a route here also puts it in the OpenAPI document.
fn routes(config: &mut utoipa_actix_web::service_config::ServiceConfig) {
    config
        .service(check::check_one)
        .service(check::check_all)
        .service(tickets::tickets)
        .service(operations::alive)
        .service(operations::ready)
        .service(operations::metrics)
        .service(openapi::specification);
}

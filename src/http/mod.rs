//! The HTTP API: routes, authentication and problem replies.

mod admin;
mod analytics;
mod auth;
mod check;
mod console;
mod customers;
mod events;
mod extract;
mod jwks;
mod limits;
mod long_text;
mod observe;
mod openapi;
mod operations;
mod players;
mod problem;
mod purchases;
mod server;
mod spreadsheet;
mod subject;
mod tickets;
mod verdicts;

use actix_web::web::{Data, ServiceConfig};

pub use auth::Gate;
pub use events::WebhookNames;
pub use limits::Limits;
pub use openapi::document;
pub use server::{Lifecycle, Server};
pub use verdicts::{Verdicts, require_one_decided};

use crate::checker::Checker;
use crate::customers::Customers;
use crate::metrics::Metrics;
use crate::reports::Reports;
use crate::signing::Signer;
use crate::storage::Database;

/// What the routes work with. Each handler takes only the parts that it needs.
#[derive(Clone)]
pub struct Parts {
    pub checker: Data<Checker>,
    pub gate: Data<Gate>,
    pub limits: Data<Limits>,
    pub metrics: Data<Metrics>,
    pub customers: Data<Customers>,
    pub database: Data<Database>,
    pub signer: Data<Signer>,
    pub reports: Data<Reports>,
    pub webhooks: Data<WebhookNames>,
    pub has_console: bool,
}

impl Parts {
    fn install(&self, config: &mut ServiceConfig) {
        let Self {
            checker,
            gate,
            limits,
            metrics,
            customers,
            database,
            signer,
            reports,
            webhooks,
            has_console,
        } = self.clone();
        config.app_data(verdicts::Replier::new(metrics.clone(), signer.clone()));
        config
            .app_data(checker)
            .app_data(gate)
            .app_data(limits)
            .app_data(metrics);
        config
            .app_data(customers)
            .app_data(database)
            .app_data(signer)
            .app_data(reports)
            .app_data(webhooks);
        if has_console {
            console::routes(config);
        }
    }
}

/// Every route of the API. Registering a route here also puts it in the OpenAPI document.
fn routes(config: &mut utoipa_actix_web::service_config::ServiceConfig) {
    config
        .service(check::check_one)
        .service(check::check_all)
        .service(tickets::tickets)
        .service(customers::read_one)
        .service(customers::read_all)
        .service(customers::batch)
        .service(customers::link)
        .service(purchases::consume)
        .service(purchases::change_subscription)
        .service(admin::view)
        .service(admin::erase)
        .service(admin::grant)
        .service(admin::remove_grant)
        .service(admin::free_claims)
        .service(analytics::subscriptions)
        .service(events::feed)
        .service(events::failures)
        .service(events::resend)
        .service(jwks::key_set)
        .service(operations::alive)
        .service(operations::ready)
        .service(operations::metrics)
        .service(openapi::specification);
}

//! What a page is given: the service's parts, and one request of someone who is signed in.

use std::sync::Arc;

use actix_web::web::Data;
use actix_web::{HttpRequest, HttpResponse};
use serde::de::DeserializeOwned;

use super::session::Session;
use crate::domain::problem::Problem;
use crate::domain::verdict::Rulebook;
use crate::http::Parts;
use crate::http::extract::{Body, parse_query};

/// What a page's handler returns. A `Problem` is shown as an error page.
pub type Reply = Result<HttpResponse, Problem>;

#[derive(Clone)]
pub struct Visit {
    pub request: HttpRequest,
    pub body: Body,
    pub parts: Data<Parts>,
    pub session: Session,
    pub rules: Arc<Rulebook>,
}

impl Visit {
    pub fn query<T: DeserializeOwned>(&self) -> Result<T, Problem> {
        parse_query(&self.request)
    }
}

impl std::ops::Deref for Visit {
    type Target = Parts;

    fn deref(&self) -> &Parts {
        &self.parts
    }
}

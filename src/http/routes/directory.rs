//! Finding customers, and the record of actions.

use actix_web::web::Data;
use actix_web::{HttpResponse, get};
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};

use super::analytics::parse_day;
use super::paging::page_size;
use super::problems::ListProblems;
use crate::directory::{ActionList, CustomerList, Filter};
use crate::domain::problem::{Code, Problem};
use crate::domain::time::{DAY, Time};
use crate::http::Parts;
use crate::http::access::{ServiceCaller, Support};
use crate::http::extract::Query;
use crate::http::reply::json;
use crate::http::{downloads, lenient};
use crate::storage::{ActionFilter, ActionName};
use crate::text;

#[derive(Clone, Copy, Default, PartialEq, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
enum ListFormat {
    #[default]
    Json,
    Csv,
}

#[derive(Default, Deserialize, IntoParams)]
#[serde(default, deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct CustomerQuery {
    /// The start of an id or a label, or a whole order, transaction or subscription id, in any letter case.
    #[param(required = false, max_length = 600)]
    q: String,
    /// Only customers whose status for this entitlement is not `none`. With `status` or `granted`, it is the
    /// entitlement that those apply to.
    #[param(required = false, example = "pro")]
    entitlement: String,
    /// Only customers with this status: the one last announced, or `unconfirmed`. It also takes what their access rests
    /// on: `paying`, `trial`, `pass` or `paying_twice`.
    #[param(required = false, example = "on_hold")]
    status: String,
    /// Only customers who have a grant in force.
    #[serde(deserialize_with = "lenient::flag")]
    granted: Option<bool>,
    /// Where to continue: the `next` of the previous reply.
    #[param(required = false)]
    after: String,
    #[param(minimum = 1, maximum = 1000, default = 100)]
    #[serde(deserialize_with = "lenient::whole")]
    limit: Option<i64>,
    /// `csv` gives the whole list as one file, whatever `after` and `limit` say.
    #[param(required = false, inline)]
    format: ListFormat,
}

impl CustomerQuery {
    pub fn filter(&self) -> Filter {
        Filter {
            q: self.q.clone(),
            entitlement: self.entitlement.clone(),
            status: self.status.clone(),
            granted: self.granted == Some(true),
        }
    }

    pub fn after(&self) -> &str {
        &self.after
    }

    pub fn wants_csv(&self) -> bool {
        self.format == ListFormat::Csv
    }
}

/// Search for customers, or list them
#[utoipa::path(
    tag = "Support",
    params(CustomerQuery),
    responses(
        (status = OK, description = "The customers who meet every condition", content((CustomerList = "application/json"), (String = "text/csv"))),
        ListProblems,
    ),
    security(("bearer" = ["support"])),
)]
#[get("/v1/customers")]
pub async fn find_customers(
    _: ServiceCaller<Support>,
    Query(query): Query<CustomerQuery>,
    parts: Data<Parts>,
) -> Result<HttpResponse, Problem> {
    let limit = page_size(query.limit)?;
    if query.wants_csv() {
        return downloads::customers(parts.directory.clone(), query.filter()).await;
    }
    json(
        &parts
            .directory
            .find(&query.filter(), &query.after, limit)
            .await?,
    )
}

#[derive(Default, Deserialize, IntoParams)]
#[serde(default, deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct ActionQuery {
    /// Only the actions of this service or member of staff.
    #[param(required = false, example = "support")]
    pub service: String,
    #[param(required = false, example = "erase")]
    pub action: String,
    #[param(required = false, example = "player-42")]
    pub customer_id: String,
    /// The first day to include, in UTC.
    #[param(required = false, example = "2027-01-01")]
    pub start_date: String,
    /// The last day to include, in UTC.
    #[param(required = false, example = "2027-01-31")]
    pub end_date: String,
    /// `csv` gives the whole list as one file, whatever `after` and `limit` say.
    #[param(required = false, inline)]
    format: ListFormat,
    /// Where to continue: the `next` of the previous reply.
    #[param(required = false)]
    pub after: String,
    #[param(minimum = 1, maximum = 1000, default = 100)]
    #[serde(deserialize_with = "lenient::whole")]
    limit: Option<i64>,
}

impl ActionQuery {
    pub fn filter(&self) -> Result<ActionFilter, Problem> {
        let given = |written: &str| {
            Some(text::excerpt(text::trim(written), 300)).filter(|it| !it.is_empty())
        };
        let midnight = |parameter, written| {
            let day = parse_day(parameter, given(written).as_deref())?;
            Ok::<_, Problem>(day.map(Time::start_of))
        };
        let action = given(&self.action).map(|name| name.parse::<ActionName>());
        Ok(ActionFilter {
            action: action.transpose().map_err(|_| unknown_action())?,
            customer_id: given(&self.customer_id),
            service: given(&self.service),
            since: midnight("start_date", &self.start_date)?,
            before: midnight("end_date", &self.end_date)?.map(|start| start + DAY),
        })
    }

    pub fn wants_csv(&self) -> bool {
        self.format == ListFormat::Csv
    }
}

fn unknown_action() -> Problem {
    let known = <ActionName as strum::VariantArray>::VARIANTS.iter();
    let known: Vec<_> = known.map(<&str>::from).collect();
    Code::InvalidRequest.because(format!("action: expected one of {}.", known.join(", ")))
}

/// List who did what, across customers
#[utoipa::path(
    tag = "Support",
    params(ActionQuery),
    responses((status = OK, description = "The actions, newest first", content((ActionList = "application/json"), (String = "text/csv"))), ListProblems),
    security(("bearer" = ["support"])),
)]
#[get("/v1/actions")]
pub async fn list_actions(
    _: ServiceCaller<Support>,
    Query(query): Query<ActionQuery>,
    parts: Data<Parts>,
) -> Result<HttpResponse, Problem> {
    let (filter, limit) = (query.filter()?, page_size(query.limit)?);
    if query.wants_csv() {
        return downloads::actions(parts.directory.clone(), filter).await;
    }
    json(
        &parts
            .directory
            .actions(&filter, &query.after, limit)
            .await?,
    )
}

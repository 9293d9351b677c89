//! The console's forms, and what they do. Those that cannot be undone ask first.

use actix_web::web::Data;
use actix_web::{HttpRequest, HttpResponse};
use chrono::NaiveDate;
use maud::{Markup, html};
use serde::Deserialize;

use super::page::{self, Page, customer_url};
use super::session::Session;
use crate::checker::Reload;
use crate::customers::{Actor, CustomerId, Customers};
use crate::http::extract::Body;
use crate::http::purchases::{parse_change, parse_idempotency_key};
use crate::problem::{Code, Problem};
use crate::time::Time;

#[derive(Clone, Copy, PartialEq, Eq, Deserialize, strum::Display)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum Verb {
    Refresh,
    Grant,
    RemoveGrant,
    FreeClaims,
    Extend,
    StopRenewal,
    Cancel,
    Refund,
    Erase,
}

impl Verb {
    /// On the button, and afterwards.
    fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::Refresh => ("Refresh from the Store", "The Store was asked again."),
            Self::Grant => ("Grant", "Granted."),
            Self::RemoveGrant => ("Remove grant", "The grant is removed."),
            Self::FreeClaims => (
                "Free claims",
                "The claims go to whoever else is next linked or read.",
            ),
            Self::Extend => ("Extend", "The Store has extended the subscription."),
            Self::StopRenewal => ("Stop renewal", "The subscription will not renew."),
            Self::Cancel => ("Cancel", "The Store has cancelled the subscription."),
            Self::Refund => ("Refund", "The Store has refunded the subscription."),
            Self::Erase => ("Erase customer", "The customer is erased."),
        }
    }

    pub fn past(self) -> &'static str {
        self.words().1
    }

    /// For an action that cannot be undone.
    fn warning(self) -> Option<&'static str> {
        match self {
            Self::Extend => Some("The Store moves the end of the period, and so the next payment."),
            Self::StopRenewal => Some(
                "Access lasts to the end of the period. Only the customer can turn renewal back on.",
            ),
            Self::Cancel => Some(
                "The subscription ends in the Store, and access may end at once. No money goes back.",
            ),
            Self::Refund => Some("The Store pays the customer back, and ends the subscription."),
            Self::Erase => Some(
                "Their keys, grants, claims and history are deleted. Their purchases in the Store stay.",
            ),
            Self::Refresh | Self::Grant | Self::RemoveGrant | Self::FreeClaims => None,
        }
    }
}

pub struct Forms<'a> {
    pub session: &'a Session,
    pub id: &'a CustomerId,
}

impl Forms<'_> {
    /// `target` is an entitlement or a purchase id.
    fn form(&self, verb: Verb, target: &str, fields: &Markup) -> Markup {
        html! {
            form method="post" action="/console/action" data-verb=(verb) {
                (self.session.csrf_field())
                input type="hidden" name="id" value=(self.id);
                input type="hidden" name="verb" value=(verb);
                input type="hidden" name="target" value=(target);
                (fields)
            }
        }
    }

    pub fn button(&self, verb: Verb, target: &str) -> Markup {
        let is_grave = matches!(verb, Verb::Cancel | Verb::Refund | Verb::Erase);
        self.form(
            verb,
            target,
            &html! { button.danger[is_grave] { (verb.words().0) @if verb.warning().is_some() { "…" } } },
        )
    }

    pub fn grant(&self, entitlement: &str) -> Markup {
        let fields = html! {
            label { "Last day (empty: no end)" input type="date" name="until"; }
            label.grow { "Reason" input name="reason" required maxlength="1000"; }
            button.primary { "Grant" }
        };
        html! { details { summary { "Grant access…" } (self.form(Verb::Grant, entitlement, &fields)) } }
    }

    fn confirmation(&self, verb: Verb, target: &str, warning: &str) -> Markup {
        let fields = html! {
            // Also the Idempotency-Key, so that a double click or a reload acts once.
            input type="hidden" name="confirmation" value=(uuid::Uuid::new_v4());
            @if verb == Verb::Extend { label { "Days" input type="number" name="days" value="7" min="1" max="3650" required; } }
            label { "Reason, for the record" input name="reason" maxlength="1000"; }
            div.actions { button.primary.danger { (verb.words().0) } a href=(customer_url(self.id.as_str())) { "Go back" } }
        };
        html! {
            section.card.narrow.confirm {
                h1 { (verb.words().0) "?" }
                p { "Customer " strong { bdi { (self.id) } } @if !target.is_empty() { br; code.muted { (target) } } }
                p.banner.warn { (warning) " This cannot be undone here." }
                (self.form(verb, target, &fields))
            }
        }
    }
}

#[derive(Deserialize)]
struct Submission {
    id: String,
    verb: Verb,
    #[serde(default)]
    target: String,
    confirmation: Option<String>,
    days: Option<i64>,
    #[serde(default)]
    until: String,
    reason: Option<String>,
}

pub async fn act(request: HttpRequest, body: Body, customers: Data<Customers>) -> HttpResponse {
    page::signed_in(&request, async |session| {
        session.require_own_form(&request, &body)?;
        let form: Submission = body.form()?;
        let (id, verb): (CustomerId, _) = (form.id.parse()?, form.verb);
        if let Some(warning) = verb.warning().filter(|_| form.confirmation.is_none()) {
            let content = Forms { session, id: &id }.confirmation(verb, &form.target, warning);
            return Ok(Page {
                title: verb.words().0,
                session: Some(session),
                content,
            }
            .ok());
        }
        let back = customer_url(id.as_str());
        Ok(match carry_out(&form, &id, session, &customers).await {
            Ok(()) if verb == Verb::Erase => {
                page::redirect(&format!("/console?done={verb}")).finish()
            }
            Ok(()) => page::redirect(&format!("{back}&done={verb}")).finish(),
            Err(problem) => page::failure(
                session,
                &problem,
                html! { p { a href=(back) { "Back to the customer" } } },
            ),
        })
    })
    .await
}

async fn carry_out(
    form: &Submission,
    id: &CustomerId,
    session: &Session,
    customers: &Data<Customers>,
) -> Result<(), Problem> {
    let actor = Actor::new(&session.service, form.reason.as_deref())?;
    match form.verb {
        Verb::Refresh => customers.view(id, Reload::Refresh).await.map(drop),
        Verb::Grant => customers
            .grant(
                id,
                &form.target,
                end_of_day(&form.until, customers.checker.clock.now())?,
                &actor,
            )
            .await
            .map(drop),
        Verb::RemoveGrant => customers.remove_grant(id, &form.target, &actor).await,
        Verb::FreeClaims => customers.free_claims(id, &actor).await,
        Verb::Erase => customers.erase(id, &actor).await,
        Verb::Extend | Verb::StopRenewal | Verb::Cancel | Verb::Refund => {
            let change = parse_change(&form.verb.to_string(), form.days)?;
            let key =
                parse_idempotency_key(form.confirmation.as_deref().unwrap_or_default().as_bytes())?;
            customers
                .change_subscription(id, (&form.target, change), Some(key), &actor)
                .await
                .map(drop)
        }
    }
}

fn end_of_day(day: &str, now: Time) -> Result<Option<Time>, Problem> {
    if day.trim().is_empty() {
        return Ok(None);
    }
    let end = day
        .trim()
        .parse::<NaiveDate>()
        .ok()
        .and_then(|day| day.and_hms_opt(23, 59, 59));
    let end = end
        .map(|end| Time::from_seconds(end.and_utc().timestamp()))
        .filter(|&end| now < end);
    end.map(Some).ok_or_else(|| {
        Code::InvalidRequest.because("until: expected today or a later day, as YYYY-MM-DD.")
    })
}

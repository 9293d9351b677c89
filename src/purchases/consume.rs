//! Spending a consumable in the Store, once per tracking id.
//!
//! A consume's [record](crate::domain::consume) is written before the Store is asked anything, and every answer follows
//! from that record.

use std::sync::Arc;

use backon::{ConstantBuilder, Retryable};
use serde::Serialize;
use smol_str::SmolStr;
use uuid::Uuid;

use super::Purchases;
use super::attempt::{explain_failure, outcome_unknown, uncancellable};
use super::sending::Attempted;
use crate::checker::{CheckOptions, Reload};
use crate::customers::{Actor, CustomerId};
use crate::domain::consume::{ConsumeRecord, ConsumeState, Finding};
use crate::domain::customer::Customer;
use crate::domain::events::{OrderLine, Spending};
use crate::domain::problem::{Code, Problem, Reason};
use crate::domain::time::SECOND;
use crate::domain::verdict::{Decisions, Listing, Rulebook};
use crate::microsoft::Failure;
use crate::storage::{ActionName, ActionOutcome, retrying};
use crate::telemetry::logging;

const REMEDY: &str = "Send it again with the same tracking_id: it is then applied once at most.";

/// A request to spend a consumable.
#[derive(Clone)]
pub struct Consumption {
    pub product: Listing,
    pub quantity: u32,
    pub tracking_id: Uuid,
}

#[derive(Serialize, utoipa::ToSchema)]
pub struct Consumed {
    #[schema(value_type = String, example = "9N0297GK108W")]
    product_id: SmolStr,
    quantity: u32,
    #[schema(value_type = String, format = "uuid")]
    tracking_id: Uuid,
    /// The orders that the spent units came from. A refund is traced by them.
    order_lines: Vec<OrderLine>,
    /// The balance that was left, or null if the Store did not report it.
    #[schema(required)]
    new_quantity: Option<u64>,
}

impl Consumption {
    fn spending(&self) -> Spending {
        Spending {
            product_id: self.product.product_id.clone(),
            quantity: self.quantity.into(),
            tracking_id: self.tracking_id.to_string(),
            order_lines: Vec::new(),
        }
    }
}

/// The answer to a consume that is done.
pub struct Spent<'a> {
    pub consumed: Consumed,
    pub is_repeat: bool,
    pub decisions: Decisions<'a>,
}

impl Purchases {
    pub async fn consume<'a>(
        self: &'a Arc<Self>,
        id: &CustomerId,
        request: Consumption,
        actor: &Actor,
        rules: &'a Arc<Rulebook>,
    ) -> Result<Spent<'a>, Problem> {
        let mut options = CheckOptions::new(rules, Reload::WhenOld);
        let customer = self.repository.load(id).await?;
        let spending = Arc::clone(self).spend(customer.clone(), request.clone(), actor.clone());
        let (found_in, record) = uncancellable(spending).await?;

        let is_listed = rules.lists_product(&request.product.product_id);
        if is_listed && found_in != ConsumeState::Done {
            options.reload = Reload::Always;
            options.may_leave_early = false;
        }
        let consumed = Consumed {
            product_id: request.product.product_id,
            quantity: request.quantity,
            tracking_id: request.tracking_id,
            order_lines: record.spending.order_lines,
            new_quantity: record.source.and_then(|source| source.new_quantity),
        };
        Ok(Spent {
            consumed,
            is_repeat: found_in != ConsumeState::Opened,
            decisions: self.customers.decide_after_write(customer, options).await,
        })
    }

    /// Opens the consume's record, and sends the consume unless it is done already. Returns the state that the record
    /// was found in, and the record, which is now `Done`.
    async fn spend(
        self: Arc<Self>,
        customer: Customer,
        request: Consumption,
        actor: Actor,
    ) -> Result<(ConsumeState, ConsumeRecord), Problem> {
        let detail = format!("{} of {}", request.quantity, request.product.product_id);
        let action = actor.action(
            ActionName::Consume,
            detail,
            ActionOutcome::Sent,
            self.clock.now(),
        );
        let spending = request.spending();
        let record = retrying(|| self.open_consume(&customer.id, &action, &spending)).await?;
        let found_in = record.state;
        let (finding, failure) = match &record.source {
            _ if found_in == ConsumeState::Done => return Ok((found_in, record)),
            None => self.first_attempt(&customer, &request, &record).await?,
            Some(source) => self.send_again(&record, source).await.map_err(unsettled)?,
        };
        let record = self
            .settle_or_keep_trying(record, finding)
            .await
            .map_err(unsettled)?;
        Ok((found_in, require_done(record, failure)?))
    }

    async fn first_attempt(
        &self,
        customer: &Customer,
        request: &Consumption,
        opened: &ConsumeRecord,
    ) -> Result<Attempted, Problem> {
        match self
            .find_source(customer, &request.product, request.quantity)
            .await
        {
            Ok((key, source)) => {
                let record = retrying(|| self.note_sending(opened, &source, &key)).await?;
                Ok(self.send_first(&record, &source, &key).await)
            }
            Err(problem) => {
                retrying(|| self.withdraw(opened)).await?;
                Err(problem)
            }
        }
    }

    /// Stores an attempt's finding. If the database is down, a receipt is retried in the background for an hour. A
    /// repeat would settle the consume too, but the Store names a developer-managed consumable's order only in its
    /// first receipt.
    pub(super) async fn settle_or_keep_trying(
        self: &Arc<Self>,
        record: ConsumeRecord,
        finding: Finding,
    ) -> Result<ConsumeRecord, Problem> {
        let purchases = Arc::clone(self);
        let is_receipt = matches!(finding, Finding::Applied(_));
        let settle = move || {
            let (purchases, record, finding) =
                (Arc::clone(&purchases), record.clone(), finding.clone());
            async move { Ok(retrying(|| purchases.settle(&record, &finding)).await?) }
        };
        let is_outage = |problem: &Problem| problem.code == Code::DatabaseUnavailable;
        let settled = settle().await;
        if is_receipt && settled.as_ref().is_err_and(is_outage) {
            let for_an_hour = ConstantBuilder::new()
                .with_delay(5 * SECOND)
                .with_max_times(720);
            logging::spawn(settle.retry(for_an_hour).when(is_outage));
        }
        settled
    }
}

fn require_done(record: ConsumeRecord, failure: Option<Failure>) -> Result<ConsumeRecord, Problem> {
    let cause = failure
        .as_ref()
        .map_or("no answer", |failure| &failure.cause);
    match (record.state, &failure) {
        (ConsumeState::Done, _) => Ok(record),
        (ConsumeState::Refused, Some(failure)) => Err(explain_failure(failure, REMEDY)),
        (ConsumeState::Abandoned, _) => Err(Reason::Abandoned.because(format!(
            "Nothing shows whether the Store applied this ({cause}), and the service has stopped asking. Have a person \
             compare the balance with the wallet. Sending it again later is safe."
        ))),
        _ => Err(outcome_unknown(cause, REMEDY)),
    }
}

/// Turns an error into `outcome_unknown`. Once a consume may have been sent, no error may read as "nothing was spent".
/// Nor may an outcome that is not stored get a 200.
fn unsettled(problem: Problem) -> Problem {
    match problem.code {
        Code::Conflict | Code::UnknownCustomer => problem,
        code => outcome_unknown(code.name(), REMEDY),
    }
}

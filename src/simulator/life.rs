//! What happens to a purchase over months, one verb at a time. Each moves the dates as if its day had come.

use chrono::{DateTime, TimeDelta, Utc};
use serde::Deserialize;
use serde_json::{Value, json};

use super::accounts::{
    Account, Item, change, new_product, new_subscription, read_date, text, write_date,
};
use super::add_ons::{DLC, PRO};

const USUAL_PERIOD: TimeDelta = TimeDelta::days(30);
const GRACE: TimeDelta = TimeDelta::days(3);

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum SubscriptionVerb {
    Buy,
    Renew,
    FailPayment,
    Recover,
    RunOutOfGrace,
    Cancel,
    Expire,
    Refund,
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum DurableVerb {
    Buy,
    Refund,
}

/// The result of a verb. For a refund, it holds the `data` of the event to queue.
pub type Happened = Result<Option<Value>, String>;

impl SubscriptionVerb {
    pub fn apply(
        self,
        account: &mut Account,
        product: Option<&str>,
        now: DateTime<Utc>,
    ) -> Happened {
        let product = product.unwrap_or(PRO);
        let period = account.periods.get(product).map_or(USUAL_PERIOD, |it| it.0);
        let is_live = |item: &&mut Item| {
            text(item, "productId") == product
                && matches!(text(item, "recurrenceState"), "Active" | "InDunning")
        };
        let Some(item) = account.subscriptions.iter_mut().find(is_live) else {
            if self != Self::Buy {
                return Err(format!(
                    "The account has no live subscription to {product}. Buy one first."
                ));
            }
            let mut item =
                new_subscription(json!({ "productId": product, "startTime": "@+0s" }), now)?;
            change(&mut item, paid_until(now + period), now)?;
            account.subscriptions.push(item);
            return Ok(None);
        };
        if self == Self::Refund {
            let recurrence = json!({ "recurrenceId": item.get("id") });
            return Ok(Some(
                json!({ "productId": product, "recurrenceData": recurrence }),
            ));
        }
        change(item, self.changes(item, period, now)?, now)?;
        if matches!(self, Self::Renew | Self::Recover) {
            item.insert("isTrial".into(), false.into());
        }
        item.insert("lastModified".into(), write_date(now));
        Ok(None)
    }

    /// The fields that this verb changes in a subscription. Refuses what could not happen in the Store, so
    /// that no test relies on it.
    fn changes(self, item: &Item, period: TimeDelta, now: DateTime<Utc>) -> Result<Value, String> {
        let is_paid = text(item, "recurrenceState") == "Active";
        let renews = item.get("autoRenew") == Some(&Value::Bool(true));
        let end = read_date(item, "expirationTime").unwrap_or(now).max(now);
        let just_now = now - TimeDelta::seconds(1);
        Ok(match (self, is_paid, renews) {
            (Self::Renew, true, true) => paid_until(end.checked_add_signed(period).unwrap_or(end)),
            (Self::FailPayment, true, true) => unpaid_since(just_now),
            (Self::Recover, false, _) => paid_until(now + period),
            (Self::RunOutOfGrace, false, _) => unpaid_since(just_now - GRACE),
            (Self::Cancel, true, _) => {
                json!({ "autoRenew": false, "expirationTimeWithGrace": write_date(end) })
            }
            (Self::Expire, true, false) => dated("Inactive", just_now, just_now),
            (Self::Expire, false, _) => dated("Failed", just_now - GRACE, just_now),
            (_, true, true) => {
                return Err(cannot("is paid and renews", "renew, fail-payment, cancel"));
            }
            (_, true, false) => return Err(cannot("has been cancelled", "expire")),
            (_, false, _) => {
                return Err(cannot(
                    "has a failed payment",
                    "recover, run-out-of-grace, expire",
                ));
            }
        })
    }
}

fn cannot(state: &str, verbs: &str) -> String {
    format!("The subscription {state}. What can happen next: {verbs} or refund.")
}

fn paid_until(end: DateTime<Utc>) -> Value {
    dated("Active", end, end.checked_add_signed(GRACE).unwrap_or(end))
}

fn unpaid_since(end: DateTime<Utc>) -> Value {
    dated("InDunning", end, end + GRACE)
}

fn dated(state: &str, end: DateTime<Utc>, grace_end: DateTime<Utc>) -> Value {
    json!({
        "recurrenceState": state,
        "expirationTime": write_date(end),
        "expirationTimeWithGrace": write_date(grace_end),
    })
}

impl DurableVerb {
    pub fn apply(
        self,
        account: &mut Account,
        product: Option<&str>,
        now: DateTime<Utc>,
    ) -> Happened {
        let product = product.unwrap_or(DLC);
        let is_owned = |item: &&Item| {
            text(item, "productId") == product
                && text(item, "status") == "Active"
                && text(item, "acquisitionType") != "Recurring"
        };
        match (self, account.products.iter().find(is_owned)) {
            (Self::Buy, None) => {
                let bought = json!({ "productId": product, "acquiredDate": "@+0s", "startDate": "@+0s", "modifiedDate": "@+0s" });
                account.products.push(new_product(bought, now)?);
                Ok(None)
            }
            (Self::Refund, Some(item)) => Ok(Some(
                json!({ "productId": product, "orderId": item.get("transactionId") }),
            )),
            (Self::Buy, Some(_)) => Err(format!("The account owns {product} already.")),
            (Self::Refund, None) => {
                Err(format!("The account does not own {product}. Buy it first."))
            }
        }
    }
}

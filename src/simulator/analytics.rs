//! The subscription analytics report.

use std::collections::BTreeMap;

use chrono::{DateTime, Datelike, NaiveDate, TimeDelta, Utc, Weekday};
use serde_json::{Value, json};

use super::accounts::{Item, text};
use super::add_ons::PRO;
use super::call::Call;
use super::identity::{ANALYTICS_AUDIENCE, APPLICATION_ID};
use super::reply::{Outcome, Reply};
use super::state::State;

const DIMENSIONS: [&str; 6] = [
    "date",
    "subscriptionProductName",
    "applicationName",
    "skuId",
    "market",
    "deviceType",
];

/// Ninety days of a made-up product in two markets.
pub fn sample(now: DateTime<Utc>) -> Vec<Item> {
    let mut dice = fastrand::Rng::with_seed(7);
    let mut rows = Vec::new();
    for (market, currency, price, size) in [("US", "USD", 4.99, 3), ("DE", "EUR", 4.49, 1)] {
        let mut good = 900 * size;
        for days_ago in (0..90).rev() {
            let mut some = |least: u32, most: u32| dice.u32(least * size..=most * size);
            let new = some(12, 26);
            let renewed = some(28, 40);
            let pending = some(20, 30);
            let grace = some(30, 44);
            let locked = some(50, 64);
            let billing = some(2, 5);
            let lapsed = some(4, 9);
            let refund = some(0, 2);
            let early = some(0, 1);
            let churn = billing + lapsed + refund + early;
            good = good + new - churn;
            rows.extend(serde_json::from_value::<Item>(json!({
                "date": (now - TimeDelta::days(days_ago)).date_naive(), "applicationId": APPLICATION_ID,
                "applicationName": "Simulated Game", "subscriptionProductId": PRO, "subscriptionProductName": "Pro",
                "skuId": "0024", "market": market, "deviceType": "PC", "currencyCode": currency,
                "grossSalesBeforeTax": f64::from(new + renewed) * price, "newCount": new, "renewCount": renewed,
                "totalActiveCount": good + pending + grace + locked, "goodStandingActiveCount": good,
                "pendingGraceActiveCount": pending, "graceActiveCount": grace, "lockedActiveCount": locked,
                "totalChurnCount": churn, "billingChurnCount": billing, "nonRenewalChurnCount": lapsed,
                "refundChurnCount": refund, "chargebackChurnCount": 0, "earlyChurnCount": early, "otherChurnCount": 0,
            })));
        }
    }
    rows
}

fn invalid(name: &str) -> Reply {
    Reply::error(
        400,
        "InvalidQueryParameters",
        &format!("{name} is missing or not valid"),
    )
}

pub fn subscriptions(state: &mut State, call: &Call) -> Outcome {
    call.require_bearer(state, ANALYTICS_AUDIENCE)?;
    let query = call.query();
    let get = |name: &str| query.get(name).map(String::as_str);
    let date = |name| {
        get(name).map_or(Ok(call.now.date_naive()), |date| {
            date.parse().map_err(|_| invalid(name))
        })
    };
    let number = |name, default: usize| {
        get(name).map_or(Ok(default), |number| {
            number.parse().map_err(|_| invalid(name))
        })
    };
    let application = get("applicationId").ok_or_else(|| invalid("applicationId"))?;
    let days = date("startDate")?..=date("endDate")?;
    let top = number("top", 100)?;
    let skip = number("skip", 0)?;
    if !(1..=100).contains(&top) {
        return Err(invalid("top"));
    }
    let mut rows = Vec::new();
    for row in &state.analytics {
        if text(row, "applicationId") == application
            && get("subscriptionProductId")
                .is_none_or(|product| text(row, "subscriptionProductId") == product)
            && text(row, "date")
                .parse()
                .is_ok_and(|day: NaiveDate| days.contains(&day))
            && get("filter").map_or(Ok(true), |filter| {
                passes(row, filter).ok_or_else(|| invalid("filter"))
            })?
        {
            rows.push(row.clone());
        }
    }
    let mut rows = group(
        rows,
        get("aggregationLevel").unwrap_or("day"),
        get("groupby"),
    )?;
    for term in get("orderby").unwrap_or("date").rsplit(',') {
        match *term.split_whitespace().collect::<Vec<_>>() {
            [field] | [field, "asc"] if DIMENSIONS.contains(&field) => {
                rows.sort_by(|a, b| text(a, field).cmp(text(b, field)))
            }
            [field, "desc"] if DIMENSIONS.contains(&field) => {
                rows.sort_by(|a, b| text(b, field).cmp(text(a, field)))
            }
            _ => return Err(invalid("orderby")),
        }
    }
    let total = rows.len();
    let next = skip.saturating_add(top);
    let link = (next < total)
        .then(|| format!("subscriptions?applicationId={application}&top={top}&skip={next}"));
    let page: Vec<_> = rows.into_iter().take(next).skip(skip).collect();
    Ok(Reply::json(
        200,
        &json!({ "Value": page, "TotalCount": total, "@nextLink": link }),
    ))
}

/// Whether `row` passes a filter such as `market eq 'US' and deviceType ne 'PC' or ...`. Brackets are not supported.
/// `None` if the filter is invalid.
fn passes(row: &Item, filter: &str) -> Option<bool> {
    let holds = |term: &str| {
        let (field, rest) = term
            .trim()
            .split_once(' ')
            .filter(|(field, _)| DIMENSIONS.contains(field))?;
        let (operator, value) = rest
            .split_once(' ')
            .filter(|(operator, _)| ["eq", "ne"].contains(operator))?;
        Some(
            (text(row, field) == value.strip_prefix('\'')?.strip_suffix('\'')?)
                == (operator == "eq"),
        )
    };
    let all_hold = |terms: &str| {
        terms
            .split(" and ")
            .try_fold(true, |all, term| Some(holds(term)? && all))
    };
    filter
        .split(" or ")
        .try_fold(false, |any, terms| Some(all_hold(terms)? || any))
}

/// Sums `rows` into one row per period, currency and combination of the fields in `groupby`.
fn group(mut rows: Vec<Item>, level: &str, groupby: Option<&str>) -> Result<Vec<Item>, Reply> {
    let kept: Vec<_> = groupby.map_or(DIMENSIONS.to_vec(), |fields| {
        fields.split(',').map(str::trim).collect()
    });
    if !kept.iter().all(|field| DIMENSIONS.contains(field)) {
        return Err(invalid("groupby"));
    }
    let period: fn(NaiveDate) -> Option<NaiveDate> = match level {
        "day" => Some,
        "week" => |day| day.week(Weekday::Mon).checked_first_day(),
        "month" => |day| day.with_day(1),
        _ => return Err(invalid("aggregationLevel")),
    };
    rows.sort_by(|a, b| text(a, "date").cmp(text(b, "date")));
    let mut groups: BTreeMap<String, (String, Item)> = BTreeMap::new();
    for mut row in rows {
        let day = text(&row, "date").to_owned();
        row.retain(|name, _| !DIMENSIONS.contains(&name.as_str()) || kept.contains(&name.as_str()));
        row.insert("date".into(), json!(day.parse().ok().and_then(period)));
        let (measures, dimensions): (Item, Item) =
            row.into_iter().partition(|(_, value)| value.is_number());
        let (last_day, sums) = groups
            .entry(json!(dimensions).to_string())
            .or_insert((day.clone(), dimensions));
        if std::mem::replace(last_day, day.clone()) != day {
            // A period's active counts are those of its last day.
            sums.retain(|name, _| !name.ends_with("ActiveCount"));
        }
        for (name, value) in measures {
            let sum = sums.entry(name).or_insert(0.into());
            *sum = match (sum.as_u64(), value.as_u64()) {
                (Some(a), Some(b)) => a.saturating_add(b).into(),
                _ => Value::from(sum.as_f64().unwrap_or(0.0) + value.as_f64().unwrap_or(0.0)),
            };
        }
    }
    Ok(groups.into_values().map(|(_, row)| row).collect())
}

//! How a customer differs before and after an action, in sentences.

use super::shift::Shift;
use crate::console::dates::moment_as_text;
use crate::console::visit::Visit;
use crate::console::words;
use crate::domain::customer::Customer;
use crate::domain::verdict::{Record, Verdict};

pub const NO_EFFECT: &str = "Their access stays as it is.";

/// Describes each change in the customer's access. If `target` is a purchase id, also says how the end of its paid
/// period moves, which can happen even when another record decides the verdict.
pub fn effects(visit: &Visit, before: &Customer, after: &Customer, target: &str) -> Vec<String> {
    let shifts = Shift::between(before, after, &visit.rules, visit.now());
    let mut sentences: Vec<_> = shifts.iter().map(in_words).collect();
    let end_for = |customer: &Customer| {
        let is_target = |record: &&Record| record.purchase_id.as_deref() == Some(target);
        customer
            .records()
            .filter(is_target)
            .filter_map(|record| record.end)
            .max()
    };
    if let (Some(old), Some(new)) = (end_for(before), end_for(after))
        && old != new
    {
        sentences.insert(
            0,
            format!(
                "The paid period ends on {}, in place of {}.",
                moment_as_text(new),
                moment_as_text(old)
            ),
        );
    }
    sentences
}

fn in_words(
    Shift {
        entitlement,
        before,
        after,
    }: &Shift,
) -> String {
    if before.is_none() && after.is_none() {
        return format!(
            "{entitlement}: the effect is not known, since their access cannot be found out now."
        );
    }
    format!(
        "{entitlement}: {}, in place of {}.",
        standing(after.as_ref()),
        standing(before.as_ref())
    )
}

fn standing(verdict: Option<&Verdict>) -> String {
    let Some(verdict) = verdict else {
        return "not known".into();
    };
    let renewing = if verdict.will_renew {
        " and set to renew"
    } else {
        ""
    };
    match (verdict.entitled, verdict.entitled_until) {
        (true, Some(until)) => format!("access until {}{renewing}", moment_as_text(until)),
        (true, None) => "access with no end".into(),
        (false, _) if verdict.source.is_none() => "no access".into(),
        (false, _) => format!("no access ({})", words::name(verdict.status.name())),
    }
}

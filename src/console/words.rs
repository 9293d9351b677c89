//! Numbers, names and problems in support's words.

use std::time::Duration;

use crate::domain::problem::{Code, Problem, Reason};

/// Goes with every count and list of those who pay.
pub const WHO_IS_PAYING: &str = "Paying is whoever has access through a purchase in the Store. That includes those in grace, whose last \
    payment has failed, and those who have turned renewal off. A plan from your web shop counts as a grant.";

/// A name from the API, such as `in_grace`, as words.
pub fn name(name: &str) -> String {
    name.replace('_', " ")
}

pub fn thousands(number: i64) -> String {
    let digits = number.unsigned_abs().to_string();
    let groups: Vec<_> = digits
        .as_bytes()
        .rchunks(3)
        .rev()
        .map(String::from_utf8_lossy)
        .collect();
    format!("{}{}", if number < 0 { "-" } else { "" }, groups.join(","))
}

/// `1 delivery`, or `2 deliveries`.
pub fn count_of(count: i64, noun: &str) -> String {
    let plural = noun
        .strip_suffix("ry")
        .map_or(format!("{noun}s"), |stem| format!("{stem}ries"));
    format!(
        "{} {}",
        thousands(count),
        if count == 1 { noun } else { &plural }
    )
}

/// Rounded to its largest unit.
pub fn span(span: Duration) -> String {
    let seconds = i64::try_from(span.as_secs()).unwrap_or(i64::MAX / 2);
    match seconds {
        ..60 => count_of(seconds, "second"),
        60..3570 => count_of((seconds + 30) / 60, "minute"),
        3570..169_200 => count_of((seconds + 1800) / 3600, "hour"),
        _ => count_of((seconds + 43_200) / 86_400, "day"),
    }
}

/// A problem's own detail is for a programmer, unless it is about what was typed or asked for.
pub fn problem(problem: &Problem) -> String {
    match (problem.code, problem.reason) {
        // Only a link that was cut short or edited lacks a field, or has a name that we do not know.
        (Code::InvalidRequest, _) if problem.detail.contains('`') => {
            "This address is not right.".into()
        }
        (Code::InvalidRequest, _) => match problem.detail.split_once(": expected ") {
            Some((field, expected)) => {
                format!("Please check the {}. It should be {expected}", name(field))
            }

            None => problem.detail.to_string(),
        },
        (Code::Forbidden | Code::NotFound, _) => problem.detail.to_string(),
        (Code::Conflict, Some(Reason::Refused)) => {
            "This was refused, and nothing was changed. The subscription may have \
            ended, another customer may hold it, or the product may not be published yet."
                .into()
        }
        (code, _) => cause(code.name()).into(),
    }
}

/// What an error's code means. A failed link has only that.
pub fn cause(code: &str) -> &'static str {
    match code {
        "store_unavailable" | "store_reply_invalid" => {
            "The Microsoft Store gave no usable answer. The overview says whether that is so for everyone."
        }
        "database_unavailable" => {
            "The service cannot reach its database, so nobody can be linked or looked up. Games keep the answers \
            that they have saved. Have whoever runs the service look at the database."
        }
        "key_empty" | "key_missing" => {
            "Windows gave the game no key for their Store account. Most likely nobody is signed in to the Store app."
        }
        "key_expired" | "key_rejected" => {
            "The Store does not accept the key of their Store account. The game makes a new one when it starts."
        }
        "key_malformed" | "key_wrong_app" => {
            "The game sent a key that is damaged, or is for another app. This is one for the game's developers."
        }
        "unknown_customer" => "Nothing is held under this id.",
        "unknown_entitlement" => "The settings have no entitlement of this name.",
        "rate_limited" => "Too many requests came from their network. That passes within minutes.",
        "unauthenticated" => "Their sign-in was not accepted. They must sign in to the game again.",
        "conflict" => {
            "Something else was changing this customer at the same moment. Look at their page before you try again."
        }
        "outcome_unknown" => {
            "The Store's answer was lost, so this may or may not have happened. Look at their page before you try again."
        }
        "too_large" | "invalid_request" => "What was sent is too long, or not in the right form.",
        _ => "The service has failed. Its log has the cause.",
    }
}

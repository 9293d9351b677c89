//! Numbers, names and problems in support's words.

use std::time::Duration;

use crate::domain::problem::{Code, Problem, Reason};

/// The definition of "paying", shown with every count and list of paying customers.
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

/// A count with its noun, such as `1 delivery` or `2 deliveries`.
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

/// A duration in words, rounded to one unit, such as `3 hours`.
pub fn span(span: Duration) -> String {
    let seconds = i64::try_from(span.as_secs()).unwrap_or(i64::MAX / 2);
    match seconds {
        ..60 => count_of(seconds, "second"),
        60..3570 => count_of((seconds + 30) / 60, "minute"),
        3570..169_200 => count_of((seconds + 1800) / 3600, "hour"),
        _ => count_of((seconds + 43_200) / 86_400, "day"),
    }
}

/// A problem in words for support. Its own detail is meant for programmers, so that is shown only if it is about what
/// the user typed or asked for.
pub fn problem(problem: &Problem) -> String {
    match (problem.code, problem.reason) {
        // Such a detail names a missing field or an unknown value. Only a truncated or edited URL causes that.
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

/// Explains an error code. It takes the code alone, since a failed link keeps no detail of its error.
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

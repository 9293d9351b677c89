//! The health of launches. A mistake in the settings or the game can turn players away even while Microsoft answers.

use maud::html;

use super::part::{FAILING, KNOWN_FOR, LAST_FAILED, NOT_ASKED_LATELY, NOT_KNOWN, Part, WORKING};
use crate::console::dates::relative;
use crate::console::visit::Visit;
use crate::console::words::count_of;
use crate::domain::problem::Code;

/// The number of refusals in a row that counts as failing. Fewer may be one player who keeps trying.
const MANY: u64 = 10;

pub fn part(visit: &Visit) -> Part {
    let now = visit.now();
    let refusals = visit.launches.refusals();
    let answered_at = visit.launches.answered_at();
    let badge = match refusals {
        None => match answered_at {
            Some(at) if now.since(at) <= KNOWN_FOR => WORKING,
            _ => NOT_ASKED_LATELY,
        },
        Some(refusals) if refusals.count < MANY => LAST_FAILED,
        Some(refusals) if now.since(refusals.last_at) > KNOWN_FOR => NOT_KNOWN,
        Some(_) => FAILING,
    };
    let alarm = refusals.filter(|it| it.count >= MANY).zip(badge.0);
    let alarm = alarm.map(|(refusals, tone)| {
        let story = html! {
            (count_of(refusals.count as i64, "check")) " or links in a row were turned away, the first "
            (relative(refusals.since, now)) " (" (refusals.last_code.name()) "). " (remedy(refusals.last_code))
            " Payers stay in on what their game has saved, to the end of what they have paid for."
        };
        (tone, story)
    });
    Part {
        name: "Launches",
        badge,
        alarm,
        not_checked: None,
        last_at: refusals.map(|it| it.last_at).or(answered_at),
    }
}

fn remedy(code: Code) -> &'static str {
    match code {
        Code::KeyWrongApp => {
            "Their keys are for another Entra app. Check microsoft.client_id, and that the game gets its tickets here."
        }
        Code::KeyEmpty | Code::KeyMissing => {
            "The game gets no keys from Windows, or does not send them all. Check that it is associated with the Entra app."
        }
        Code::KeyExpired => "Their keys count as expired. Check this machine's clock.",
        Code::Unauthenticated | Code::Forbidden | Code::SignInUnavailable => {
            "Their sign-in is not accepted. Check auth.players and your backend's token, and run entitled doctor."
        }
        Code::RateLimited => {
            "They are over the limit for one address. Behind a proxy, check server.trusted_proxies."
        }
        Code::UnknownEntitlement => "The game asks for an entitlement that the settings lack.",
        Code::DatabaseUnavailable => {
            "The database does not take their keys. The log has the cause."
        }
        Code::InvalidRequest | Code::KeyMalformed | Code::TooLarge | Code::HeadersTooLarge => {
            "The game sends something that cannot be read. This is one for its developers."
        }
        _ => "The service's log has the cause.",
    }
}

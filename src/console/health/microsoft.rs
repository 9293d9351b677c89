//! The health of each of Microsoft's services, judged by recent requests to it.

use maud::{Markup, html};

use super::part::{
    Badge, FAILING, KNOWN_FOR, LAST_FAILED, NOT_ASKED, NOT_ASKED_LATELY, NOT_KNOWN, Part, WORKING,
};
use crate::console::dates::{moment, relative};
use crate::console::page::{Tone, url};
use crate::console::visit::Visit;
use crate::console::words::{self, count_of};
use crate::domain::store_key::KeyKind;
use crate::domain::time::Time;
use crate::domain::verdict::Source;
use crate::microsoft::{Fault, History, Need, Streak};

/// Failures in a row that make an outage, unless they are all about one key.
const SEVERAL: u64 = 3;
/// How many different keys must be rejected in a row to suspect the service. The Store rejects a key now and then.
const MANY_KEYS: usize = 10;

enum Condition {
    NotAsked,
    Working,
    /// The last request worked, but there has been none lately.
    NotAskedLately,
    /// A payer's purchases have vanished, and the Store has listed nothing since.
    Vanished,
    /// Several payers' purchases have vanished, so the Store's empty answers are distrusted.
    Empty,
    /// Failures keep coming between successes: `failed` of the last `of` requests.
    Flaky {
        failed: usize,
        of: usize,
    },
    /// The latest requests failed, but too few to be an outage, or all for one key.
    Hiccup(Streak),
    Failing(Streak),
    /// The last request failed, but there has been none lately.
    Unknown(Streak),
}

impl Condition {
    fn of(visit: &Visit, need: Need, history: &History, checked_at: Option<Time>) -> Self {
        let now = visit.now();
        let is_only_bad_keys =
            |it: &Streak| it.last.fault == Fault::KeyRejected && it.keys.len() < MANY_KEYS;
        let is_outage = |it: &Streak| it.count >= SEVERAL && it.keys.len() != 1;
        let is_old = history
            .last_at()
            .is_some_and(|at| now.since(at) > KNOWN_FOR || Some(at) < checked_at);
        let streak = history.streak.clone().filter(|it| !is_only_bad_keys(it));
        match (
            streak,
            Self::of_empty_answers(visit, need),
            history.flakiness(now),
        ) {
            (Some(streak), ..) if is_old => Self::Unknown(streak),
            (Some(streak), ..) if is_outage(&streak) => Self::Failing(streak),
            (_, Some(state), _) => state,
            (Some(streak), ..) => Self::Hiccup(streak),
            (.., Some((failed, of))) => Self::Flaky { failed, of },
            _ if is_old => Self::NotAskedLately,
            _ if history.last_at().is_some() => Self::Working,
            _ => Self::NotAsked,
        }
    }

    fn of_empty_answers(visit: &Visit, need: Need) -> Option<Self> {
        let now = visit.now();
        let kind = KeyKind::ALL
            .into_iter()
            .find(|&it| Need::querying(it) == need)?;
        let answers = visit.customers.checker.empty_answers(kind);
        if answers.are_distrusted(now) {
            return Some(Self::Empty);
        }
        let latest = answers.vanished().pop()?;
        (now.since(latest.at) <= visit.rules.policy.stale_for).then_some(Self::Vanished)
    }

    fn badge(&self) -> Badge {
        match self {
            Self::NotAsked => NOT_ASKED,
            Self::Working => WORKING,
            Self::NotAskedLately => NOT_ASKED_LATELY,
            Self::Empty | Self::Failing(_) => FAILING,
            Self::Vanished => (Some(Tone::Warn), "In doubt"),
            Self::Flaky { .. } => (Some(Tone::Warn), "Unsteady"),
            Self::Hiccup(_) => LAST_FAILED,
            Self::Unknown(_) => NOT_KNOWN,
        }
    }
}

/// The health of one service. `checked_at` is when "Check now" was pressed, if that led to this page.
pub fn part(visit: &Visit, need: Need, checked_at: Option<Time>) -> Part {
    let history = visit.customers.store.history(need);
    let state = Condition::of(visit, need, &history, checked_at);
    Part {
        name: name_of(need),
        badge: state.badge(),
        alarm: alarm(visit, need, &state),
        not_checked: why_not_checked(visit, need).filter(|_| history.last_at() < checked_at),
        last_at: history.last_at(),
    }
}

/// The reason to show if "Check now" made no request for `need`. `None` for a part that this service does not use.
fn why_not_checked(visit: &Visit, need: Need) -> Option<&'static str> {
    let no_key = |source| {
        visit
            .rules
            .uses(source)
            .then_some("no customer with a working key was found to ask about")
    };
    match need {
        Need::Subscriptions => no_key(Source::Subscription),
        Need::Products => no_key(Source::Product),
        Need::Changes => Some("that would spend or change something"),
        Need::Tickets | Need::Analytics => None,
    }
}

fn name_of(need: Need) -> &'static str {
    match need {
        Need::Subscriptions => "Subscriptions",
        Need::Products => "Products",
        Need::Changes => "Spending and changes",
        Need::Tickets => "Making keys",
        Need::Analytics => "Analytics",
    }
}

fn alarm(visit: &Visit, need: Need, state: &Condition) -> Option<(Tone, Markup)> {
    let story = |streak: &Streak| {
        html! {
            (count_of(streak.count as i64, "request")) " in a row failed, the first " (relative(streak.since, visit.now()))
            " (" (streak.last.cause) "). "
            @if streak.keys.len() == 1 { "That was for one player, and may be only their account. If it is not: " }
            (remedy(need, streak.last.fault)) " " (who_is_safe(visit, need, streak.since))
        }
    };
    let is_for_access = !matches!(need, Need::Changes | Need::Analytics);
    let link_is_broken = html! {
        "Check the app's link in Partner Center. Known payers stay in for "
        (words::span(visit.rules.policy.stale_for)) " from when that began."
    };
    Some(match state {
        Condition::NotAsked | Condition::NotAskedLately | Condition::Working => return None,
        Condition::Failing(streak) if need != Need::Analytics => (Tone::Bad, story(streak)),
        Condition::Failing(streak) | Condition::Hiccup(streak) => (Tone::Warn, story(streak)),
        Condition::Unknown(streak) => (
            Tone::Warn,
            html! {
                "It was failing when it was last asked, and may be back. "
                @if is_for_access { "Press Check now. " }
                (story(streak))
            },
        ),
        Condition::Flaky { failed, of } => (
            Tone::Warn,
            html! {
                (failed) " of the last " (of) " requests failed, though not the latest."
                @if is_for_access { " Games try again by themselves, and known payers stay in." }
            },
        ),
        Condition::Vanished => (
            Tone::Warn,
            html! { "The Store has stopped listing a payer's purchases, and has listed nothing for anyone since. " (link_is_broken) },
        ),
        Condition::Empty => (
            Tone::Bad,
            html! { "The Store lists nothing for anyone. " (link_is_broken) },
        ),
    })
}

fn remedy(need: Need, fault: Fault) -> &'static str {
    match fault {
        _ if need == Need::Analytics => "The Analytics page says what to do.",
        Fault::NoToken => {
            "Microsoft Entra gives the service no token. Its secret may have expired, or Entra may be down: entitled doctor says which."
        }
        Fault::Unauthorized | Fault::KeyRejected | Fault::Refused(403) => {
            "The Store refuses the service. Check that its Entra app is still linked in Partner Center, and run entitled doctor with a player's keys."
        }
        Fault::Refused(_) | Fault::InvalidReply => {
            "What comes back is not the Store's usual answer. Check any proxy or firewall on the way, and run entitled doctor with a player's keys."
        }
        Fault::Throttled(_) => {
            "Microsoft is limiting the requests. If that lasts, raise cache.ttl."
        }
        Fault::Overloaded => {
            "More players are waiting for the Store than this replica can carry. Add a replica."
        }
        Fault::NoConnection | Fault::Interrupted | Fault::Timeout | Fault::ServerError => {
            "The Store is down, or cannot be reached. Check the service's network; if that is well, wait."
        }
    }
}

/// Says which players keep their access during a failure that began at `since`.
fn who_is_safe(visit: &Visit, need: Need, since: Time) -> Markup {
    let until = since + visit.rules.policy.stale_for;
    html! {
        @match need {
            Need::Analytics => "Players are not affected.",
            Need::Changes => "Access is not affected, but nothing can be spent, extended, cancelled or refunded.",
            Need::Tickets => "Payers stay in on the keys that they have, but no new player or PC can be checked.",
            _ if until <= visit.now() => "This has lasted so long that payers now depend on what their game has saved.",
            _ => {
                "Known payers stay in until about " (moment(until)) ", within what they have paid for. If it began before this "
                "replica saw it, as before a restart, that ends as much sooner: "
                a href=(url("customers", &[("status", "unconfirmed")])) { "see whom it has hit" } ". Nobody new can be checked."
            }
        }
    }
}

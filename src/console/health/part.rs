//! One thing that can work or fail, as the overview shows it.

use std::time::Duration;

use maud::Markup;

use crate::console::page::Tone;
use crate::domain::time::Time;

/// After this long without a request, neither a failure nor a success says how things are now.
pub const KNOWN_FOR: Duration = Duration::from_mins(2);

/// A badge's tone, if it has one, and its text.
pub type Badge = (Option<Tone>, &'static str);

pub const NOT_ASKED: Badge = (None, "Not asked yet");
pub const NOT_ASKED_LATELY: Badge = (None, "Not known now");
pub const WORKING: Badge = (Some(Tone::Good), "Working");
pub const LAST_FAILED: Badge = (Some(Tone::Warn), "Last request failed");
pub const NOT_KNOWN: Badge = (Some(Tone::Warn), "Not known");
pub const FAILING: Badge = (Some(Tone::Bad), "Failing");

pub struct Part {
    pub name: &'static str,
    pub badge: Badge,
    /// A banner that says what has gone wrong, and what to do.
    pub alarm: Option<(Tone, Markup)>,
    /// Why "Check now" skipped this part. Only set on the page shown after that button was pressed.
    pub not_checked: Option<&'static str>,
    pub last_at: Option<Time>,
}

//! Which events must be announced, given what was announced last.

use super::groups::behind_grant;
use super::state::Announcement;
use super::{LinkedKey, Pace, State, StoredVerdicts};
use crate::domain::events::EventDetail;
use crate::domain::store_key::KeyKind;
use crate::domain::time::Time;
use crate::domain::verdict::{Entitlement, Rulebook, Source, Status, Verdict};

impl State {
    /// Returns the events that are due, and notes them as announced.
    pub fn announce(&mut self, verdicts: &StoredVerdicts, pace: Pace) -> Vec<EventDetail> {
        let quiet_until = self
            .quiet_until(verdicts.now)
            .filter(|_| pace == Pace::Limited);
        let is_quiet = quiet_until.is_some();
        let mut events = Vec::new();
        for entitlement in &verdicts.rules.entitlements {
            // A yes is not held back if receivers would keep the player out, now or before the quiet period ends.
            let last_yes = self
                .announced_yes(entitlement)
                .and(self.announced.get(&entitlement.name));
            let ends_too_soon = last_yes.map(Announcement::end) <= quiet_until;
            let is_a_gain = |verdict: &Verdict| verdict.entitled && ends_too_soon;
            let event = match best_known(entitlement, verdicts) {
                Some(verdict) if !is_quiet || is_a_gain(&verdict) => self.announce_change(verdict),
                None if !is_quiet => self.announce_doubt(entitlement, verdicts),
                _ => None,
            };
            events.extend(event);
            self.note_purchases_behind_grant(entitlement, verdicts);
        }
        events
    }

    /// After a merge, receivers forget the old id.
    /// So each of its yeses is announced again under the new id, unless a fresh verdict can replace it.
    pub(super) fn repeat_announcements_of(
        &mut self,
        from: &Self,
        verdicts: &StoredVerdicts,
    ) -> Vec<EventDetail> {
        let mut events = Vec::new();
        for entitlement in &verdicts.rules.entitlements {
            let is_in_doubt =
                || best_known(entitlement, verdicts).is_none_or(|verdict| verdict.stale);
            if from.announced_yes(entitlement).is_some()
                && self.announced_yes(entitlement).is_none()
                && is_in_doubt()
                && let Some(theirs) = from.announced.get(&entitlement.name)
            {
                events.push(self.replace_announcement(theirs.clone()));
            }
        }
        events
    }

    fn note_purchases_behind_grant(
        &mut self,
        entitlement: &Entitlement,
        verdicts: &StoredVerdicts,
    ) {
        if let Some(last) = self.announced.get_mut(&entitlement.name)
            && last.verdict.source == Some(Source::Grant)
            && let Some(verdict) = verdicts.without_grants(entitlement)
        {
            last.behind_grant = behind_grant(&verdict);
        }
    }

    fn announce_change(&mut self, verdict: Verdict) -> Option<EventDetail> {
        if !self.needs_announcing(&verdict) {
            return None;
        }
        Some(self.replace_announcement(Announcement {
            has_no_end: verdict.until_is_estimate,
            verdict: Box::new(verdict),
            unconfirmed: false,
            behind_grant: Box::default(),
        }))
    }

    fn replace_announcement(&mut self, new: Announcement) -> EventDetail {
        let entitlement = new.verdict.entitlement.clone();
        let verdict = Box::new(new.as_announced());
        let last = self.announced.insert(entitlement.clone(), new);
        EventDetail::Changed {
            entitlement,
            verdict,
            previous: last.map(|last| last.as_announced()),
        }
    }

    /// Announces `entitlement.unconfirmed` once an announced yes has run out and no query can say what follows it.
    fn announce_doubt(
        &mut self,
        entitlement: &Entitlement,
        verdicts: &StoredVerdicts,
    ) -> Option<EventDetail> {
        self.announced_yes(entitlement)?;
        let has_run_out = verdicts.expected_yes(entitlement).is_none();
        if !has_run_out || !self.is_in_doubt(entitlement, verdicts.rules, verdicts.now) {
            return None;
        }
        let last = self.announced.get_mut(&entitlement.name)?;
        last.unconfirmed = true;
        Some(EventDetail::Unconfirmed {
            entitlement: entitlement.name.clone(),
            previous: last.as_announced(),
        })
    }

    /// Whether `verdict` calls for `entitlement.changed`.
    pub fn needs_announcing(&self, verdict: &Verdict) -> bool {
        if verdict.stale {
            return false;
        }
        let end = announced_end(verdict, verdict.until_is_estimate);
        match self.announced.get(&verdict.entitlement) {
            None => verdict.status != Status::None || self.mended.is_some(),
            Some(last) if last.unconfirmed => true,
            // The unread source may hold the better record, so other fields would flip back once it is read again.
            Some(last) if verdict.incomplete => {
                last.verdict.entitled != verdict.entitled || last.end() < end
            }
            Some(last) => {
                announced_fields(&last.verdict) != announced_fields(verdict) || last.end() != end
            }
        }
    }

    /// The last announced verdict, if it is a yes that has not been announced as unconfirmed since.
    pub fn announced_yes(&self, entitlement: &Entitlement) -> Option<&Verdict> {
        let last = self.announced.get(&entitlement.name)?;
        (last.verdict.entitled && !last.unconfirmed).then_some(&last.verdict)
    }

    /// Whether a key that `entitlement` depends on is dead, failing, unreadable or missing.
    pub fn is_in_doubt(&self, entitlement: &Entitlement, rules: &Rulebook, now: Time) -> bool {
        let is_in_doubt = |key: &LinkedKey| key.in_doubt_since(rules, now).is_some();
        let mut kinds = KeyKind::ALL
            .into_iter()
            .filter(|kind| entitlement.uses(kind.source()));
        kinds.any(|kind| self.keys_of(kind).any(is_in_doubt) || self.why_missing(kind).is_some())
    }
}

impl Announcement {
    /// The verdict as its event gave it.
    fn as_announced(&self) -> Verdict {
        Verdict {
            entitled_until: self.end().finite(),
            ..Verdict::clone(&self.verdict)
        }
    }

    fn end(&self) -> Time {
        announced_end(&self.verdict, self.has_no_end)
    }
}

/// When a receiver will stop letting the player in.
/// An estimated end counts as no end, since no event announces each new estimate.
fn announced_end(verdict: &Verdict, is_estimate: bool) -> Time {
    let until = verdict.entitled_until.filter(|_| !is_estimate);
    until.unwrap_or(Time::NEVER)
}

/// The verdict from fresh records or, failing that, the best that older records can give.
fn best_known(entitlement: &Entitlement, verdicts: &StoredVerdicts) -> Option<Verdict> {
    match verdicts.decide(entitlement) {
        Ok(verdict) if !verdict.stale && !verdict.incomplete => Some(verdict),
        other => verdicts.undisturbed_yes(entitlement).or(other.ok()),
    }
}

/// The fields of a verdict whose change is announced. A change of its end is announced too.
fn announced_fields(verdict: &Verdict) -> impl PartialEq {
    (
        verdict.entitled,
        verdict.status,
        verdict.period_end,
        verdict.will_renew,
        &verdict.purchase_id,
        &verdict.grant_name,
        verdict.billing_issue,
        verdict.paying_twice,
    )
}

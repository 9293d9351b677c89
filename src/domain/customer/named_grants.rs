//! Grants that another billing system keeps under its own name. Its notices may come twice, and out of order.

use std::collections::BTreeSet;
use std::str::FromStr;

use smol_str::SmolStr;

use super::answers::Applied;
use super::{Customer, Grant, GrantedPeriod, NamedGrant, Origin, State};
use crate::domain::problem::{Code, Problem};
use crate::domain::time::Time;
use crate::domain::verdict::{GrantTerms, Record, Rulebook, Terms};

const MOST_NAMES: usize = 20;

#[derive(Clone)]
pub struct GrantName(SmolStr);

impl GrantName {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for GrantName {
    type Err = Problem;

    fn from_str(name: &str) -> Result<Self, Problem> {
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"_-".contains(&byte);
        if (1..=64).contains(&name.len()) && name.bytes().all(is_allowed) {
            return Ok(Self(name.into()));
        }
        Err(Code::InvalidRequest.because("name: expected 1 to 64 of A-Z, a-z, 0-9, _ and -."))
    }
}

/// What a billing system says of its grant.
pub struct Notice {
    pub entitlement: String,
    pub name: GrantName,
    pub version: Option<i64>,
    /// `None` removes it.
    pub period: Option<GrantedPeriod>,
    pub origin: Origin,
}

impl Notice {
    /// Every name of its entitlement.
    pub fn entitlements(&self, rules: &Rulebook) -> BTreeSet<SmolStr> {
        let known = rules.find(&self.entitlement).into_iter();
        let names = known.flat_map(|it| it.names()).cloned();
        names.chain([self.entitlement.as_str().into()]).collect()
    }

    pub(super) fn as_grant(&self, rules: &Rulebook, now: Time) -> NamedGrant {
        NamedGrant {
            name: self.name.0.clone(),
            entitlements: self.entitlements(rules),
            version: self.version,
            changed_at: now.whole_seconds(),
            period: self.period.clone(),
        }
    }

    /// What comes of a notice for which no grant is stored.
    fn without_a_grant(&self) -> Applied {
        match self.version {
            Some(_) => Applied::OnlyVersion,
            None => Applied::Needless,
        }
    }

    fn gives_access(&self, now: Time) -> bool {
        self.period
            .as_ref()
            .is_some_and(|it| it.grant.is_in_force(now))
    }
}

impl NamedGrant {
    pub fn grant(&self) -> Option<&Grant> {
        Some(&self.period.as_ref()?.grant)
    }

    pub(super) fn records(&self) -> impl Iterator<Item = Record> {
        let record = |entitlement: &SmolStr| {
            let period = self.period.as_ref()?;
            let terms = GrantTerms {
                name: self.name.clone(),
                until: period.grant.until,
                will_renew: period.will_renew,
            };
            Some(Record {
                terms: Terms::NamedGrant(Box::new(terms)),
                ..Record::grant(entitlement, period.period_end.or(period.grant.until))
            })
        };
        self.entitlements.iter().filter_map(record)
    }

    fn is_called(&self, name: &GrantName, entitlements: &BTreeSet<SmolStr>) -> bool {
        self.name == name.0 && !self.entitlements.is_disjoint(entitlements)
    }

    fn is_in_force(&self, now: Time) -> bool {
        self.grant().is_some_and(|grant| grant.is_in_force(now))
    }

    /// Whether `notice` is older than what is stored, or adds nothing to it.
    fn outranks(&self, notice: &Notice) -> bool {
        if notice.version.is_some() && notice.version < self.version {
            return true;
        }
        // Versions are often times in whole seconds, and a deletion is the last word on a subscription.
        if notice.version.is_some() && notice.version == self.version && self.period.is_none() {
            return true;
        }
        if notice.origin == Origin::Import
            && (self.version.is_none() || notice.version <= self.version)
        {
            let end = |grant: &Grant| grant.until.unwrap_or(Time::NEVER);
            let new = notice.period.as_ref().map(|period| end(&period.grant));
            return self.grant().is_none_or(|old| Some(end(old)) >= new);
        }
        let gist = |it: &GrantedPeriod| {
            (
                it.grant.until,
                it.period_end,
                it.will_renew,
                it.grant.reason.clone(),
            )
        };
        notice.version <= self.version
            && self.period.as_ref().map(gist) == notice.period.as_ref().map(gist)
    }
}

impl Customer {
    pub(super) fn take_notice(
        &mut self,
        notice: &Notice,
        rules: &Rulebook,
        now: Time,
    ) -> Result<Applied, Problem> {
        if self.has_had_a_later_notice(notice, rules) {
            return Ok(Applied::Needless);
        }
        // An ending says nothing of what else someone unknown owns. And whoever closes their account cancels their
        // subscription, which must not bring them back.
        let makes_a_customer = notice.gives_access(now) || notice.origin == Origin::Import;
        if self.is_stored() || makes_a_customer {
            return self.state.take_notice(notice, rules, now);
        }
        rules.select(Some(&notice.entitlement))?;
        Ok(notice.without_a_grant())
    }

    /// By the version that outlives their row. If the grant itself still has that one, it settles a tie.
    fn has_had_a_later_notice(&self, notice: &Notice, rules: &Rulebook) -> bool {
        let names = notice.entitlements(rules);
        let mut own = self.state.named_grants.iter();
        let has_it =
            own.any(|it| it.is_called(&notice.name, &names) && it.version == self.last_version);
        let loses_a_tie = notice.period.is_some() && !has_it;
        match notice.version {
            None => false,
            version if loses_a_tie => version <= self.last_version,
            version => version < self.last_version,
        }
    }
}

impl State {
    fn take_notice(
        &mut self,
        notice: &Notice,
        rules: &Rulebook,
        now: Time,
    ) -> Result<Applied, Problem> {
        let names = notice.entitlements(rules);
        let is_it = |old: &&mut NamedGrant| old.is_called(&notice.name, &names);
        if let Some(old) = self.named_grants.iter_mut().find(is_it) {
            if old.outranks(notice) {
                return Ok(Applied::Needless);
            }
            old.entitlements.extend(names);
            old.version = old.version.max(notice.version);
            old.changed_at = now.whole_seconds();
            old.period.clone_from(&notice.period);
            return Ok(Applied::Settled);
        }

        // Checked only now, since a grant can outlive its entitlement's table in the settings.
        rules.select(Some(&notice.entitlement))?;
        if notice.period.is_none() && notice.version.is_none() {
            return Ok(Applied::Needless);
        }
        match self.make_room_for(&notice.name, now) {
            Err(_) if !notice.gives_access(now) => return Ok(notice.without_a_grant()),
            room => room?,
        }
        self.named_grants.push(notice.as_grant(rules, now));
        Ok(Applied::Settled)
    }

    /// Of the names that give no access, the one that was heard of longest ago goes.
    fn make_room_for(&mut self, new: &GrantName, now: Time) -> Result<(), Problem> {
        let all = &self.named_grants;
        let names: BTreeSet<_> = all
            .iter()
            .map(|grant| &grant.name)
            .chain([&new.0])
            .collect();
        if names.len() <= MOST_NAMES {
            return Ok(());
        }
        let is_over =
            |name: &SmolStr| !all.iter().any(|it| it.name == *name && it.is_in_force(now));
        let oldest = all
            .iter()
            .filter(|it| is_over(&it.name))
            .min_by_key(|it| it.changed_at);
        let Some(name) = oldest.map(|it| it.name.clone()) else {
            return Err(Code::InvalidRequest.because(format!(
                "name: this customer has {MOST_NAMES} names in force, which is the limit. Use one for each source or \
                 subscription, and not for each payment."
            )));
        };
        self.named_grants.retain(|grant| grant.name != name);
        Ok(())
    }
}

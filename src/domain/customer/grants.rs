//! Access without a purchase: given by support, or kept by another billing system under its own name.
//!
//! Such a system's notices may come twice, and out of order. Their versions say which is the latest.

use std::collections::BTreeSet;
use std::str::FromStr;

use smol_str::SmolStr;

use super::answers::Applied;
use super::{Customer, Grant, GrantDetails, GrantedPeriod, Origin, State};
use crate::domain::problem::{Code, Problem};
use crate::domain::time::Time;
use crate::domain::verdict::{GrantTerms, Record, Rulebook};

/// How many different grant names one customer may have.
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

/// Sets or removes one grant.
pub struct Notice {
    pub entitlement: String,
    pub name: Option<GrantName>,
    pub version: Option<i64>,
    /// The period to grant. `None` removes the grant.
    pub period: Option<GrantedPeriod>,
    /// Where the notice comes from. An import shortens a grant only if it has a later version than the grant's.
    pub origin: Origin,
}

impl Notice {
    pub fn unnamed(entitlement: &str, details: Option<GrantDetails>) -> Self {
        Self {
            entitlement: entitlement.into(),
            name: None,
            version: None,
            period: details.map(GrantedPeriod::from),
            origin: Origin::Live,
        }
    }

    /// A notice about the grant at `path`, which is `ENTITLEMENT` or `ENTITLEMENT/NAME`.
    pub fn about(path: &str, details: Option<GrantDetails>) -> Result<Self, Problem> {
        let (entitlement, name) = path.split_once('/').unzip();
        Ok(Self {
            name: name.map(str::parse).transpose()?,
            ..Self::unnamed(entitlement.unwrap_or(path), details)
        })
    }

    /// The grant that this notice would store. It lists every name of the entitlement, in case a rename is undone.
    pub fn as_grant(&self, rules: &Rulebook, now: Time) -> Grant {
        let known = rules.find(&self.entitlement).into_iter();
        let names = known.flat_map(|it| it.names()).cloned();
        Grant {
            name: self.name.clone().map(|name| name.0),
            entitlements: names.chain([self.entitlement.as_str().into()]).collect(),
            version: self.version,
            changed_at: now.whole_seconds(),
            period: self.period.clone(),
        }
    }
}

impl Grant {
    pub fn details(&self) -> Option<&GrantDetails> {
        Some(&self.period.as_ref()?.details)
    }

    /// When the grant ends, or `None` if it has been deleted.
    pub fn end(&self) -> Option<Time> {
        Some(self.details()?.until.unwrap_or(Time::NEVER))
    }

    pub fn is_in_force(&self, now: Time) -> bool {
        self.end() > Some(now)
    }

    /// One record for each entitlement that the grant names. There are several only if merged tiers were split again.
    pub(super) fn records(&self, rules: &Rulebook) -> Vec<Record> {
        let Some(period) = &self.period else {
            return Vec::new();
        };
        let terms = GrantTerms {
            name: self.name.clone(),
            until: period.details.until,
            will_renew: period.will_renew,
        };
        let known = self.entitlements.iter().filter_map(|name| rules.find(name));
        let names: BTreeSet<_> = known.map(|it| it.current_name()).collect();
        let record = |name| Record::grant(name, period.period_end.or(terms.until), terms.clone());
        names.into_iter().map(record).collect()
    }

    /// The notices that would recreate this grant, one for each name of its entitlement.
    pub fn notices(&self) -> impl Iterator<Item = Notice> {
        self.entitlements.iter().map(|entitlement| Notice {
            entitlement: entitlement.to_string(),
            name: self.name.clone().map(GrantName),
            version: self.version,
            period: self.period.clone(),
            origin: Origin::Live,
        })
    }

    /// Whether both grants have the same name and share an entitlement, so that one replaces the other.
    fn has_the_place_of(&self, other: &Self) -> bool {
        self.name == other.name && !self.entitlements.is_disjoint(&other.entitlements)
    }

    fn says_the_same_as(&self, other: &Self) -> bool {
        let gist = |it: &GrantedPeriod| {
            (
                it.details.until,
                it.period_end,
                it.will_renew,
                it.details.reason.clone(),
            )
        };
        self.period.as_ref().map(gist) == other.period.as_ref().map(gist)
    }
}

impl Customer {
    pub(super) fn take_notice(
        &mut self,
        notice: &Notice,
        rules: &Rulebook,
        now: Time,
    ) -> Result<Applied, Problem> {
        let new = notice.as_grant(rules, now);
        // At most one stored grant matches, unless tiers have been merged.
        let held = self
            .state
            .grants
            .iter()
            .filter(|it| it.has_the_place_of(&new));
        let held: Vec<_> = held.collect();
        if self.is_overtaken(&new, &held) || adds_nothing(&new, notice.origin, &held) {
            return Ok(Applied::Needless);
        }

        // A past date is more likely a mistyped year than a way to take access away. A shop's named grant does mean it.
        let is_in_the_past = new.period.is_some() && !new.is_in_force(now);
        if new.name.is_none() && is_in_the_past && held.iter().any(|it| it.is_in_force(now)) {
            return Err(Code::InvalidRequest.because(
                "until: this is in the past, and would end the customer's grant. To do that, DELETE it.",
            ));
        }

        if held.is_empty() {
            // Checked only now, since a grant can outlive its entitlement.
            rules.select(Some(&notice.entitlement))?;
            let not_stored = new
                .version
                .map_or(Applied::Needless, |_| Applied::OnlyVersion);
            // The end of a shop's grant does not create a customer, since it says nothing of what else an unknown
            // person owns. Also, whoever closes their account cancels their subscription, and that notice must not
            // bring them back.
            let makes_a_customer =
                new.is_in_force(now) || new.name.is_none() || notice.origin == Origin::Import;
            let is_empty = new.period.is_none() && new.version.is_none();
            if is_empty || !(self.is_stored() || makes_a_customer) {
                return Ok(not_stored);
            }
            match self.state.make_room_for(&new, now) {
                Err(_) if !new.is_in_force(now) => return Ok(not_stored),
                room => room?,
            }
        }
        self.state.replace_grants(new, rules);
        Ok(Applied::Settled)
    }

    /// Whether a later notice than `new` has come first. The last version outlives the customer's row.
    fn is_overtaken(&self, new: &Grant, held: &[&Grant]) -> bool {
        let latest = latest_version(held).max(self.last_version);
        // Versions are often times in whole seconds, so they can tie. A deletion wins, as a subscription's last notice.
        let is_deleted = !held
            .iter()
            .any(|it| it.version == latest && it.period.is_some());
        let loses_a_tie = is_deleted && new.period.is_some();
        new.version.is_some() && (new.version < latest || (new.version == latest && loses_a_tie))
    }
}

fn latest_version(grants: &[&Grant]) -> Option<i64> {
    grants.iter().filter_map(|grant| grant.version).max()
}

/// Whether `new` can be ignored, because the `held` grants already give what it does.
fn adds_nothing(new: &Grant, origin: Origin, held: &[&Grant]) -> bool {
    let latest = latest_version(held);
    if held.is_empty() {
        return false;
    }
    if origin == Origin::Import && (latest.is_none() || new.version <= latest) {
        let longest = held.iter().filter_map(|it| it.end()).max();
        return longest.is_none() || longest >= new.end();
    }
    // Only a shop's repeat is ignored. What support does again belongs in the record of actions.
    new.name.is_some() && new.version <= latest && held.iter().all(|it| it.says_the_same_as(new))
}

impl State {
    /// The entitlements for which some grant is in force.
    pub fn granted(&self, now: Time) -> BTreeSet<&SmolStr> {
        let in_force = self.grants.iter().filter(|grant| grant.is_in_force(now));
        in_force.flat_map(|grant| &grant.entitlements).collect()
    }

    /// Adds a merged customer's grants.
    /// Of two with the same name and entitlement, the one that lasts longer stays, and takes the higher version.
    pub(super) fn add_grants<'a>(
        &mut self,
        grants: impl Iterator<Item = &'a Grant>,
        now: Time,
    ) -> Result<(), Problem> {
        for new in grants {
            let is_twin =
                |own: &&mut Grant| own.name == new.name && own.entitlements == new.entitlements;
            if let Some(own) = self.grants.iter_mut().find(is_twin) {
                let version = own.version.max(new.version);
                if new.end() > own.end() {
                    own.clone_from(new);
                }
                own.version = version;
            } else if self.make_room_for(new, now).is_ok() {
                self.grants.push(new.clone());
            } else if new.is_in_force(now) {
                return Err(Code::Conflict.because(format!(
                    "Nothing was merged, since the two have grants in force under more than {MOST_NAMES} names. \
                     Remove some first."
                )));
            }
        }
        Ok(())
    }

    fn replace_grants(&mut self, mut new: Grant, rules: &Rulebook) {
        for old in &mut self.grants {
            if old.has_the_place_of(&new) {
                new.version = new.version.max(old.version);
                // A name that the catalogue lacks is from a rename that has been undone, and may come back.
                let is_taken_over =
                    |name: &SmolStr| new.entitlements.contains(name) || rules.find(name).is_none();
                let names: Vec<_> = old.entitlements.extract_if(.., is_taken_over).collect();
                new.entitlements.extend(names);
            }
        }
        self.grants.retain(|grant| !grant.entitlements.is_empty());
        // A deleted grant stays only to keep a shop's late notice, or an import, from bringing it back.
        if new.period.is_some() || new.name.is_some() {
            self.grants.push(new);
        }
    }

    /// Makes room for `new` if it would exceed `MOST_NAMES`.
    /// Of the names that give no access, the one that was changed longest ago is dropped.
    fn make_room_for(&mut self, new: &Grant, now: Time) -> Result<(), Problem> {
        let named = || self.grants.iter().filter(|grant| grant.name.is_some());
        let names: BTreeSet<_> = named().chain([new]).flat_map(|grant| &grant.name).collect();
        if names.len() <= MOST_NAMES {
            return Ok(());
        }
        let is_over =
            |grant: &&Grant| !named().any(|it| it.name == grant.name && it.is_in_force(now));
        let oldest = named().filter(is_over).min_by_key(|it| it.changed_at);
        let Some(name) = oldest.map(|it| it.name.clone()) else {
            return Err(Code::InvalidRequest.because(format!(
                "name: this customer has {MOST_NAMES} names in force, which is the limit. Use one for each source or \
                 subscription, and not for each payment."
            )));
        };
        self.grants.retain(|grant| grant.name != name);
        Ok(())
    }
}

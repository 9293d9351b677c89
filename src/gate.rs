//! The gate's decision: whether one request to a studio's own API may pass.
//!
//! Such requests come far more often than the Store may be asked, and must not wait for it. So a yes stands until its
//! `recheck_at`, while the Store is asked again in the background. A no is as fresh as in any other read.

use std::hash::{BuildHasher, RandomState};
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use governor::Quota;

use crate::checker::{Charge, CheckOptions, Reload};
use crate::customers::{CustomerId, Customers};
use crate::domain::problem::{Code, Problem};
use crate::domain::time::Time;
use crate::domain::verdict::{Decisions, Entitlement, MaxAge, Rulebook, Status, Verdict};
use crate::rate_limit::RateLimit;
use crate::settings;
use crate::telemetry::logging;
use crate::tokens::SignedVerdict;

pub struct Gate {
    customers: Arc<Customers>,
    /// The age at which records are refreshed. It leaves the Store some time to answer before `cache.ttl`.
    refresh_after: Duration,
    /// Limits refreshes by a hash of the caller and the entitlement, so that a burst of requests starts only one.
    refreshes: RateLimit<u64>,
    hasher: RandomState,
}

/// The gate's definite yes or no. A field is `None` where its value is not known.
#[derive(Default)]
pub struct Admission {
    pub may_pass: bool,
    pub customer: Option<CustomerId>,
    pub status: Option<Status>,
    pub until: Option<Time>,
    pub period_end: Option<Time>,
    pub is_stale: bool,
    checked_at: Option<Time>,
}

/// What the gate is asked about.
#[derive(Clone, Copy)]
pub struct Wanted<'a> {
    pub rules: &'a Arc<Rulebook>,
    pub entitlement: &'a Entitlement,
}

/// Whose records to refresh.
enum Holder {
    Customer(CustomerId),
    Keys(Vec<String>),
}

impl Gate {
    pub fn new(cache: &settings::Cache, customers: Arc<Customers>) -> Self {
        let pause = (cache.ttl / 4).max(Duration::from_millis(250));
        let quota = Quota::with_period(pause).unwrap_or(Quota::per_second(NonZeroU32::MIN));
        Self {
            refresh_after: cache.ttl * 3 / 4,
            refreshes: RateLimit::new(quota, &customers.clock),
            hasher: RandomState::new(),
            customers,
        }
    }

    /// Decides for a signed-in player. One who has never linked owns nothing, and so gets a no.
    pub async fn for_player(
        &self,
        id: &CustomerId,
        wanted: Wanted<'_>,
    ) -> Result<Admission, Problem> {
        match self.for_customer(id, wanted).await {
            Err(problem) if problem.code == Code::UnknownCustomer => Ok(Admission {
                customer: Some(id.clone()),
                status: Some(Status::None),
                ..Admission::default()
            }),
            other => other,
        }
    }

    /// Decides for a signed verdict by reading the customer that it names. The token's own answer counts only where
    /// nothing newer is known.
    pub async fn for_signed_verdict(
        &self,
        signed: &SignedVerdict,
        wanted: Wanted<'_>,
    ) -> Result<Admission, Problem> {
        let name = &wanted.entitlement.name;
        let yes = signed.yes_to(name, self.customers.clock.now());
        let own_word = || Admission {
            may_pass: yes.is_some(),
            customer: signed.subject().cloned(),
            until: yes.and_then(|yes| yes.until),
            ..Admission::default()
        };
        let Some(id) = signed.subject() else {
            return match yes.is_some() || signed.denies(name) {
                true => Ok(own_word()),
                false => Err(Code::StoreUnavailable.because(
                    "The signed verdict does not decide this entitlement, and names nobody to ask about. Get a new one.",
                )),
            };
        };
        match self.for_customer(id, wanted).await {
            // The purchase was made a moment ago, and the stored records do not have it yet.
            Ok(read) if !read.may_pass && read.checked_at < yes.map(|yes| yes.checked_at) => {
                Ok(own_word())
            }
            Err(problem) if problem.code == Code::DatabaseUnavailable && yes.is_some() => {
                Ok(own_word())
            }
            Err(problem) if problem.code == Code::UnknownCustomer => Err(Code::Unauthenticated
                .because(
                    "The signed verdict names a customer who has been erased. Get a new one.",
                )),
            read => read,
        }
    }

    /// Decides for Store ID keys. Anyone can make up keys, so the caller is rate-limited as for a check.
    pub async fn for_keys(
        &self,
        keys: &[&str],
        wanted: Wanted<'_>,
        charge_for_store: Charge<'_>,
        charge_for_database: Charge<'_>,
    ) -> Result<Admission, Problem> {
        let options = CheckOptions {
            charge: Some(charge_for_store),
            ..wanted.options()
        };
        let checking = self
            .customers
            .check_by_key(keys, options, charge_for_database);
        let checked = checking.await?;
        let verdict = only_verdict(checked.decisions)?;
        if self.takes_turn_to_refresh(&verdict, keys) {
            let keys = keys.iter().map(|&key| key.to_owned()).collect();
            self.refresh(Holder::Keys(keys), wanted);
        }
        Ok(Admission::by(&verdict, checked.guest))
    }

    /// Decides for a stored customer, without a rate limit. The gate takes no `refresh`, so the cache alone bounds the
    /// queries for a customer's keys.
    async fn for_customer(
        &self,
        id: &CustomerId,
        wanted: Wanted<'_>,
    ) -> Result<Admission, Problem> {
        let (decisions, id) = self.customers.read_in_turn(id, wanted.options()).await?;
        let verdict = only_verdict(decisions)?;
        if self.takes_turn_to_refresh(&verdict, &[id.as_str()]) {
            self.refresh(Holder::Customer(id.clone()), wanted);
        }
        Ok(Admission::by(&verdict, Some(id)))
    }

    /// Whether this request should start a background refresh of an ageing yes. A stale yes needs none, since its query
    /// has just been tried.
    fn takes_turn_to_refresh(&self, verdict: &Verdict, caller: &[&str]) -> bool {
        let age = self.customers.clock.now().since(verdict.checked_at);
        if !verdict.entitled || verdict.stale || age < self.refresh_after {
            return false;
        }
        let hash = self.hasher.hash_one((caller, &verdict.entitlement));
        self.refreshes.take(&hash).is_ok()
    }

    fn refresh(&self, holder: Holder, wanted: Wanted) {
        let customers = Arc::clone(&self.customers);
        let rules = Arc::clone(wanted.rules);
        let name = wanted.entitlement.name.clone();
        let max_age = MaxAge {
            for_yes: Some(self.refresh_after / 2),
            for_no: None,
        };
        // A failure has been logged, and a later request tries again.
        logging::spawn(async move {
            let options = CheckOptions {
                entitlements: rules.select(Some(&name))?,
                max_age,
                may_leave_early: false,
                is_frequent: true,
                ..CheckOptions::new(&rules, Reload::WhenOld)
            };
            match &holder {
                Holder::Customer(id) => customers.read_in_turn(id, options).await.map(drop),
                Holder::Keys(keys) => customers
                    .check_by_key(keys, options, &|| Ok(()))
                    .await
                    .map(drop),
            }
        });
    }
}

impl<'a> Wanted<'a> {
    fn options(self) -> CheckOptions<'a> {
        let policy = &self.rules.policy;
        let oldest_for_yes = policy.recheck.min(policy.stale_for).max(self.rules.ttl);
        CheckOptions {
            entitlements: std::slice::from_ref(self.entitlement),
            max_age: MaxAge {
                for_yes: Some(oldest_for_yes),
                for_no: None,
            },
            is_frequent: true,
            ..CheckOptions::new(self.rules, Reload::WhenOld)
        }
    }
}

impl Admission {
    fn by(verdict: &Verdict, customer: Option<CustomerId>) -> Self {
        Self {
            may_pass: verdict.entitled,
            customer,
            status: Some(verdict.status),
            until: verdict.entitled_until,
            period_end: verdict.period_end,
            is_stale: verdict.stale,
            checked_at: Some(verdict.checked_at),
        }
    }
}

fn only_verdict(mut decisions: Decisions) -> Result<Verdict, Problem> {
    let (_, decision) = decisions
        .pop()
        .ok_or_else(|| Problem::internal("nothing was decided"))?;
    decision
}

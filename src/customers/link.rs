//! Storing a customer's keys, once the Store has accepted all that some entitlement needs.

use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::try_join;

use super::asking::MOST_ROUNDS;
use super::{Attempt, CustomerId, Customers, Requester, keys};
use crate::checker::{CheckOptions, Reload};
use crate::domain::customer::{Change, Customer, Link, LinkedKey, NewKey, Origin};
use crate::domain::problem::{Code, Problem};
use crate::domain::store_key::{KeyDigest, StoreKey};
use crate::domain::time::{SECOND, Time};
use crate::domain::verdict::{Decisions, MaxAge};

/// How old the Store's acceptance of a key may be.
const ACCEPTED_WITHIN: Duration = Duration::from_secs(5);

impl Customers {
    pub async fn link<'a>(
        &'a self,
        id: &CustomerId,
        written: &[impl AsRef<str>],
        options: CheckOptions<'a>,
        requester: Requester,
    ) -> Result<Decisions<'a>, Problem> {
        id.require_no_guest()?;
        let as_of = self.clock.now() - ACCEPTED_WITHIN;
        let mut attempt = Attempt {
            requester,
            origin: Origin::Live,
            follows_erasures_until: self.clock.now(),
        };
        let mut under_way = None;
        let linking = async {
            let keys = self.checker.parse_all(written)?;
            let customer = self.loader.find(id).await?;
            attempt.follows_erasures_until = customer.erased_at.unwrap_or(Time::EARLIEST);
            self.require_newer_than_any_erasure(requester, &customer)
                .await?;
            under_way = self.links_under_way.begin(&customer, &keys);
            let linked = self
                .link_parsed(customer, &keys, written, options, Origin::Live)
                .await?;
            Ok::<_, Problem>((linked, keys))
        };
        let (mut customer, keys) = match linking.await {
            Ok(linked) => linked,
            // The failure is not noted, since the note would name someone who has been erased.
            Err(problem) if problem.code == Code::Unauthenticated => return Err(problem),
            Err(problem) => {
                Box::pin(self.note_failed_link(id, written, attempt, problem.code)).await;
                return Err(problem);
            }
        };
        drop(under_way);

        if customer.failed_link.is_some() || self.unsaved_links.has_any_of(&customer) {
            // A failure here is harmless: the keys that still wait only keep a no undecided.
            let _ = Box::pin(self.follow_up_failed_link(&mut customer, &keys, options)).await;
        }

        // The answers obtained for this link count as fresh, so that they are not queried twice.
        let max_age = MaxAge::both(Some(self.clock.now().since(as_of) + SECOND));
        let options = CheckOptions {
            reload: Reload::WhenOld,
            max_age,
            may_leave_early: false,
            ..options
        };
        Ok(self.decide_after_write(customer, options).await)
    }

    /// Refuses a player's token that is older than their erasure. A loaded customer shows only the erasure's record,
    /// which a token can outlive. So this also looks for the hash of the erased id, which is kept longer.
    async fn require_newer_than_any_erasure(
        &self,
        requester: Requester,
        customer: &Customer,
    ) -> Result<(), Problem> {
        let has_issue_time = matches!(
            requester,
            Requester::Player {
                token_issued_at: Some(_)
            }
        );
        if !has_issue_time || customer.is_stored() || customer.erased_at.is_some() {
            return requester.require_newer_than_erasure(customer);
        }
        let mut connection = self.repository.storage.database.read().await?;
        let mut customer = customer.clone();
        customer.erased_at = connection.erased_long_ago(customer.id.as_str()).await?;
        requester.require_newer_than_erasure(&customer)
    }

    /// Links the keys, but makes no decisions. An import and a retry of kept keys need none.
    pub async fn ask_and_link(
        &self,
        customer: Customer,
        written: &[impl AsRef<str>],
        options: CheckOptions<'_>,
        origin: Origin,
    ) -> Result<Customer, Problem> {
        let keys = self.checker.parse_all(written)?;
        self.link_parsed(customer, &keys, written, options, origin)
            .await
    }

    async fn link_parsed(
        &self,
        mut customer: Customer,
        keys: &[StoreKey],
        written: &[impl AsRef<str>],
        mut options: CheckOptions<'_>,
        origin: Origin,
    ) -> Result<Customer, Problem> {
        let as_of = self.clock.now() - ACCEPTED_WITHIN;
        options.may_leave_early = false;
        options.max_age = MaxAge::both(Some(ACCEPTED_WITHIN));
        let erased_at = customer.erased_at;
        for round in 1..=MOST_ROUNDS {
            let mut link = Link {
                keys: Vec::new(),
                has_empty_key: keys.len() < written.len(),
                as_of,
                origin,
                older_results: Vec::new(),
                erased_at,
                can_start_over: round < MOST_ROUNDS,
            };
            options.stored = Some(customer.state.records_digest());
            self.ask_about(&mut link, &customer, keys, written, options)
                .await?;
            let link = Change::Link(link);
            let changed = self.repository.change(customer, &link, None).await?;
            customer = changed.customer;
            if !changed.needs_requery {
                break;
            }
            options.reload = Reload::Always;
        }
        Ok(customer)
    }

    /// Asks about the new keys, and about the old ones that the link [depends on](Link::depends_on).
    ///
    /// The new keys' answers usually show that the old keys of the likely account do not matter, so those old keys are
    /// queried only afterwards. Other old keys are queried at once, which spares the player a second wait.
    async fn ask_about(
        &self,
        link: &mut Link,
        customer: &Customer,
        keys: &[StoreKey],
        written: &[impl AsRef<str>],
        options: CheckOptions<'_>,
    ) -> Result<(), Problem> {
        let state = &customer.state;
        let kinds: Vec<_> = keys.iter().map(|key| key.kind).collect();
        let likely = state.likely_account(&kinds);
        let is_rival = |old: &LinkedKey| {
            keys.iter()
                .any(|new| new.kind == old.kind && new.digest != old.digest)
        };
        let for_older = CheckOptions {
            entitlements: &options.rules.entitlements,
            reload: Reload::WhenOld,
            charge: None,
            ..options
        };
        let mut older = self.begin_check(customer, for_older);
        let due = older.pick_for(state, is_rival).into_iter();
        let can_wait =
            |old: &KeyDigest| likely.is_some_and(|it| it.keys.iter().any(|key| key.digest == *old));
        let (mut later, at_once): (Vec<_>, Vec<_>) = due.partition(can_wait);
        let open = |digests: &[KeyDigest]| keys::open(self.repository.vault(), customer, digests);
        let mut asked = open(&at_once)?;

        // The new keys go first, so that a link which is refused at once costs no query.
        let new_keys = self.ask_about_new(keys, written, options);
        let start = async { older.start_queries(&asked) }.map(Ok);
        (link.keys, ()) = try_join(new_keys, start).await?;

        let matters = |old: &KeyDigest| link.depends_on(*old, state);
        later.retain(matters);
        let later = open(&later)?;
        older.start_queries(&later);
        asked.retain(|key| matters(&key.digest));
        asked.extend(later);
        older.wait_for(&asked).await;
        let results = older.results().into_iter();
        link.older_results = results.filter(|it| matters(&it.digest)).collect();
        Ok(())
    }

    /// Queries the new keys. Fails unless the Store accepts every key that some entitlement needs.
    async fn ask_about_new(
        &self,
        keys: &[StoreKey],
        written: &[impl AsRef<str>],
        options: CheckOptions<'_>,
    ) -> Result<Vec<NewKey>, Problem> {
        let check = self.checker.check(written, options, keys).await?;
        let mut new_keys = Vec::new();
        for key in keys.iter().cloned() {
            let mut answer = None;
            if options.rules.uses(key.kind.source()) {
                answer = check.answer_to(key.digest)?;
            }
            new_keys.push(NewKey { key, answer });
        }
        Ok(new_keys)
    }
}

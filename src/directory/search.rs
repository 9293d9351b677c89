//! Searching for customers, and listing them by what was last announced.

use std::collections::{BTreeMap, HashMap};

use serde::Serialize;
use smol_str::SmolStr;
use utoipa::ToSchema;

use super::Directory;
use super::cursor::Cursor;
use crate::domain::customer::{self as customer, Group, Selection, Term, TermKind};
use crate::domain::problem::{Code, Problem};
use crate::domain::time::Time;
use crate::domain::verdict::{Rulebook, Status, Verdict};
use crate::storage::{Connection, ListedRow, Match, Place};
use crate::text;

const LONGEST_QUERY: usize = 600;

/// The conditions of a customer search. An empty string sets no condition.
#[derive(Clone, Default)]
pub struct Filter {
    pub q: String,
    pub entitlement: String,
    pub status: String,
    pub granted: bool,
}

#[derive(Serialize, ToSchema)]
pub struct CustomerList {
    /// The customers, sorted by id. A search lists matches on a purchase or order first, then on an id, then on a
    /// label.
    pub customers: Vec<Listed>,
    /// Pass this as `after` to get the next page. Null on the last page.
    #[schema(required)]
    pub next: Option<String>,
    /// Always true: every customer can be found.
    pub complete: bool,
}

#[derive(Serialize, ToSchema)]
#[schema(as = ListedCustomer)]
pub struct Listed {
    pub customer_id: String,
    #[schema(required)]
    pub label: Option<String>,
    /// When the customer was last linked or read, to within an hour.
    pub used_at: Time,
    /// For each entitlement, the status that was last announced, or `unconfirmed`.
    #[schema(value_type = BTreeMap<String, String>)]
    pub statuses: BTreeMap<SmolStr, &'static str>,
    /// The entitlements for which the customer has a grant in force.
    #[schema(value_type = Vec<String>)]
    pub grants: Vec<SmolStr>,
    /// The named grants in force, each as `entitlement/name`.
    #[schema(example = json!(["pro/stripe"]))]
    pub named_grants: Vec<String>,
    /// The entitlements whose last announced verdict had a `billing_issue`.
    #[schema(value_type = Vec<String>)]
    pub billing_issues: Vec<SmolStr>,
    /// The entitlements whose last announced verdict had `paying_twice`.
    #[schema(value_type = Vec<String>)]
    pub paying_twice: Vec<SmolStr>,
}

/// A filter, as tests of a customer's terms.
struct Tests {
    /// The list is built in parts, each of the customers who match one lead. `None` matches all customers.
    leads: Vec<Option<Match>>,
    with: Vec<Match>,
    without: Vec<Match>,
}

impl Tests {
    fn new(filter: &Filter, rules: &Rulebook) -> Self {
        let Filter {
            entitlement,
            status,
            ..
        } = filter;
        let mut with = Vec::new();
        let mut without = Vec::new();
        if filter.granted {
            with.push(Match::Whole(Term::new(TermKind::Granted, entitlement)));
        }
        if status == Status::None.name() {
            without.push(Match::Any(select(entitlement, "", rules).any));
        } else if !status.is_empty() || (!entitlement.is_empty() && !filter.granted) {
            let selection = select(entitlement, status, rules);
            with.push(Match::Any(selection.any));
            without.extend(selection.without.map(Match::Whole));
        }

        let q = &*text::as_seen(&filter.q);
        let order = q.trim_matches(['{', '}', '#']);
        // Xbox shows a gamertag as Name#1234, and a label may have only the name.
        let name = q.split('#').next().filter(|it| !it.is_empty() && *it != q);
        let leads = if !q.is_empty() {
            let mut leads = vec![
                Match::Whole(Term::new(TermKind::Purchase, order)),
                Match::Whole(Term::new(TermKind::Order, order)),
                Match::Start(Term::new(TermKind::Id, q)),
                Match::Start(Term::new(TermKind::FormerId, q)),
                Match::Start(Term::new(TermKind::Label, q)),
            ];
            leads.extend(name.map(|name| Match::Whole(Term::new(TermKind::Label, name))));
            leads.into_iter().map(Some).collect()
        } else if with.is_empty() {
            vec![None]
        } else {
            vec![Some(with.remove(0))]
        };
        Self {
            leads,
            with,
            without,
        }
    }

    /// Finds up to `most` customers after `after`. A cursor's `number` is the index of the lead that matched.
    async fn run(
        mut self,
        connection: &mut Connection,
        after: Cursor,
        most: usize,
    ) -> Result<Vec<Cursor>, Problem> {
        let first = after.number;
        let mut after = Place {
            term: after.text,
            customer_id: after.id,
        };
        let mut found = Vec::new();
        for (part, lead) in (0..).zip(self.leads) {
            if part >= first && found.len() < most {
                let room = (most - found.len()) as i64;
                let places = connection
                    .find_customers(lead.as_ref(), &self.with, &self.without, &after, room)
                    .await?;
                found.extend(places.into_iter().map(|place| Cursor {
                    number: part,
                    text: place.term,
                    id: place.customer_id,
                }));
                after = Place::default();
            }
            // Later parts leave out this lead's matches, so that nobody is listed twice.
            self.without.extend(lead);
        }
        Ok(found)
    }
}

/// The terms that select a status or group, `word`, of `entitlement`. An empty `entitlement` means any.
fn select(entitlement: &str, word: &str, rules: &Rulebook) -> Selection {
    if !entitlement.is_empty() || Group::is_named(word) {
        return Selection::new(entitlement, word);
    }
    let of_each = rules
        .entitlements
        .iter()
        .flat_map(|it| Selection::new(&it.name, word).any);
    Selection {
        any: of_each.collect(),
        without: None,
    }
}

impl Directory {
    pub async fn find(
        &self,
        filter: &Filter,
        after: &str,
        limit: u16,
    ) -> Result<CustomerList, Problem> {
        let rules = self.catalogue.rules();
        require_valid(filter, &rules)?;
        let after = Cursor::decode(after)?.unwrap_or_default();
        let limit = usize::from(limit);
        let mut connection = self.database.read().await?;
        let mut found = Tests::new(filter, &rules)
            .run(&mut connection, after, limit + 1)
            .await?;

        let has_more = found.len() > limit;
        found.truncate(limit);
        let next = found.last().filter(|_| has_more).map(Cursor::encode);

        let ids: Vec<_> = found.iter().map(|place| place.id.as_str()).collect();
        let rows = connection.listed_customers(&ids).await?;
        let mut rows: HashMap<_, _> = rows.into_iter().map(|row| (row.id.clone(), row)).collect();
        let in_order = ids.iter().filter_map(|&id| rows.remove(id));
        Ok(CustomerList {
            customers: in_order.map(|row| self.describe(row, &rules)).collect(),
            next,
            complete: true,
        })
    }

    fn describe(&self, row: ListedRow, rules: &Rulebook) -> Listed {
        let state = row.state.unwrap_or_default();
        let is_current = |name: &str| rules.find(name).is_some_and(|it| !it.is_former_name);
        let announced = state.announced.iter().filter(|(name, _)| is_current(name));
        let now = self.clock.now();
        let mut named_grants = Vec::new();
        for grant in state.grants.iter().filter(|grant| grant.is_in_force(now)) {
            let entitlements = grant.entitlements.iter().filter(|it| is_current(it));
            named_grants.extend(
                entitlements.filter_map(|it| Some(format!("{it}/{}", grant.name.as_ref()?))),
            );
        }
        let flagged = |has_flag: fn(&Verdict) -> bool| {
            let with_flag = announced
                .clone()
                .filter(|(_, last)| has_flag(&last.verdict));
            with_flag.map(|(name, _)| name.clone()).collect()
        };
        Listed {
            customer_id: row.id,
            label: state.label.clone(),
            used_at: row.used_at,
            statuses: announced
                .clone()
                .map(|(name, last)| (name.clone(), last.status_name()))
                .collect(),
            grants: state.granted(now).into_iter().cloned().collect(),
            named_grants,
            billing_issues: flagged(|verdict| verdict.billing_issue),
            paying_twice: flagged(|verdict| verdict.paying_twice),
        }
    }
}

fn require_valid(filter: &Filter, rules: &Rulebook) -> Result<(), Problem> {
    if filter.q.len() > LONGEST_QUERY {
        return Err(Code::InvalidRequest.because("q: expected at most 600 bytes."));
    }
    if !filter.entitlement.is_empty() {
        rules.select(Some(&filter.entitlement))?;
    }
    if !filter.status.is_empty() && !statuses().any(|known| known == filter.status) {
        let known = Vec::from_iter(statuses()).join(", ");
        return Err(Code::InvalidRequest.because(format!("status: expected one of {known}.")));
    }
    Ok(())
}

/// The values that the `status` filter accepts: the groups, and then the statuses of verdicts.
pub fn statuses() -> impl Iterator<Item = &'static str> {
    let groups = <Group as strum::VariantArray>::VARIANTS.iter();
    groups.map(|group| group.name()).chain(customer::statuses())
}

//! One page of old customers, each gathered from four tables into one row.

use std::collections::HashMap;
use std::sync::Arc;

use secrecy::{ExposeSecret, SecretString};

use super::accounts::parse_state;
use crate::domain::customer::{Customer, CustomerId, Edit, Slot, State, Term, TermKind};
use crate::domain::store_key::KeyDigest;
use crate::domain::time::{DAY, MINUTE, Moment, Time};
use crate::domain::verdict::{Record, Rulebook, Source, Status, SubscriptionState, Terms};
use crate::storage::connection::args;
use crate::storage::driver::Row;
use crate::storage::format::document;
use crate::storage::{Connection, Result, RowEdit};

const CUSTOMERS_PER_PAGE: i64 = 200;

#[derive(sqlx::FromRow)]
struct OldCustomer {
    id: String,
    used_at: Time,
    due_at: Option<Time>,
    state: Vec<u8>,
    links: Option<Vec<u8>>,
    label: Option<Vec<u8>>,
}

#[derive(sqlx::FromRow)]
struct OldSecret {
    owner: String,
    name: String,
    sealed_with: String,
    sealed: Vec<u8>,
}

#[derive(sqlx::FromRow)]
struct OldClaim {
    customer_id: String,
    purchase_id: String,
    slot: i64,
    freed: i64,
    provisional_until: Option<Time>,
}

/// What the other tables hold of one customer.
#[derive(Default)]
struct Belongings {
    keys: Vec<SecretString>,
    claims: Vec<OldClaim>,
}

/// A range of customer ids: after the first, up to and including the second.
type Range<'a> = (&'a str, &'a str);

/// Converts the next page of customers, and returns how many there were.
pub(super) async fn convert(connection: &mut Connection, rules: &Rulebook) -> Result<i64> {
    let sql = "SELECT coalesce(max(id), '') FROM customers";
    let after = connection.texts(sql, &[]).await?.concat();
    drop_damaged_ids(connection, &after).await?;
    let [state, links, label] =
        ["state", "links", "label"].map(|it| format!("{} AS {it}", connection.bytes_of_text(it)));
    let sql = format!(
        "SELECT id, CAST(used_at AS BIGINT) AS used_at, CAST(due_at AS BIGINT) AS due_at, {state}, {links}, {label}
         FROM old_customers WHERE id > $1 ORDER BY id LIMIT $2"
    );
    let page: Vec<OldCustomer> = connection
        .fetch(&sql, args![&after, CUSTOMERS_PER_PAGE])
        .await?;
    let Some(last) = page.last() else {
        // The rows of a customer whose id was damaged have no owner, and would make the next migration fail.
        for table in ["old_customer_refunds", "old_imported"] {
            let sql = format!(
                "DELETE FROM {table} AS own WHERE NOT EXISTS (SELECT 1 FROM customers WHERE id = own.customer_id)"
            );
            connection.execute(&sql, &[]).await?;
        }
        return Ok(0);
    };
    let range = (after.as_str(), last.id.as_str());

    let mut belongings = gather(connection, range).await?;
    let mut edits = Vec::new();
    for old in &page {
        let own = belongings.remove(&old.id).unwrap_or_default();
        edits.push(row_of(connection, old, own, rules)?);
    }
    let edits: Vec<_> = edits.iter().collect();
    // These are the columns' names at this migration.
    let columns = "id, revision, used_at, look_at, folded_id, sealed_with, document, sealed_keys";
    let cells = edits
        .iter()
        .filter_map(|edit| Some(edit.cells(edit.after.as_ref()?)));
    connection
        .insert_rows("customers", columns, &Vec::from_iter(cells.flatten()), "")
        .await?;
    connection
        .write_what_follows(&edits, Time::EARLIEST)
        .await?;
    copy_orders(connection, range).await?;
    Ok(page.len() as i64)
}

/// Deletes the next page's customers whose ids are damaged. No caller could ever name them, and no page could start
/// after such an id.
async fn drop_damaged_ids(connection: &mut Connection, after: &str) -> Result<()> {
    let id = connection.bytes_of_text("id");
    let page = format!("SELECT {id} FROM old_customers WHERE id > $1 ORDER BY id LIMIT $2");
    loop {
        let mut ids: Vec<(Vec<u8>,)> = connection
            .fetch(&page, args![after, CUSTOMERS_PER_PAGE])
            .await?;
        ids.retain(|(id,)| !str::from_utf8(id).is_ok_and(|id| id.parse::<CustomerId>().is_ok()));
        if ids.is_empty() {
            return Ok(());
        }
        for (damaged,) in ids {
            let customer = String::from_utf8_lossy(&damaged);
            tracing::error!(%customer, "this customer's id is damaged, so they are left out");
            let sql = format!("DELETE FROM old_customers WHERE {id} = $1");
            connection.execute(&sql, args![damaged.as_slice()]).await?;
        }
    }
}

async fn rows_in<R: Row>(
    connection: &mut Connection,
    sql: &str,
    range: Range<'_>,
) -> Result<Vec<R>> {
    let what = "key, claim or order of a customer";
    connection
        .fetch_sound(what, sql, args![range.0, range.1])
        .await
}

/// Collects the keys and claims of the customers in `range`. Also moves the keys that are held for unsettled consumes
/// to the table `secrets`.
async fn gather(
    connection: &mut Connection,
    range: Range<'_>,
) -> Result<HashMap<String, Belongings>> {
    let mut all: HashMap<_, Belongings> = HashMap::new();
    let sealed = connection.bytes_of_text("sealed");
    let sql = format!(
        "SELECT owner, name, sealed_with, {sealed} AS sealed FROM old_secrets WHERE owner > $1 AND owner <= $2"
    );
    for old in rows_in::<OldSecret>(connection, &sql, range).await? {
        let place = (old.owner.as_str(), old.name.as_str());
        let vault = &connection.context.vault;
        // One damaged key must not stop the conversion of all other customers.
        let Some(secret) = vault.open_text(place, &old.sealed_with, &old.sealed)? else {
            tracing::error!(
                customer = old.owner,
                "a damaged key is left out; the next link replaces it"
            );
            continue;
        };
        match secret.expose_secret().strip_prefix("held ") {
            Some(key) => connection.add_secret(&old.owner, &old.name, key).await?,
            None => all.entry(old.owner).or_default().keys.push(secret),
        }
    }
    let sql = "SELECT customer_id, purchase_id, slot, freed, provisional_until FROM old_purchases
               WHERE customer_id > $1 AND customer_id <= $2 AND slot IS NOT NULL";
    for old in rows_in::<OldClaim>(connection, sql, range).await? {
        all.entry(old.customer_id.clone())
            .or_default()
            .claims
            .push(old);
    }
    Ok(all)
}

fn row_of(
    connection: &Connection,
    old: &OldCustomer,
    own: Belongings,
    rules: &Rulebook,
) -> Result<RowEdit> {
    let before = Customer::new(old.id.parse()?, old.used_at);
    let mut customer = before.clone();
    customer.due_at = old.due_at;
    let state = parse_state(&old.state, old.links.as_deref());
    let is_damaged = state.is_err();
    customer.state = state.unwrap_or_default();
    let label = old.label.as_deref().map(String::from_utf8_lossy);
    customer.state.label = label.map(String::from);
    note_billing_issues(&mut customer.state, rules);
    for claim in own.claims {
        let slot = Slot {
            number: claim.slot,
            provisional_until: claim.provisional_until.map(Moment),
            is_freed: claim.freed == 1,
            given_at: None,
        };
        customer.state.slots.insert(claim.purchase_id, slot);
    }

    let mut keys: Vec<_> = own.keys.iter().map(ExposeSecret::expose_secret).collect();
    keys.retain(|key| is_damaged || customer.state.keeps_key(KeyDigest::of(key)));
    let sealed = connection.context.vault.seal_keys(&old.id, &keys)?;
    customer.sealed_keys = Some(Arc::new(sealed));

    // A grant's end makes its customer due. So one that ends well before their due time has ended already.
    let now = customer.due_at.unwrap_or(Time::NEVER - 400 * DAY) - MINUTE;
    let mut edit = RowEdit::new(Edit::update(before, customer, rules, now), now)?;
    if is_damaged {
        // Keep the damaged state as it is, so that reads go on failing and do not say that the customer owns nothing.
        tracing::error!(customer = old.id, "this customer's state cannot be read");
        edit.document = document::compress(&old.state).unwrap_or_default();
    }
    Ok(edit)
}

/// Fills in `billing_issue`, which old announcements lack. If it were left false, an event would be announced for
/// everyone who has a billing issue.
fn note_billing_issues(state: &mut State, rules: &Rulebook) {
    let is_failing = |record: &&Record| matches!(record.terms, Terms::Subscription(terms) if terms.state == SubscriptionState::InDunning);
    let failing = state
        .keys()
        .flat_map(|key| key.records())
        .filter(is_failing);
    for record in &Vec::from_iter(failing.cloned()) {
        for entitlement in rules.entitlements_of(Source::Subscription, record) {
            if let Some(last) = state.announced.get_mut(&entitlement.name) {
                last.verdict.billing_issue = last.verdict.status != Status::Claimed;
            }
        }
    }
}

async fn copy_orders(connection: &mut Connection, range: Range<'_>) -> Result<()> {
    // The `||` keeps the planner from using the other index, which has every customer's terms of this kind.
    let sql = "SELECT customer_id, term FROM old_terms
               WHERE customer_id > $1 AND customer_id <= $2 AND kind || '' = 'order'";
    let mut orders = Vec::new();
    for (id, order) in rows_in::<(String, Vec<u8>)>(connection, sql, range).await? {
        orders.push((
            id,
            Term::new(TermKind::Order, &String::from_utf8_lossy(&order)),
        ));
    }
    let orders: Vec<_> = orders
        .iter()
        .map(|(id, term)| (id.as_str(), term))
        .collect();
    connection.add_terms(&orders).await
}

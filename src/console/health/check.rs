//! The "Check now" button, which asks Microsoft without waiting for a caller. The overview then shows how it went.

use crate::checker::Reload;
use crate::console::page::{self, HOME};
use crate::console::visit::{Reply, Visit};
use crate::customers::open_live_key;
use crate::directory::Filter;
use crate::domain::customer::{Customer, Group};
use crate::domain::problem::Problem;
use crate::domain::store_key::{KeyKind, StoreKey};
use crate::microsoft::Need;
use crate::support;

/// The most customers to query. A failure may affect only one account, so it takes this many to show an outage.
const MOST_TRIED: usize = 3;
/// How many customers of each list are looked at for a key that works.
const MOST_LOOKED_AT: u16 = 30;

pub async fn check_now(visit: &Visit) -> Reply {
    let began_at = visit.now().millis();
    visit.customers.store.check_entra().await;
    tokio::join!(
        check(visit, KeyKind::Purchase),
        check(visit, KeyKind::Collections)
    );
    Ok(page::redirect(&format!("{HOME}?checked={began_at}")).finish())
}

/// Queries the Store about a few payers, bypassing the cache and the breaker, until one gets a normal answer.
async fn check(visit: &Visit, kind: KeyKind) {
    let store = &visit.customers.store;
    // A database error is ignored here, since the overview reports it.
    let payers = payers_with_keys(visit, kind).await.unwrap_or_default();
    let last_to_fail = store.history(Need::querying(kind)).streak;
    if let (true, Some(key)) = (payers.is_empty(), last_to_fail.and_then(|it| it.key)) {
        store.query(&key, &visit.rules).await;
    }
    for (payer, key) in payers {
        let answer = store.query(&key, &visit.rules).await;
        if answer.failure.is_some() {
            continue;
        }
        let stored = payer.state.key(key.digest);
        let had_records = stored.is_some_and(|it| it.records().next().is_some());
        let is_distrusted = !visit
            .customers
            .checker
            .empty_answers(kind)
            .vanished()
            .is_empty();
        let has_vanished = had_records && answer.records.is_empty();
        if has_vanished || is_distrusted {
            // Read the customer, since only a read compares the Store's answer with the stored records.
            let _ = support::view(&visit.customers, &payer.id, Reload::Always).await;
        }
        if !has_vanished {
            return;
        }
    }
}

async fn payers_with_keys(
    visit: &Visit,
    kind: KeyKind,
) -> Result<Vec<(Customer, StoreKey)>, Problem> {
    let mut payers = Vec::new();
    if !visit.rules.uses(kind.source()) {
        return Ok(payers);
    }
    // Prefer payers: only their answers show whether the Store still lists purchases.
    for status in [
        Group::Paying.name(),
        Group::Trial.name(),
        Group::Pass.name(),
        "",
    ] {
        let filter = Filter {
            status: status.into(),
            ..Filter::default()
        };
        for listed in visit
            .directory
            .find(&filter, "", MOST_LOOKED_AT)
            .await?
            .customers
        {
            let customer = visit
                .customers
                .repository
                .find(&listed.customer_id.parse()?)
                .await?;
            let linked = customer
                .state
                .last_key(kind)
                .filter(|it| it.rejected_since.is_none());
            let open =
                |key| open_live_key(visit.database.vault(), &customer, key, visit.now()).ok();
            if let Some(key) = linked.and_then(open) {
                payers.push((customer, key));
            }
            if payers.len() == MOST_TRIED {
                return Ok(payers);
            }
        }
        if !payers.is_empty() {
            break;
        }
    }
    Ok(payers)
}

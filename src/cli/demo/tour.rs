//! What the demo prints.

use std::net::SocketAddr;
use std::path::Path;

use serde_json::json;

use super::customers::UNLINKED;
use crate::cli::terminal::{CURL, quoted};
use crate::simulator::{GEMS, READY_MADE};

/// Writes the tour's request bodies, other than keys, to files. Unlike inline JSON, a file works in every shell.
pub fn write_bodies(folder: &Path, order_id: &str) -> std::io::Result<()> {
    let spend = json!({ "product_id": GEMS, "quantity": 200, "tracking_id": uuid::Uuid::new_v4() });
    let refund =
        json!({ "data": { "orderId": order_id, "productId": GEMS, "eventState": "Revoked" } });
    std::fs::write(folder.join("spend.json"), spend.to_string())?;
    std::fs::write(folder.join("refund.json"), refund.to_string())
}

pub fn tour(service: SocketAddr, simulator: SocketAddr, folder: &Path, token: &str) -> String {
    let body = |name: &str| {
        quoted(&format!(
            "@{}",
            folder.join(format!("{name}.json")).display()
        ))
    };
    let active = body("active");
    let in_grace = body("in_grace");
    let on_hold = body("on_hold");
    let accounts = READY_MADE.join(", ");
    let alice = format!("http://{service}/v1/customers/alice");
    let bearer = format!(r#"-H "Authorization: Bearer {token}""#);
    let keys = body(UNLINKED);
    let spend = body("spend");
    let refund = body("refund");
    format!(
        r#"entitled is at http://{service}, with a simulated Microsoft Store at http://{simulator}.
Paste these into another terminal. Ctrl-C stops the demo and removes its files.

A subscriber:
  {CURL} http://{service}/v1/check/pro -d {active}

A failed payment, within its grace and after it:
  {CURL} http://{service}/v1/check/pro -d {in_grace}
  {CURL} http://{service}/v1/check/pro -d {on_hold}

Every entitlement at once:
  {CURL} http://{service}/v1/check -d {active}

Link a customer's keys once, then ask by id, with the answer as a signed token too:
  {CURL} -X PUT {alice}/keys {bearer} -d {keys}
  {CURL} "{alice}/entitlements/pro?token=true" {bearer}

See her coins, spend some, and have the Store refund their order. Her console page then traces it:
  {CURL} {alice}/consumables {bearer}
  {CURL} {alice}/consume {bearer} -d {spend}
  {CURL} http://{simulator}/control/refunds -d {refund}

What other services have been told:
  {CURL} "http://{service}/v1/events?limit=2" {bearer}

The support console is at http://{service}/console
  Token: {token}
  Customers: {accounts}, claimed, granted, and 60 more with labels

That folder has settings.toml, and a file of keys for each customer from active to game_pass."#
    )
}

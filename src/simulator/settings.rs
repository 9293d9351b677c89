//! Settings that point the service at a simulator.

use std::net::SocketAddr;

use super::add_ons::{DLC, GEMS, PRO, PRO_YEARLY};
use super::identity::{APPLICATION_ID, CLIENT_ID, CLIENT_SECRET, TENANT_ID};

/// The lines of `[microsoft]` that replace Microsoft's own addresses.
pub fn addresses(simulator: SocketAddr) -> String {
    let line = |host| format!("{host}_url = \"http://{simulator}/{host}\"\n");
    ["login", "purchase", "collections", "analytics", "catalog"]
        .map(line)
        .concat()
}

pub fn microsoft(simulator: SocketAddr) -> String {
    format!(
        r#"[microsoft]
tenant_id = "{TENANT_ID}"
client_id = "{CLIENT_ID}"
client_secret = "{CLIENT_SECRET}"
{}"#,
        addresses(simulator)
    )
}

pub fn entitlements() -> String {
    entitlements_with_plans(&[PRO])
}

/// The demo's entitlements. `pro` has a second plan, so that an app can show a player who would pay twice.
pub fn entitlements_of_the_demo() -> String {
    entitlements_with_plans(&[PRO, PRO_YEARLY])
}

fn entitlements_with_plans(plans: &[&str]) -> String {
    format!(
        r#"
[entitlements.pro]
subscriptions = {plans:?}

[entitlements.dlc]
products = ["{DLC}"]
"#
    )
}

/// What a studio would switch on one by one: the service `name` with every scope, coins, refunds and analytics.
pub fn everything_else(name: &str, token: &str) -> String {
    format!(
        r#"
[auth.services.{name}]
token = "{token}"
scopes = ["admin"]

[consumables]
products = ["{GEMS}"]

[refunds]
enabled = true
poll = "1s"

[analytics]
application_id = "{APPLICATION_ID}"
"#
    )
}
